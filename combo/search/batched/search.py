"""Search of graphs that are small enough to follow every path, such as transcripts."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from combo.common.memory import budget
from combo.emissions.base import MixtureStream
from combo.emissions.chosen_states import ChosenStates
from combo.emissions.decodable import Decodable
from combo.features.frames import Frames
from combo.graphs.graph import Graph, check_labels
from combo.search.batched import best_paths, good_paths
from combo.search.batched.graphs import GraphBatch, groups_that_fit, state_labelled
from combo.search.config import Pruning
from combo.search.trellis import Trellis

_MAX_CELLS = 2**27  # frames times states, of one utterance


def is_small(graph: Graph, length: int, pruning: Pruning) -> bool:
    """Whether a beam search might keep all its states, and memory hold them at every frame."""
    return graph.num_states <= pruning.max_active and 0 < length * graph.num_states <= _MAX_CELLS


def search(graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning) -> list[Trellis | None]:
    """Every path is followed, since a beam would save nothing.

    But a path that falls further behind than even the retry beam allows is dropped, so that a
    wrong transcript fails as it does in a beam search.
    """
    labelled, streams = [state_labelled(graph) for graph in graphs], decodable.mixtures()
    wants_one = not pruning.lattice_beam and best_paths.suits(labelled)
    method = best_paths if wants_one else good_paths
    frame_bytes, fixed_bytes = np.array([method.memory(graph) for graph in labelled]).T
    if streams is None:
        frame_bytes += 8 * max(graph.max_label for graph in graphs)
    else:
        check_labels(graphs, len(streams[0].weights))
        costs = ChosenStates.state_bytes(streams, method.CHUNK_FRAMES)
        fixed_bytes += [costs[graph.tied_states].sum() for graph in labelled]

    pending: list[tuple[list[int], Iterator[Trellis | None]]] = []
    with budget(decodable.device) as room:
        for group in groups_that_fit(decodable.lengths, frame_bytes, fixed_bytes, room):
            own, batch = decodable.select(group), GraphBatch.of([graphs[i] for i in group])
            if streams is None:
                own = Decodable.of(own.scores())
                check_labels(graphs, own.frames.values.shape[1])
            made = method.trellises(batch, own, _scorer(batch, own, streams), pruning)
            pending.append((group, made))
    # The host makes the trellises as these are read, while another thread has the device.
    found = {i: trellis for group, made in pending for i, trellis in zip(group, made, strict=True)}
    return [found.get(index) for index in range(len(graphs))]


def _scorer(
    batch: GraphBatch, decodable: Decodable, streams: list[MixtureStream] | None
) -> Callable[[Tensor], Tensor]:
    """From rows, (utterances, frames), to the scores of the batch's columns at each."""
    states = torch.from_numpy(batch.tied_states).to(decodable.device).expand(len(batch.graphs), -1)
    if streams is None:
        return partial(_look_up, decodable.frames, states)
    return ChosenStates(streams, decodable.frames.values, states)


def _look_up(scores: Frames, states: Tensor, rows: Tensor) -> Tensor:
    return scores.values[rows[:, :, None], states[:, None]].float()
