"""Calibration, which turns a recogniser's confidences into the chances that its words are right.

One recogniser's 0.9 may be another's 0.6, and a vote between them needs one scale. The map is
Platt's: a logistic regression on the log odds of the confidence, fitted on dev. Its worth is
measured by the normalised cross entropy of NIST's evaluations.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from combo.common.errors import require
from combo.common.storable import storable
from combo.scoring.errors import aligned_words, scored_words
from combo.scoring.hypotheses import Hypothesis, Word
from combo.system.recordings import join_piece_hypotheses
from combo.system.tuning import Target

_SUREST = 0.999  # No confidence counts for more, and none for less than the rest of one.
_NEWTON_STEPS = 25


class MarkedWords(NamedTuple):
    """The confidence of each recognised word, and how right it is, from zero to one."""

    confidences: Sequence[float | None]
    marks: Sequence[float]

    @staticmethod
    def of(hypotheses: Mapping[str, Hypothesis], target: Target) -> "MarkedWords":
        """Mark the words of dev, by cut or by piece of a long cut.

        A word is right or wrong. If the CER is tuned, it gets the share of its letters that are
        right, since the words of a script without spaces are seldom those of the transcript.
        """
        confidences, marks = [], []
        mark = _letter_marks if target.rate == "cer" else _word_marks
        for utterance, hypothesis in join_piece_hypotheses(hypotheses).items():
            said = scored_words(target.references[utterance], target.spelling)
            marks += mark(said, [target.spelling.fold(word.text) for word in hypothesis.words])
            confidences += [word.confidence for word in hypothesis.words]
        return MarkedWords(confidences, marks)


@storable
@dataclass(frozen=True)
class Calibration:
    """A straight line from the log odds of a confidence to those of the word being right.

    The default leaves confidences as they are. A word with none is taken to have a half, so that
    the offset alone gives it the recogniser's accuracy.

    >>> round(Calibration(slope=0.5)(0.9), 2)
    0.75
    """

    slope: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        is_line = 0 <= self.slope < math.inf and math.isfinite(self.offset)
        require(is_line, "A calibration needs finite numbers, and a slope of at least 0.")

    def __call__(self, confidence: float | None) -> float:
        return (1 + math.tanh((self.slope * _log_odds(confidence) + self.offset) / 2)) / 2

    def applied(self, words: Sequence[Word]) -> tuple[Word, ...]:
        """Return the words with calibrated confidences."""
        return tuple(word._replace(confidence=self(word.confidence)) for word in words)

    @staticmethod
    def fit(words: MarkedWords) -> "Calibration":
        """Return the likeliest line, under a unit Gaussian prior that keeps it finite.

        Confidences that fall as words get better are taken for chance, and get no slope.
        """
        log_odds, marks = np.array(list(map(_log_odds, words.confidences))), np.array(words.marks)
        slope, offset = _logistic_regression(log_odds, marks)
        if slope < 0:
            slope, offset = _logistic_regression(0 * log_odds, marks)
        return Calibration(round(slope, 4), round(offset, 4))

    def normalised_cross_entropy(self, words: MarkedWords) -> float:
        """Return the share of the doubt about which words are right that the confidences remove.

        It is one for an oracle, zero for a constant at the accuracy, and lower for what misleads.
        """
        if not words.marks:
            return 0.0
        marks = np.array(words.marks)

        def cross_entropy(chances: np.ndarray) -> float:
            chances = chances.clip(1 - _SUREST, _SUREST)
            return -float(np.sum(marks * np.log(chances) + (1 - marks) * np.log(1 - chances)))

        calibrated = np.array(list(map(self, words.confidences)))
        return 1 - cross_entropy(calibrated) / cross_entropy(np.full(len(marks), marks.mean()))


def _log_odds(confidence: float | None) -> float:
    if confidence is None:
        return 0.0
    chance = min(max(confidence, 1 - _SUREST), _SUREST)
    return math.log(chance / (1 - chance))


def _logistic_regression(inputs: np.ndarray, marks: np.ndarray) -> list[float]:
    """Return the slope and the offset, by Newton's method."""
    rows = np.column_stack([inputs, np.ones(len(inputs))])
    line = np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        chances = (1 + np.tanh(rows @ line / 2)) / 2
        curvature = (rows.T * chances * (1 - chances)) @ rows + np.eye(2)
        line -= np.linalg.solve(curvature, rows.T @ (chances - marks) + line)
    return line.tolist()


def _word_marks(said: Sequence[str], recognised: Sequence[str]) -> list[float]:
    pairs = aligned_words(said, recognised)
    return [float(wanted == found) for wanted, found in pairs if found is not None]


def _letter_marks(said: Sequence[str], recognised: Sequence[str]) -> list[float]:
    letters = "".join(recognised)
    is_right = np.zeros(len(letters))
    for block in Levenshtein.editops(letters, "".join(said)).as_matching_blocks():
        is_right[block.a : block.a + block.size] = 1
    edges = accumulate(map(len, recognised), initial=0)
    return [float(is_right[start:end].mean()) for start, end in pairwise(edges)]
