"""Word errors, as NIST's sclite counts them, and character errors.

This is the counterpart of Kaldi's ``compute-wer``. :func:`score` and :func:`utterance_errors` fold
whole transcripts by a spelling rule, and :func:`count_errors` aligns one pair of them. Words are
aligned with sclite's costs and its way of breaking ties, so that the counts of substitutions,
deletions and insertions are the same as its own. Characters are aligned by plain edit distance.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from rapidfuzz.distance import Levenshtein

from combo.common.errors import abridge, report, require
from combo.common.jit import kernel
from combo.language.spelling import DEFAULT_SPELLING, Spelling, is_marker, is_of_unspaced_script

SUBSTITUTION_COST, GAP_COST = 4, 3  # sclite's weights; a gap is an insertion or a deletion

# From this many pairs of words, it pays to find a band of the table and to fill only that.
_MANY_PAIRS = 10**7

_PAIR, _INSERT, _DELETE = range(3)  # the moves of an alignment
_NO_MOVES = np.empty((0, 0), np.int8)

# A cell of a band is one integer. From its highest bits down it holds a cost, the rank of the last
# move, and a count of substitutions. The least of three is thus the cheapest, with sclite's ties.
_COST, _RANK = 1 << 32, 1 << 30
_SUBSTITUTION = SUBSTITUTION_COST * _COST + 1
_INSERTION = GAP_COST * _COST + _RANK
_DELETION = GAP_COST * _COST + 2 * _RANK
_WITHOUT_RANK = ~(3 * _RANK)
_OUTSIDE = 1 << 62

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
        """Return the sum of the substitutions, deletions and insertions."""
        return self.substitutions + self.deletions + self.insertions

    @property
    def wer(self) -> float:
        """Return the error rate in percent. An empty reference counts as one word."""
        return 100 * self.errors / max(self.words, 1)

    def as_dict(self) -> dict[str, float]:
        """Return the counts under the names that ``results.json`` uses."""
        return {
            "wer": self.wer,
            "errors": self.errors,
            "words": self.words,
            "sub": self.substitutions,
            "del": self.deletions,
            "ins": self.insertions,
        }


def score(
    references: Transcripts, hypotheses: Transcripts, spelling: Spelling = DEFAULT_SPELLING
) -> ErrorCounts:
    """Return the word errors over all utterances, which :func:`utterance_errors` counts.

    >>> score({"u1": ["the", "cat"]}, {"u1": ["the", "hat"]}).wer
    50.0
    """
    return sum(utterance_errors(references, hypotheses, spelling).values(), ErrorCounts())


def utterance_errors(
    references: Transcripts, hypotheses: Transcripts, spelling: Spelling = DEFAULT_SPELLING
) -> dict[str, ErrorCounts]:
    """Return the word errors in each utterance of the reference, by its id.

    Both sides are folded by ``spelling``. An utterance without a hypothesis counts as deleted.

    Raises:
        ComboError: A hypothesis has no reference.
    """
    check_ids(references, hypotheses)
    return {
        key: count_errors(
            scored_words(words, spelling), scored_words(hypotheses.get(key, ()), spelling)
        )
        for key, words in references.items()
    }


def utterance_character_errors(
    references: Transcripts, hypotheses: Transcripts, spelling: Spelling = DEFAULT_SPELLING
) -> dict[str, ErrorCounts]:
    """Return the character errors in each utterance. The ``wer`` of their sum is the CER."""
    return {
        key: count_character_errors(
            scored_characters(words, spelling), scored_characters(hypotheses.get(key, ()), spelling)
        )
        for key, words in references.items()
    }


def check_ids(references: Collection[str], hypotheses: Collection[str]) -> None:
    """Raise an error for hypotheses with no reference, and report references with no hypothesis."""
    strays = [key for key in hypotheses if key not in references]
    require(not strays, f"Hypothesis ids that the reference lacks: {abridge(strays)}.")
    missing = [key for key in references if key not in hypotheses]
    report("Utterances with no hypothesis, whose words count as deleted", missing)


def scored_words(words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING) -> list[str]:
    """Return the words as they are scored: folded by ``spelling``, without silence or noise."""
    folded = map(spelling.fold, words)
    return [word for word in folded if word and not is_marker(word)]


def scored_characters(words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING) -> str:
    """Return the characters that are scored: the folded words, joined as the script joins them."""
    return join_words(scored_words(words, spelling))


def join_words(words: Sequence[str]) -> str:
    """Join words with spaces, except beside a character of a script that is written without."""
    pieces = list(words[:1])
    for before, word in pairwise(words):
        is_unspaced = is_of_unspaced_script(before[-1]) or is_of_unspaced_script(word[0])
        pieces.append(word if is_unspaced else f" {word}")
    return "".join(pieces)


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """Return the errors in one utterance, comparing words exactly as they are given.

    >>> count_errors("a b c".split(), "a x c d".split())
    ErrorCounts(words=3, substitutions=1, deletions=0, insertions=1)
    """
    labels = _as_labels(reference, hypothesis)
    if len(reference) * len(hypothesis) >= _MANY_PAIRS:
        cost, substitutions = _banded_alignment(*labels)
    else:
        cost, substitutions = _cheapest_alignment(*labels, _NO_MOVES)
    # The cost gives the sum of the deletions and insertions, and the lengths their difference.
    gaps = (cost - substitutions * SUBSTITUTION_COST) // GAP_COST
    deletions = (gaps + len(reference) - len(hypothesis)) // 2
    return ErrorCounts(len(reference), substitutions, deletions, gaps - deletions)


def aligned_words(
    reference: Sequence[str], hypothesis: Sequence[str]
) -> list[tuple[str | None, str | None]]:
    """Return the pairs of words that :func:`count_errors` counts, with None for a gap.

    This takes a byte of memory for every pair of a reference word and a hypothesis word.

    >>> aligned_words("a b".split(), "b c".split())
    [('a', None), ('b', 'b'), (None, 'c')]
    """
    moves = np.empty((len(reference), len(hypothesis)), np.int8)
    _cheapest_alignment(*_as_labels(reference, hypothesis), moves)
    pairs = []
    row, column = len(reference), len(hypothesis)
    while row or column:
        if row == 0:
            move = _INSERT
        elif column == 0:
            move = _DELETE
        else:
            move = moves[row - 1, column - 1]
        said = recognised = None
        if move != _INSERT:
            row -= 1
            said = reference[row]
        if move != _DELETE:
            column -= 1
            recognised = hypothesis[column]
        pairs.append((said, recognised))
    return pairs[::-1]


def count_character_errors(reference: str, hypothesis: str) -> ErrorCounts:
    """Return the fewest edits between two strings, in memory that grows only with their length."""
    # Given a hint, rapidfuzz starts with a narrow band and widens it as needed.
    hint = abs(len(reference) - len(hypothesis))
    operations = Levenshtein.editops(reference, hypothesis, score_hint=hint)
    edits = Counter(operation.tag for operation in operations)
    return ErrorCounts(len(reference), edits["replace"], edits["delete"], edits["insert"])


def character_distance(reference: str, hypothesis: str) -> int:
    """Return the ``errors`` of :func:`count_character_errors`, faster and without their kinds."""
    return Levenshtein.distance(reference, hypothesis)


def _as_labels(
    reference: Sequence[str], hypothesis: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Number the words. All that the reference lacks share a label, since none can be right."""
    labels = {word: index for index, word in enumerate(reference)}
    return (
        np.array([labels[word] for word in reference], dtype=np.int64),
        np.array([labels.get(word, len(reference)) for word in hypothesis], dtype=np.int64),
    )


@kernel
def _cheapest_alignment(
    reference: np.ndarray, hypothesis: np.ndarray, moves: np.ndarray
) -> tuple[int, int]:
    """Return the cost of the cheapest alignment of two arrays of labels, and its substitutions.

    Unless ``moves`` is empty, it is (reference, hypothesis) and receives the move into each cell.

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


def _banded_alignment(reference: np.ndarray, hypothesis: np.ndarray) -> tuple[int, int]:
    """Return what :func:`_cheapest_alignment` would, by filling only a band of its table."""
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
    """Fill the cells whose row less their column is within the bounds, and return the last one.

    The band is filled by anti-diagonals, whose cells do not depend on each other, so that the
    processor computes several at once. ``backwards`` is the reversed hypothesis, which runs along
    an anti-diagonal as the reference does. An anti-diagonal has the cell of a row at ``row + 1``.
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
