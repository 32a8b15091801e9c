"""Aligns a sequence to a network of slots, as ROVER and confusion network combination both do."""

from collections.abc import Iterator, Sequence

import numpy as np

from combo.common.jit import kernel

GAP = -1
_PAIR, _SKIP, _INSERT = 0, 1, 2
_PIECE_ITEMS = 3000  # of all sequences together


def align(
    pair_costs: np.ndarray, skip_costs: np.ndarray, insert_costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slot and the item at each step of the cheapest alignment; either may be ``GAP``.

    A slot has one or more arcs, and is passed by the cheapest. ``pair_costs`` is (slots, arcs,
    items), ``skip_costs`` is (slots, arcs), and ``insert_costs`` is (items,).

    Ties go to the first arc, then to pairing, then to an insertion. With that order and sums
    in float32, the alignment is the one that NIST's rover finds.
    """
    costs = (pair_costs, skip_costs, insert_costs)
    steps = _align(*(np.ascontiguousarray(each, np.float32) for each in costs))
    return steps[:, 0], steps[:, 1]


@kernel
def _align(pair_costs: np.ndarray, skip_costs: np.ndarray, insert_costs: np.ndarray) -> np.ndarray:
    num_slots, num_arcs, num_items = pair_costs.shape
    moves = np.empty((num_slots, num_arcs, num_items + 1), np.int8)
    best_arcs = np.zeros((num_slots, num_items + 1), np.int32)
    before = np.zeros(num_items + 1, np.float32)
    before[1:] = np.cumsum(insert_costs)
    for slot in range(num_slots):
        after = np.full_like(before, np.inf)
        for arc in range(num_arcs):
            costs = before + skip_costs[slot, arc]
            moves[slot, arc] = _SKIP
            for item in range(num_items):
                inserting = costs[item] + insert_costs[item]
                pairing = before[item] + pair_costs[slot, arc, item]
                if min(pairing, inserting) <= costs[item + 1]:
                    costs[item + 1] = min(pairing, inserting)
                    moves[slot, arc, item + 1] = _PAIR if pairing <= inserting else _INSERT
            for taken in range(num_items + 1):
                if costs[taken] < after[taken]:
                    after[taken], best_arcs[slot, taken] = costs[taken], arc
        before = after

    steps = np.full((num_slots + num_items, 2), GAP)
    place, taken = len(steps), num_items
    for slot in range(num_slots - 1, -1, -1):
        arc, move = best_arcs[slot, taken], _INSERT
        while move == _INSERT:
            place, move = place - 1, moves[slot, arc, taken]
            if move != _INSERT:
                steps[place, 0] = slot
            if move != _SKIP:
                taken -= 1
                steps[place, 1] = taken
    steps[place - taken : place, 1] = np.arange(taken)
    return steps[place - taken :]


def short_pieces(times: Sequence[np.ndarray]) -> Iterator[list[slice]]:
    """Cut sequences at shared times, so that aligning them takes bounded memory.

    ``times`` holds the middle of each item of each sequence, and a piece is a slice of each.
    Cuts fall where items lie furthest apart. Ordinary utterances stay whole.
    """
    sizes = [len(each) for each in times]
    if sum(sizes) <= _PIECE_ITEMS:
        yield [slice(0, size) for size in sizes]
        return
    rising = np.concatenate([np.maximum.accumulate(each) for each in times])
    progress = np.concatenate([np.linspace(0, 1, size) for size in sizes])  # parts equal times
    order = np.lexsort((progress, rising))
    owners, gaps = np.repeat(np.arange(len(sizes)), sizes)[order], np.diff(rising[order])
    first, starts = 0, np.zeros(len(sizes), int)
    while first < len(order):
        end = len(order)
        if end - first > _PIECE_ITEMS:
            earliest = first + _PIECE_ITEMS // 2
            end = earliest + int(gaps[earliest : first + _PIECE_ITEMS].argmax()) + 1
        ends = starts + np.bincount(owners[first:end], minlength=len(sizes))
        yield list(map(slice, starts.tolist(), ends.tolist()))
        first, starts = end, ends
