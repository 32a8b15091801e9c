"""The emissions of a CTC model: the posteriors of its tokens, gathered into tied states."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from combo.common.storable import storable
from combo.emissions.base import UtteranceEmissions

_FLOOR = 1e-12  # No token is less likely than this, so that any transcript has a path.


@storable
class TokenScores(nn.Module):
    """A module from a frame's log posteriors of tokens to those of tied states.

    Args:
        states: The tied state of each token. Tokens that share one, as a capital and its small
            letter may, add their posteriors.
        letters: The tied states of the letters.
        wildcard: A tied state that has no token, and gets the mean posterior of the letters.
    """

    def __init__(self, states: Sequence[int], letters: Sequence[int], wildcard: int) -> None:
        super().__init__()
        self.states, self.letters, self.wildcard = list(states), list(letters), wildcard
        self.num_states = max([*states, *letters, wildcard]) + 1
        for name, indices in [("_states", self.states), ("_letters", self.letters)]:
            self.register_buffer(name, torch.tensor(indices), persistent=False)

    def forward(self, frames: Tensor) -> Tensor:
        """Turn log posteriors, (..., tokens), into scores, (..., tied states)."""
        posteriors = frames.movedim(-1, 0).contiguous().exp()  # Whole rows are added far faster.
        sums = posteriors.new_zeros(self.num_states, *frames.shape[:-1])
        sums.index_add_(0, self.get_buffer("_states"), posteriors)
        sums[self.wildcard] = sums.index_select(0, self.get_buffer("_letters")).mean(0)
        return sums.clamp(min=_FLOOR).log().movedim(0, -1).contiguous()


@storable
class CtcEmissions(UtteranceEmissions):
    """The ``scores`` of each of a CTC model's steps, which ``subsampling`` frames repeat."""

    masks_padding = True

    def __init__(self, scores: TokenScores, subsampling: int) -> None:
        super().__init__()
        self.scores, self.subsampling = scores, subsampling

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return self.scores(frames[:, :: self.subsampling])
