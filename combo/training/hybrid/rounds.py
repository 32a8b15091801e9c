"""The stage that trains a model's network, in rounds of updates that are logged and saved."""

import copy
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

import torch
from torch import Tensor

from combo.common import distributed, journal
from combo.common.progress import track
from combo.common.threads import all_threads
from combo.features.live import with_live_features
from combo.system.model import AcousticModel
from combo.training.hybrid.config import DescentConfig, LossConfig, MaskConfig
from combo.training.hybrid.descent import Descent
from combo.training.hybrid.examples import Examples
from combo.training.trainer import Aligned, Trainer

log = logging.getLogger(__name__)

History = list[dict[str, float]]  # the figures of each round

_ROUND = 100  # updates
# The updates of a run from which its time is first foretold. Those before are slow, as memory is
# found, and on a GPU as kernels are compiled and recorded.
_TIMED = {"cpu": range(3, 11), "cuda": range(60, 100)}
_SNAPSHOT_SECONDS = {"cpu": 0.0, "cuda": 20.0}  # at least, between two: a GPU's round is very short


@all_threads()
@torch.enable_grad()
def train_network(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    loss: LossConfig,
    masks: MaskConfig,
    config: DescentConfig,
    report: Callable[[History], None],
) -> tuple[dict[str, Tensor], History]:
    """The weights of the model's ``trained_parts``. ``report`` is called after every round."""
    run = _descent(trainer, model, aligned, loss, masks, config)
    history: History = []
    with torch.random.fork_rng([]):
        if (saved := journal.last_snapshot()) is not None:
            history = saved[0]
            run.learner.restore(saved[1])
        numbers = range(1, len(run.batches) + 1)[len(history) * _ROUND :]
        clock, sums = _Clock(len(numbers), model.device), torch.zeros(3, device=model.device)
        updates = zip(numbers, run.updates(numbers), strict=True)
        for number, own_sums in track(updates, "Network", len(numbers)):
            sums += own_sums
            clock.tick()
            if number % _ROUND == 0 or number == numbers[-1]:
                history.append(run.figures(number, sums))
                if distributed.from_leader(clock.is_snapshot_due):
                    journal.keep_snapshot([history, run.learner.state()])
                report(history)
                _log_round(history[-1], clock)
                sums.zero_()
        run.finish()
    return dict(run.learner.parts.state_dict()), history


@all_threads()
@torch.enable_grad()
def time_epoch(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    loss: LossConfig,
    masks: MaskConfig,
    config: DescentConfig,
) -> float:
    """The seconds that an epoch would take, from a few updates that are then forgotten."""
    run = _descent(trainer, model, aligned, loss, masks, replace(config, epochs=1))
    timed, times = _TIMED[model.device.type], [time.perf_counter()]
    with torch.random.fork_rng([]):
        for sums in run.updates(range(1, len(run.batches) + 1)[: 2 * timed.stop]):
            sums.cpu()  # which waits for a GPU
            times.append(time.perf_counter())
    seconds = [later - earlier for earlier, later in pairwise(times)]
    return len(run.batches) * fmean(seconds[timed.start :] or seconds)


def _descent(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    loss: LossConfig,
    masks: MaskConfig,
    config: DescentConfig,
) -> Descent:
    """Prepare the training of a copy of ``model``."""
    model, data = copy.deepcopy(model), trainer.data
    if config.extractor_rate:
        data = with_live_features(data, model.front_end)
    examples = Examples.of(model, data, aligned.alignments, loss)
    return Descent(examples, loss, masks, config, trainer.seed)


class _Clock:
    """Tells how long the updates that are left will take, once it has timed a few."""

    def __init__(self, updates: int, device: torch.device) -> None:
        self._updates, self._done, self._start = updates, 0, time.perf_counter()
        self._timed, self._snapshot_seconds = _TIMED[device.type], _SNAPSHOT_SECONDS[device.type]
        self._last_snapshot = self._start

    def tick(self) -> None:
        self._done += 1
        if self._done == self._timed.start:
            self._start = time.perf_counter()
        if self._done == self._timed.stop:
            log.info("The network's %d updates will take about %s.", self._updates, self.left())

    def is_snapshot_due(self) -> bool:
        """Whether to save the training now. If so, the time until the next starts anew."""
        if time.perf_counter() - self._last_snapshot < self._snapshot_seconds:
            return False
        self._last_snapshot = time.perf_counter()
        return True

    def left(self) -> str:
        each = (time.perf_counter() - self._start) / max(self._done - self._timed.start, 1)
        hours, minutes = divmod(math.ceil(each * (self._updates - self._done) / 60), 60)
        return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def _log_round(figures: dict[str, float], clock: _Clock) -> None:
    held_out = f", {figures['held_out_mmi']:.3f} held out" if "held_out_mmi" in figures else ""
    loss = f"{figures['training_mmi']:.3f} in training{held_out}"
    log.info("Epoch %.2f: MMI loss %s. %s to go.", figures["epoch"], loss, clock.left())
