"""Word errors, as NIST's sclite counts them, and character errors."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from rapidfuzz.distance import Levenshtein

from combo.common.errors import abridge, require
from combo.common.jit import kernel
from combo.corpus.faults import report
from combo.corpus.orthography.characters import is_of_unspaced_script
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.scoring.long_alignment import GAP_COST, SUBSTITUTION_COST, banded_alignment

_MANY_PAIRS = 10**7  # of words, from which it pays to find a band
_PAIR, _INSERT, _DELETE = range(3)
_NO_MOVES = np.empty((0, 0), np.int8)

Transcripts = Mapping[str, Sequence[str]]  # words, by utterance id


@dataclass(frozen=True)
class ErrorCounts:
    """The errors made on ``words`` reference words. Counts add, and ``ErrorCounts()`` is zero.

    Counts of character errors have the reference's characters in ``words``.
    """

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
    said, recognised = _numbered(reference, hypothesis)
    if len(said) * len(recognised) >= _MANY_PAIRS:
        cost, substitutions = banded_alignment(said, recognised)
    else:
        cost, substitutions = _cheapest_alignment(said, recognised, _NO_MOVES)
    gaps = (cost - substitutions * SUBSTITUTION_COST) // GAP_COST
    deletions = (gaps + len(reference) - len(hypothesis)) // 2
    return ErrorCounts(len(reference), substitutions, deletions, gaps - deletions)


def _numbered(reference: Sequence[str], hypothesis: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    numbers = {word: number for number, word in enumerate(reference)}
    return (
        np.array([numbers[word] for word in reference], dtype=np.int64),
        np.array([numbers.get(word, len(reference)) for word in hypothesis], dtype=np.int64),
    )


@kernel
def _cheapest_alignment(
    reference: np.ndarray, hypothesis: np.ndarray, moves: np.ndarray
) -> tuple[int, int]:
    """The cost of the cheapest alignment, and its substitutions. ``moves`` is filled unless empty.

    Ties go to pairing two words, then to an insertion, as in sclite. kaldialign's sclite mode
    has the same costs but breaks ties otherwise, which changes the counts.
    """
    costs = np.arange(len(hypothesis) + 1) * GAP_COST  # one row of the table, updated in place
    substitutions = np.zeros_like(costs)
    for row, word in enumerate(reference):
        diagonal = costs[0], substitutions[0]
        costs[0] += GAP_COST
        for column in range(1, len(costs)):
            wrong = int(word != hypothesis[column - 1])
            best = diagonal[0] + wrong * SUBSTITUTION_COST, diagonal[1] + wrong
            diagonal = costs[column], substitutions[column]
            move = _PAIR
            for neighbour in (column - 1, column):  # an insertion, then a deletion
                if costs[neighbour] + GAP_COST < best[0]:
                    best = costs[neighbour] + GAP_COST, substitutions[neighbour]
                    move = _DELETE if neighbour == column else _INSERT
            costs[column], substitutions[column] = best
            if len(moves):
                moves[row, column - 1] = move
    return costs[-1], substitutions[-1]


def aligned_words(
    reference: Sequence[str], hypothesis: Sequence[str]
) -> list[tuple[str | None, str | None]]:
    """The pairs behind :func:`count_errors`, with ``None`` for a gap. It needs a byte a pair."""
    moves = np.empty((len(reference), len(hypothesis)), np.int8)
    _cheapest_alignment(*_numbered(reference, hypothesis), moves)
    pairs, row, column = [], len(reference), len(hypothesis)
    while row or column:
        move = moves[row - 1, column - 1] if row and column else _DELETE if row else _INSERT
        row, column = row - int(move != _INSERT), column - int(move != _DELETE)
        said = None if move == _INSERT else reference[row]
        pairs.append((said, None if move == _DELETE else hypothesis[column]))
    return pairs[::-1]


def comparable(words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING) -> list[str]:
    """The words as they are scored: folded by the spelling rule, without silence or noise."""
    return [folded for word in words if (folded := spelling.fold(word)) and not is_marker(folded)]


def characters(words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING) -> str:
    """Return the characters that are scored: the :func:`comparable` words, :func:`joined`."""
    return joined(comparable(words, spelling))


def joined(words: Sequence[str]) -> str:
    """Join words with spaces, except beside a character of a script that is written without."""
    pieces = list(words[:1])
    for before, word in pairwise(words):
        is_unspaced = is_of_unspaced_script(before[-1]) or is_of_unspaced_script(word[0])
        pieces.append(word if is_unspaced else f" {word}")
    return "".join(pieces)


def character_distance(reference: str, hypothesis: str) -> int:
    """The edit distance. It is the ``errors`` of :func:`count_character_errors`, found sooner."""
    return Levenshtein.distance(reference, hypothesis)


def count_character_errors(reference: str, hypothesis: str) -> ErrorCounts:
    """The fewest edits between two strings. Memory grows only with their length."""
    hint = abs(len(reference) - len(hypothesis))  # with which rapidfuzz widens a band as needed
    edits = Counter(
        edit.tag for edit in Levenshtein.editops(reference, hypothesis, score_hint=hint)
    )
    return ErrorCounts(len(reference), edits["replace"], edits["delete"], edits["insert"])


def score(
    references: Transcripts, hypotheses: Transcripts, spelling: Spelling = DEFAULT_SPELLING
) -> ErrorCounts:
    """The errors over all utterances. One without a hypothesis counts as deleted."""
    return sum(utterance_errors(references, hypotheses, spelling).values(), ErrorCounts())


def utterance_errors(
    references: Transcripts, hypotheses: Transcripts, spelling: Spelling = DEFAULT_SPELLING
) -> dict[str, ErrorCounts]:
    """The errors in each utterance of the reference, as :func:`score` counts them."""
    check_ids(references, hypotheses)
    return {
        key: count_errors(
            comparable(words, spelling), comparable(hypotheses.get(key, ()), spelling)
        )
        for key, words in references.items()
    }


def utterance_character_errors(
    references: Transcripts, hypotheses: Transcripts, spelling: Spelling = DEFAULT_SPELLING
) -> dict[str, ErrorCounts]:
    """The character errors in each utterance. The ``wer`` of their sum is the CER."""
    return {
        key: count_character_errors(
            characters(words, spelling), characters(hypotheses.get(key, ()), spelling)
        )
        for key, words in references.items()
    }


def check_ids(references: Collection[str], hypotheses: Collection[str]) -> None:
    """Refuse hypotheses that have no reference, and report references that have no hypothesis."""
    strays = [key for key in hypotheses if key not in references]
    require(not strays, f"Hypothesis ids that the reference lacks: {abridge(strays)}.")
    missing = [key for key in references if key not in hypotheses]
    report("Utterances with no hypothesis, whose words count as deleted", missing)
