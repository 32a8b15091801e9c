"""The search for the settings that suit dev, as in Kaldi's ``score.sh``.

:func:`search_grid` finds the LM weight and the insertion penalty on a set of lattices, and
:func:`search_scales` repeats it until the lattices are made at an acoustic scale that suits them.
A training run and ``Recogniser.tune`` both call these. They only read lattices and count errors: a
run's stage has a key that covers this whole module, so whatever makes lattices is kept apart.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from combo.audio.pieces import group_by_whole_cut
from combo.common.progress import track
from combo.config.decoding import Pruning
from combo.config.training import TuningConfig
from combo.language.spelling import Spelling
from combo.scoring.errors import character_distance, count_errors, scored_characters, scored_words
from combo.scoring.hypotheses import Hypothesis
from combo.search.lattice import Lattice, Weights, best_path
from combo.system.lattice_reader import LatticeReader

if TYPE_CHECKING:
    from lhotse.cut import Cut

log = logging.getLogger(__name__)

# A grid is never widened beyond these.
_LM_WEIGHT_LIMITS = (1.0, 100.0)
_PENALTY_LIMITS = (-10.0, 10.0)
_NEW_POINTS = 3  # An edge of the grid moves by so many points at a time.

# Within this ratio of an acoustic scale that was tried, another search gains too little for its
# time. The rough ratio can cost half a point, which would decide between close systems.
_CLOSE_SCALES = 1.25
_ROUGHLY_CLOSE_SCALES = 1.5
_MAX_SCALES = 5

# These are shares of the errors on dev. A lower scale prunes less, so it must earn its time.
_MIN_GAIN = 0.005
_STEEP_GAIN = 0.1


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

    def rate_of(self, hypotheses: Mapping[str, Hypothesis]) -> float:
        """Return the error rate in percent of some hypotheses, by cut or by piece of a long cut."""
        pieces, errors = group_by_whole_cut(hypotheses), 0
        for utterance in self.references:
            text = " ".join(piece.text for piece in pieces.get(utterance, {}).values())
            errors += self.errors(utterance, text.split())
        return self.percentage(errors)


class DevSet(NamedTuple):
    """What ``Recogniser.tune`` works on. In ``cuts``, each long one is in its pieces."""

    cuts: Sequence["Cut"]
    target: Target
    config: TuningConfig


class Choice(NamedTuple):
    """A search of dev, the best weights for its lattices, and their smoothed rate in percent."""

    pruning: Pruning
    weights: Weights
    rate: float


@dataclass(frozen=True)
class Tuning:
    """What ``Recogniser.tune`` chose, and what that did to the errors on dev.

    Attributes:
        rate: The error rate that was tuned, ``wer`` or ``cer``.
        before: That rate in percent, with the settings that the recogniser had.
        after: That rate in percent, with the chosen settings.
        chosen: The settings by name. A single system has ``acoustic_scale``, ``lm_weight`` and
            ``insertion_penalty``, and a fusion has those that are its own.
        members: For a fusion, the tuning of each member.
    """

    rate: str
    before: float
    after: float
    chosen: Mapping[str, Any]
    members: tuple["Tuning", ...] = ()

    def __str__(self) -> str:
        settings = [
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.chosen.items()
        ]
        change = f"{self.rate.upper()} {self.before:.2f}% before, {self.after:.2f}% after"
        members = [f"\n  member {index}: {member}" for index, member in enumerate(self.members)]
        return ", ".join([change, *settings]) + "".join(members)


def search_scales(
    search: Callable[[Pruning], tuple[Weights, float]],
    first: Pruning,
    config: TuningConfig,
    is_rough: bool = False,
) -> Choice:
    """Return the best of some searches of dev, which differ in their acoustic scale.

    A search prunes by its own acoustic scale. If dev wants quite another LM weight, the best paths
    under that one were often pruned, so dev is searched again to match.

    Args:
        search: It decodes dev, and returns the result of :func:`search_grid`.
        first: The first search. If its scale is not the default, the user has set it, and it stays.
        is_rough: Whether dev is searched again only for quite another acoustic scale.
    """
    best = Choice(first, *search(first))
    if not config.acoustic_scale or first.acoustic_scale != Pruning.acoustic_scale:
        return best
    rates = {first.acoustic_scale: best.rate}
    close_ratio = _ROUGHLY_CLOSE_SCALES if is_rough else _CLOSE_SCALES
    while scale := _next_scale(best, rates, close_ratio):
        pruning = replace(first, acoustic_scale=scale)
        weights, rates[scale] = search(pruning)
        if rates[scale] < (1 - _MIN_GAIN) * best.rate:
            best = Choice(pruning, weights, rates[scale])
    return best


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


def _next_scale(best: Choice, rates: Mapping[float, float], close_ratio: float) -> float | None:
    """Return the acoustic scale to try next, if any, given the error rate at each so far."""
    if len(rates) == _MAX_SCALES:
        return None
    # Lattices that are pruned too hard leave the LM weight little choice, so it says little. They
    # show in a steep gain from the last step down, or in a penalty that does the weight's work.
    lowest, *higher = sorted(rates)
    pruning = best.pruning
    is_steep = bool(higher) and rates[lowest] < (1 - _STEEP_GAIN) * rates[higher[0]]
    has_large_penalty = abs(best.weights.insertion_penalty) > pruning.lattice_beam / 2
    if pruning.acoustic_scale == lowest and (is_steep or has_large_penalty):
        return lowest / 2
    wanted = 1 / best.weights.lm_weight
    is_new = all(max(wanted / scale, scale / wanted) > close_ratio for scale in rates)
    return wanted if is_new else None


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
