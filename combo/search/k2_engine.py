"""The k2 engine. Lattices are pruned on their device, and only the arcs that are kept leave it.

Only calls that k2 1.23.4 and 1.24.4 share are used.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import k2
import numpy as np
import torch
from torch import Tensor

from combo.common.memory import budget
from combo.common.ragged import pack
from combo.emissions.decodable import Decodable
from combo.features.frames import Frames
from combo.graphs.graph import FINAL, Fsa, Graph, check_labels, pack_arcs
from combo.search import word_graph
from combo.search.config import EXHAUSTIVE, Pruning
from combo.search.k2_fsas import NO_BEAM, from_k2, owners, to_host, to_k2, vector, within_beam
from combo.search.k2_intersection import groups_within, intersect
from combo.search.lattice import Lattice, Weights
from combo.search.trellis import Trellis

_GPU_BATCH_FRAMES = 100_000
_WORD_ARCS_AT_ONCE = 2**20


@dataclass
class K2Engine:
    device: torch.device  # for word lattices. All else goes where its scores are
    name: str = "k2"

    def batch_frames(self, graph: Graph | None, device: torch.device) -> int | None:
        return None if device.type == "cpu" else _GPU_BATCH_FRAMES

    @torch.no_grad()
    def search(
        self, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
    ) -> list[Trellis | None]:
        tables: dict[int, np.ndarray] = {}
        with budget(decodable.device) as room:
            for group in groups_within(room, graphs, decodable.lengths, pruning):
                own, scores = [graphs[each] for each in group], decodable.select(group).scores()
                tables.update(zip(group, _best_arcs(own, scores, pruning, room), strict=True))
        return [_trellis(graph, tables.get(place)) for place, graph in enumerate(graphs)]

    def total_scores(
        self, graphs: Sequence[Graph], scores: Frames, pruning: Pruning = EXHAUSTIVE
    ) -> Tensor:
        check_labels(graphs, scores.values.shape[1])
        totals, device = scores.values.new_full((len(graphs),), -torch.inf), scores.values.device
        with budget(device) as room:
            for group in groups_within(room, graphs, scores.lengths, pruning):
                own = [graphs[each] for each in group]
                found = _total_scores(own, scores.select(group), pruning, room)
                totals = totals.index_copy(0, torch.tensor(group, device=device), found.to(totals))
        return totals

    def forward_backward(self, lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
        fsas = vector(lattices, scores.device)
        fsas.scores = scores.float()
        totals = fsas.get_tot_scores(use_double_scores=True, log_semiring=True)
        posteriors = fsas.get_arc_post(use_double_scores=True, log_semiring=True).exp()
        return totals.to(scores), posteriors.to(scores)

    def best_paths(self, lattices: Sequence[Lattice], weights: Weights) -> list[np.ndarray]:
        paths = []
        for fsas in self._vectors(lattices, weights):
            # Of equal paths, as homophones give, k2 takes the last and the native engine the first.
            fsas.scores = -torch.where(within_beam(fsas, 0.0), fsas.place.float(), NO_BEAM)
            best = k2.shortest_path(fsas, use_double_scores=True)
            paths += to_host(best.place, owners(best), fsas.shape[0])
        return paths

    def pruned(self, lattices: Sequence[Lattice], weights: Weights, beam: float) -> list[Lattice]:
        arcs = []
        for fsas in self._vectors(lattices, weights):
            kept = within_beam(fsas, beam)
            arcs += to_host(fsas.place[kept], owners(fsas)[kept], fsas.shape[0])
        return [lattice.subset(own) for lattice, own in zip(lattices, arcs, strict=True)]

    def union(self, lattices: Sequence[Lattice]) -> Lattice:
        fsas = k2.create_fsa_vec([to_k2(each) for each in word_graph.with_frames(lattices)])
        united = k2.union(fsas.to(self.device))
        # Its members still lie side by side. They meet once their states of one time are merged.
        return word_graph.union([from_k2(united, Lattice)])

    def _vectors(self, lattices: Sequence[Lattice], weights: Weights) -> Iterator[k2.Fsa]:
        for group in pack(lattices, lambda lattice: len(lattice.arcs), _WORD_ARCS_AT_ONCE):
            yield vector([each.with_scores(each.weighted(weights)) for each in group], self.device)


def _best_arcs(
    graphs: Sequence[Graph], scores: Frames, pruning: Pruning, room: int
) -> list[np.ndarray]:
    """A row for each arc within the lattice beam: source, target, graph arc, frame and score."""
    values = scores.values
    check_labels(graphs, values.shape[1])
    # Path scores stay small, and so precise, if each frame's best is zero.
    scaled = (values - values.amax(dim=1, keepdim=True)) * pruning.acoustic_scale
    lattices = intersect(graphs, scores.with_values(scaled), pruning, room)
    if not pruning.lattice_beam:
        lattices = k2.shortest_path(lattices, use_double_scores=True)
    # k2's search prunes before it knows the end, and so keeps many times the arcs of the beam.
    kept = within_beam(lattices, pruning.lattice_beam) if pruning.lattice_beam else slice(None)
    arcs, frames, utterances = (
        each[kept] for each in (lattices.arcs.values(), lattices.frame, owners(lattices))
    )
    rows = torch.from_numpy(scores.splits).to(values.device)[utterances] + frames
    acoustic = values[rows.clamp(max=len(values) - 1), arcs[:, 2].long()].float()
    bits = acoustic.masked_fill(arcs[:, 2] == FINAL, 0).view(torch.int32)
    table = torch.stack([arcs[:, 0], arcs[:, 1], lattices.place[kept], frames, bits], dim=1)
    return to_host(table, utterances, len(graphs))


def _trellis(graph: Graph, table: np.ndarray | None) -> Trellis | None:
    if table is None or not len(table):
        return None
    sources, targets, graph_arcs, frames, bits = table.T
    arcs = pack_arcs(sources, targets, graph.labels[graph_arcs], graph.scores[graph_arcs])
    trellis = Trellis(arcs, graph_arcs, frames, bits.view(np.float32))
    return trellis.subset(np.arange(len(arcs)))  # which closes the gaps among the states


def _total_scores(graphs: Sequence[Graph], scores: Frames, pruning: Pruning, room: int) -> Tensor:
    """The gradient is found at once, so that one group's lattices are freed before the next's."""
    values = scores.values * pruning.acoustic_scale
    leaf = values.detach().requires_grad_(values.requires_grad)
    lattices = intersect(graphs, scores.with_values(leaf), pruning, room)
    totals = lattices.get_tot_scores(use_double_scores=True, log_semiring=True)
    if not values.requires_grad:
        return totals
    (occupancy,) = torch.autograd.grad(totals[totals.isfinite()].sum(), leaf)
    # Terms whose value is zero, and whose gradient is the occupancy.
    terms = ((values - leaf.detach()).nan_to_num() * occupancy).sum(1).double()
    utterances = scores.per_frame(torch.arange(len(graphs), device=values.device))
    return totals.detach().index_add(0, utterances, terms)
