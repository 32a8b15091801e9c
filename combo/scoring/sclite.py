"""Aligns transcripts that have alternations and optional words, as ``sclite -D`` does."""

import re
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from combo.common import errors as limits
from combo.common.errors import input_error
from combo.common.jit import kernel
from combo.language.words import Speller
from combo.scoring.errors import GAP_COST, SUBSTITUTION_COST, ErrorCounts, comparable, count_errors

# --- sclite's marks: alternations such as ``{ um / uh / @ }``, and ``(optional)`` words.

_MARKUP = re.compile(
    r"""
    (?P<note> \{ [^\s{}/] [^{}/]* \} )
    | [{/}]
    | (?<! [^\s{/] ) (?: @ | \( [^\s(){}]+ \) ) (?! [^\s/}] )
    """,
    re.VERBOSE,
)
_TAGS = re.compile(r"(?<=[^\s\\]);\S+")  # as in word;tag1;tag2
_WORD = re.compile(r"[^\s(){}/]+")
_FRAGMENT = re.compile(r"-[^-].*|.*[^-]-")  # two hyphens are a dash
_SEMICOLON = "\\;"  # which starts no tag


class Mark(Enum):
    OPEN = "{"
    OR = "/"
    CLOSE = "}"


class Term(NamedTuple):
    """A word as it is scored."""

    word: str
    is_optional: bool = False


Token = Term | Mark


def literal_words(texts: Iterable[str]) -> list[str]:
    """Return the words whose punctuation is part of them: fragments, and those with ``\\;``.

    A speller that has them in its vocabulary neither strips nor splits them.
    """
    written = {word for text in texts for word in _WORD.findall(_TAGS.sub("", text))}
    words = {word.strip('.,!?"') for word in written if any(map(str.isalnum, word))}
    literal = (word for word in words if _FRAGMENT.fullmatch(word) or _SEMICOLON in word)
    return sorted(word.replace(_SEMICOLON, ";") for word in literal)


def plain_tokens(text: str, speller: Speller, is_optional: bool = False) -> list[Token]:
    """The words of a text in which brackets are only punctuation or notes."""
    return [Term(word, is_optional) for word in comparable(speller.words(text), speller.spelling)]


def marked_tokens(text: str, speller: Speller, place: str) -> list[Token]:
    """The words and marks of a text. The null word ``@`` leaves its alternative empty."""
    tokens: list[Token] = []
    start = depth = 0
    text = text if ";" in speller.spelling.letters else _TAGS.sub("", text)
    text = text.replace(_SEMICOLON, ";")
    for match in _MARKUP.finditer(text):
        mark = match[0]
        if match["note"] or (mark == "/" and not depth) or speller.spelling.is_noise(mark):
            continue
        tokens += plain_tokens(text[start : match.start()], speller)
        start, depth = match.end(), depth + (mark == "{") - (mark == "}")
        if depth < 0:
            raise input_error(place, "} closes no alternation")
        if mark.startswith("("):
            tokens += plain_tokens(mark[1:-1], speller, is_optional=True)
        elif mark != "@":
            tokens.append(Mark(mark))
    if depth:
        raise input_error(place, "{ opens an alternation that no } closes")
    return tokens + plain_tokens(text[start:], speller)


# --- Aligns transcripts that have alternations and optional words, as ``sclite -D`` does.

_OPTIONAL_GAP_COST, _NULL_GAP_COST = 2.0, 0.001  # sclite's weights
_NULL = Term("")


class ChosenAlternatives(NamedTuple):
    """The errors, and the words of each side that the cheapest alignment chose."""

    errors: ErrorCounts
    reference: list[str]
    hypothesis: list[str]


class _Network(NamedTuple):
    """Both end arcs are null. Arc ``n`` follows ``earlier[bounds[n] : bounds[n + 1]]``."""

    labels: np.ndarray  # below zero for a null arc
    gap_costs: np.ndarray
    bounds: np.ndarray
    earlier: np.ndarray


def best_reading(
    reference: Sequence[Token], hypothesis: Sequence[Token], place: str
) -> ChosenAlternatives:
    """An optional word that the other side lacks counts as a correct word of the reference."""
    said, recognised = _required_words(reference), _required_words(hypothesis)
    if len(said) + len(recognised) == len(reference) + len(hypothesis):
        return ChosenAlternatives(count_errors(said, recognised), said, recognised)
    if len(reference) * len(hypothesis) > limits.ALTERNATION_PAIRS:
        cause = f"over the limit of {limits.ALTERNATION_PAIRS:,} pairs of words"
        raise input_error(
            place, f"{cause} for an utterance with alternations. Cut it into segments"
        )
    labels = {_NULL.word: -1}
    (rows, first), (columns, second) = _network(reference, labels), _network(hypothesis, labels)
    pairs = [(rows[row], columns[column]) for row, column in _cheapest_path(first, second)[::-1]]
    pairs = [pair for pair in pairs if pair != (_NULL, _NULL)]
    kept = [(a, b) for a, b in pairs if _NULL not in (a, b) or not (a.is_optional or b.is_optional)]
    insertions, deletions = (sum(pair[side] == _NULL for pair in kept) for side in (0, 1))
    wrong = sum(a.word != b.word for a, b in kept) - insertions - deletions
    said, recognised = ([pair[side].word for pair in kept if pair[side].word] for side in (0, 1))
    return ChosenAlternatives(
        ErrorCounts(len(pairs) - insertions, wrong, deletions, insertions), said, recognised
    )


def _required_words(tokens: Sequence[Token]) -> list[str]:
    return [each.word for each in tokens if isinstance(each, Term) and not each.is_optional]


def _network(tokens: Sequence[Token], labels: dict[str, int]) -> tuple[list[Term], _Network]:
    """Each arc's term, and the network. New words are added to ``labels``."""
    terms, earlier, ends = [_NULL], [list[int]()], [0]
    alternations: list[tuple[list[int], list[int]]] = []  # the arcs before each, and at its end

    def add(term: Term) -> list[int]:
        terms.append(term)
        earlier.append(ends)
        return [len(terms) - 1]

    for token in tokens:
        if isinstance(token, Term):
            ends = add(token)
        elif token is Mark.OPEN:
            alternations.append((ends, []))
        else:
            before, last = alternations[-1]
            last += add(_NULL) if ends is before else ends
            ends = before if token is Mark.OR else alternations.pop()[1]
    add(_NULL)
    return terms, _Network(
        np.array([labels.setdefault(term.word, len(labels)) for term in terms]),
        np.array(list(map(_gap_cost, terms)), np.float32),
        np.cumsum([0, *map(len, earlier)]),
        np.array([arc for arcs in earlier for arc in arcs]),
    )


def _gap_cost(term: Term) -> float:
    if term == _NULL:
        return _NULL_GAP_COST
    return _OPTIONAL_GAP_COST if term.is_optional else GAP_COST


@kernel
def _cheapest_path(first: _Network, second: _Network) -> list[tuple[int, int]]:
    """The pairs of arcs from the end backwards, with arc 0 for a gap."""
    rows, columns = len(first.labels) - 1, len(second.labels) - 1
    costs = np.zeros((rows, columns), np.float32)  # sclite's precision, on which its ties depend
    for row in range(rows):
        for column in range(int(row == 0), columns):
            costs[row, column] = _best_move(costs, first, second, row, column)[0]
    _, row, column = _cheapest_cell(costs, _before(first, rows), _before(second, columns))
    pairs = []
    while row or column:
        _, above, left = _best_move(costs, first, second, row, column)
        pairs.append((row * (above != row), column * (left != column)))
        row, column = above, left
    return pairs


@kernel
def _best_move(
    costs: np.ndarray, first: _Network, second: _Network, row: int, column: int
) -> tuple[np.float32, int, int]:
    """A cell's cost, and the cell before it. Ties go to a pair, then to an insertion."""
    above, left = _before(first, row), _before(second, column)
    cost, best_row, best_column = _cheapest_cell(costs, above, left)
    if not first.labels[row] == second.labels[column] >= 0:
        cost += np.float32(SUBSTITUTION_COST)
    inserted, _, earlier = _cheapest_cell(costs, (row,), left)
    if inserted + second.gap_costs[column] < cost:
        cost, best_row, best_column = inserted + second.gap_costs[column], row, earlier
    deleted, earlier, _ = _cheapest_cell(costs, above, (column,))
    if deleted + first.gap_costs[row] < cost:
        cost, best_row, best_column = deleted + first.gap_costs[row], earlier, column
    return cost, best_row, best_column


@kernel
def _before(network: _Network, arc: int) -> np.ndarray:
    return network.earlier[network.bounds[arc] : network.bounds[arc + 1]]


@kernel
def _cheapest_cell(
    costs: np.ndarray, rows: Sequence[int], columns: Sequence[int]
) -> tuple[np.float32, int, int]:
    best = np.float32(np.inf), 0, 0
    for row in rows:
        for column in columns:
            if costs[row, column] < best[0]:
                best = costs[row, column], row, column
    return best
