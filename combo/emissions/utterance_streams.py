"""Streams of which some score whole utterances, as networks do."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.storage import storable
from combo.emissions.base import UtteranceEmissions, score_frames, score_utterances


@storable
class UtteranceStreams(UtteranceEmissions):
    """A weighted sum of the streams' scores, at the rate of those that score whole utterances.

    A stream of single frames, such as Gaussians, scores the frame in the middle of each step.

    Args:
        widths: The columns of the frames that each takes, in order.
    """

    def __init__(
        self, streams: Iterable[nn.Module], widths: list[int], weights: list[float]
    ) -> None:
        super().__init__()
        self.streams, self.widths, self.weights = nn.ModuleList(streams), widths, weights
        whole = [each for each in self.streams if isinstance(each, UtteranceEmissions)]
        rates = {each.subsampling for each in whole}
        require(len(rates) == 1, "Streams of whole utterances must have one subsampling.")
        self.subsampling = rates.pop()
        self.masks_padding = all(each.masks_padding for each in whole)
        self.alone_on_cpu = any(each.alone_on_cpu for each in whole)

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        parts = zip(self.streams, frames.split(self.widths, dim=2), self.weights, strict=True)
        first, *others = (weight * self._scores(s, own, lengths) for s, own, weight in parts)
        return sum(others, first)

    def _scores(self, stream: nn.Module, frames: Tensor, lengths: Tensor) -> Tensor:
        if isinstance(stream, UtteranceEmissions):
            return score_utterances(stream, frames, lengths)
        firsts = torch.arange(0, frames.shape[1], self.subsampling, device=frames.device)
        middles = torch.minimum(firsts + self.subsampling // 2, lengths[:, None] - 1)
        chosen = frames.gather(1, middles[:, :, None].expand(-1, -1, frames.shape[2]))
        return score_frames(stream, chosen.flatten(0, 1)).unflatten(0, middles.shape)
