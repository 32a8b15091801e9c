"""The layer that fMMI and fMPE train, which adds a learnt offset to each frame."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.ragged import rows_of
from combo.common.storable import storable
from combo.features.frames import Frames

_GAUSSIANS_PER_FRAME = 2  # In fMPE, the posteriors of all the others are taken as zero.
_POSTERIOR_SCALE = 5.0  # the weight of a posterior, against the distances beside it
_CPU_PIECE_FRAMES = 3000  # that are expanded at once
# The second layer starts by averaging over these spans of frames, and over their mirror images.
_SPANS = [(0, 0), (1, 1), (2, 3), (4, 5), (6, 8)]


class Expansion(NamedTuple):
    """The blocks of the high-dimensional features that are not zero, Gaussian by Gaussian."""

    rows: Tensor  # (blocks,): the frame of each
    values: Tensor  # (blocks, dimension + 1)
    sizes: list[int]  # the blocks of each Gaussian


@storable
class FeatureOffsets(nn.Module):
    """The layer of fMMI and fMPE, which adds a learnt offset to each frame.

    It follows section 3.1 of Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple
    acoustic features". The posteriors of a set of Gaussians, each with the frame's normalised
    distance from its mean, go through a projection in two layers. The first, ``inner``, makes a few
    candidate offsets at each frame. The second, ``outer``, spreads each over the frames around it.
    """

    means: Tensor  # (gaussians, dimension)
    log_variances: Tensor
    log_weights: Tensor

    def __init__(
        self,
        means: Tensor,
        log_variances: Tensor,
        log_weights: Tensor,
        inner: Tensor,
        outer: Tensor,
    ) -> None:
        super().__init__()
        self.register_buffer("means", means.detach())
        self.register_buffer("log_variances", log_variances.detach())
        self.register_buffer("log_weights", log_weights.detach())
        self.inner = nn.Parameter(inner.detach())  # (gaussians, dimension + 1, spans * dimension)
        self.outer = nn.Parameter(outer.detach())  # (frames of context, spans)

    @staticmethod
    def untrained(means: Tensor, log_variances: Tensor, log_weights: Tensor) -> "FeatureOffsets":
        """Return a layer on these Gaussians, whose offsets are all zero."""
        count, dimension = means.shape
        spans = sorted({*_SPANS, *((-last, -first) for first, last in _SPANS)})
        context = spans[-1][1]
        outer = means.new_zeros(2 * context + 1, len(spans))
        for span, (first, last) in enumerate(spans):
            outer[context + first : context + last + 1, span] = 1 / (last - first + 1)
        inner = means.new_zeros(count, dimension + 1, len(spans) * dimension)
        return FeatureOffsets(means, log_variances, log_weights, inner, outer)

    def with_layers(self, inner: Tensor, outer: Tensor) -> "FeatureOffsets":
        """Return a layer on the same Gaussians, with another projection."""
        return FeatureOffsets(self.means, self.log_variances, self.log_weights, inner, outer)

    def forward(self, frames: Frames) -> Frames:
        offsets = [self.project(*piece, self.inner, self.outer) for piece in self.expanded(frames)]
        return frames.with_values(frames.values + torch.cat(offsets))

    def expanded(self, frames: Frames) -> list[tuple[Frames, Expansion]]:
        """Return pieces of ``frames`` with their expansions. A CPU is far faster on small ones."""
        pieces = (
            frames.pieces(_CPU_PIECE_FRAMES) if frames.values.device.type == "cpu" else [frames]
        )
        return [(piece, self._expand(piece.values)) for piece in pieces]

    def _expand(self, frames: Tensor) -> Expansion:
        precisions = (-self.log_variances).exp()
        spread = (self.log_variances + self.means.square() * precisions).sum(1)
        table = torch.cat([self.means * precisions, -precisions / 2], dim=1)
        powers = torch.cat([frames, frames.square()], dim=1)
        scores = torch.addmm(self.log_weights - spread / 2, powers, table.T)
        scores, chosen = scores.topk(min(_GAUSSIANS_PER_FRAME, len(table)))
        gaussians, order = chosen.flatten().sort(stable=True)
        rows = order.div(chosen.shape[1], rounding_mode="floor")
        distances = (frames[rows] - self.means[gaussians]) * precisions.sqrt()[gaussians]
        values = nn.functional.pad(distances, (1, 0), value=_POSTERIOR_SCALE)
        values = values * scores.softmax(1).flatten()[order, None]
        return Expansion(rows, values, gaussians.bincount(minlength=len(table)).tolist())

    def project(self, frames: Frames, expansion: Expansion, inner: Tensor, outer: Tensor) -> Tensor:
        """Return the offsets of ``frames`` under these two layers: (frames, dimension)."""
        dimension = frames.values.shape[1]
        width, spans = outer.shape
        # Utterances lie with gaps between them, so that none sees its neighbour.
        context, utterances = width // 2, rows_of(frames.splits)
        with_gaps = np.arange(len(utterances)) + context * utterances
        positions = torch.from_numpy(with_gaps).to(inner.device)
        length = len(positions) + context * len(frames.lengths)
        blocks = zip(expansion.values.split(expansion.sizes), inner.unbind(), strict=True)
        products = torch.cat([values @ matrix for values, matrix in blocks])
        candidates = inner.new_zeros(length + 2 * context, spans * dimension)
        candidates.index_add_(0, positions[expansion.rows] + context, products)
        sent = outer @ candidates.view(-1, spans, dimension).transpose(0, 1).flatten(1)
        # Row w of what is sent arrives w - context frames earlier.
        received = sent.as_strided(
            (width, length, dimension), (sent.shape[1] + dimension, dimension, 1)
        )
        offsets = received.sum(0).index_select(0, positions)
        # The layers work in units of a Gaussian's typical standard deviation.
        deviations = (self.log_weights.exp() @ self.log_variances / 2).exp()
        return offsets * deviations
