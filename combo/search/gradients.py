"""The native engine's forward-backward, as functions that autograd can go through."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from combo.features.frames import Frames
from combo.graphs.graph import FINAL, Fsa
from combo.search.paths import expected_sums, forward_backward
from combo.search.trellis import Trellis


class TotalScores(torch.autograd.Function):
    """From (frames, tied states) scores to the log-sum of each utterance's trellis."""

    @staticmethod
    def forward(
        context: Any, scores: Tensor, splits: np.ndarray, trellises: Iterable[Trellis | None]
    ) -> Tensor:
        values = scores.detach().cpu().numpy()
        totals, occupancy = np.full(len(splits) - 1, -np.inf), np.zeros_like(values)
        for utterance, trellis in enumerate(trellises):
            if trellis is not None:
                own, emits = slice(*splits[utterance : utterance + 2]), trellis.labels != FINAL
                cells = (
                    trellis.frames[emits].astype(np.int64) * values.shape[1] + trellis.labels[emits]
                )
                arc_scores = trellis.scores.astype(np.float64)
                arc_scores[emits] += values[own].ravel()[cells]
                totals[utterance], posteriors = forward_backward(trellis, arc_scores)
                sums = np.bincount(cells, posteriors[emits], values[own].size)
                occupancy[own] = sums.reshape(values[own].shape)
        context.occupancy = Frames(torch.from_numpy(occupancy).to(scores), np.diff(splits))
        return scores.new_tensor(totals)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        occupancy = context.occupancy
        return occupancy.values * occupancy.per_frame(gradient)[:, None], None, None


def _by_lattice(values: Tensor, lattices: Sequence[Fsa]) -> list[np.ndarray]:
    ends = np.cumsum([len(lattice.arcs) for lattice in lattices])
    return np.split(values.detach().double().cpu().numpy(), ends[:-1])


class ForwardBackward(torch.autograd.Function):
    """From arc scores to each lattice's log-sum, and each arc's posterior."""

    @staticmethod
    def forward(context: Any, scores: Tensor, lattices: Sequence[Fsa]) -> tuple[Tensor, Tensor]:
        parts = _by_lattice(scores, lattices)
        totals, posteriors = zip(*map(forward_backward, lattices, parts), strict=True)
        context.saved = (lattices, parts, posteriors)
        return scores.new_tensor(totals), scores.new_tensor(np.concatenate(posteriors))

    @staticmethod
    def backward(context: Any, of_totals: Tensor, of_posteriors: Tensor) -> tuple[Tensor, None]:
        upstream = (of_totals.tolist(), _by_lattice(of_posteriors, context.saved[0]))
        gradients = []
        for lattice, scores, posteriors, weight, values in zip(
            *context.saved, *upstream, strict=True
        ):
            if values.any():  # an arc's paths gain what they sum to beyond the mean of all paths
                weight = weight + expected_sums(lattice, scores, values) - posteriors @ values
            gradients.append(posteriors * weight)
        return of_totals.new_tensor(np.concatenate(gradients)), None
