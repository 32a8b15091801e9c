"""The log-sum over all paths of graphs, with the occupancy of each tied state as its gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from combo.common.memory import budget
from combo.features.frames import Frames
from combo.graphs.graph import Graph, check_labels
from combo.search.batched.graphs import GraphBatch, groups_that_fit, state_labelled
from combo.search.batched.steps import LogSteps, ProbabilitySteps, Steps, add_up
from combo.search.batched.sweep import Sweep, memory

# Where the best state of a frame scores less, the two passes disagree so far on where the paths
# lie that float64 probabilities may have lost some.
_LEAST_SAFE = -500.0


def total_scores(graphs: Sequence[Graph], scores: Frames) -> Tensor:
    """Exact, since no path is pruned. An utterance with no path gives -inf, and no gradient."""
    check_labels(graphs, scores.values.shape[1])
    exact = torch.promote_types(scores.values.dtype, torch.float32)
    scores, device = scores.with_values(scores.values.to(exact)), scores.values.device
    totals = scores.values.new_full((len(graphs),), -math.inf)
    size = scores.values.element_size()
    frame_bytes, fixed_bytes = np.array([memory(state_labelled(g), size) for g in graphs]).T
    frame_bytes += 2 * size * scores.values.shape[1]  # for choosing a group's rows and columns
    with budget(device) as room:
        for group in groups_that_fit(scores.lengths, frame_bytes, fixed_bytes, room):
            batch, own = GraphBatch.of([graphs[index] for index in group]), scores.select(group)
            found = _TotalScores.apply(batch.pick(own), own.lengths, batch)
            totals = totals.index_copy(0, torch.tensor(group, device=device), found)
    return totals


class _TotalScores(torch.autograd.Function):
    """All that is kept for the gradient is the occupancy, which has the size of the scores."""

    @staticmethod
    def forward(context: Any, values: Tensor, lengths: np.ndarray, batch: GraphBatch) -> Tensor:
        scores, is_safe = Frames(values, lengths), False
        if batch.is_shared:
            steps: Steps = ProbabilitySteps(batch, values.device)
            totals, occupancy, weakest = _forward_backward(batch, scores, steps)
            is_safe = bool((weakest > _LEAST_SAFE) & totals.isfinite().all())
        if not is_safe:
            steps = LogSteps(batch, add_up, values.device)
            totals, occupancy, _ = _forward_backward(batch, scores, steps)
        context.occupancy = scores.with_values(occupancy)
        return totals.to(values)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        occupancy = context.occupancy
        return occupancy.values * occupancy.per_frame(gradient)[:, None], None, None


def _forward_backward(
    batch: GraphBatch, scores: Frames, steps: Steps
) -> tuple[Tensor, Tensor, Tensor]:
    """The totals, the occupancy, and the lowest score that is the best of a frame's states."""
    sweep = Sweep(batch, scores, steps)
    columns = torch.from_numpy(batch.columns).to(sweep.rows.device).long()
    occupancy, weakest = torch.zeros_like(sweep.table), []
    for frames, _, through in sweep:
        weakest.append(through.amax(2).min())
        posteriors = through.softmax(2).nan_to_num_()  # which are NaN where there is no path
        sums = posteriors.new_zeros(*posteriors.shape[:2], occupancy.shape[1])
        occupancy[sweep.rows[frames]] = sums.scatter_add_(2, columns.expand_as(through), posteriors)
    return sweep.totals, occupancy[:-1, :-1], torch.stack(weakest).min()
