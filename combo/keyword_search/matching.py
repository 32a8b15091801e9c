"""Finding the paths of a lattice that spell a term, or nearly do, and their posteriors.

A *match* is a run of whole words on a path. Its *cost* is the edit distance between its letters and
the term's. :func:`term_automaton` builds the deterministic Levenshtein automaton of a term, and
:func:`find_matches` intersects that with a :class:`PosteriorLattice` in one forward pass.

The posterior of a run is that of its first state, times the probability of each of its arcs given
the arc's source. So a search needs neither the model's scores nor a backward pass. See Can and
Saraclar, "Lattice indexing for spoken term detection".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from combo.common.jit import kernel
from combo.keyword_search.terms import SPACE, SearchVocabulary, Term, UnitTable

LETTER_COST = 2  # of a letter that is wrong, missing or extra
SPACE_COST = 1  # of a space that is missing or extra
LONGEST_PAUSE = 0.5  # seconds between the words of a phrase, as NIST allows

# A state has its time in milliseconds from the start of the recording, its posterior, and the
# number of its arcs. An arc has its unit, the number of states from its source to its target, and
# its probability given its source. The index stores these records as they are.
STATE = np.dtype([("time", "<i4"), ("posterior", "<f4"), ("num_arcs", "<u4")])
ARC = np.dtype([("unit", "<u4"), ("skip", "<u4"), ("probability", "<f4")])

# The first and the last state of some runs of words, their cost, and the sum of their posteriors.
MATCH = np.dtype([("first", "i8"), ("last", "i8"), ("cost", "i8"), ("posterior", "f8")])

# A token stands for the runs that have reached a state of the lattice and one of the automaton.
# The tokens of a lattice's state form a linked list, as do those that are free.
_TOKEN = np.dtype([("row", "i4"), ("next", "i4"), ("first", "i8"), ("posterior", "f8")])
_NONE = -1
_DEAD, _START = 0, 1  # states of an automaton
_SPACE_CLASS = 0
_FIRST_SIZE = 4096  # of the arrays of tokens and matches, which grow if they must
_PAUSE = 0  # the unit that holds no word


class PosteriorLattice(NamedTuple):
    """A lattice with probabilities in place of scores, as records of ``STATE`` and ``ARC``.

    States are in topological order, and arcs in the order of their sources. No record holds an
    absolute index, so lattices can be laid end to end, and searched as one.
    """

    states: np.ndarray
    arcs: np.ndarray

    @staticmethod
    def joined(parts: Sequence["PosteriorLattice"]) -> "PosteriorLattice":
        """Return the lattices laid end to end."""
        return PosteriorLattice(
            np.concatenate([np.zeros(0, STATE), *(part.states for part in parts)]),
            np.concatenate([np.zeros(0, ARC), *(part.arcs for part in parts)]),
        )


class Automaton(NamedTuple):
    """An automaton that reads letters. Each state is a *row* of the table of edit distances.

    Attributes:
        targets: The next row for each row and class of letters, (rows, classes).
        classes: The class of each letter of the alphabet. Those that the term lacks share one.
        costs: The cost of the letters that lead to each row, or -1 if they are no match.
        least_costs: The least cost that a match can have which goes through each row.
    """

    targets: np.ndarray
    classes: np.ndarray
    costs: np.ndarray
    least_costs: np.ndarray


def term_automaton(term: Term, max_cost: int, units: SearchVocabulary) -> Automaton:
    """Return the automaton of the texts within ``max_cost`` of a term."""
    symbols = [*dict.fromkeys([SPACE, *term.letters]), ""]  # The last is any other letter.
    class_of = {symbol: number for number, symbol in enumerate(symbols)}
    classes = [class_of.get(letter, len(symbols) - 1) for letter in units.alphabet]
    table = _EditTable(term, symbols, units.unspaced, max_cost)

    rows = [np.full_like(table.first_row, max_cost + 1), table.first_row]
    numbers = {row.tobytes(): number for number, row in enumerate(rows)}
    targets: list[int] = []
    while (num_done := len(targets) // len(symbols)) < len(rows):
        for row in table.next_rows(np.array(rows[num_done:])):
            number = numbers.setdefault(row.tobytes(), len(rows))
            if number == len(rows):
                rows.append(row)
            targets.append(number)
    costs = np.array(rows, np.int32)
    return Automaton(
        np.array(targets, np.int32).reshape(len(rows), len(symbols)),
        np.array(classes, np.int32),
        np.where(costs[:, -1] <= max_cost, costs[:, -1], _NONE).astype(np.int32),
        costs.min(axis=1),
    )


class _EditTable:
    """The recurrence of the edit distance. Cell ``n`` of a row is for the term's first n letters.

    All costs over ``max_cost`` are one value, so that there are only so many different rows.
    """

    def __init__(self, term: Term, symbols: Sequence[str], unspaced: bool, max_cost: int) -> None:
        self._term, self._too_much = term, max_cost + 1
        letters, read = np.array(term.letters), np.array(symbols)
        self._is_space = read == SPACE
        self._insertions = np.where(self._is_space, 0 if unspaced else SPACE_COST, LETTER_COST)
        self._substitutions = np.where(read[:, None] == letters, 0, LETTER_COST)
        self._deletions = np.cumsum([0, *np.where(letters == SPACE, SPACE_COST, LETTER_COST)])
        self.first_row = self._deletions.clip(max=self._too_much).astype(np.int16)

    def next_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return the row that follows each row on each symbol, (rows * symbols, cells)."""
        rows = rows[:, None, :]
        new = rows + self._insertions[:, None]
        # An open end takes any letters for nothing, but stays within its word.
        for cell, is_open in ((0, self._term.open_start), (-1, self._term.open_end)):
            if is_open:
                new[:, :, cell] = np.where(self._is_space, self._too_much, rows[:, :, cell])
        new[:, :, 1:] = np.minimum(new[:, :, 1:], rows[:, :, :-1] + self._substitutions)
        new = np.minimum.accumulate(new - self._deletions, axis=2) + self._deletions
        return new.clip(max=self._too_much).astype(np.int16).reshape(-1, rows.shape[2])


def find_matches(
    lattice: PosteriorLattice, units: UnitTable, automaton: Automaton, floors: np.ndarray
) -> np.ndarray:
    """Return the matches in a lattice, as records of ``MATCH``.

    Args:
        floors: For each cost, the posterior below which a run of that cost is not followed. It
            has one entry for each cost up to the automaton's highest.

    Raises:
        ValueError: If the lattice is damaged.
    """
    row_floors = np.append(floors, np.inf)[automaton.least_costs]
    size = _FIRST_SIZE
    while True:
        matches, had_room = _forward_pass(*lattice, *units, *automaton[:3], row_floors, size)
        if had_room:
            return matches
        size *= 8


@kernel
def _forward_pass(
    states: np.ndarray,
    arcs: np.ndarray,
    splits: np.ndarray,
    letters: np.ndarray,
    begins_word: np.ndarray,
    ends_word: np.ndarray,
    targets: np.ndarray,
    classes: np.ndarray,
    costs: np.ndarray,
    floors: np.ndarray,
    size: int,
) -> tuple[np.ndarray, bool]:
    """Start a token at each word, and pass each token along the arcs until it dies.

    Returns:
        The matches, and whether ``size`` tokens and as many matches were enough to find them all.
    """
    heads = np.full(len(states), _NONE, np.int32)
    tokens, num_tokens, free = np.empty(size, _TOKEN), 1, _NONE
    matches, num_matches = np.empty(size, MATCH), 0
    end_arc = 0
    for source in range(len(states)):
        first_arc, end_arc = end_arc, end_arc + states[source].num_arcs
        if end_arc > len(arcs):
            raise ValueError("a state has arcs that are not there")
        # Token 0 is the run that starts here.
        tokens[0].row, tokens[0].next = _START, heads[source]
        tokens[0].first, tokens[0].posterior = source, states[source].posterior
        token = 0
        while token != _NONE:
            old_row, first, mass = tokens[token].row, tokens[token].first, tokens[token].posterior
            for arc in range(first_arc, end_arc):
                unit, target, row = arcs[arc].unit, source + arcs[arc].skip, old_row
                posterior = mass * arcs[arc].probability
                if unit >= len(begins_word) or target >= len(states):
                    raise ValueError("an arc is out of range")
                if posterior < floors[row] or (token == 0 and not begins_word[unit]):
                    continue
                if unit == _PAUSE:
                    milliseconds = states[target].time - states[source].time
                    if token == 0 or milliseconds > 1000 * LONGEST_PAUSE:
                        continue
                else:
                    if splits[unit] == splits[unit + 1]:
                        continue
                    if token != 0 and begins_word[unit]:
                        row = targets[row, _SPACE_CLASS]
                    for letter in range(splits[unit], splits[unit + 1]):
                        row = targets[row, classes[letters[letter]]]
                        if row == _DEAD:
                            break
                    if posterior < floors[row]:
                        continue
                    if ends_word[unit] and costs[row] != _NONE:
                        if num_matches == size:
                            return matches, False
                        match = matches[num_matches]
                        match.first, match.last = first, target
                        match.cost, match.posterior = costs[row], posterior
                        num_matches += 1
                other = heads[target]
                while other != _NONE and tokens[other].row != row:
                    other = tokens[other].next
                if other != _NONE:
                    if posterior > tokens[other].posterior:
                        tokens[other].first = first
                    tokens[other].posterior += posterior
                    continue
                if free != _NONE:
                    other, free = free, tokens[free].next
                elif num_tokens == size:
                    return matches, False
                else:
                    other, num_tokens = num_tokens, num_tokens + 1
                tokens[other].row, tokens[other].next = row, heads[target]
                tokens[other].first, tokens[other].posterior = first, posterior
                heads[target] = other
            following = tokens[token].next
            if token != 0:
                tokens[token].next, free = free, token
            token = following
    return matches[:num_matches].copy(), True
