"""Search of graphs that are small enough to follow every path, such as transcripts."""

from collections.abc import Iterator, Sequence

import numpy as np

from combo.common.device import upload
from combo.common.memory import budget
from combo.emissions.chosen_states import score_chosen, state_bytes
from combo.emissions.decodable import Decodable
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
    wants_one = not pruning.lattice_beam and best_paths.suits_back_pointers(labelled)
    if wants_one:
        memory_of, trellises_of = best_paths.best_path_memory, best_paths.best_path_trellises
    else:
        memory_of, trellises_of = good_paths.beam_memory, good_paths.beam_trellises
    frame_bytes, fixed_bytes = np.array([memory_of(graph) for graph in labelled]).T
    if streams is None:
        frame_bytes += 8 * max(graph.max_label for graph in graphs)
    else:
        check_labels(graphs, len(streams[0].weights))
        costs = state_bytes(streams)
        fixed_bytes += [costs[graph.tied_states].sum() for graph in labelled]

    pending: list[tuple[list[int], Iterator[Trellis | None]]] = []
    with budget(decodable.device) as room:
        for group in groups_that_fit(decodable.lengths, frame_bytes, fixed_bytes, room):
            own, batch = decodable.select(group), GraphBatch.of([graphs[i] for i in group])
            if streams is None:
                every = own.scores()
                check_labels(graphs, every.values.shape[1])
                scores = every.with_values(batch.pick(every).float())
            else:
                states = upload(batch.tied_states, own.device).expand(len(group), -1)
                scores = own.frames.with_values(score_chosen(streams, own.frames, states))
            pending.append((group, trellises_of(batch, scores, pruning)))
    # The host makes the trellises as these are read, while another thread has the device.
    found = {i: trellis for group, made in pending for i, trellis in zip(group, made, strict=True)}
    return [found.get(index) for index in range(len(graphs))]
