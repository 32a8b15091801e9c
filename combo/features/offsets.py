"""The front-end module of fMMI and fMPE: a learnt offset for each frame.

As in section 3.1 of Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple acoustic
features": the posteriors of a set of Gaussians, each with the frame's normalised distance from its
mean, go through a projection in two layers. The first makes a few candidate offsets at each frame,
and the second spreads each over the frames around it.
"""

import torch
from torch import Tensor, nn

from combo.common.storage import storable
from combo.features.frames import Frames

_KEPT = 2  # posteriors that are not taken as zero
_POSTERIOR_SCALE = 5.0  # of a posterior, against the distances beside it
_SPANS = [(0, 0), (1, 1), (2, 3), (4, 5), (6, 8)]  # that the second layer starts by averaging


@storable
class FeatureOffsets(nn.Module):
    """Adds to the frames, and adds nothing until it is trained."""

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
        self.inner = nn.Parameter(
            inner.detach()
        )  # (gaussians * (dimension + 1), spans * dimension)
        self.outer = nn.Parameter(outer.detach())  # (spans, frames of context, dimension)

    @staticmethod
    def untrained(means: Tensor, log_variances: Tensor, log_weights: Tensor) -> "FeatureOffsets":
        count, dimension = means.shape
        spans = sorted({*_SPANS, *((-last, -first) for first, last in _SPANS)})
        context = spans[-1][1]
        outer = means.new_zeros(len(spans), 2 * context + 1, dimension)
        for span, (first, last) in enumerate(spans):
            outer[span, context + first : context + last + 1] = 1 / (last - first + 1)
        # The inner layer then works in units of a Gaussian's typical standard deviation.
        outer *= (log_weights.exp() @ log_variances / 2).exp()
        inner = means.new_zeros(count * (dimension + 1), len(spans) * dimension)
        return FeatureOffsets(means, log_variances, log_weights, inner, outer)

    def with_layers(self, inner: Tensor, outer: Tensor) -> "FeatureOffsets":
        return FeatureOffsets(self.means, self.log_variances, self.log_weights, inner, outer)

    def forward(self, frames: Frames) -> Frames:
        rows, values = self.expand(frames.values)
        return frames.with_values(
            frames.values + project(frames, rows, values, self.inner, self.outer)
        )

    def expand(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The high-dimensional features as the places and values of those that are not zero."""
        precisions = (-self.log_variances).exp()
        spread = (self.log_variances + self.means.square() * precisions).sum(1)
        table = torch.cat([self.means * precisions, -precisions / 2], dim=1)
        powers = torch.cat([frames, frames.square()], dim=1)
        scores = torch.addmm(self.log_weights - spread / 2, powers, table.T)
        scores, chosen = scores.topk(min(_KEPT, len(table)))
        distances = (frames[:, None] - self.means[chosen]) * precisions.sqrt()[chosen]
        values = nn.functional.pad(distances, (1, 0), value=_POSTERIOR_SCALE)
        places = torch.arange(values.shape[2], device=frames.device)
        rows = chosen[:, :, None] * len(places) + places
        return rows.flatten(1), (values * scores.softmax(1)[:, :, None]).flatten(1)


def project(frames: Frames, rows: Tensor, values: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    """The offsets of ``frames``, from :meth:`FeatureOffsets.expand` and the two layers."""
    spans, width, dimension = outer.shape
    candidates = nn.functional.embedding_bag(rows, inner, mode="sum", per_sample_weights=values)
    sent = torch.einsum("tsd,swd->twd", candidates.view(-1, spans, dimension), outer)
    places = frames.neighbours(width // 2) * width + torch.arange(width, device=rows.device)
    return nn.functional.embedding_bag(places, sent.reshape(-1, dimension), mode="sum")
