"""Word error counts, as NIST's sclite counts them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import kaldialign

from combo.common.errors import require
from combo.corpus.faults import abridge, report
from combo.corpus.words import fold, is_marker


@dataclass(frozen=True)
class ErrorCounts:
    """The errors made on ``words`` reference words. Counts add, and ``ErrorCounts()`` is zero."""

    words: int = 0
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0

    def __add__(self, other: "ErrorCounts") -> "ErrorCounts":
        return ErrorCounts(
            self.words + other.words,
            self.substitutions + other.substitutions,
            self.deletions + other.deletions,
            self.insertions + other.insertions,
        )

    @property
    def errors(self) -> int:
        """Substitutions, deletions and insertions together."""
        return self.substitutions + self.deletions + self.insertions

    @property
    def wer(self) -> float:
        """Word error rate in percent. An empty reference counts as one word, so it is finite."""
        return 100 * self.errors / max(self.words, 1)

    def as_dict(self) -> dict[str, float]:
        """The counts under the names that ``results.json`` uses."""
        return {
            "wer": self.wer,
            "errors": self.errors,
            "words": self.words,
            "sub": self.substitutions,
            "del": self.deletions,
            "ins": self.insertions,
        }


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """The errors in one utterance, comparing words exactly as they are given."""
    counts = kaldialign.edit_distance(reference, hypothesis, sclite_mode=True)
    return ErrorCounts(len(reference), counts["sub"], counts["del"], counts["ins"])


def comparable(words: Iterable[str]) -> list[str]:
    """The words as they are scored: composed, case-folded, and without silence or noise."""
    return [folded for word in words if (folded := fold(word)) and not is_marker(folded)]


def score(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
) -> ErrorCounts:
    """The errors over all utterances. One without a hypothesis counts as deleted."""
    strays = [key for key in hypotheses if key not in references]
    require(not strays, f"Hypothesis ids that the reference lacks: {abridge(strays)}.")
    missing = [key for key in references if key not in hypotheses]
    report("Utterances with no hypothesis, whose words count as deleted", missing)
    counts = (
        count_errors(comparable(words), comparable(hypotheses.get(key, ())))
        for key, words in references.items()
    )
    return sum(counts, ErrorCounts())
