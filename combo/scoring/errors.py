"""Word errors, as NIST's sclite counts them, and character errors."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from combo.common.errors import abridge, report, require
from combo.common.jit import kernel
from combo.graphs.vocabulary import POSITIONS, Vocabulary
from combo.language.spelling import DEFAULT_SPELLING, Spelling, is_marker, is_of_unspaced_script
from combo.scoring.hypotheses import Hypothesis

# --- sclite's alignment of two long texts, with the same counts as the whole table would give.
#
# Only a band of the table is filled. It is filled by anti-diagonals, whose cells do not depend on
# each other, so that the processor computes several at once.

SUBSTITUTION_COST, GAP_COST = 4, 3  # sclite's weights

# A cell is one integer. From its highest bits down it holds a cost, the rank of the last move,
# and a count of substitutions. The least of three is thus the cheapest, with sclite's ties.
_COST, _RANK = 1 << 32, 1 << 30
_SUBSTITUTION = SUBSTITUTION_COST * _COST + 1
_INSERTION = GAP_COST * _COST + _RANK
_DELETION = GAP_COST * _COST + 2 * _RANK
_WITHOUT_RANK = ~(3 * _RANK)
_OUTSIDE = 1 << 62


def banded_alignment(reference: np.ndarray, hypothesis: np.ndarray) -> tuple[int, int]:
    """Return the cost and the substitutions of the cheapest alignment of two arrays of labels."""
    surplus = len(reference) - len(hypothesis)
    edits = Levenshtein.distance(reference.tolist(), hypothesis.tolist(), score_hint=abs(surplus))
    # The alignment with the fewest edits costs no more than this, so neither does the cheapest.
    # That bounds its gaps, and each step away from the diagonals of the two corners takes two.
    most_gaps = edits * SUBSTITUTION_COST // GAP_COST
    margin = (most_gaps - abs(surplus)) // 2 + 1
    lowest, highest = min(surplus, 0) - margin, max(surplus, 0) + margin
    corner = _fill_band(reference, hypothesis[::-1].copy(), lowest, highest)
    return divmod(int(corner), _COST)


@kernel
def _fill_band(reference: np.ndarray, backwards: np.ndarray, lowest: int, highest: int) -> int:
    """Return the last cell, by way of those whose row less their column is within the bounds.

    ``backwards`` is the reversed hypothesis. An anti-diagonal has the cell of a row at ``row + 1``.
    """
    rows, columns = len(reference), len(backwards)
    older = np.full(rows + 3, _OUTSIDE)
    old, new = older.copy(), older.copy()
    for step in range(rows + columns + 1):
        older, old, new = old, new, older
        first = max((step + lowest + 1) // 2, step - columns, 0)
        last = min((step + highest) // 2, step, rows)
        new[first] = new[last + 2] = _OUTSIDE
        if first == 0:
            new[1] = step * GAP_COST * _COST
            first += 1
        if last == step:
            new[last + 1] = step * GAP_COST * _COST
            last -= 1
        said, recognised = reference[first - 1 :], backwards[columns - step + first :]
        _fill_cells(new[first + 1 : last + 2], older[first:], old[first:], said, recognised)
    return new[rows + 1]


@kernel
def _fill_cells(
    cells: np.ndarray, older: np.ndarray, old: np.ndarray, said: np.ndarray, recognised: np.ndarray
) -> None:
    """Fill part of an anti-diagonal from the two before it."""
    for index in range(len(cells)):
        paired = older[index] + (0 if said[index] == recognised[index] else _SUBSTITUTION)
        gap = min(old[index + 1] + _INSERTION, old[index] + _DELETION)
        cells[index] = min(paired, gap) & _WITHOUT_RANK


# --- Word errors, as NIST's sclite counts them, and character errors.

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


# --- The phoneme mismatch rate: how differently two recognisers transcribe the same speech.
#
# After section 5 of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word
# graphs
# of various acoustic models". It needs no transcripts.

Phones = Mapping[str, Sequence[str]]  # by utterance id


class Mismatch(NamedTuple):
    first: str
    second: str
    rate: float  # percent


def phones_of(
    hypotheses: Mapping[str, Hypothesis], vocabulary: Vocabulary, inventory: Sequence[str]
) -> Phones:
    """The first pronunciations of the words."""
    return {
        name: [
            inventory[phone // POSITIONS]
            for word in vocabulary.encode(word.text for word in hypothesis.words)
            for phone in vocabulary.first_pronunciation(word)
        ]
        for name, hypothesis in hypotheses.items()
    }


def mismatch_rate(first: Phones, second: Phones) -> float:
    """The percentage of phones that differ, with each side as the reference in turn."""
    sides = [(first, second), (second, first)]
    counts = [count_errors(one[name], other[name]) for one, other in sides for name in first]
    return 100 * sum(each.errors for each in counts) / max(sum(each.words for each in counts), 1)


def ranked(systems: Mapping[str, Phones]) -> list[Mismatch]:
    """Every pair, the most different first."""
    pairs = combinations(systems, 2)
    rates = [Mismatch(a, b, mismatch_rate(systems[a], systems[b])) for a, b in pairs]
    return sorted(rates, key=lambda pair: -pair.rate)
