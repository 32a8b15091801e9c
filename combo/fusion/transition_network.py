"""ROVER's word transition network: word sequences aligned into slots, as NIST's rover has it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.fusion.alignment import GAP, align, short_pieces
from combo.scoring.hypotheses import Word

Slot = list[Word | None]  # one vote from each input, None for no word; the earliest wins a tie

_SUBSTITUTION_COST, _GAP_COST = 4.0, 3.0
_NULL_SUBSTITUTION_COST, _NULL_GAP_COST = 1.0, 0.001
_PAUSE_SECONDS = 1.0
_NULL = -1


def transition_network(
    inputs: Sequence[Sequence[Word]], spelling: Spelling = DEFAULT_SPELLING
) -> Iterator[Slot]:
    """Align each input in turn to the slots of those before it.

    Votes are in the inputs' order, but for the word that opened the slot, which comes first.
    """
    for stretch in filter(any, _between_pauses(inputs)):
        middles = [np.array([(word.start + word.end) / 2 for word in each]) for each in stretch]
        for piece in short_pieces(middles):
            base, *others = (words[part] for words, part in zip(stretch, piece, strict=True))
            slots: list[Slot] = [[word] for word in base] if inputs[0] else [[None]]
            for voters, words in enumerate(others, start=1):
                slots = _extended(slots, voters, words, spelling)
            yield from slots


def _extended(
    slots: list[Slot], voters: int, words: Sequence[Word], spelling: Spelling
) -> list[Slot]:
    numbers: dict[str, int] = {}

    def number(word: Word | None) -> int:
        return _NULL if word is None else numbers.setdefault(spelling.fold(word.text), len(numbers))

    arcs = np.array([[number(word) for word in slot] for slot in slots], int).reshape(-1, voters)
    items, is_null = np.array([number(word) for word in words], int), arcs == _NULL
    wrong = np.where(is_null, _NULL_SUBSTITUTION_COST, _SUBSTITUTION_COST).astype(np.float32)
    places, chosen = align(
        wrong[..., None] * (arcs[..., None] != items),
        np.where(is_null, _NULL_GAP_COST, _GAP_COST),
        np.full(len(items), _GAP_COST),
    )
    votes = (None if item == GAP else words[item] for item in chosen.tolist())
    return [
        [vote, *[None] * voters] if place == GAP else [*slots[place], vote]
        for place, vote in zip(places.tolist(), votes, strict=True)
    ]


def _between_pauses(inputs: Sequence[Sequence[Word]]) -> Iterator[list[Sequence[Word]]]:
    """Cut wherever the base pauses for over a second, and each other input pauses within that."""
    pauses = [_pauses(words) for words in inputs]
    firsts = [0] * len(inputs)
    for last in np.flatnonzero(pauses[0][:, 1] > pauses[0][:, 0] + _PAUSE_SECONDS).tolist():
        (start, end), ends = pauses[0][last], [last + 1]
        for own, first in zip(pauses[1:], firsts[1:], strict=True):
            rest = own[first:]
            shared = np.flatnonzero(np.minimum(rest[:, 1], end) > np.maximum(rest[:, 0], start))
            if len(shared):
                start, end = max(start, rest[shared[0], 0]), min(end, rest[shared[0], 1])
                ends.append(first + shared[0] + 1)
            elif not len(rest):
                ends.append(first)
        if len(ends) == len(inputs):
            yield [words[a:b] for words, a, b in zip(inputs, firsts, ends, strict=True)]
            firsts = ends
    yield [words[first:] for words, first in zip(inputs, firsts, strict=True)]


def _pauses(words: Sequence[Word]) -> np.ndarray:
    """The start and end of the pause after each word, (words, 2). The last never ends."""
    starts = [word.start for word in words] + [math.inf]
    return np.column_stack([[word.end for word in words], starts[1:]])
