"""The stage that trains a model's network, in rounds of updates that are logged and saved."""

import copy
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from combo.common import distributed
from combo.common import distributed as journal
from combo.common.device import evaluating
from combo.common.errors import require
from combo.common.parallel import all_threads
from combo.common.progress import track
from combo.config.chain import DescentConfig, LossConfig, MaskConfig
from combo.features.extraction import with_live_features
from combo.system.model import AcousticModel
from combo.training.chain_examples import ChunkFrames, Chunks, Examples, masked
from combo.training.chain_loss import Denominator, Losses, Numerators, chunk_losses
from combo.training.optimisers import Learner
from combo.training.trainer import Aligned, Trainer

log = logging.getLogger(__name__)

# --- The updates of a network. All that is random in one follows from its number.

_HELD_OUT_BATCHES, _SETTLING_BATCHES = 4, 30


class Descent:
    def __init__(
        self,
        examples: Examples,
        loss: LossConfig,
        masks: MaskConfig,
        config: DescentConfig,
        seed: int,
    ) -> None:
        """``config`` must have its epochs, its batch and its learning rate."""
        assert config.epochs and config.batch_seconds and config.learning_rate
        self.examples, self._loss, self._masks, self._seed = examples, loss, masks, seed
        self._epochs, model = config.epochs, examples.model
        self.batches, self._held_out = examples.batches(config, config.epochs, seed)
        require(self.batches, "The utterances, or method.descent.chunk_seconds, are too short.")
        self.learner = Learner(model, config, config.learning_rate)
        states, updates = model.tree.num_states, len(self.batches)
        self._denominator = Denominator(examples.graph, states, loss.leak, model.device)
        self._batch_steps = config.batch_seconds / model.front_end.frame_shift / model.subsampling
        self._unaveraged = min(round((1 - config.averaged) * updates), updates - 1)
        self._source, self._rate = ChunkFrames(model, examples.data), 0.0

    def updates(self, numbers: range) -> Iterator[Tensor]:
        """Make these updates, which count from 1. None of them waits for a GPU.

        Each yields this process's sums of MMI, of cross-entropy and of steps.
        """
        shares = [_own_share(self.batches[number - 1]) for number in numbers]
        inputs = self._source.in_order([chunks for chunks, _ in shares])
        for number, (chunks, weight), plain in zip(numbers, shares, inputs, strict=True):
            self._rate = self.learner.follow_schedule(number / len(self.batches))
            frames, numerators = self._masked(plain, number), self.examples.numerators(chunks)
            sums = self.learner.replayer(self._backward, weight, frames, *numerators)
            self.learner.step(number)
            if number > self._unaveraged:
                self.learner.add_to_average(number - self._unaveraged)
            yield sums

    def _backward(self, weight: float, frames: Tensor, *numerators: Tensor) -> Tensor:
        total, *sums = self._losses(frames, Numerators(*numerators))
        self.learner.backward(total * (weight / self._batch_steps))
        return weight * torch.stack(sums)

    def figures(self, number: int, sums: Tensor) -> dict[str, float]:
        """The losses for each step: of the round that ends with this update, and held out."""
        figures = {"epoch": self._epochs * number / len(self.batches), "learning_rate": self._rate}
        figures |= _means("training", sums)
        require(
            math.isfinite(figures["training_mmi"]),
            "The network's training diverged, or no chunk has a step for each of its phones. "
            "Lower method.descent.learning_rate, or the subsampling.",
        )
        if self._held_out:
            figures |= _means("held_out", self._sums(self._held_out[:_HELD_OUT_BATCHES]))
        return figures

    @torch.no_grad()
    def finish(self) -> None:
        """Take the average of the weights, and let batch normalisation's statistics follow it."""
        self.learner.follow_schedule(1.0)
        self.learner.take_average()
        last = self._source.in_order(self.batches[-_SETTLING_BATCHES:])
        for number, frames in enumerate(last):
            self.learner.outputs(self._masked(frames, number))

    @torch.no_grad()
    def _sums(self, batches: Sequence[Chunks]) -> Tensor:
        rows = []
        with evaluating(self.learner.parts):
            for chunks, weight in map(_own_share, batches):
                losses = self._losses(self._source.frames(chunks), self.examples.numerators(chunks))
                rows.append(weight * torch.stack(losses[1:]))
        return torch.stack(rows).sum(0)

    def _masked(self, frames: Tensor, number: int) -> Tensor:
        random = np.random.default_rng([self._seed, number, distributed.rank])
        seed, front_end = int(random.integers(2**62)), self.examples.model.front_end
        # For the dropout that follows. Seeding every device is slow while CUDA is not in use.
        (torch.default_generator if front_end.device.type == "cpu" else torch).manual_seed(seed)
        widths = [each.dimension for each in front_end.extractors]
        if sum(widths) != front_end.dimension:  # its layers have mixed them
            widths = [front_end.dimension]
        return masked(frames, widths, front_end.frame_shift, self._masks, random)

    def _losses(self, frames: Tensor, numerators: Numerators) -> Losses:
        scores, logits = self.learner.outputs(frames)
        return chunk_losses(scores, logits, numerators, self._denominator, self._loss)


def _own_share(chunks: Chunks) -> tuple[Chunks, float]:
    """This process's chunks, and their weight. One that gets none must still take its part."""
    own = chunks.part(distributed.share())
    return (own, 1.0) if len(own.firsts) else (chunks.part(slice(1)), 0.0)


def _means(name: str, sums: Tensor) -> dict[str, float]:
    distributed.add_up([sums])
    mmi, cross_entropy = (sums[:2] / sums[2]).tolist()
    return {f"{name}_mmi": mmi, f"{name}_cross_entropy": cross_entropy}


# --- The stage that trains a model's network, in rounds of updates that are logged and saved.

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
