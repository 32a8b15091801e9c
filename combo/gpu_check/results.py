"""What ``combo gpu`` found, as a record for JSON and as tables."""

import math
from collections.abc import Sequence
from typing import Any

from combo.gpu_check.comparison import Comparison
from combo.gpu_check.kernels import KernelCheck

Record = dict[str, Any]


def stage_record(found: Comparison, is_real: bool) -> Record:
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
