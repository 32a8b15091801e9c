"""sclite's alignment of two long texts, with the same counts as the whole table would give.

Only a band of the table is filled. It is filled by anti-diagonals, whose cells do not depend on
each other, so that the processor computes several at once.
"""

import numpy as np
from rapidfuzz.distance import Levenshtein

from combo.common.jit import kernel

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
