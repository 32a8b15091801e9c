"""Check each Triton kernel against its tensor code, and against itself, on a realistic batch.

:func:`samples` catches the arguments with which combo's own code calls each operator.
:func:`check` then runs the kernel on them many times, since a race shows only now and then.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from combo.common.operators import Operator
from combo.emissions.chosen_states import MIXTURE_SCORES
from combo.features.dataset import Dataset
from combo.gpu_check.stages import chain_criterion, timed
from combo.search.batched_forward_backward import FORWARD_BACKWARD
from combo.search.batched_viterbi import VITERBI
from combo.search.native_engine import BatchedEngine
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.system import System
from combo.training.chain_loss import DENOMINATOR, NUMERATOR

_ALIGNED_FRAMES = 30_000  # in the batch that the search kernels are given


class Sample(NamedTuple):
    """A call of an operator, as combo's own code made it."""

    name: str
    operator: Operator
    arguments: tuple[Any, ...]


class KernelCheck(NamedTuple):
    """How far one kernel is from its tensor code, whether it is steady, and the time of each."""

    name: str
    error: float  # against the tensor code, as a share of what is allowed
    unsteady_runs: int  # that did not give the first run's very bits, as a race would cause
    tensor_seconds: float
    kernel_seconds: float
    failure: str | None = None  # why it could not run

    @property
    def agrees(self) -> bool:
        return self.error <= 1 and not self.unsteady_runs


def samples(system: System, data: Dataset) -> Iterator[Sample]:
    """Yield a call of each kernel, on the device of ``system`` and ``data``."""
    batch = replace(data, batch_frames=_ALIGNED_FRAMES)[0]
    aligner = Aligner(system.model, system.vocabulary, BatchedEngine(), BEST_PATH)
    with_lattices = replace(aligner, pruning=replace(BEST_PATH, lattice_beam=2.0))
    with torch.no_grad():
        yield _first_call("Mixture scores", MIXTURE_SCORES, lambda: aligner.search(batch))
        yield _first_call("Viterbi", VITERBI, lambda: aligner.search(batch))
        best = _first_call("Good paths", FORWARD_BACKWARD, lambda: with_lattices.search(batch))
    yield best
    # The last argument asks the same operator for sums over paths, in place of the best ones.
    yield Sample("Forward-backward", FORWARD_BACKWARD, (*best.arguments[:-1], True))
    criterion = chain_criterion(system, aligner.align(data), data)
    yield _first_call("Numerator", NUMERATOR, criterion)
    yield _first_call("Denominator", DENOMINATOR, criterion)


def _first_call(name: str, operator: Operator, work: Callable[[], object]) -> Sample:
    with operator.watched() as calls:
        work()
    return Sample(name, operator, calls[0])


def check(sample: Sample, repeats: int) -> KernelCheck:
    """Run the kernel ``repeats`` times, whether or not it has been turned off."""
    name, operator, arguments = sample
    device = arguments[0].device
    operator.tensor_code(*arguments)  # This warms up, so that the next run can be timed.
    tensor_seconds, expected = timed(lambda: operator.tensor_code(*arguments), device)
    try:
        compiling_seconds, first = timed(lambda: operator.kernel(*arguments), device)
    except Exception as failure:  # Triton raises many kinds.
        return KernelCheck(name, math.inf, 0, tensor_seconds, math.nan, repr(failure))
    times, unsteady_runs = [compiling_seconds], 0
    for _ in range(repeats - 1):
        seconds, result = timed(lambda: operator.kernel(*arguments), device)
        times.append(seconds)
        if operator.error(result, first) > 0:
            unsteady_runs += 1
    error = operator.error(first, expected)
    return KernelCheck(name, error, unsteady_runs, tensor_seconds, min(times))
