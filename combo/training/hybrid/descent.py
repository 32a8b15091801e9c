"""The updates of a network. All that is random in one follows from its number."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from combo.common import distributed
from combo.common.errors import require
from combo.common.modes import evaluating
from combo.training.hybrid.chunks import Chunks
from combo.training.hybrid.config import DescentConfig, LossConfig, MaskConfig
from combo.training.hybrid.denominator import Denominator
from combo.training.hybrid.examples import ChunkFrames, Examples
from combo.training.hybrid.learner import Learner
from combo.training.hybrid.loss import Losses, chunk_losses
from combo.training.hybrid.masks import masked
from combo.training.hybrid.numerator import Numerators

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
