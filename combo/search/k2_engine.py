"""The engine that searches with k2, and the conversion of FSAs to and from it.

A search intersects graphs with a ``k2.DenseFsaVec`` of scores, in groups of utterances that stay
within k2's limits and the device's memory. The lattices are pruned on their device, and only the
arcs that are kept leave it.

Only calls that k2 1.23.4 and 1.24.4 share are used.
"""

import logging
import threading
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import k2
import numpy as np
import torch
from torch import Tensor

from combo.common.device import memory_budget
from combo.common.known_gradient import with_known_gradient
from combo.common.ragged import pack, splits_of
from combo.config.decoding import EXHAUSTIVE, Pruning
from combo.emissions.base import Decodable
from combo.features.frames import Frames
from combo.graphs.fsa import FINAL, Fsa, FsaT, Graph, check_labels, pack_arcs
from combo.search import posteriors as word_graph
from combo.search.lattice import Lattice, Trellis, Weights

log = logging.getLogger(__name__)

_NO_BEAM = 1e10  # under an infinite one, k2 keeps impossible arcs and makes an invalid FSA
_ROUNDING = 1e-6  # is added to a beam, so that one of zero keeps the whole best path

_MIN_ACTIVE = 30  # states that k2 keeps at each frame, by widening its beam
_MIN_OUTPUT_BEAM = 0.5  # k2 prunes in float32, and a beam of zero could lose the best path
_MAX_UINT16 = 65535  # intersect_dense holds states, labels and frames in 16 bits, unchecked
_MAX_ARCS = 2**30  # k2 counts in int32

# Bytes for each arc that a search follows at each frame, from peaks on a CPU. A trained model takes
# a third of the first. Random scores take half as much again, which a budget's margin covers.
_PRUNED_ARC_BYTES, _KEPT_ARC_BYTES = 32, 200
_UNPRUNED_FRAMES = 50  # k2 prunes its lattice only every so often
_SCORE_BYTES = 20  # five copies of a float32

_converted_graphs: weakref.WeakKeyDictionary[Graph, dict[torch.device, k2.Fsa]] = (
    weakref.WeakKeyDictionary()
)
_conversion_lock = threading.Lock()

_GPU_BATCH_FRAMES = 100_000
_WORD_ARCS_AT_ONCE = 2**20  # the most arcs of word lattices in one FsaVec


@dataclass
class K2Engine:
    """The :class:`~combo.search.engine.Engine` whose work is done by k2.

    Attributes:
        device: Where word lattices are pruned and searched. All else goes where its scores are.
    """

    device: torch.device
    name: str = "k2"

    def batch_frames(self, graph: Graph | None, device: torch.device) -> int | None:
        return None if device.type == "cpu" else _GPU_BATCH_FRAMES

    @torch.no_grad()
    def search(
        self, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
    ) -> list[Trellis | None]:
        tables: dict[int, np.ndarray] = {}
        with memory_budget(decodable.device) as room:
            for group in _groups_within(room, graphs, decodable.lengths, pruning):
                group_graphs = [graphs[index] for index in group]
                scores = decodable.select(group).scores()
                group_tables = _best_arcs(group_graphs, scores, pruning, room)
                tables.update(zip(group, group_tables, strict=True))
        return [_trellis(graph, tables.get(index)) for index, graph in enumerate(graphs)]

    def total_scores(
        self, graphs: Sequence[Graph], scores: Frames, pruning: Pruning = EXHAUSTIVE
    ) -> Tensor:
        check_labels(graphs, scores.values.shape[1])
        totals, device = scores.values.new_full((len(graphs),), -torch.inf), scores.values.device
        with memory_budget(device) as room:
            for group in _groups_within(room, graphs, scores.lengths, pruning):
                group_graphs = [graphs[index] for index in group]
                sums = _total_scores(group_graphs, scores.select(group), pruning, room)
                totals = totals.index_copy(0, torch.tensor(group, device=device), sums.to(totals))
        return totals

    def forward_backward(self, lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
        fsas = _fsa_vec(lattices, scores.device)
        fsas.scores = scores.float()
        totals = fsas.get_tot_scores(use_double_scores=True, log_semiring=True)
        posteriors = fsas.get_arc_post(use_double_scores=True, log_semiring=True).exp()
        return totals.to(scores), posteriors.to(scores)

    def best_paths(self, lattices: Sequence[Lattice], weights: Weights) -> list[np.ndarray]:
        paths = []
        for fsas in self._vectors(lattices, weights):
            # Of equal paths, as homophones give, k2 takes the last and the native engine the first.
            # So the arcs of the best paths are scored again, in favour of the earliest.
            fsas.scores = -torch.where(_is_within_beam(fsas, 0.0), fsas.arc_index.float(), _NO_BEAM)
            best = k2.shortest_path(fsas, use_double_scores=True)
            paths += _split_on_host(best.arc_index, _fsa_indices(best), fsas.shape[0])
        return paths

    def pruned(self, lattices: Sequence[Lattice], weights: Weights, beam: float) -> list[Lattice]:
        arcs = []
        for fsas in self._vectors(lattices, weights):
            is_kept = _is_within_beam(fsas, beam)
            arcs += _split_on_host(
                fsas.arc_index[is_kept], _fsa_indices(fsas)[is_kept], fsas.shape[0]
            )
        return [lattice.subset(indices) for lattice, indices in zip(lattices, arcs, strict=True)]

    def union(self, lattices: Sequence[Lattice]) -> Lattice:
        fsas = k2.create_fsa_vec([to_k2(lattice) for lattice in word_graph.with_frames(lattices)])
        united = k2.union(fsas.to(self.device))
        # The lattices still lie side by side. They meet once their states of one time are merged.
        return word_graph.union([from_k2(united, Lattice)])

    def _vectors(self, lattices: Sequence[Lattice], weights: Weights) -> Iterator[k2.Fsa]:
        """Yield the lattices, scored under ``weights``, as FsaVecs of a bounded size."""
        for group in pack(lattices, lambda lattice: len(lattice.arcs), _WORD_ARCS_AT_ONCE):
            yield _fsa_vec(
                [lattice.with_scores(lattice.weighted(weights)) for lattice in group], self.device
            )


def to_k2(fsa: Fsa) -> k2.Fsa:
    """Return a graph, trellis or lattice as a ``k2.Fsa`` with attributes of the same names."""
    result = k2.Fsa(torch.from_numpy(fsa.arcs.copy()))
    for field in fields(fsa)[1:]:
        setattr(result, field.name, torch.from_numpy(getattr(fsa, field.name).copy()))
    return result


def from_k2(fsa: k2.Fsa, kind: type[FsaT]) -> FsaT:
    """Return a ``k2.Fsa`` as a graph, trellis or lattice, whose attributes it must have."""
    values = [fsa.arcs.values(), *(getattr(fsa, field.name) for field in fields(kind)[1:])]
    return kind(*(value.detach().cpu().numpy().copy() for value in values))


def dense_fsa_vec(scores: Frames) -> k2.DenseFsaVec:
    """Return scores, (frames, tied states), as k2 takes them. Every utterance must have a frame."""
    segments = np.stack([np.zeros_like(scores.lengths), scores.splits[:-1], scores.lengths], 1)
    return k2.DenseFsaVec(scores.values.float()[None], torch.from_numpy(segments).int())


def _best_arcs(
    graphs: Sequence[Graph], scores: Frames, pruning: Pruning, room: int
) -> list[np.ndarray]:
    """Search a group, and return each utterance's arcs within the lattice beam as an int32 table.

    Its columns are the source, the target, the arc of the graph, the frame, and the bits of the
    unscaled acoustic score. One table needs only one transfer to the host.
    """
    values = scores.values
    check_labels(graphs, values.shape[1])
    # Path scores stay small, and so precise, if each frame's best is zero.
    scaled = (values - values.amax(dim=1, keepdim=True)) * pruning.acoustic_scale
    lattices = _intersect(graphs, scores.with_values(scaled), pruning, room)
    if not pruning.lattice_beam:
        lattices = k2.shortest_path(lattices, use_double_scores=True)
    # k2's search prunes before it knows the end, and so keeps many times the arcs of the beam.
    survivors = (
        _is_within_beam(lattices, pruning.lattice_beam) if pruning.lattice_beam else slice(None)
    )
    arcs, frames = lattices.arcs.values()[survivors], lattices.frame[survivors]
    utterances = _fsa_indices(lattices)[survivors]
    rows = torch.from_numpy(scores.splits).to(values.device)[utterances] + frames
    acoustic = values[rows.clamp(max=len(values) - 1), arcs[:, 2].long()].float()
    bits = acoustic.masked_fill(arcs[:, 2] == FINAL, 0).view(torch.int32)
    table = torch.stack(
        [arcs[:, 0], arcs[:, 1], lattices.arc_index[survivors], frames, bits], dim=1
    )
    return _split_on_host(table, utterances, len(graphs))


def _trellis(graph: Graph, table: np.ndarray | None) -> Trellis | None:
    """Return the trellis of a table of :func:`_best_arcs`, or None if it has no arcs."""
    if table is None or not len(table):
        return None
    sources, targets, graph_arcs, frames, bits = table.T
    arcs = pack_arcs(sources, targets, graph.labels[graph_arcs], graph.scores[graph_arcs])
    trellis = Trellis(arcs, graph_arcs, frames, bits.view(np.float32))
    return trellis.subset(np.arange(len(arcs)))  # which closes the gaps among the states


def _total_scores(graphs: Sequence[Graph], scores: Frames, pruning: Pruning, room: int) -> Tensor:
    """Return a group's log-sums over paths.

    The gradient is found at once, so that this group's lattices are freed before the next are made.
    """
    values = scores.values * pruning.acoustic_scale
    leaf = values.detach().requires_grad_(values.requires_grad)
    lattices = _intersect(graphs, scores.with_values(leaf), pruning, room)
    totals = lattices.get_tot_scores(use_double_scores=True, log_semiring=True)
    if not values.requires_grad:
        return totals
    (occupancy,) = torch.autograd.grad(totals[totals.isfinite()].sum(), leaf)
    return with_known_gradient(totals.detach().to(values), values, occupancy, scores.splits)


def _groups_within(
    room: int, graphs: Sequence[Graph], lengths: np.ndarray, pruning: Pruning
) -> list[list[int]]:
    """Return the utterances that have frames, longest first, in groups of ``room`` bytes at most.

    Running out of memory inside ``intersect_dense_pruned`` hangs, so it must never be tried.
    """
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)].tolist()
    room = min(room, _MAX_ARCS * _PRUNED_ARC_BYTES)
    return pack(order, lambda index: _bytes_needed(graphs[index], lengths[index], pruning), room)


def _bytes_needed(graph: Graph, length: int, pruning: Pruning) -> float:
    """Estimate the memory that k2 takes to search an utterance of ``length`` frames."""
    arcs = len(graph.arcs) * min(1.0, pruning.max_active / graph.num_states)
    arc_bytes = _KEPT_ARC_BYTES if pruning.lattice_beam >= pruning.beam else _PRUNED_ARC_BYTES
    return (length + _UNPRUNED_FRAMES) * (arcs * arc_bytes + _SCORE_BYTES * graph.max_label)


def _intersect(graphs: Sequence[Graph], scores: Frames, pruning: Pruning, room: int) -> k2.Fsa:
    """Return the lattices of one of the :func:`_groups_within`, under scaled ``scores``.

    Each arc has its ``frame``, and its ``arc_index`` in its graph. An utterance that is too large
    for ``room`` even alone is searched on the CPU.
    """
    device = scores.values.device
    fits = _bytes_needed(graphs[0], scores.lengths[0], pruning) <= room
    if not fits and device.type != "cpu":
        log.warning("An utterance of %d frames is searched on the CPU, to fit.", scores.lengths[0])
    values = scores.values if fits else scores.values.cpu()
    dense = dense_fsa_vec(scores.with_values(values))
    states = max(graph.num_states for graph in graphs)
    sizes = (states, values.shape[1] + 1, scores.lengths[0] + 1, len(graphs))
    if pruning.beam == torch.inf and max(sizes) <= _MAX_UINT16:
        fsas = k2.arc_sort(_fsa_vec(graphs, values.device))
        lattices = k2.intersect_dense(
            fsas, dense, _NO_BEAM, _MAX_ARCS, _MAX_ARCS, frame_idx_name="frame"
        )
    else:
        max_active = min(pruning.max_active, 2 * max(states, _MIN_ACTIVE))  # k2 allocates by it
        lattices = k2.intersect_dense_pruned(
            _search_graphs(graphs, values.device),
            dense,
            search_beam=min(pruning.beam, _NO_BEAM),
            output_beam=min(max(pruning.lattice_beam, _MIN_OUTPUT_BEAM), _NO_BEAM),
            min_active_states=min(_MIN_ACTIVE, max_active - 1),
            max_active_states=max_active,
            frame_idx_name="frame",
        )
    return lattices.to(device)


def _search_graphs(graphs: Sequence[Graph], device: torch.device) -> k2.Fsa:
    """Return the graphs as an arc-sorted FsaVec on ``device``.

    A graph that all utterances share is converted once, and stays there for as long as it lives.
    """
    if any(graph is not graphs[0] for graph in graphs):
        return k2.arc_sort(_fsa_vec(graphs, device))
    with _conversion_lock:
        copies = _converted_graphs.setdefault(graphs[0], {})
        if device not in copies:
            copies[device] = k2.arc_sort(_fsa_vec(graphs[:1], device))
        return copies[device]


def _fsa_vec(fsas: Sequence[Fsa], device: torch.device) -> k2.Fsa:
    """Return the FSAs as one FsaVec, in which each arc has its ``arc_index`` in its own FSA."""
    # k2's flat form of an FsaVec: its count, a spare, two rows of splits, and then the arcs.
    state_splits = splits_of([fsa.num_states for fsa in fsas])
    arc_splits = splits_of([len(fsa.arcs) for fsa in fsas])
    header = np.concatenate([[len(fsas), 0], state_splits, arc_splits]).astype(np.int32)
    result = k2.Fsa(torch.from_numpy(np.concatenate([header, *(fsa.arcs.ravel() for fsa in fsas)])))
    indices = [np.arange(len(fsa.arcs), dtype=np.int32) for fsa in fsas]
    result.arc_index = torch.from_numpy(np.concatenate(indices))
    return result.to(device)


def _fsa_indices(fsas: k2.Fsa) -> Tensor:
    """Return, for each arc of an FsaVec, the index of its FSA."""
    shape = fsas.arcs.shape()
    return shape.row_ids(1).long()[shape.row_ids(2).long()]


def _is_within_beam(lattices: k2.Fsa, beam: float) -> Tensor:
    """Return which arcs of an acyclic FsaVec lie on a path within ``beam`` of their FSA's best."""
    relative_scores = lattices.get_arc_post(use_double_scores=True, log_semiring=False)
    return relative_scores >= -min(beam, _NO_BEAM) - _ROUNDING


def _split_on_host(values: Tensor, fsa_indices: Tensor, count: int) -> list[np.ndarray]:
    """Return the values of arcs as one array for each of ``count`` FSAs."""
    ends = torch.bincount(fsa_indices, minlength=count).cumsum(0).tolist()
    return np.split(values.cpu().numpy(), ends[:-1])
