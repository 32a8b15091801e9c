"""The log-sum over all paths of graphs, with the occupancy of each tied state as its gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from combo.common.device import upload
from combo.common.memory import budget
from combo.common.operators import WIDEST
from combo.features.frames import Frames
from combo.graphs.graph import Graph, check_labels
from combo.search.batched import sweep as sweeps
from combo.search.batched.graphs import GraphBatch, groups_that_fit, state_labelled
from combo.search.batched.steps import LogSteps, ProbabilitySteps, Steps, add_up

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
    is_shared = _is_denominator(graphs)
    costs = [sweeps.memory(state_labelled(graph), not is_shared, size) for graph in graphs]
    frame_bytes, fixed_bytes = np.array(costs).T
    frame_bytes += 2 * size * scores.values.shape[1]  # for choosing a group's rows and columns
    with budget(device) as room:
        for group in groups_that_fit(scores.lengths, frame_bytes, fixed_bytes, room):
            batch, own = GraphBatch.of([graphs[index] for index in group]), scores.select(group)
            found = _TotalScores.apply(batch.pick(own), own.lengths, batch, is_shared)
            totals = totals.index_copy(0, torch.tensor(group, device=device), found)
    return totals


def _is_denominator(graphs: Sequence[Graph]) -> bool:
    """Whether all utterances have one graph, which is best summed by products with its matrix."""
    is_shared = all(graph is graphs[0] for graph in graphs)
    return is_shared and (len(graphs) > 1 or graphs[0].num_states > WIDEST)


class _TotalScores(torch.autograd.Function):
    """All that is kept for the gradient is the occupancy, which has the size of the scores."""

    @staticmethod
    def forward(
        context: Any, values: Tensor, lengths: np.ndarray, batch: GraphBatch, is_shared: bool
    ) -> Tensor:
        scores = Frames(values, lengths)
        totals, occupancy = (_of_one_graph if is_shared else _of_own_graphs)(batch, scores)
        context.occupancy = scores.with_values(occupancy)
        return totals.to(values)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        occupancy = context.occupancy
        return occupancy.values * occupancy.per_frame(gradient)[:, None], None, None, None


def _of_own_graphs(batch: GraphBatch, scores: Frames) -> tuple[Tensor, Tensor]:
    through, totals = sweeps.forward_backward(batch, scores, summed=True)[1:]
    posteriors = through.softmax(1).nan_to_num_()  # which are NaN where there is no path
    sums = posteriors.new_zeros(len(posteriors), scores.values.shape[1] + 1)
    columns = upload(batch.columns, sums.device).long().expand(len(totals), -1)
    return totals, sums.scatter_add_(1, scores.per_frame(columns), posteriors)[:, :-1]


def _of_one_graph(batch: GraphBatch, scores: Frames) -> tuple[Tensor, Tensor]:
    device = scores.values.device
    totals, occupancy, weakest = _swept(batch, scores, ProbabilitySteps(batch, device))
    if (weakest > _LEAST_SAFE) & totals.isfinite().all():
        return totals, occupancy
    graphs = batch.on(device)
    return _swept(batch, scores, LogSteps(graphs.columns, graphs.leaving(), add_up))[:2]


def _swept(batch: GraphBatch, scores: Frames, steps: Steps) -> tuple[Tensor, Tensor, Tensor]:
    """Return the totals, the occupancy, and the lowest score that is the best of a frame's."""
    columns = upload(batch.columns, scores.values.device).long()
    sweep = sweeps.Sweep(scores, upload(batch.finals, columns.device), columns.shape[1], steps)
    occupancy, weakest = torch.zeros_like(sweep.table), []
    for frames, _, through in sweep:
        weakest.append(through.amax(2).min())
        posteriors = through.softmax(2).nan_to_num_()
        sums = posteriors.new_zeros(*posteriors.shape[:2], occupancy.shape[1])
        occupancy[sweep.rows[frames]] = sums.scatter_add_(2, columns.expand_as(through), posteriors)
    return sweep.totals, occupancy[:-1, :-1], torch.stack(weakest).min()
