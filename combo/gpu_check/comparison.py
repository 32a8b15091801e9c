"""Running a stage on both devices."""

import time
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from combo.common.ragged import pack
from combo.features.dataset import Dataset
from combo.gpu_check.stages import STAGES, Stage, Work
from combo.gpu_check.synthetic import random_speech, random_system
from combo.search.config import SearchConfig
from combo.system.system import System


class Comparison(NamedTuple):
    stage: Stage
    cpu_seconds: float  # by the clock, on all threads
    gpu_seconds: float
    difference: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.stage.tolerance


def is_simulated(device: torch.device) -> bool:
    """A tool that stands in for CUDA has tensors of its own class."""
    return type(torch.empty(1, device=device)) is not torch.Tensor


def compare(
    device: torch.device, search: SearchConfig, minutes: float, states: int
) -> Iterator[Comparison]:
    """``search`` is for the GPU. The CPU has the native engine."""
    random = np.random.default_rng(0)
    on_cpu = random_system(states, random)
    speech, on_gpu = random_speech(on_cpu, minutes, random), deepcopy(on_cpu).to(device)
    on_gpu.search = search
    for stage in STAGES:
        utterances = pack(speech.utterances, lambda u: u.length, stage.share * speech.num_frames)[0]
        data = replace(speech, utterances=utterances, batch_frames=stage.batch_frames)
        for own in (data.shortest(1), data):  # the first round compiles and loads the kernels
            work = stage.prepare(on_cpu, own)
            cpu_seconds, expected = _timed(work, on_cpu, own)
            gpu_seconds, found = _timed(work, on_gpu, replace(own, device=device))
        yield Comparison(stage, cpu_seconds, gpu_seconds, stage.difference(found, expected))


def _timed(work: Work, system: System, data: Dataset) -> tuple[float, Any]:
    def clock() -> float:
        if data.device.type == "cuda":
            torch.cuda.synchronize(data.device)
        return time.perf_counter()

    start, result = clock(), work(system, data)
    return clock() - start, result
