"""Transcripts with alternations and optional words, aligned as ``sclite -D`` aligns them.

In NIST's formats, ``{ um / uh / @ }`` is an alternation, in which ``@`` is no word, and ``(word)``
is optional. A text is first split into tokens. The tokens of each side then make a network with an
arc for each word, and :func:`align_tokens` finds the cheapest pair of paths through the two.
"""

import re
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from combo.common import errors as limits
from combo.common.errors import input_error
from combo.common.jit import kernel
from combo.language.words import Speller
from combo.scoring.errors import (
    GAP_COST,
    SUBSTITUTION_COST,
    ErrorCounts,
    count_errors,
    scored_words,
)

_OPTIONAL_GAP_COST, _NULL_GAP_COST = 2.0, 0.001  # sclite's weights

_MARKUP = re.compile(
    r"""
    (?P<note> \{ [^\s{}/] [^{}/]* \} )  # a note such as {laugh}, which is no alternation
    | [{/}]
    | (?<! [^\s{/] ) (?: @ | \( [^\s(){}]+ \) ) (?! [^\s/}] )  # a null or an optional word
    """,
    re.VERBOSE,
)
_TAGS = re.compile(r"(?<=[^\s\\]);\S+")  # as in word;tag1;tag2
_WORD = re.compile(r"[^\s(){}/]+")
_FRAGMENT = re.compile(r"-[^-].*|.*[^-]-")  # Two hyphens are a dash, and make no fragment.
_ESCAPED_SEMICOLON = "\\;"  # which starts no tag


class Mark(Enum):
    """The punctuation of an alternation."""

    OPEN = "{"
    OR = "/"
    CLOSE = "}"


class MarkedTerm(NamedTuple):
    """A word as it is scored."""

    word: str
    is_optional: bool = False


Token = MarkedTerm | Mark

_NULL = MarkedTerm("")  # an empty alternative, an end of a network, or the gap opposite a word


class ChosenAlternatives(NamedTuple):
    """The errors, and the words of each side that the cheapest alignment chose."""

    errors: ErrorCounts
    reference: list[str]
    hypothesis: list[str]


class _Network(NamedTuple):
    """A transcript's arcs, in an order in which each comes after those that lead to it.

    The first and last arcs are null. Arc ``n`` follows ``earlier[bounds[n] : bounds[n + 1]]``.
    """

    labels: np.ndarray  # below zero for a null arc
    gap_costs: np.ndarray  # of leaving each arc without a partner
    bounds: np.ndarray
    earlier: np.ndarray


def literal_words(texts: Iterable[str]) -> list[str]:
    """Return the words whose punctuation is part of them: fragments, and those with ``\\;``.

    A speller that has them in its vocabulary neither strips nor splits them.
    """
    written = {word for text in texts for word in _WORD.findall(_TAGS.sub("", text))}
    words = {word.strip('.,!?"') for word in written if any(map(str.isalnum, word))}
    literal = (word for word in words if _FRAGMENT.fullmatch(word) or _ESCAPED_SEMICOLON in word)
    return sorted(word.replace(_ESCAPED_SEMICOLON, ";") for word in literal)


def plain_tokens(text: str, speller: Speller, is_optional: bool = False) -> list[Token]:
    """Return the words of a text in which brackets are only punctuation or notes."""
    return [
        MarkedTerm(word, is_optional)
        for word in scored_words(speller.words(text), speller.spelling)
    ]


def marked_tokens(text: str, speller: Speller, place: str) -> list[Token]:
    """Return the words and marks of a text. The null word ``@`` leaves its alternative empty.

    Raises:
        InputError: The braces do not match. The message names ``place``.
    """
    if ";" not in speller.spelling.letters:
        text = _TAGS.sub("", text)
    text = text.replace(_ESCAPED_SEMICOLON, ";")
    tokens: list[Token] = []
    start = depth = 0
    for match in _MARKUP.finditer(text):
        mark = match[0]
        is_plain_slash = mark == "/" and depth == 0
        if match["note"] or is_plain_slash or speller.spelling.is_noise(mark):
            continue
        tokens += plain_tokens(text[start : match.start()], speller)
        start = match.end()
        if mark == "{":
            depth += 1
        elif mark == "}":
            depth -= 1
        if depth < 0:
            raise input_error(place, "} closes no alternation")
        if mark.startswith("("):
            tokens += plain_tokens(mark[1:-1], speller, is_optional=True)
        elif mark != "@":
            tokens.append(Mark(mark))
    if depth:
        raise input_error(place, "{ opens an alternation that no } closes")
    return tokens + plain_tokens(text[start:], speller)


def align_tokens(
    reference: Sequence[Token], hypothesis: Sequence[Token], place: str
) -> ChosenAlternatives:
    """Align two transcripts, choosing the alternatives that cost least.

    An optional word that the other side lacks counts as a correct word of the reference.

    Raises:
        InputError: The table would be too large. The message names ``place``.
    """
    said, recognised = _required_words(reference), _required_words(hypothesis)
    if len(said) == len(reference) and len(recognised) == len(hypothesis):
        return ChosenAlternatives(count_errors(said, recognised), said, recognised)
    if len(reference) * len(hypothesis) > limits.ALTERNATION_PAIRS:
        raise input_error(
            place,
            f"over the limit of {limits.ALTERNATION_PAIRS:,} pairs of words for an utterance with "
            "alternations. Cut it into segments",
        )
    labels = {_NULL.word: -1}
    reference_terms, reference_network = _build_network(reference, labels)
    hypothesis_terms, hypothesis_network = _build_network(hypothesis, labels)
    path = reversed(_cheapest_path(reference_network, hypothesis_network))
    return _count((reference_terms[row], hypothesis_terms[column]) for row, column in path)


def _required_words(tokens: Sequence[Token]) -> list[str]:
    return [
        token.word for token in tokens if isinstance(token, MarkedTerm) and not token.is_optional
    ]


def _count(pairs: Iterable[tuple[MarkedTerm, MarkedTerm]]) -> ChosenAlternatives:
    """Count the errors in the pairs of a reference's and a hypothesis's terms."""
    reference, hypothesis = [], []
    correct = substitutions = deletions = insertions = 0
    for said, recognised in pairs:
        if said == _NULL and recognised == _NULL:
            continue
        if _NULL in (said, recognised) and (said.is_optional or recognised.is_optional):
            correct += 1
            continue
        if said == _NULL:
            insertions += 1
        elif recognised == _NULL:
            deletions += 1
        elif said.word != recognised.word:
            substitutions += 1
        else:
            correct += 1
        if said != _NULL:
            reference.append(said.word)
        if recognised != _NULL:
            hypothesis.append(recognised.word)
    errors = ErrorCounts(correct + substitutions + deletions, substitutions, deletions, insertions)
    return ChosenAlternatives(errors, reference, hypothesis)


def _build_network(
    tokens: Sequence[Token], labels: dict[str, int]
) -> tuple[list[MarkedTerm], _Network]:
    """Return each arc's term, and the network. New words are added to ``labels``."""
    terms = [_NULL]
    earlier: list[list[int]] = [[]]
    ends = [0]  # the arcs that the next one follows
    # For each open alternation, the arcs before it and those that end its alternatives so far.
    alternations: list[tuple[list[int], list[int]]] = []

    def add_arc(term: MarkedTerm) -> list[int]:
        terms.append(term)
        earlier.append(ends)
        return [len(terms) - 1]

    for token in tokens:
        if isinstance(token, MarkedTerm):
            ends = add_arc(token)
        elif token is Mark.OPEN:
            alternations.append((ends, []))
        else:
            before, last_arcs = alternations[-1]
            is_empty = ends is before
            last_arcs.extend(add_arc(_NULL) if is_empty else ends)
            if token is Mark.OR:
                ends = before
            else:
                alternations.pop()
                ends = last_arcs
    add_arc(_NULL)
    return terms, _Network(
        np.array([labels.setdefault(term.word, len(labels)) for term in terms]),
        np.array(list(map(_gap_cost, terms)), np.float32),
        np.cumsum([0, *map(len, earlier)]),
        np.array([arc for arcs in earlier for arc in arcs]),
    )


def _gap_cost(term: MarkedTerm) -> float:
    if term == _NULL:
        return _NULL_GAP_COST
    return _OPTIONAL_GAP_COST if term.is_optional else GAP_COST


@kernel
def _cheapest_path(first: _Network, second: _Network) -> list[tuple[int, int]]:
    """Return the aligned pairs of arcs from the end backwards, with arc 0 for a gap."""
    rows, columns = len(first.labels) - 1, len(second.labels) - 1
    costs = np.zeros((rows, columns), np.float32)  # sclite's precision, on which its ties depend
    for row in range(rows):
        for column in range(1 if row == 0 else 0, columns):
            costs[row, column] = _best_move(costs, first, second, row, column)[0]
    _, row, column = _cheapest_cell(costs, _before(first, rows), _before(second, columns))
    pairs = []
    while row or column:
        _, above, left = _best_move(costs, first, second, row, column)
        pairs.append((0 if above == row else row, 0 if left == column else column))
        row, column = above, left
    return pairs


@kernel
def _best_move(
    costs: np.ndarray, first: _Network, second: _Network, row: int, column: int
) -> tuple[np.float32, int, int]:
    """Return a cell's cost, and the cell before it. Ties go to a pair, then to an insertion."""
    above, left = _before(first, row), _before(second, column)
    cost, best_row, best_column = _cheapest_cell(costs, above, left)
    label = first.labels[row]
    if label != second.labels[column] or label < 0:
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
