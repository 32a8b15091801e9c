"""The paths through a chunk that have its aligned phones, at about their aligned times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from combo.common.device import upload
from combo.common.operators import Operator
from combo.training.hybrid.denominator import criterion_kernels
from combo.training.hybrid.phone_graph import PhoneGraph

_PHONES_MULTIPLE = 32  # to which a batch's phones are padded, so that it has one of a few shapes


class Reference(NamedTuple):
    """An utterance's path in the phone graph, and when it may be in each state of that."""

    states: np.ndarray
    scores: np.ndarray  # of the arc into each
    firsts: np.ndarray  # frames
    ends: np.ndarray

    @staticmethod
    def of(graph: PhoneGraph, path: np.ndarray, bounds: np.ndarray, tolerance: int) -> "Reference":
        """``bounds`` has the first frame of each phone, and the end of the last."""
        return Reference(
            path,
            np.append(-np.inf, graph.scores_along(path)),
            np.append(-np.inf, np.maximum(bounds[:-1] - tolerance, 0)),
            np.append(0, bounds[1:] + tolerance),
        )


class Numerators(NamedTuple):
    """Of a batch of chunks, padded to one number of phones.

    Each of their paths is one of the denominator's too, and has the same score there.
    """

    tied_states: Tensor  # (chunks, phones, 2)
    initial: Tensor  # (chunks, phones): the score of being in each before the first step
    entering: Tensor  # (chunks, phones): the score of the arc from the one before
    windows: Tensor  # (chunks, phones, 2): the first step at which each is allowed, and the end

    @staticmethod
    def of(
        graph: PhoneGraph, references: Sequence[Reference], times: np.ndarray, device: torch.device
    ) -> "Numerators":
        """``times`` has each chunk's frame at the step before it, and at each of its steps."""
        spans = [
            slice(
                each.ends.searchsorted(own[0], "right"), each.firsts.searchsorted(own[-1], "right")
            )
            for each, own in zip(references, times, strict=True)
        ]
        most = max(span.stop - span.start for span in spans)
        table = np.zeros((4, len(times), most + -most % _PHONES_MULTIPLE))
        table[3] = -np.inf
        for row, (reference, span) in enumerate(zip(references, spans, strict=True)):
            table[:, row, : span.stop - span.start] = [column[span] for column in reference]
        states, (entering, firsts, ends) = table[0].astype(np.int64), table[1:]
        may_start = (firsts <= times[:, :1]) & (times[:, :1] < ends)
        frames = np.stack([firsts, ends], axis=2) - times[:, 1, None, None]
        windows = np.ceil(frames / (times[0, 1] - times[0, 0])).clip(0, times.shape[1])
        parts = (
            graph.tied_states[states],
            np.where(may_start, np.log(graph.initial[states]), -np.inf).astype(np.float32),
            entering.astype(np.float32),
            windows.astype(np.int32),
        )
        return Numerators(*(upload(part, device) for part in parts))

    def columns(self, steps: int) -> Tensor:
        """Return the phones' tied states, to gather from scores: (chunks, steps, 2 * phones)."""
        return self.tied_states.flatten(1)[:, None].expand(-1, steps, -1)

    def forward_backward(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return each chunk's log-sum over paths, and the occupancy of its :meth:`columns`.

        A chunk whose phones do not fit its steps gets -inf, and no occupancy.
        """
        totals, occupancy = NUMERATOR(scores, *self)
        return totals, occupancy


def _numerator_forward_backward(scores: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
    numerators, steps = Numerators(*parts), torch.arange(scores.shape[1], device=scores.device)
    firsts, ends = numerators.windows.unbind(2)
    is_barred = (steps[:, None, None] < firsts) | (steps[:, None, None] >= ends)
    own = scores.gather(2, numerators.columns(len(steps))).unflatten(2, (-1, 2)).transpose(0, 1)
    enter, stay = (own[..., move].masked_fill(is_barred, -np.inf) for move in range(2))
    enter += numerators.entering

    forward, ways = numerators.initial.to(scores.dtype), []
    for entering, staying in zip(enter, stay, strict=True):
        ways += [pad(forward[:, :-1], (1, 0), value=-np.inf) + entering, forward + staying]
        forward = torch.logaddexp(*ways[-2:])
    totals = forward.logsumexp(1)

    backward = [torch.zeros_like(forward)]
    for entering, staying in zip(enter.flip(0)[:-1], stay.flip(0)[:-1], strict=True):
        onward = pad((backward[-1] + entering)[:, 1:], (0, 1), value=-np.inf)
        backward.append(torch.logaddexp(onward, backward[-1] + staying))
    through = torch.stack(ways).unflatten(0, (-1, 2)) + torch.stack(backward[::-1])[:, None]
    occupancy = (through - totals[:, None]).exp().nan_to_num(0.0)
    return totals, occupancy.permute(2, 0, 3, 1).flatten(2)


NUMERATOR = Operator(
    "numerator(Tensor scores, Tensor tied_states, Tensor initial, Tensor entering, Tensor windows) "
    "-> (Tensor, Tensor)",
    _numerator_forward_backward,
    criterion_kernels,
    width=lambda scores, tied_states, *_: tied_states.shape[1],
    tolerance=5e-3,  # float32 has about 1e-4 left of the scores of whole chunks
)
