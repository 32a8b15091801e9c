"""The engine that needs no k2: numba kernels on the host, and tensor operations on a GPU."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from combo.common.device import budget, upload
from combo.common.jit import kernel
from combo.config.decoding import EXHAUSTIVE, Pruning
from combo.emissions.base import Decodable
from combo.features.frames import Frames
from combo.graphs.fsa import FINAL, Fsa, Graph, check_labels, pack_arcs
from combo.search import batched_forward_backward, lattice_gradients
from combo.search import token_passing as kernels
from combo.search.batched_viterbi import is_small, within_beam
from combo.search.batched_viterbi import search as batched_search
from combo.search.lattice import Lattice, Trellis, Weights
from combo.search.lattice_gradients import ForwardBackward
from combo.search.posteriors import union
from combo.search.token_passing import Buffers, Scorer, scorers, table_scorer

# --- A beam search on the host, of scores that are on a GPU.
#
# The search prunes by scores of one byte each. The few that survive are then fetched exactly, so
# rounding can move only what lies at the edge of a beam.

# A code says how far a scaled score lies below its frame's best. Near the best, where paths
# compete, codes are 0.02 apart. The last stands for all from 200 down.
_STEP = math.log1p(200) / 255
_GAPS = np.expm1(_STEP * np.arange(256))
_MARGIN = 0.5  # on the lattice beam: several times what rounding adds up to over a word
_PIECE_FRAMES = 20_000  # at most; the host holds their codes
_CELL_BYTES = 16  # a float32 score, with the copies that making it takes

Search = Callable[[Graph, Scorer], Trellis | None]


def widened(pruning: Pruning) -> Pruning:
    """The settings for the search of rounded scores."""
    return replace(pruning, lattice_beam=pruning.lattice_beam + _MARGIN)


def rounded_trellises(
    search: Search, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
) -> Iterator[Trellis | None]:
    levels = (-_GAPS / pruning.acoustic_scale).astype(np.float32)
    num_states, first = max(graph.max_label for graph in graphs) + 1, 0
    while first < len(graphs):
        with budget(decodable.device) as room:
            most = min(_PIECE_FRAMES, room // (2 * _CELL_BYTES * num_states))
            size = max(1, int((decodable.lengths[first:].cumsum() <= most).sum()))
            piece = decodable.part(slice(first, first + size))
            if piece.mixtures() is None:  # so that a network need not run again for exact scores
                piece = Decodable.of(piece.scores())
            codes = _codes(piece, pruning.acoustic_scale)
        pairs = zip(graphs[first : first + size], codes, strict=True)
        found = [search(graph, table_scorer(_decoded(own, levels))) for graph, own in pairs]
        for trellis in _with_exact_scores(found, piece):
            yield trellis and within_beam(trellis, pruning)
        first += size


def _codes(decodable: Decodable, scale: float) -> list[np.ndarray]:
    scores = decodable.scores()
    values = scores.values.float()
    gaps = (values.amax(1, keepdim=True) - values).mul_(scale).nan_to_num_(math.inf)
    codes = gaps.log1p_().div_(_STEP).round_().clamp_(max=255).byte()
    return np.split(codes.cpu().contiguous().numpy(), scores.splits[1:-1])


@kernel
def _decoded(codes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    table = np.empty(codes.shape, np.float32)
    for frame in range(codes.shape[0]):
        for state in range(codes.shape[1]):
            table[frame, state] = levels[codes[frame, state]]
    return table


def _with_exact_scores(found: list[Trellis | None], decodable: Decodable) -> list[Trellis | None]:
    firsts = decodable.lengths.cumsum() - decodable.lengths
    present = [(each, first) for each, first in zip(found, firsts, strict=True) if each]
    if not present:
        return found
    rows = np.concatenate([each.frames + first for each, first in present])
    *cells, places = _distinct_cells(rows, np.concatenate([each.labels for each, _ in present]))
    exact = decodable.pairs(*(upload(each, decodable.device) for each in cells))
    scores = np.append(exact.float().cpu().numpy(), np.float32(0))[places]
    parts = iter(np.split(scores, np.cumsum([len(each.arcs) for each, _ in present])))
    return [each and replace(each, acoustic_scores=next(parts)) for each in found]


@kernel
def _distinct_cells(
    rows: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and state of each cell, and each arc's cell, or -1 if final. ``rows`` is sorted."""
    cells, places = np.empty((2, len(rows)), np.int64), np.full(len(rows), -1)
    latest, count = np.full(labels.max() + 1, -1), 0  # tied state -> its last cell
    for arc, label in enumerate(labels):
        if label == FINAL:
            continue
        if latest[label] < 0 or cells[0, latest[label]] != rows[arc]:
            cells[0, count], cells[1, count], latest[label] = rows[arc], label, count
            count += 1
        places[arc] = latest[label]
    return cells[0, :count], cells[1, :count], places


# --- The engine that needs no k2: numba kernels on the host, and tensor operations on a GPU.

_INITIAL_LINKS = 2**20
# A kernel gives each utterance to one of a GPU's hundred or so processors, so batches are large.
_ALIGNED_FRAMES, _DECODED_FRAMES = 400_000, 100_000

_Method = Callable[[Sequence[Graph], Decodable, Pruning], Iterable[Trellis | None]]


class NativeEngine:
    """A GPU scores all frames, and searches the graphs that are small. The host does the rest."""

    name = "native"

    def batch_frames(self, graph: Graph | None, device: torch.device) -> int | None:
        if not self._is_batched(device):
            return None
        if graph is None:
            return _ALIGNED_FRAMES
        return _DECODED_FRAMES if is_small(graph, 1, Pruning()) else None

    @torch.no_grad()
    def search(
        self, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
    ) -> list[Trellis | None]:
        if not self._is_batched(decodable.device):
            return list(_trellises(graphs, decodable, pruning))
        pairs = zip(graphs, decodable.lengths.tolist(), strict=True)
        small = [is_small(graph, length, pruning) for graph, length in pairs]
        found: list[Trellis | None] = [None] * len(graphs)

        def search(method: _Method, places: list[int]) -> None:
            if places:
                own = method([graphs[i] for i in places], decodable.select(places), pruning)
                for place, trellis in zip(places, own, strict=True):
                    found[place] = trellis

        search(batched_search, np.flatnonzero(small).tolist())
        # Where the best path falls too far behind, a beam search may still find another.
        left = [place for place, trellis in enumerate(found) if trellis is None]
        search(_rounded_trellises, left)
        return found

    def total_scores(
        self, graphs: Sequence[Graph], scores: Frames, pruning: Pruning = EXHAUSTIVE
    ) -> Tensor:
        scaled = scores.with_values(scores.values * pruning.acoustic_scale)
        if self._is_batched(scores.values.device):
            return batched_forward_backward.total_scores(graphs, scaled)
        trellises = _trellises(graphs, Decodable.of(scores), pruning)
        return lattice_gradients.trellis_totals(trellises, scaled)

    def forward_backward(self, lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_batched(scores.device):
            return lattice_gradients.forward_backward_by_levels(lattices, scores)
        return ForwardBackward.apply(scores, lattices)

    def best_paths(self, lattices: Sequence[Lattice], weights: Weights) -> list[np.ndarray]:
        return [lattice.best_path(weights) for lattice in lattices]

    def pruned(self, lattices: Sequence[Lattice], weights: Weights, beam: float) -> list[Lattice]:
        return [lattice.subset(lattice.within(weights, beam)) for lattice in lattices]

    def union(self, lattices: Sequence[Lattice]) -> Lattice:
        return union(lattices)

    def _is_batched(self, device: torch.device) -> bool:
        return device.type != "cpu"


class BatchedEngine(NativeEngine):
    """What the native engine does on a GPU, on any device."""

    name = "batched"

    def _is_batched(self, device: torch.device) -> bool:
        return True


def _rounded_trellises(
    graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
) -> Iterator[Trellis | None]:
    search = _BeamSearch(max(graph.num_states for graph in graphs), widened(pruning))
    return rounded_trellises(search.run, graphs, decodable, pruning)


def _trellises(
    graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
) -> Iterator[Trellis | None]:
    search = _BeamSearch(max(graph.num_states for graph in graphs), pruning)
    for graph, scorer in zip(graphs, scorers(decodable), strict=True):
        yield search.run(graph, scorer)


class _BeamSearch:
    """The buffers of a search, which serve one utterance after another."""

    def __init__(self, num_states: int, pruning: Pruning) -> None:
        self.pruning = pruning
        self.now = np.zeros(1, kernels.PROGRESS)[0]
        self.slots = np.zeros(num_states, np.uint32)
        self._allocate(_INITIAL_LINKS)

    def _allocate(self, size: int) -> None:
        self.buffers = Buffers(
            np.empty(size, kernels.LINK),
            np.empty(size + 2, kernels.TOKEN),
            np.empty(size + 2, kernels.ACTIVE),
            self.slots,
            np.empty(kernels.HISTOGRAM_BINS, np.int32),
        )
        self.losses, self.numbers = np.empty(size + 2, np.float32), np.empty(size + 2, np.uint32)

    def _grow(self) -> None:
        old = self.buffers
        self._allocate(2 * len(old.links))
        for filled, empty in zip(old[:3], self.buffers[:3], strict=True):
            empty[: len(filled)] = filled

    def _prune(self) -> None:
        beam = np.float32(self.pruning.lattice_beam)
        kernels.prune(self.buffers, self.now, beam, self.losses, self.numbers)

    def _make_room(self) -> None:
        before = self.now["links"]
        self._prune()
        if self.now["links"] == before or 2 * self.now["links"] > len(self.buffers.links):
            self._grow()

    def run(self, graph: Graph, scorer: Scorer) -> Trellis | None:
        check_labels([graph], scorer.table.shape[1])
        arcs, now = graph.arcs.view(kernels.ARC)[:, 0], self.now
        scale, beam = np.float32(self.pruning.acoustic_scale), np.float32(self.pruning.beam)
        num_frames = len(scorer.frames if scorer.frames.shape[1] else scorer.table)
        offsets = np.zeros(num_frames + 1, np.float32)
        self.buffers.tokens[0], self.buffers.active[0] = (0, 0.0), (0, 0, graph.splits[1])
        now["frame"] = now["first_token"] = now["links"] = 0
        now["tokens"], now["active"], now["beam"] = 1, 1, beam
        settings = (scale, beam, self.pruning.max_active)
        while not kernels.advance(
            arcs, graph.splits, self.buffers, now, scorer, offsets, *settings
        ):
            self._make_room()
        while now["links"] + 2 * now["active"] > len(self.buffers.links):
            self._make_room()
        if not kernels.finish(arcs, self.buffers, now):
            return None
        self._prune()
        return self._trellis(graph, offsets)

    def _trellis(self, graph: Graph, offsets: np.ndarray) -> Trellis:
        links = self.buffers.links[: self.now["links"]]
        kernels.link_frames(links, self.numbers)
        sources, graph_arcs = links["source"].astype(np.int64), links["arc"].astype(np.int32)
        frames = self.numbers[sources].astype(np.int32)
        labels, scores = graph.labels[graph_arcs], graph.scores[graph_arcs]
        gained = links["score"] - (self.buffers.tokens["score"][sources] - offsets[frames]) - scores
        acoustic = np.where(labels == FINAL, 0, gained / np.float32(self.pruning.acoustic_scale))
        arcs = pack_arcs(sources, links["target"], labels, scores)
        return Trellis(arcs, graph_arcs, frames, acoustic)
