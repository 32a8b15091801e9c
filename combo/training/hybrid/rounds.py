"""The stage that trains a model's network, in rounds of updates that are logged and saved."""

import copy
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean

import torch
from torch import Tensor

from combo.common import journal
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
_TIMED = range(3, 11)  # the updates of a run from which its time is first foretold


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
        clock, sums = _Clock(len(numbers)), torch.zeros(3, device=model.device)
        for number in track(numbers, "Network", len(numbers)):
            sums += run.update(number)
            clock.tick()
            if number % _ROUND == 0 or number == numbers[-1]:
                history.append(run.figures(number, sums))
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
    seconds = []
    with torch.random.fork_rng([]):
        for number in range(min(2 * _TIMED.stop, len(run.batches))):
            start = time.perf_counter()
            run.update(number + 1).cpu()  # which waits for a GPU
            seconds.append(time.perf_counter() - start)
    return len(run.batches) * fmean(seconds[_TIMED.start :] or seconds)


def _descent(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    loss: LossConfig,
    masks: MaskConfig,
    config: DescentConfig,
) -> Descent:
    """Of a copy of ``model``."""
    model, data = copy.deepcopy(model), trainer.data
    if config.extractor_rate:
        data = with_live_features(data, model.front_end)
    examples = Examples.of(model, data, aligned.alignments, loss)
    return Descent(examples, loss, masks, config, trainer.seed)


class _Clock:
    """Tells how long the updates that are left will take, once it has timed a few."""

    def __init__(self, updates: int) -> None:
        self._updates, self._done, self._start = updates, 0, time.perf_counter()

    def tick(self) -> None:
        self._done += 1
        if self._done == _TIMED.start:  # those before were slow, as memory was found
            self._start = time.perf_counter()
        if self._done == _TIMED.stop:
            log.info("The network's %d updates will take about %s.", self._updates, self.left())

    def left(self) -> str:
        each = (time.perf_counter() - self._start) / max(self._done - _TIMED.start, 1)
        hours, minutes = divmod(math.ceil(each * (self._updates - self._done) / 60), 60)
        return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def _log_round(figures: dict[str, float], clock: _Clock) -> None:
    held_out = f", {figures['held_out_mmi']:.3f} held out" if "held_out_mmi" in figures else ""
    loss = f"{figures['training_mmi']:.3f} in training{held_out}"
    log.info("Epoch %.2f: MMI loss %s. %s to go.", figures["epoch"], loss, clock.left())
