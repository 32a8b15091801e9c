"""The engine that needs no k2: numba kernels on the host, and tensor operations on a GPU.

A search takes one of three routes.

- Frames on a CPU are searched by token passing, as in Kaldi's ``LatticeFasterDecoder``.
  :class:`_BeamSearch` owns the buffers, and ``token_passing`` has the loops.
- Frames on a GPU with small graphs, such as transcripts, are searched there by ``batched_viterbi``.
- Frames on a GPU with a large graph are scored there, and searched by token passing on the host.
  The scores travel as codes of one byte each. The few that survive are then fetched exactly, so
  rounding can move only what lies at the edge of a beam.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from combo.common.device import memory_budget, upload
from combo.common.jit import kernel
from combo.config.decoding import EXHAUSTIVE, Pruning
from combo.emissions.base import Decodable
from combo.features.frames import Frames
from combo.graphs.fsa import FINAL, Fsa, Graph, check_labels, pack_arcs
from combo.search import batched_forward_backward, batched_viterbi, lattice_gradients, token_passing
from combo.search.lattice import Lattice, Trellis, Weights
from combo.search.posteriors import union
from combo.search.token_passing import Buffers, Scorer, scorers, table_scorer

# A code says how far a scaled score lies below its frame's best. Near the best, where paths
# compete, codes are 0.02 apart. The last stands for all from 200 down.
_CODE_STEP = math.log1p(200) / 255
_CODE_GAPS = np.expm1(_CODE_STEP * np.arange(256))
# A search of codes widens its lattice beam by several times what rounding adds up to over a word.
_LATTICE_MARGIN = 0.5
_PIECE_FRAMES = 20_000  # the most frames whose codes the host holds at once
_CELL_BYTES = 16  # a float32 score, with the copies that making it takes

_INITIAL_LINKS = 2**20  # the size at which the buffers of a search start; they double as needed
# A kernel gives each utterance to one of a GPU's hundred or so processors, so batches are large.
_ALIGNED_FRAMES, _DECODED_FRAMES = 400_000, 100_000

_Search = Callable[[Sequence[Graph], Decodable, Pruning], Iterable[Trellis | None]]


class NativeEngine:
    """The :class:`~combo.search.engine.Engine` that needs no k2.

    A GPU scores all frames, and searches the graphs that are small. The host does the rest.
    """

    name = "native"

    def batch_frames(self, graph: Graph | None, device: torch.device) -> int | None:
        if not self._is_batched(device):
            return None
        if graph is None:
            return _ALIGNED_FRAMES
        return _DECODED_FRAMES if batched_viterbi.is_small(graph, 1, Pruning()) else None

    @torch.no_grad()
    def search(
        self, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
    ) -> list[Trellis | None]:
        if not self._is_batched(decodable.device):
            return list(_trellises(graphs, decodable, pruning))
        results: list[Trellis | None] = [None] * len(graphs)

        def search_some(search: _Search, utterances: list[int]) -> None:
            if not utterances:
                return
            trellises = search(
                [graphs[i] for i in utterances], decodable.select(utterances), pruning
            )
            for index, trellis in zip(utterances, trellises, strict=True):
                results[index] = trellis

        is_small = [
            batched_viterbi.is_small(graph, length, pruning)
            for graph, length in zip(graphs, decodable.lengths.tolist(), strict=True)
        ]
        search_some(batched_viterbi.search, np.flatnonzero(is_small).tolist())
        # What is left has a large graph, or a best path that fell too far behind. In that case a
        # beam search may still find another.
        remaining = [index for index, trellis in enumerate(results) if trellis is None]
        search_some(_rounded_trellises, remaining)
        return results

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
        return lattice_gradients.forward_backward_on_host(lattices, scores)

    def best_paths(self, lattices: Sequence[Lattice], weights: Weights) -> list[np.ndarray]:
        return [lattice.best_path(weights) for lattice in lattices]

    def pruned(self, lattices: Sequence[Lattice], weights: Weights, beam: float) -> list[Lattice]:
        return [lattice.subset(lattice.within(weights, beam)) for lattice in lattices]

    def union(self, lattices: Sequence[Lattice]) -> Lattice:
        return union(lattices)

    def _is_batched(self, device: torch.device) -> bool:
        return device.type != "cpu"


class BatchedEngine(NativeEngine):
    """The native engine as it works on a GPU, on any device, so that a CPU can test that code."""

    name = "batched"

    def _is_batched(self, device: torch.device) -> bool:
        return True


def _trellises(
    graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
) -> Iterator[Trellis | None]:
    """Yield the trellises of token passing on exact scores, one utterance at a time."""
    search = _BeamSearch(max(graph.num_states for graph in graphs), pruning)
    for graph, scorer in zip(graphs, scorers(decodable), strict=True):
        yield search.run(graph, scorer)


class _BeamSearch:
    """Token passing with its buffers, which serve one utterance after another.

    Args:
        num_states: The states of the largest graph that it will search.
        pruning: The beams and the acoustic scale.
    """

    def __init__(self, num_states: int, pruning: Pruning) -> None:
        self.pruning = pruning
        self.progress = np.zeros(1, token_passing.PROGRESS)[0]
        self.slots = np.zeros(num_states, np.uint32)
        self._allocate(_INITIAL_LINKS)

    def _allocate(self, size: int) -> None:
        self.buffers = Buffers(
            np.empty(size, token_passing.LINK),
            np.empty(size + 2, token_passing.TOKEN),
            np.empty(size + 2, token_passing.ACTIVE),
            self.slots,
            np.empty(token_passing.HISTOGRAM_BINS, np.int32),
        )
        # These two are scratch space, with an element for each token.
        self.extra_costs = np.empty(size + 2, np.float32)
        self.numbers = np.empty(size + 2, np.uint32)

    def _grow(self) -> None:
        """Double the buffers of links, tokens and active tokens, and keep what they hold."""
        old = self.buffers
        self._allocate(2 * len(old.links))
        for filled, empty in zip(old[:3], self.buffers[:3], strict=True):
            empty[: len(filled)] = filled

    def _prune(self) -> None:
        beam = np.float32(self.pruning.lattice_beam)
        token_passing.prune(self.buffers, self.progress, beam, self.extra_costs, self.numbers)

    def _make_room(self) -> None:
        """Prune the full buffers, and grow them unless that freed at least half."""
        before = self.progress["links"]
        self._prune()
        if self.progress["links"] == before or 2 * self.progress["links"] > len(self.buffers.links):
            self._grow()

    def run(self, graph: Graph, scorer: Scorer) -> Trellis | None:
        """Search one utterance. Return None if no token reaches the final state."""
        check_labels([graph], scorer.table.shape[1])
        arcs, progress = graph.arcs.view(token_passing.ARC)[:, 0], self.progress
        scale, beam = np.float32(self.pruning.acoustic_scale), np.float32(self.pruning.beam)
        is_on_demand = scorer.frames.shape[1] > 0
        num_frames = len(scorer.frames if is_on_demand else scorer.table)
        offsets = np.zeros(num_frames + 1, np.float32)

        # The search begins with one active token, in the start state.
        self.buffers.tokens[0], self.buffers.active[0] = (0, 0.0), (0, 0, graph.splits[1])
        progress["frame"] = progress["first_token"] = progress["links"] = 0
        progress["tokens"], progress["active"], progress["beam"] = 1, 1, beam
        settings = (scale, beam, self.pruning.max_active)
        while not token_passing.advance(
            arcs, graph.splits, self.buffers, progress, scorer, offsets, *settings
        ):
            self._make_room()

        # A state has two final arcs at most: its own, and one that a partial search adds.
        while progress["links"] + 2 * progress["active"] > len(self.buffers.links):
            self._make_room()
        if not token_passing.finish(arcs, self.buffers, progress):
            return None
        self._prune()
        return self._trellis(graph, offsets)

    def _trellis(self, graph: Graph, offsets: np.ndarray) -> Trellis:
        """Return the links of a finished search as a trellis."""
        links = self.buffers.links[: self.progress["links"]]
        token_passing.link_frames(links, self.numbers)
        sources, graph_arcs = links["source"].astype(np.int64), links["arc"].astype(np.int32)
        frames = self.numbers[sources].astype(np.int32)
        labels, scores = graph.labels[graph_arcs], graph.scores[graph_arcs]
        # A link stores only the score of its path, so the emission is what the rest leaves over.
        source_scores = self.buffers.tokens["score"][sources] - offsets[frames]
        emissions = links["score"] - source_scores - scores
        acoustic = np.where(labels == FINAL, 0, emissions / np.float32(self.pruning.acoustic_scale))
        arcs = pack_arcs(sources, links["target"], labels, scores)
        return Trellis(arcs, graph_arcs, frames, acoustic)


def _rounded_trellises(
    graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
) -> Iterator[Trellis | None]:
    """Yield the trellises of token passing on the codes of scores that a device computes."""
    wider = replace(pruning, lattice_beam=pruning.lattice_beam + _LATTICE_MARGIN)
    search = _BeamSearch(max(graph.num_states for graph in graphs), wider)
    code_scores = (-_CODE_GAPS / pruning.acoustic_scale).astype(np.float32)
    num_tied_states, first = max(graph.max_label for graph in graphs) + 1, 0
    while first < len(graphs):
        with memory_budget(decodable.device) as room:
            max_frames = min(_PIECE_FRAMES, room // (2 * _CELL_BYTES * num_tied_states))
            size = max(1, int((decodable.lengths[first:].cumsum() <= max_frames).sum()))
            piece = decodable.part(slice(first, first + size))
            if piece.mixtures() is None:  # so that a network need not run again for exact scores
                piece = Decodable.of(piece.scores())
            piece_codes = _codes(piece, pruning.acoustic_scale)
        trellises = [
            search.run(graph, table_scorer(_expand_codes(codes, code_scores)))
            for graph, codes in zip(graphs[first : first + size], piece_codes, strict=True)
        ]
        for trellis in _with_exact_scores(trellises, piece):
            if trellis is None:
                yield None
            else:
                yield trellis.pruned(pruning.acoustic_scale, pruning.lattice_beam)
        first += size


def _codes(decodable: Decodable, scale: float) -> list[np.ndarray]:
    """Return each utterance's scores on the host as codes, (frames, tied states) uint8."""
    scores = decodable.scores()
    values = scores.values.float()
    gaps = (values.amax(1, keepdim=True) - values).mul_(scale).nan_to_num_(math.inf)
    codes = gaps.log1p_().div_(_CODE_STEP).round_().clamp_(max=255).byte()
    return np.split(codes.cpu().contiguous().numpy(), scores.splits[1:-1])


@kernel
def _expand_codes(codes: np.ndarray, code_scores: np.ndarray) -> np.ndarray:
    """Return the table of the scores for which ``codes`` stand."""
    table = np.empty(codes.shape, np.float32)
    for frame in range(codes.shape[0]):
        for state in range(codes.shape[1]):
            table[frame, state] = code_scores[codes[frame, state]]
    return table


def _with_exact_scores(
    trellises: list[Trellis | None], decodable: Decodable
) -> list[Trellis | None]:
    """Return the trellises with the acoustic scores of ``decodable``, fetched in one call."""
    first_rows = decodable.lengths.cumsum() - decodable.lengths
    present = {index: trellis for index, trellis in enumerate(trellises) if trellis is not None}
    if not present:
        return trellises
    rows = [trellis.frames + first_rows[index] for index, trellis in present.items()]
    labels = [trellis.labels for trellis in present.values()]
    cell_rows, cell_states, arc_cells = _distinct_cells(
        np.concatenate(rows), np.concatenate(labels)
    )
    device = decodable.device
    cell_scores = decodable.pairs(upload(cell_rows, device), upload(cell_states, device))
    # Final arcs have cell -1, and so read the zero that is appended.
    scores = np.append(cell_scores.float().cpu().numpy(), np.float32(0))[arc_cells]

    rescored, first_arc = list(trellises), 0
    for index, trellis in present.items():
        end = first_arc + len(trellis.arcs)
        rescored[index] = replace(trellis, acoustic_scores=scores[first_arc:end])
        first_arc = end
    return rescored


@kernel
def _distinct_cells(
    rows: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the distinct pairs of row and tied state among arcs, whose ``rows`` are sorted.

    Returns:
        The row of each such cell, its tied state, and the cell of each arc, or -1 for a final arc.
    """
    cells, arc_cells = np.empty((2, len(rows)), np.int64), np.full(len(rows), -1)
    latest_cell, count = np.full(labels.max() + 1, -1), 0  # of each tied state
    for arc, label in enumerate(labels):
        if label == FINAL:
            continue
        if latest_cell[label] < 0 or cells[0, latest_cell[label]] != rows[arc]:
            cells[0, count], cells[1, count], latest_cell[label] = rows[arc], label, count
            count += 1
        arc_cells[arc] = latest_cell[label]
    return cells[0, :count], cells[1, :count], arc_cells
