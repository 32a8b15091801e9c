"""What the training of every network shares: updates of the weights, and resuming after a kill.

The hybrid, the tandem classifier and the language model of letters differ only in their batches
and their losses. Each is a :class:`NetworkTrainer`, which trains in rounds and saves a snapshot
between them, and each makes its updates through an :class:`Updater`.
"""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from combo.common import distributed, journal
from combo.common.device import Precision

Figures = dict[str, float]  # the losses and accuracies of one round, by name
History = list[Figures]

# The least time between two snapshots. A GPU's round may take less time than saving it would.
_SNAPSHOT_SECONDS = {"cpu": 0.0, "cuda": 20.0}


class Updater:
    """A network's optimisers, with their schedule and the scaling that float16 gradients need.

    Args:
        weights: All that is trained. Its state is saved with that of the optimisers.
        optimisers: These start with the peak learning rate of each group of parameters.
        schedule: This gives the share of the peak rate for an update, from its number. The first
            update has number 1.
        precision: The device, and the type of its matrix products.
        max_gradient_norm: A longer gradient is scaled down to this length.
        is_distributed: Whether each process sees only its share of a batch, so that the gradients
            of all processes must be added up.
    """

    def __init__(
        self,
        weights: nn.Module,
        optimisers: Sequence[Optimizer],
        schedule: Callable[[int], float],
        precision: Precision,
        max_gradient_norm: float | None = None,
        is_distributed: bool = True,
    ) -> None:
        self.weights = weights
        self.precision = precision
        self.updates_made = 0
        self._optimisers = optimisers
        self._schedule = schedule
        self._max_gradient_norm = max_gradient_norm
        self._is_distributed = is_distributed
        self._scaler = precision.scaler()
        self._schedulers = self._make_schedulers()

    def backward(self, loss: Tensor) -> None:
        """Set the gradients to those of ``loss``, which is this process's part of a batch's."""
        self._clear_gradients()
        self._scaler.scale(loss).backward()

    def step(self) -> None:
        """Update the weights from their gradients, and set the rates for the next update."""
        if self._is_distributed:
            distributed.all_reduce(self._gradients())
        self.updates_made += 1
        self._apply_gradients()
        with warnings.catch_warnings():
            # torch suspects a mistake if the scaler has skipped the first update for an overflow.
            warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
            for scheduler in self._schedulers:
                scheduler.step()

    def state(self) -> dict[str, Any]:
        """Return all that is needed to go on from this update, in a storable form."""
        moments = [list(optimiser.state_dict()["state"].items()) for optimiser in self._optimisers]
        return {
            "updates_made": self.updates_made,
            "weights": dict(self.weights.state_dict()),
            "moments": moments,
            "scaler": self._scaler.state_dict(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to the update at which :meth:`state` returned ``state``."""
        self.updates_made = state["updates_made"]
        self.weights.load_state_dict(state["weights"])
        for optimiser, moments in zip(self._optimisers, state["moments"], strict=True):
            optimiser.load_state_dict(optimiser.state_dict() | {"state": dict(moments)})
        if state["scaler"]:
            self._scaler.load_state_dict(state["scaler"])
        self._schedulers = self._make_schedulers()

    def _make_schedulers(self) -> list[LambdaLR]:
        def share_after(updates_made: int) -> float:
            return self._schedule(updates_made + 1)

        return [
            LambdaLR(optimiser, share_after, last_epoch=self.updates_made - 1)
            for optimiser in self._optimisers
        ]

    def _clear_gradients(self) -> None:
        self.weights.zero_grad(set_to_none=True)

    def _apply_gradients(self) -> None:
        if self._max_gradient_norm is not None:
            for optimiser in self._optimisers:
                self._scaler.unscale_(optimiser)
            nn.utils.clip_grad_norm_(self.weights.parameters(), self._max_gradient_norm)
        for optimiser in self._optimisers:
            self._scaler.step(optimiser)
        self._scaler.update()

    def _gradients(self) -> list[Tensor]:
        return [weight.grad for weight in self.weights.parameters() if weight.grad is not None]


class NetworkTrainer(ABC):
    """The training of one network, in rounds such as epochs.

    Within a stage of a run, :meth:`train` saves a snapshot after a round. If the run is killed and
    started again, it goes on from there to the same weights. For that, anything random in a round
    must follow from the round's number, or be part of :meth:`state`.
    """

    def __init__(self, updater: Updater) -> None:
        self.updater = updater
        self.history: History = []

    @abstractmethod
    def train_round(self) -> Figures:
        """Make the updates of the next round, and return its figures."""

    @abstractmethod
    def is_finished(self) -> bool:
        """Return whether the rounds in ``history`` are all that will be made."""

    def state(self) -> dict[str, Any]:
        """Return all that is needed to go on from this round, in a storable form."""
        return {"history": self.history, "updater": self.updater.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to the round at which :meth:`state` returned ``state``."""
        self.history = state["history"]
        self.updater.restore(state["updater"])

    @torch.enable_grad()
    def train(self, report: Callable[[History], object] | None = None) -> None:
        """Make all the rounds that are left, and give ``report`` the history after each."""
        if (snapshot := journal.last_snapshot()) is not None:
            self.restore(snapshot)
        least_seconds = _SNAPSHOT_SECONDS[self.updater.precision.device.type]
        last_saved = time.perf_counter()
        while not self.is_finished():
            self.history.append(self.train_round())
            is_due = time.perf_counter() - last_saved >= least_seconds
            if distributed.all_gather(is_due)[0]:  # all processes go by the leader's clock
                journal.save_snapshot(self.state())
                last_saved = time.perf_counter()
            if report is not None:
                report(self.history)
