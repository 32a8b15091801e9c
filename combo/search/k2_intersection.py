"""Graphs intersected with frames' scores by k2, within its limits and the device's memory."""

import logging
import threading
import weakref
from collections.abc import Sequence

import k2
import numpy as np
import torch

from combo.common.ragged import pack
from combo.features.frames import Frames
from combo.graphs.graph import Graph
from combo.search.config import Pruning
from combo.search.k2_fsas import NO_BEAM, dense_vector, vector

log = logging.getLogger(__name__)

_MIN_ACTIVE = 30
_MIN_OUTPUT_BEAM = 0.5  # k2 prunes in float32, and a beam of zero could lose the best path
_MAX_UINT16 = 65535  # intersect_dense holds states, labels and frames in 16 bits, unchecked
_MAX_ARCS = 2**30  # k2 counts in int32

# Bytes for each arc that a search follows at each frame, from peaks on a CPU. A trained model takes
# a third of the first. Random scores take half as much again, which a budget's margin covers.
_PRUNED_ARC_BYTES, _KEPT_ARC_BYTES = 32, 200
_UNPRUNED_FRAMES = 50  # k2 prunes its lattice only every so often
_SCORE_BYTES = 20  # five copies of a float32

_shared: weakref.WeakKeyDictionary[Graph, dict[torch.device, k2.Fsa]] = weakref.WeakKeyDictionary()
_sharing = threading.Lock()


def groups_within(
    room: int, graphs: Sequence[Graph], lengths: np.ndarray, pruning: Pruning
) -> list[list[int]]:
    """The utterances that have frames, longest first, in groups that take at most ``room`` bytes.

    Running out of memory inside ``intersect_dense_pruned`` hangs, so it must never be tried.
    """
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)].tolist()
    room = min(room, _MAX_ARCS * _PRUNED_ARC_BYTES)
    return pack(order, lambda each: _bytes_needed(graphs[each], lengths[each], pruning), room)


def intersect(graphs: Sequence[Graph], scores: Frames, pruning: Pruning, room: int) -> k2.Fsa:
    """The lattices of one of the :func:`groups_within`. Each arc has its ``frame`` and ``place``.

    An utterance that is too large for ``room`` even alone is searched on the CPU.
    """
    device = scores.values.device
    fits = _bytes_needed(graphs[0], scores.lengths[0], pruning) <= room
    if not fits and device.type != "cpu":
        log.warning("An utterance of %d frames is searched on the CPU, to fit.", scores.lengths[0])
    values = scores.values if fits else scores.values.cpu()
    dense = dense_vector(scores.with_values(values))
    states = max(graph.num_states for graph in graphs)
    sizes = (states, values.shape[1] + 1, scores.lengths[0] + 1, len(graphs))
    if pruning.beam == torch.inf and max(sizes) <= _MAX_UINT16:
        fsas = k2.arc_sort(vector(graphs, values.device))
        lattices = k2.intersect_dense(
            fsas, dense, NO_BEAM, _MAX_ARCS, _MAX_ARCS, frame_idx_name="frame"
        )
    else:
        max_active = min(pruning.max_active, 2 * max(states, _MIN_ACTIVE))  # k2 allocates by it
        lattices = k2.intersect_dense_pruned(
            _on_device(graphs, values.device),
            dense,
            search_beam=min(pruning.beam, NO_BEAM),
            output_beam=min(max(pruning.lattice_beam, _MIN_OUTPUT_BEAM), NO_BEAM),
            min_active_states=min(_MIN_ACTIVE, max_active - 1),
            max_active_states=max_active,
            frame_idx_name="frame",
        )
    return lattices.to(device)


def _bytes_needed(graph: Graph, length: int, pruning: Pruning) -> float:
    arcs = len(graph.arcs) * min(1.0, pruning.max_active / graph.num_states)
    arc_bytes = _KEPT_ARC_BYTES if pruning.lattice_beam >= pruning.beam else _PRUNED_ARC_BYTES
    return (length + _UNPRUNED_FRAMES) * (arcs * arc_bytes + _SCORE_BYTES * graph.max_label)


def _on_device(graphs: Sequence[Graph], device: torch.device) -> k2.Fsa:
    """A graph that all utterances share is converted once, and stays there while it lives."""
    if any(graph is not graphs[0] for graph in graphs):
        return k2.arc_sort(vector(graphs, device))
    with _sharing:
        copies = _shared.setdefault(graphs[0], {})
        if device not in copies:
            copies[device] = k2.arc_sort(vector(graphs[:1], device))
        return copies[device]
