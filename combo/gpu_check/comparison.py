"""Running the stages on both devices."""

import importlib.util
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from combo.common.ragged import pack
from combo.features.dataset import Dataset
from combo.gpu_check.networks import with_network
from combo.gpu_check.stages import STAGES, Stage
from combo.gpu_check.synthetic import SUBSAMPLING, random_speech, random_system
from combo.gpu_check.timing import Steady, Work, timed
from combo.search.config import SearchConfig
from combo.system.system import System


class Comparison(NamedTuple):
    stage: Stage
    speech_seconds: float
    cpu_seconds: float  # by the clock, on all threads
    gpu_seconds: float
    difference: float
    note: str | None

    @property
    def agrees(self) -> bool:
        return self.difference <= self.stage.tolerance


class Subject(NamedTuple):
    """A recogniser on both devices, and speech on the CPU that is drawn from it."""

    on_cpu: System
    on_gpu: System
    speech: Dataset


def is_simulated(device: torch.device) -> bool:
    """A tool that stands in for CUDA has tensors of its own class."""
    return type(torch.empty(1, device=device)) is not torch.Tensor


def missing_library(stage: Stage) -> str | None:
    """Return the library that a stage needs and that is not installed, if there is one."""
    return stage.needs if stage.needs and not importlib.util.find_spec(stage.needs) else None


@dataclass
class Bench:
    """``search`` is for the GPU. The CPU has the native engine."""

    device: torch.device
    search: SearchConfig
    minutes: float
    states: int

    @cached_property
    def gaussians(self) -> Subject:
        random = np.random.default_rng(0)
        system = random_system(self.states, random)
        return self._subject(system, random_speech(system, self.minutes, random))

    @cached_property
    def hybrid(self) -> Subject:
        random = np.random.default_rng(0)
        system = random_system(self.states, random, is_hybrid=True)
        speech = random_speech(system, self.minutes, random, SUBSAMPLING)
        return self._subject(with_network(system), speech)

    def comparisons(self) -> Iterator[Comparison]:
        """Run each stage that has its libraries."""
        return (self._compare(stage) for stage in STAGES if not missing_library(stage))

    def _subject(self, system: System, speech: Dataset) -> Subject:
        on_gpu = deepcopy(system).to(self.device)
        on_gpu.search = self.search
        return Subject(system, on_gpu, speech)

    def _compare(self, stage: Stage) -> Comparison:
        on_cpu, on_gpu, speech = self.hybrid if stage.is_hybrid else self.gaussians
        utterances = pack(speech.utterances, lambda u: u.length, stage.share * speech.num_frames)[0]
        data = replace(speech, utterances=utterances, batch_frames=stage.batch_frames)
        if stage.warms_up:  # which compiles and loads the CPU's kernels
            stage.prepare(on_cpu, data.shortest(1))(on_cpu, data.shortest(1))
        work, on_device = stage.prepare(on_cpu, data), replace(data, device=self.device)
        if stage.warms_up and not is_simulated(self.device):  # whose kernels depend on the sizes
            work(on_gpu, on_device)
        expected, found = _run(work, on_cpu, data), _run(work, on_gpu, on_device)
        difference = stage.difference(found.result, expected.result)
        seconds = (found.speech_seconds, expected.seconds, found.seconds)
        return Comparison(stage, *seconds, difference, found.note)


def _run(work: Work, system: System, data: Dataset) -> Steady:
    seconds, result = timed(lambda: work(system, data), data.device)
    if isinstance(result, Steady):
        return result
    return Steady(result, seconds, data.num_frames * system.model.front_end.frame_shift)
