"""The k2 engine, which keeps scores on their device, and FSAs to and from ``k2.Fsa``.

Only calls that k2 1.23.4 and 1.24.4 share are used.
"""

import threading
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import fields

import k2
import numpy as np
import torch
from torch import Tensor

from combo.common.ragged import splits_of
from combo.emissions.decodable import Decodable
from combo.features.frames import Frames
from combo.graphs.graph import FINAL, Fsa, Graph, Kind, check_labels, pack_arcs
from combo.search.config import EXHAUSTIVE, Pruning
from combo.search.paths import arcs_within
from combo.search.trellis import Trellis

_MAX_CELLS = 2**30  # frames times graph states in one exact intersection; k2 counts in int32
_MIN_ACTIVE = 30
_MIN_OUTPUT_BEAM = 0.5  # k2 prunes in float32, and a beam of zero could lose the best path
_NO_BEAM = 1e10  # under an infinite one, k2 keeps impossible arcs and makes an invalid FSA


def to_k2(fsa: Fsa) -> k2.Fsa:
    """A graph, trellis or lattice as a ``k2.Fsa``, with its attributes under the same names."""
    result = k2.Fsa(torch.from_numpy(fsa.arcs.copy()))
    for field in fields(fsa)[1:]:
        setattr(result, field.name, torch.from_numpy(getattr(fsa, field.name).copy()))
    return result


def from_k2(fsa: k2.Fsa, kind: type[Kind]) -> Kind:
    """The inverse of :func:`to_k2`."""
    values = [fsa.arcs.values(), *(getattr(fsa, field.name) for field in fields(kind)[1:])]
    return kind(*(value.detach().cpu().numpy().copy() for value in values))


def _vector(fsas: Sequence[Fsa], device: torch.device) -> k2.Fsa:
    """The FSAs as one FsaVec, with their arcs in the same order."""
    # k2's flat form of an FsaVec: its count, a spare, two rows of splits, and then the arcs.
    state_splits = splits_of([fsa.num_states for fsa in fsas])
    header = np.concatenate(
        [[len(fsas), 0], state_splits, splits_of([len(fsa.arcs) for fsa in fsas])]
    )
    flat = np.concatenate([header.astype(np.int32), *(fsa.arcs.ravel() for fsa in fsas)])
    return k2.Fsa(torch.from_numpy(flat)).to(device)


def _sorted_vector(graphs: Sequence[Graph], device: torch.device) -> k2.Fsa:
    """An arc-sorted FsaVec, whose arcs know their places in their own graphs."""
    vector = _vector(graphs, device)
    numbers = np.concatenate([np.arange(len(graph.arcs), dtype=np.int32) for graph in graphs])
    vector.graph_arcs = torch.from_numpy(numbers).to(device)
    return k2.arc_sort(vector)


def _dense(scores: Frames, utterances: np.ndarray) -> k2.DenseFsaVec:
    segments = [np.zeros_like(utterances), scores.splits[utterances], scores.lengths[utterances]]
    return k2.DenseFsaVec(scores.values.float()[None], torch.tensor(np.stack(segments, 1)).int())


def _exact_groups(graphs: Sequence[Graph], lengths: np.ndarray) -> Iterator[np.ndarray]:
    """The utterances with frames, longest first, in groups that k2 can count."""
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(order):
        cells = np.cumsum([(lengths[i] + 1) * len(graphs[i].arcs) for i in order])
        size = max(1, int(np.searchsorted(cells, _MAX_CELLS)))
        yield order[:size]
        order = order[size:]


class K2Engine:
    name = "k2"

    def __init__(self) -> None:
        self._shared: weakref.WeakKeyDictionary[Graph, k2.Fsa] = weakref.WeakKeyDictionary()
        self._lock = threading.Lock()

    def _graphs(self, graphs: Sequence[Graph], device: torch.device) -> k2.Fsa:
        """A graph that all utterances share is converted once, and stays on the device."""
        if any(graph is not graphs[0] for graph in graphs):
            return _sorted_vector(graphs, device)
        with self._lock:
            if graphs[0] not in self._shared or self._shared[graphs[0]].device != device:
                self._shared[graphs[0]] = _sorted_vector(graphs[:1], device)
            return self._shared[graphs[0]]

    @torch.no_grad()
    def search(
        self, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
    ) -> list[Trellis | None]:
        frames = decodable.scores()
        scores = frames.values
        check_labels(graphs, scores.shape[1])
        # Path scores stay small, and so precise, if each frame's best is zero.
        scaled = (scores - scores.amax(dim=1, keepdim=True)) * pruning.acoustic_scale
        everyone = np.arange(len(graphs))
        lattices = k2.connect(self._pruned(graphs, frames.with_values(scaled), everyone, pruning))
        shape, arcs = lattices.arcs.shape(), lattices.arcs.values()
        utterances = shape.row_ids(1).long()[shape.row_ids(2).long()]
        rows = torch.from_numpy(frames.splits).to(scores.device)[utterances] + lattices.frames
        acoustic = scores[rows.clamp(max=len(scores) - 1), arcs[:, 2].long()]
        acoustic = acoustic.masked_fill(arcs[:, 2] == FINAL, 0).float()
        ends = shape.row_splits(2)[shape.row_splits(1).long()].cpu().numpy()[1:-1]
        columns = (arcs, lattices.graph_arcs, lattices.frames, acoustic)
        parts = (np.split(column.cpu().numpy(), ends) for column in columns)
        return [_trellis(pruning, *each) for each in zip(graphs, *parts, strict=True)]

    def total_scores(
        self, graphs: Sequence[Graph], scores: Frames, pruning: Pruning = EXHAUSTIVE
    ) -> Tensor:
        check_labels(graphs, scores.values.shape[1])
        scores, device = (
            scores.with_values(scores.values * pruning.acoustic_scale),
            scores.values.device,
        )
        totals = scores.values.new_full((len(graphs),), -torch.inf)
        is_exact = pruning.beam == torch.inf
        groups = (
            _exact_groups(graphs, scores.lengths) if is_exact else [scores.lengths.nonzero()[0]]
        )
        for group in filter(len, groups):
            chosen = [graphs[utterance] for utterance in group]
            if is_exact:
                vector, dense = _sorted_vector(chosen, device), _dense(scores, group)
                lattices = k2.intersect_dense(vector, dense, _NO_BEAM, _MAX_CELLS, _MAX_CELLS)
            else:
                lattices = self._pruned(chosen, scores, group, pruning)
            found = lattices.get_tot_scores(use_double_scores=True, log_semiring=True)
            totals = totals.index_copy(0, torch.from_numpy(group).to(device), found.to(totals))
        return totals

    def forward_backward(self, lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
        vector = _vector(lattices, scores.device)
        vector.scores = scores.float()
        totals = vector.get_tot_scores(use_double_scores=True, log_semiring=True)
        posteriors = vector.get_arc_post(use_double_scores=True, log_semiring=True).exp()
        return totals.to(scores), posteriors.to(scores)

    def _pruned(
        self, graphs: Sequence[Graph], scores: Frames, utterances: np.ndarray, pruning: Pruning
    ) -> k2.Fsa:
        return k2.intersect_dense_pruned(
            self._graphs(graphs, scores.values.device),
            _dense(scores, utterances),
            search_beam=min(pruning.beam, _NO_BEAM),
            output_beam=min(max(pruning.lattice_beam, _MIN_OUTPUT_BEAM), _NO_BEAM),
            min_active_states=min(_MIN_ACTIVE, pruning.max_active - 1),
            max_active_states=pruning.max_active,
            frame_idx_name="frames",
        )


def _trellis(
    pruning: Pruning,
    graph: Graph,
    arcs: np.ndarray,
    graph_arcs: np.ndarray,
    frames: np.ndarray,
    acoustic: np.ndarray,
) -> Trellis | None:
    if not len(arcs):
        return None
    arcs = pack_arcs(arcs[:, 0], arcs[:, 1], arcs[:, 2], graph.scores[graph_arcs])
    trellis = Trellis(arcs, graph_arcs, frames, acoustic)
    # k2 prunes before it knows the end, and so keeps more than the beam. That would change the
    # posteriors from which speakers are adapted.
    scores = trellis.weighted(pruning.acoustic_scale)
    return trellis.subset(arcs_within(trellis, scores, pruning.lattice_beam + 1e-6))
