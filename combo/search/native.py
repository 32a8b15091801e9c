"""The engine that needs no k2: numba kernels on the host, and tensor operations on a GPU."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from combo.emissions.decodable import Decodable
from combo.features.frames import Frames
from combo.graphs.graph import FINAL, Fsa, Graph, check_labels, pack_arcs
from combo.search import rounded
from combo.search import token_passing as kernels
from combo.search.batched import levels, totals
from combo.search.batched.search import is_small
from combo.search.batched.search import search as batched_search
from combo.search.config import EXHAUSTIVE, Pruning
from combo.search.gradients import ForwardBackward, TotalScores
from combo.search.lattice import Lattice, Weights
from combo.search.scorers import scorers
from combo.search.token_passing import Buffers, Scorer
from combo.search.trellis import Trellis
from combo.search.word_graph import union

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
        if self._is_batched(scores.values.device):
            scaled = scores.with_values(scores.values * pruning.acoustic_scale)
            return totals.total_scores(graphs, scaled)
        trellises = _trellises(graphs, Decodable.of(scores), pruning)
        return TotalScores.apply(scores.values * pruning.acoustic_scale, scores.splits, trellises)

    def forward_backward(self, lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_batched(scores.device):
            return levels.forward_backward_by_levels(lattices, scores)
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
    search = _BeamSearch(max(graph.num_states for graph in graphs), rounded.widened(pruning))
    return rounded.rounded_trellises(search.run, graphs, decodable, pruning)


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
