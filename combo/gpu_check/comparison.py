"""Running the stages on both devices."""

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
from combo.gpu_check.stages import STAGES, CheckedStage, Steady, Work, timed, with_network
from combo.gpu_check.synthetic import SUBSAMPLING, random_speech, random_system
from combo.system.system import System

# --- Running the stages on both devices.


class DeviceComparison(NamedTuple):
    stage: CheckedStage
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


def missing_library(stage: CheckedStage) -> str | None:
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

    def comparisons(self) -> Iterator[DeviceComparison]:
        """Run each stage that has its libraries."""
        return (self._compare(stage) for stage in STAGES if not missing_library(stage))

    def _subject(self, system: System, speech: Dataset) -> Subject:
        on_gpu = deepcopy(system).to(self.device)
        on_gpu.search = self.search
        return Subject(system, on_gpu, speech)

    def _compare(self, stage: CheckedStage) -> DeviceComparison:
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
        return DeviceComparison(stage, *seconds, difference, found.note)


def _run(work: Work, system: System, data: Dataset) -> Steady:
    seconds, result = timed(lambda: work(system, data), data.device)
    if isinstance(result, Steady):
        return result
    return Steady(result, seconds, data.num_frames * system.model.front_end.frame_shift)


# --- What ``combo gpu`` found, as a record for JSON and as tables.

Record = dict[str, Any]


def stage_record(found: DeviceComparison, is_real: bool) -> Record:
    """Speeds are in multiples of real time. A simulated device has none."""
    return {
        "name": found.stage.name,
        "agrees": found.agrees,
        "difference": _finite(found.difference),
        "allowed": found.stage.tolerance,
        "speech_seconds": found.speech_seconds,
        "cpu_speed": found.speech_seconds / found.cpu_seconds,
        "gpu_speed": found.speech_seconds / found.gpu_seconds if is_real else None,
    }


def kernel_record(found: KernelCheck) -> Record:
    return {
        "name": found.name,
        "agrees": found.agrees,
        "share_of_allowed_error": _finite(found.error),
        "unsteady_runs": found.unsteady_runs,
        "tensor_code_ms": 1000 * found.tensor_seconds,
        "kernel_ms": _finite(1000 * found.kernel_seconds),
        "failure": found.failure,
    }


def stage_table(records: Sequence[Record]) -> list[list[str]]:
    heads = ["stage", "agrees", "difference", "allowed"]
    rows = [[*heads, "CPU x real time", "GPU x real time", "speed-up"]]
    for stage in records:
        cpu, gpu = stage["cpu_speed"], stage["gpu_speed"]
        differences = [_shown(stage["difference"], ".3%"), f"{stage['allowed']:.1%}"]
        speeds = [f"{cpu:,.0f}", _shown(gpu, ",.0f"), _shown(gpu and gpu / cpu, ".1f")]
        rows.append([stage["name"], "yes" if stage["agrees"] else "NO", *differences, *speeds])
    return rows


def kernel_table(records: Sequence[Record]) -> list[list[str]]:
    rows = [
        ["kernel", "agrees", "of allowed error", "unsteady runs", "tensor code ms", "kernel ms"]
    ]
    for kernel in records:
        errors = [_shown(kernel["share_of_allowed_error"], ".1%"), str(kernel["unsteady_runs"])]
        times = [f"{kernel['tensor_code_ms']:.2f}", _shown(kernel["kernel_ms"], ".2f")]
        rows.append([kernel["name"], "yes" if kernel["agrees"] else "NO", *errors, *times])
    return rows


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None


def _shown(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
