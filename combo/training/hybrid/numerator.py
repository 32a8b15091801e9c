"""The paths through a chunk that have its aligned phones, at about their aligned times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from combo.training.hybrid.phone_graph import PhoneGraph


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
    allowed: Tensor  # (steps, chunks, phones): zero, or -inf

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
        table = np.zeros((4, len(times), max(span.stop - span.start for span in spans)))
        table[3] = -np.inf
        for row, (reference, span) in enumerate(zip(references, spans, strict=True)):
            table[:, row, : span.stop - span.start] = [column[span] for column in reference]
        states, (entering, firsts, ends) = table[0].astype(np.int64), table[1:]
        frames = times.T[:, :, None]
        allowed = np.where((firsts <= frames) & (frames < ends), 0, -np.inf)
        scores = (np.log(graph.initial[states]) + allowed[0], entering, allowed[1:])
        return Numerators(
            torch.from_numpy(graph.tied_states[states]).to(device),
            *(torch.from_numpy(each).float().to(device) for each in scores),
        )

    def columns(self) -> Tensor:
        """The tied states of the phones, to gather from scores: (chunks, steps, 2 * phones)."""
        return self.tied_states.flatten(1)[:, None].expand(-1, len(self.allowed), -1)

    @torch.no_grad()
    def forward_backward(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Each chunk's log-sum over paths, and the occupancy of its :meth:`columns`.

        A chunk whose phones do not fit its steps gets -inf, and no occupancy.
        """
        own = scores.gather(2, self.columns()).unflatten(2, (-1, 2)).transpose(0, 1)
        enter, stay = own[..., 0] + self.entering + self.allowed, own[..., 1] + self.allowed

        forward, ways = self.initial.to(scores.dtype), []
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
