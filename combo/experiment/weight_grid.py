"""The weights under which the best paths of dev lattices are most often right."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from combo.common.progress import track
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.pieces import by_origin
from combo.experiment.config import TuningConfig
from combo.scoring.errors import character_distance, characters, comparable, count_errors
from combo.search.lattice import Lattice, Weights
from combo.search.paths import best_path
from combo.system.reading import LatticeReader

log = logging.getLogger(__name__)

_LM_WEIGHTS, _PENALTIES = (1.0, 100.0), (-10.0, 10.0)  # beyond these, a grid is not widened
_NEW_POINTS = 3  # by which an edge moves at a time


@dataclass(frozen=True)
class Target:
    """The transcripts of dev, and the rate that is to be lowest on them: ``wer`` or ``cer``."""

    references: Mapping[str, Sequence[str]]
    rate: str
    spelling: Spelling

    def errors(self, name: str, words: Sequence[str]) -> int:
        said = self.references[name]
        if self.rate == "cer":
            return character_distance(*(characters(each, self.spelling) for each in (said, words)))
        return count_errors(*(comparable(each, self.spelling) for each in (said, words))).errors

    def percentage(self, errors: float) -> float:
        scored = characters if self.rate == "cer" else comparable
        size = sum(len(scored(words, self.spelling)) for words in self.references.values())
        return round(100 * errors / max(size, 1), 3)


def search_grid(
    reader: LatticeReader, lattices: Mapping[str, Lattice], target: Target, config: TuningConfig
) -> tuple[Weights, float]:
    """The point of the grid with the fewest errors, averaged with its neighbours, and that rate.

    On a small dev set a broad valley carries over to test better than a lucky point. While that
    point is on an edge, the grid grows there. An axis of one value stays as it is.
    """
    rows, columns = sorted(set(config.lm_weights)), sorted(set(config.insertion_penalties))
    errors: dict[Weights, int] = {}
    while True:
        grid = [Weights(weight, penalty) for weight in rows for penalty in columns]
        errors |= _count(reader, lattices, target, [each for each in grid if each not in errors])
        smoothed = _smoothed(np.reshape([errors[each] for each in grid], (len(rows), len(columns))))
        edges = _on_edge(len(rows))[:, None] + _on_edge(len(columns))
        best = grid[np.lexsort((edges.ravel(), smoothed.ravel()))[0]]  # a tie goes to the inside
        wider = (
            _widened(rows, best.lm_weight, _LM_WEIGHTS, least_step=best.lm_weight / 12),
            _widened(columns, best.insertion_penalty, _PENALTIES, least_step=0.5),
        )
        if not config.widen or wider == (rows, columns):
            break
        rows, columns = wider
    return best, target.percentage(float(smoothed.min()))


def warn_if_on_edge(name: str, weights: Weights, config: TuningConfig) -> None:
    """Say so if a better point may lie beyond the grid that gave a system its ``weights``."""
    for what, value, axis, limits in [
        ("LM weight", weights.lm_weight, config.lm_weights, _LM_WEIGHTS),
        ("insertion penalty", weights.insertion_penalty, config.insertion_penalties, _PENALTIES),
    ]:
        reach = [*axis, *limits] if config.widen else axis
        if len(set(axis)) > 1 and value in (min(reach), max(reach)):
            log.warning("%s: the best %s, %g, is on the edge of tuning's grid.", name, what, value)


def _count(
    reader: LatticeReader, lattices: Mapping[str, Lattice], target: Target, grid: Sequence[Weights]
) -> dict[Weights, int]:
    """The pieces of a long recording are scored together."""
    errors, wholes = dict.fromkeys(grid, 0), by_origin(lattices)
    for name, own in track(wholes.items(), "Tuning", len(wholes)):
        pieces, known = [(each, reader.ends_word(each.labels)) for each in own.values()], {}
        for weights in grid:
            paths = [p.labels[best_path(p, p.weighted(weights, words))] for p, words in pieces]
            if (key := tuple(labels.tobytes() for labels in paths)) not in known:
                known[key] = target.errors(name, [w for path in paths for w in reader.texts(path)])
            errors[weights] += known[key]
    return errors


def _smoothed(errors: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(errors, 1, mode="edge"), (3, 3))
    return (windows * np.outer([1, 2, 1], [1, 2, 1])).sum(axis=(2, 3)) / 16


def _on_edge(size: int) -> np.ndarray:
    return np.isin(np.arange(size), [0, size - 1] if size > 1 else []).astype(int)


def _widened(
    axis: list[float], best: float, limits: tuple[float, float], least_step: float
) -> list[float]:
    if len(axis) == 1 or best not in (axis[0], axis[-1]):
        return axis
    inner = axis[1] if best == axis[0] else axis[-2]
    step = np.sign(best - inner) * max(abs(best - inner), least_step)
    added = (best + step * np.arange(1, _NEW_POINTS + 1)).round(1).clip(*limits)
    return sorted({*axis, *added.tolist()})
