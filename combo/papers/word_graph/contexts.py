"""A word graph expanded by pronunciations, and by the phones around each word."""

from dataclasses import dataclass

import numpy as np

from combo.common.ragged import expand, rows_of, splits_of, splits_of_rows
from combo.graphs.graph import FINAL, pack_arcs
from combo.graphs.vocabulary import BOUNDARY, NO_WORD, SILENCE, Vocabulary
from combo.search.lattice import Lattice

_BITS = 15  # of a phone in a context, whose nearest phone is lowest


_PHONE = (1 << _BITS) - 1


@dataclass(frozen=True)
class SpeltGraph:
    """A word graph with an arc for each pronunciation between each pair of contexts.

    A unit is a pronunciation in context. A final arc has the unit -1.
    """

    lattice: Lattice  # its scores are those of the pronunciations
    follows_pause: np.ndarray  # of each arc
    units: np.ndarray  # of each arc
    splits: np.ndarray  # unit -> its phones
    windows: np.ndarray  # (phones, 2 * context + 1)


@dataclass(frozen=True)
class _Side:
    """The contexts on one side of each state, and what each arc makes of them."""

    keys: np.ndarray  # state and context in one number, sorted
    splits: np.ndarray  # state -> its keys
    nearest: np.ndarray  # each arc's own phones that are nearest to its far end, as a context
    shifts: np.ndarray
    bits: int

    @staticmethod
    def of(
        near: np.ndarray, far: np.ndarray, edges: np.ndarray, phones: np.ndarray, states: int
    ) -> "_Side":
        """Arcs lead from ``near`` to ``far``, and the utterance begins at the states ``edges``.

        ``phones`` is (arcs, context), counted from the far end, with BOUNDARY where they run out.
        """
        bits, keys = _BITS * phones.shape[1], np.arange(states) << _BITS * phones.shape[1]
        nearest = (phones << np.arange(0, bits, _BITS)).sum(1)
        shifts = _BITS * (phones != BOUNDARY).sum(1)
        side = _Side(keys, np.arange(states + 1), nearest, shifts, bits)
        for _ in range(phones.shape[1]):  # each round makes one more phone of every context right
            arcs, before = expand(side.splits, near)
            keys = np.union1d(far[arcs] << bits | side.after(arcs, before), edges << bits)
            side = _Side(keys, splits_of_rows(keys >> bits, states), nearest, shifts, bits)
        return side

    def contexts(self, places: np.ndarray) -> np.ndarray:
        return self.keys[places] & (1 << self.bits) - 1

    def after(self, arcs: np.ndarray, places: np.ndarray) -> np.ndarray:
        return (self.contexts(places) << self.shifts[arcs] | self.nearest[arcs]) % (1 << self.bits)

    def place(self, states: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.keys, states << self.bits | contexts)


def spell(graph: Lattice, vocabulary: Vocabulary, context: int) -> SpeltGraph:
    """``context`` is 1 or 2. As in a decoding graph, no pause follows a pause."""
    phones = np.append(vocabulary.phones, SILENCE)  # a pause is one more pronunciation
    splits = np.append(vocabulary.phone_splits, len(phones))
    words, pauses = np.flatnonzero(graph.labels > NO_WORD), np.flatnonzero(graph.labels == NO_WORD)
    chosen, variants = expand(vocabulary.variant_splits, graph.labels[words])
    old = np.append(words[chosen], pauses)
    variants = np.append(variants, np.full(len(pauses), len(splits) - 2))
    sources, targets = graph.sources[old].astype(np.int64), graph.targets[old].astype(np.int64)
    finals = np.flatnonzero(graph.labels == FINAL)
    ends = graph.sources[finals].astype(np.int64)

    steps = np.arange(context)
    exists = steps < np.diff(splits)[variants, None]
    firsts = phones.take(splits[variants, None] + steps, mode="clip") * exists
    lasts = phones.take(splits[variants + 1, None] - 1 - steps, mode="clip") * exists
    left = _Side.of(sources, targets, np.zeros(1, np.int64), lasts, graph.num_states)
    right = _Side.of(targets, sources, ends, firsts, graph.num_states)
    arcs, lefts = expand(left.splits, sources)
    chosen, rights = expand(right.splits, targets[arcs])
    arcs, lefts = arcs[chosen], lefts[chosen]
    kept = (graph.labels[old[arcs]] != NO_WORD) | (left.contexts(lefts) & _PHONE != SILENCE)
    arcs, lefts, rights = arcs[kept], lefts[kept], rights[kept]

    # A state is a left and a right context at one time. The start has any right context.
    closing, closing_lefts = expand(left.splits, ends)
    source_rights = right.place(sources[arcs], right.after(arcs, rights))
    source_rights = np.append(source_rights, right.place(ends[closing], ends[closing] * 0))
    source_lefts, width = np.append(lefts, closing_lefts), len(right.keys)
    entered = left.place(targets[arcs], left.after(arcs, lefts)) * width + rights
    states = [
        np.where(source_lefts > 0, source_lefts * width + source_rights, 0),
        np.append(entered, np.full(len(closing), len(left.keys) * width)),
    ]
    order = np.argsort(states[0], kind="stable")
    numbers = np.unique(states, return_inverse=True)[1].reshape(2, -1)[:, order]
    origins = np.append(old[arcs], finals[closing])[order]
    scores = np.append(np.append(vocabulary.variant_scores, 0)[variants[arcs]], closing * 0)
    zeros = np.zeros(len(order), np.float32)
    lattice = Lattice(
        pack_arcs(numbers[0], numbers[1], graph.labels[origins], scores[order]),
        graph.starts[origins],
        graph.ends[origins],
        zeros,
        zeros,
    )
    around = left.contexts(lefts), right.contexts(rights)
    units, *spelling = _units(phones, splits, variants[arcs], *around, context)
    follows_pause = left.contexts(source_lefts) & _PHONE == SILENCE
    units = np.append(units, np.full(len(closing), -1))
    return SpeltGraph(lattice, follows_pause[order], units[order], *spelling)


def _units(
    phones: np.ndarray,
    splits: np.ndarray,
    variants: np.ndarray,
    lefts: np.ndarray,
    rights: np.ndarray,
    context: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each arc's unit, the splits from units to their phones, and each phone's window."""
    pairs = np.unique(lefts << 2 * _BITS | rights, return_inverse=True)[1]
    _, examples, units = np.unique(pairs * len(splits) + variants, True, True)
    sizes = np.diff(splits)[variants[examples]]
    rows = rows_of(splits_of(sizes))
    arcs, beyond = examples[rows, None], sizes[rows, None]
    places = (np.arange(len(rows)) - splits_of(sizes)[rows])[:, None]
    places = places + np.arange(-context, context + 1)
    windows = phones.take(splits[variants[arcs]] + places, mode="clip")
    windows = np.where(places < 0, lefts[arcs] >> _BITS * (-places - 1).clip(0), windows)
    windows = np.where(places >= beyond, rights[arcs] >> _BITS * (places - beyond).clip(0), windows)
    return units, splits_of(sizes), (windows & _PHONE).astype(np.int16)
