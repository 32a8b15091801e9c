"""A beam search on the host, of scores that are on a GPU.

The search prunes by scores of one byte each. The few that survive are then fetched exactly, so
rounding can move only what lies at the edge of a beam.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from combo.common.device import upload
from combo.common.jit import kernel
from combo.common.memory import budget
from combo.emissions.decodable import Decodable
from combo.graphs.graph import FINAL, Graph
from combo.search.batched.good_paths import within_beam
from combo.search.config import Pruning
from combo.search.scorers import table_scorer
from combo.search.token_passing import Scorer
from combo.search.trellis import Trellis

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
