"""The updates of a network. All that is random in one follows from its number."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from combo.common import distributed
from combo.common.errors import require
from combo.common.modes import evaluating
from combo.training.hybrid.chunks import Chunks
from combo.training.hybrid.config import DescentConfig, LossConfig, MaskConfig
from combo.training.hybrid.denominator import Denominator
from combo.training.hybrid.examples import Examples
from combo.training.hybrid.learner import Learner
from combo.training.hybrid.loss import Losses, chunk_losses
from combo.training.hybrid.masks import masked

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
        """``config`` must have its epochs and its learning rate."""
        assert config.epochs is not None and config.learning_rate is not None
        self.examples, self._loss, self._masks, self._seed = examples, loss, masks, seed
        self._epochs, model = config.epochs, examples.model
        self.batches, self._held_out = examples.batches(config, config.epochs, seed)
        require(self.batches, "The utterances, or method.descent.chunk_seconds, are too short.")
        self.learner = Learner(model, config, config.learning_rate)
        states, updates = model.tree.num_states, len(self.batches)
        self._denominator = Denominator(examples.graph, states, loss.leak, model.device)
        self._batch_steps = config.batch_seconds / model.front_end.frame_shift / model.subsampling
        self._unaveraged = min(round((1 - config.averaged) * updates), updates - 1)
        self._rate = 0.0

    def update(self, number: int) -> Tensor:
        """Gives this process's sums of MMI, of cross-entropy and of steps. Updates count from 1."""
        self._rate = self.learner.follow_schedule(number / len(self.batches))
        chunks, weight = _own_share(self.batches[number - 1])
        total, *sums = self._losses(chunks, self._masked_frames(chunks, number))
        self.learner.update(total * (weight / self._batch_steps), number)
        if number > self._unaveraged:
            self.learner.add_to_average(number - self._unaveraged)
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
        for number, chunks in enumerate(self.batches[-_SETTLING_BATCHES:]):
            self.learner.outputs(self._masked_frames(chunks, number))

    @torch.no_grad()
    def _sums(self, batches: Sequence[Chunks]) -> Tensor:
        with evaluating(self.learner.parts):
            rows = [
                weight * torch.stack(self._losses(chunks, self.examples.frames(chunks))[1:])
                for chunks, weight in map(_own_share, batches)
            ]
        return torch.stack(rows).sum(0)

    def _masked_frames(self, chunks: Chunks, number: int) -> Tensor:
        random = np.random.default_rng([self._seed, number, distributed.rank])
        seed, front_end = int(random.integers(2**62)), self.examples.model.front_end
        # For the dropout that follows. Seeding every device is slow while CUDA is not in use.
        (torch.default_generator if front_end.device.type == "cpu" else torch).manual_seed(seed)
        widths = [each.dimension for each in front_end.extractors]
        if sum(widths) != front_end.dimension:  # its layers have mixed them
            widths = [front_end.dimension]
        frames = self.examples.frames(chunks)
        return masked(frames, widths, front_end.frame_shift, self._masks, random)

    def _losses(self, chunks: Chunks, frames: Tensor) -> Losses:
        scores, logits = self.learner.outputs(frames)
        numerators = self.examples.numerators(chunks)
        return chunk_losses(scores, logits, numerators, self._denominator, self._loss)


def _own_share(chunks: Chunks) -> tuple[Chunks, float]:
    """This process's chunks, and their weight. One that gets none must still take its part."""
    own = chunks.part(distributed.share())
    return (own, 1.0) if len(own.firsts) else (chunks.part(slice(1)), 0.0)


def _means(name: str, sums: Tensor) -> dict[str, float]:
    distributed.add_up([sums])
    mmi, cross_entropy = (sums[:2] / sums[2]).tolist()
    return {f"{name}_mmi": mmi, f"{name}_cross_entropy": cross_entropy}
