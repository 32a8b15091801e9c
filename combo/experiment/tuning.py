"""The search for the LM weight and insertion penalty that suit dev, as in Kaldi's ``score.sh``.

The functions here read lattices and count errors, and are run as stages. A stage's key covers its
whole module, so whatever makes lattices is kept apart from them, in ``decoding``.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from combo.audio.pieces import group_by_whole_cut
from combo.common.progress import track
from combo.config.training import TuningConfig
from combo.features.dataset import Dataset
from combo.fusion.fusions import Fusion
from combo.fusion.systems import FusedSystem
from combo.language.spelling import Spelling
from combo.scoring.errors import character_distance, count_errors, scored_characters, scored_words
from combo.search.lattice import Lattice, Weights, best_path
from combo.system.lattice_reader import LatticeReader
from combo.system.model import AcousticModel
from combo.system.recogniser import join_piece_hypotheses
from combo.system.system import System
from combo.training.mmi_mpe_supervision import DevLattices

log = logging.getLogger(__name__)

# A grid is never widened beyond these.
_LM_WEIGHT_LIMITS = (1.0, 100.0)
_PENALTY_LIMITS = (-10.0, 10.0)
_NEW_POINTS = 3  # An edge of the grid moves by so many points at a time.


@dataclass(frozen=True)
class Target:
    """The transcripts of dev, and the rate that is to be lowest on them: ``wer`` or ``cer``."""

    references: Mapping[str, Sequence[str]]
    rate: str
    spelling: Spelling

    def errors(self, utterance: str, words: Sequence[str]) -> int:
        """Return the number of word or character errors in a hypothesis of one utterance."""
        said, spelling = self.references[utterance], self.spelling
        if self.rate == "cer":
            return character_distance(
                scored_characters(said, spelling), scored_characters(words, spelling)
            )
        return count_errors(scored_words(said, spelling), scored_words(words, spelling)).errors

    def percentage(self, errors: float) -> float:
        """Return a number of errors as a rate on the whole of dev."""
        tokens_of = scored_characters if self.rate == "cer" else scored_words
        size = sum(len(tokens_of(words, self.spelling)) for words in self.references.values())
        return round(100 * errors / max(size, 1), 3)


def search_grid(
    reader: LatticeReader, lattices: Mapping[str, Lattice], target: Target, config: TuningConfig
) -> tuple[Weights, float]:
    """Return the best weights for some lattices of dev, and their error rate in percent.

    The errors at each point of the grid are averaged with its neighbours', since on a small dev set
    a broad valley carries over to test better than a lucky point. While the best point is on an
    edge, the grid grows there. An axis of one value stays as it is.
    """
    lm_weights = sorted(set(config.lm_weights))
    penalties = sorted(set(config.insertion_penalties))
    errors: dict[Weights, int] = {}
    while True:
        grid = [Weights(lm_weight, penalty) for lm_weight in lm_weights for penalty in penalties]
        new_points = [weights for weights in grid if weights not in errors]
        errors |= _count_errors(reader, lattices, target, new_points)
        table = np.reshape([errors[weights] for weights in grid], (len(lm_weights), len(penalties)))
        smoothed = _smoothed(table)
        edges = _is_at_end(len(lm_weights))[:, None] + _is_at_end(len(penalties))
        best = grid[np.lexsort((edges.ravel(), smoothed.ravel()))[0]]  # The inside wins a tie.
        wider = (
            _widened(lm_weights, best.lm_weight, _LM_WEIGHT_LIMITS, min_step=best.lm_weight / 12),
            _widened(penalties, best.insertion_penalty, _PENALTY_LIMITS, min_step=0.5),
        )
        if not config.widen or wider == (lm_weights, penalties):
            return best, target.percentage(float(smoothed.min()))
        lm_weights, penalties = wider


def warn_if_on_edge(name: str, weights: Weights, config: TuningConfig) -> None:
    """Warn if a better point may lie beyond the grid that gave a system its ``weights``."""
    for what, value, axis, limits in [
        ("LM weight", weights.lm_weight, config.lm_weights, _LM_WEIGHT_LIMITS),
        (
            "insertion penalty",
            weights.insertion_penalty,
            config.insertion_penalties,
            _PENALTY_LIMITS,
        ),
    ]:
        reach = [*axis, *limits] if config.widen else axis
        if len(set(axis)) > 1 and value in (min(reach), max(reach)):
            log.warning("%s: the best %s, %g, is on the edge of tuning's grid.", name, what, value)


def rates_of_models(
    models: Sequence[AcousticModel],
    lattices: DevLattices,
    dev: Dataset,
    reader: LatticeReader,
    target: Target,
    tuning: TuningConfig,
) -> list[float]:
    """Return each model's error rate when it rescores the same lattices, with its own weights."""
    rates = []
    for model in models:
        _, rate = search_grid(reader, lattices.rescored(model, dev), target, tuning)
        rates.append(rate)
    return rates


def rates_of_fusions(
    fusions: Sequence[Fusion],
    members: Sequence[System],
    lattices: Sequence[Mapping[str, Lattice]],
    target: Target,
) -> list[float]:
    """Return the error rate of each way to fuse the members, given each member's dev lattices."""
    rates = []
    for fusion in fusions:
        hypotheses = join_piece_hypotheses(FusedSystem(members, fusion).read(lattices))
        errors = sum(
            target.errors(utterance, hypothesis.text.split())
            for utterance, hypothesis in hypotheses.items()
        )
        rates.append(target.percentage(errors))
    return rates


def _count_errors(
    reader: LatticeReader, lattices: Mapping[str, Lattice], target: Target, grid: Sequence[Weights]
) -> dict[Weights, int]:
    """Return the errors under each of some weights. A long recording's pieces count together."""
    errors = dict.fromkeys(grid, 0)
    utterances = group_by_whole_cut(lattices)
    for utterance, pieces in track(utterances.items(), "Tuning", len(utterances)):
        with_ends = [(lattice, reader.ends_word(lattice.labels)) for lattice in pieces.values()]
        errors_of_paths: dict[tuple[bytes, ...], int] = {}  # Many weights give the same paths.
        for weights in grid:
            paths = [
                lattice.labels[best_path(lattice, lattice.weighted(weights, ends_word))]
                for lattice, ends_word in with_ends
            ]
            key = tuple(labels.tobytes() for labels in paths)
            if key not in errors_of_paths:
                words = [word for labels in paths for word in reader.texts(labels)]
                errors_of_paths[key] = target.errors(utterance, words)
            errors[weights] += errors_of_paths[key]
    return errors


def _smoothed(errors: np.ndarray) -> np.ndarray:
    """Return a table with each value replaced by a binomial average of the 3 by 3 around it."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(errors, 1, mode="edge"), (3, 3))
    return (windows * np.outer([1, 2, 1], [1, 2, 1])).sum(axis=(2, 3)) / 16


def _is_at_end(size: int) -> np.ndarray:
    """Return 1 for the two ends of an axis and 0 between. An axis of one value has no ends."""
    flags = np.zeros(size, int)
    if size > 1:
        flags[[0, -1]] = 1
    return flags


def _widened(
    axis: list[float], best: float, limits: tuple[float, float], min_step: float
) -> list[float]:
    """Return a sorted axis with a few more points beyond ``best``, if that is one of its ends."""
    if len(axis) == 1 or best not in (axis[0], axis[-1]):
        return axis
    neighbour = axis[1] if best == axis[0] else axis[-2]
    step = np.sign(best - neighbour) * max(abs(best - neighbour), min_step)
    added = (best + step * np.arange(1, _NEW_POINTS + 1)).round(1).clip(*limits)
    return sorted({*axis, *added.tolist()})
