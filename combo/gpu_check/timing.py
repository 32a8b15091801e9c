"""The time of work that a GPU may still be doing when its call returns."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from combo.features.dataset import Dataset
from combo.system.system import System

Work = Callable[[System, Dataset], Any]


class Steady(NamedTuple):
    """The result of work that has timed itself, so as to leave out its start."""

    result: Any
    seconds: float
    speech_seconds: float
    note: str | None = None


def timed(work: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    """Return the seconds that ``work`` takes by the clock, and its result."""

    def clock() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start, result = clock(), work()
    return clock() - start, result
