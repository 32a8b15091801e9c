"""Run each stage on the CPU and on a GPU, and set down how they differ and how fast they are.

A :class:`Bench` makes the comparisons. The functions after it turn those, and the checks of the
kernels, into records for JSON, and the records into tables.
"""

import importlib.util
import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from combo.common.ragged import pack
from combo.config.decoding import SearchConfig
from combo.features.dataset import Dataset
from combo.gpu_check.kernels import KernelCheck
from combo.gpu_check.stages import STAGES, CheckedStage, TimedResult, Work, timed, with_network
from combo.gpu_check.synthetic import SUBSAMPLING, random_speech, random_system
from combo.system.system import System

Record = dict[str, Any]


class DeviceComparison(NamedTuple):
    """One stage's times on both devices, and the difference between its two results."""

    stage: CheckedStage
    speech_seconds: float
    cpu_seconds: float  # by the clock, on all threads
    gpu_seconds: float
    difference: float  # by the stage's own measure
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
    """Tell whether a tool stands in for CUDA, which shows in tensors of its own class."""
    return type(torch.empty(1, device=device)) is not torch.Tensor


def missing_library(stage: CheckedStage) -> str | None:
    """Return the library that a stage needs and that is not installed, if there is one."""
    if stage.needs and not importlib.util.find_spec(stage.needs):
        return stage.needs
    return None


@dataclass
class Bench:
    """The made-up recognisers and speech on which a GPU is compared with the CPU.

    Args:
        device: The GPU.
        search: Its engine. The CPU always has the native one.
        minutes: The length of the speech.
        states: The tied states of each recogniser.
    """

    device: torch.device
    search: SearchConfig
    minutes: float
    states: int

    @cached_property
    def gaussians(self) -> Subject:
        """Return the recogniser whose emissions are Gaussians."""
        random = np.random.default_rng(0)
        system = random_system(self.states, random)
        return self._subject(system, random_speech(system, self.minutes, random))

    @cached_property
    def hybrid(self) -> Subject:
        """Return the recogniser whose emissions are a network."""
        random = np.random.default_rng(0)
        system = random_system(self.states, random, is_hybrid=True)
        speech = random_speech(system, self.minutes, random, SUBSAMPLING)
        return self._subject(with_network(system), speech)

    def comparisons(self) -> Iterator[DeviceComparison]:
        """Compare each stage whose libraries are installed, as the iterator reaches it."""
        return (self._compare(stage) for stage in STAGES if not missing_library(stage))

    def _subject(self, system: System, speech: Dataset) -> Subject:
        on_gpu = deepcopy(system).to(self.device)
        on_gpu.search = self.search
        return Subject(system, on_gpu, speech)

    def _compare(self, stage: CheckedStage) -> DeviceComparison:
        on_cpu, on_gpu, speech = self.hybrid if stage.is_hybrid else self.gaussians
        frames = stage.share * speech.num_frames
        utterances = pack(speech.utterances, lambda utterance: utterance.length, frames)[0]
        cpu_data = replace(speech, utterances=utterances, batch_frames=stage.batch_frames)
        gpu_data = replace(cpu_data, device=self.device)
        if stage.warms_up:
            # One utterance is enough to compile and load the CPU's kernels.
            trial = stage.prepare(on_cpu, cpu_data.shortest(1))
            trial(on_cpu, cpu_data.shortest(1))
        work = stage.prepare(on_cpu, cpu_data)
        if stage.warms_up and not is_simulated(self.device):
            # A GPU's kernels depend on the sizes, so it needs the whole work.
            work(on_gpu, gpu_data)
        cpu, gpu = _run(work, on_cpu, cpu_data), _run(work, on_gpu, gpu_data)
        difference = stage.difference(gpu.result, cpu.result)
        return DeviceComparison(
            stage, gpu.speech_seconds, cpu.seconds, gpu.seconds, difference, gpu.note
        )


def _run(work: Work, system: System, data: Dataset) -> TimedResult:
    """Do and time the work, unless it times itself."""
    seconds, result = timed(lambda: work(system, data), data.device)
    if isinstance(result, TimedResult):
        return result
    return TimedResult(result, seconds, data.num_frames * system.model.front_end.frame_shift)


def stage_record(comparison: DeviceComparison, is_real: bool) -> Record:
    """Return a stage's figures. Speeds are multiples of real time, and only a real GPU has one."""
    return {
        "name": comparison.stage.name,
        "agrees": comparison.agrees,
        "difference": _finite(comparison.difference),
        "allowed": comparison.stage.tolerance,
        "speech_seconds": comparison.speech_seconds,
        "cpu_speed": comparison.speech_seconds / comparison.cpu_seconds,
        "gpu_speed": comparison.speech_seconds / comparison.gpu_seconds if is_real else None,
    }


def kernel_record(check: KernelCheck) -> Record:
    """Return a kernel's figures, with its times in milliseconds."""
    return {
        "name": check.name,
        "agrees": check.agrees,
        "share_of_allowed_error": _finite(check.error),
        "unsteady_runs": check.unsteady_runs,
        "tensor_code_ms": 1000 * check.tensor_seconds,
        "kernel_ms": _finite(1000 * check.kernel_seconds),
        "failure": check.failure,
    }


def stage_table(records: Sequence[Record]) -> list[list[str]]:
    """Return the headings, and a row of texts for each stage."""
    heads = ["stage", "agrees", "difference", "allowed"]
    rows = [[*heads, "CPU x real time", "GPU x real time", "speed-up"]]
    for stage in records:
        cpu, gpu = stage["cpu_speed"], stage["gpu_speed"]
        differences = [_shown(stage["difference"], ".3%"), f"{stage['allowed']:.1%}"]
        speed_up = None if gpu is None else gpu / cpu
        speeds = [f"{cpu:,.0f}", _shown(gpu, ",.0f"), _shown(speed_up, ".1f")]
        rows.append([stage["name"], "yes" if stage["agrees"] else "NO", *differences, *speeds])
    return rows


def kernel_table(records: Sequence[Record]) -> list[list[str]]:
    """Return the headings, and a row of texts for each kernel."""
    rows = [
        ["kernel", "agrees", "of allowed error", "unsteady runs", "tensor code ms", "kernel ms"]
    ]
    for kernel in records:
        errors = [_shown(kernel["share_of_allowed_error"], ".1%"), str(kernel["unsteady_runs"])]
        times = [f"{kernel['tensor_code_ms']:.2f}", _shown(kernel["kernel_ms"], ".2f")]
        rows.append([kernel["name"], "yes" if kernel["agrees"] else "NO", *errors, *times])
    return rows


def _finite(value: float) -> float | None:
    """Return None in place of infinity or NaN, which JSON lacks."""
    return value if math.isfinite(value) else None


def _shown(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
