"""Aligns transcripts that have alternations and optional words, as ``sclite -D`` does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from combo.common.jit import kernel
from combo.corpus import limits
from combo.corpus.faults import refusal
from combo.scoring.errors import ErrorCounts, count_errors
from combo.scoring.long_alignment import GAP_COST, SUBSTITUTION_COST
from combo.scoring.markup import Mark, Term, Token

_OPTIONAL_GAP_COST, _NULL_GAP_COST = 2.0, 0.001  # sclite's weights
_NULL = Term("")


class Reading(NamedTuple):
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


def best_reading(reference: Sequence[Token], hypothesis: Sequence[Token], place: str) -> Reading:
    """An optional word that the other side lacks counts as a correct word of the reference."""
    said, recognised = _required_words(reference), _required_words(hypothesis)
    if len(said) + len(recognised) == len(reference) + len(hypothesis):
        return Reading(count_errors(said, recognised), said, recognised)
    if len(reference) * len(hypothesis) > limits.ALTERNATION_PAIRS:
        cause = f"over the limit of {limits.ALTERNATION_PAIRS:,} pairs of words"
        raise refusal(place, f"{cause} for an utterance with alternations. Cut it into segments")
    labels = {_NULL.word: -1}
    (rows, first), (columns, second) = _network(reference, labels), _network(hypothesis, labels)
    pairs = [(rows[row], columns[column]) for row, column in _cheapest_path(first, second)[::-1]]
    pairs = [pair for pair in pairs if pair != (_NULL, _NULL)]
    kept = [(a, b) for a, b in pairs if _NULL not in (a, b) or not (a.is_optional or b.is_optional)]
    insertions, deletions = (sum(pair[side] == _NULL for pair in kept) for side in (0, 1))
    wrong = sum(a.word != b.word for a, b in kept) - insertions - deletions
    said, recognised = ([pair[side].word for pair in kept if pair[side].word] for side in (0, 1))
    return Reading(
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
