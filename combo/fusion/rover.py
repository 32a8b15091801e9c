"""Voting among recognisers' best words.

See Fiscus, "A post-processing system to yield reduced word error rates: Recognizer Output Voting
Error Reduction (ROVER)".
"""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean

import numpy as np

from combo.common.errors import require
from combo.common.jit import kernel
from combo.config.fusion import RoverConfig
from combo.language.spelling import DEFAULT_SPELLING, Spelling
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps

# --- Aligns a sequence to a network of slots, as ROVER and confusion network combination both do.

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


# --- ROVER's word transition network: word sequences aligned into slots, as NIST's rover has it.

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


# --- Voting among recognisers' best words.
#
# See Fiscus, "A post-processing system to yield reduced word error rates: Recognizer Output Voting
# Error Reduction (ROVER)".


def rover(
    hypotheses: Sequence[Hypothesis], config: RoverConfig, spelling: Spelling = DEFAULT_SPELLING
) -> Hypothesis:
    """The words that win the vote. The first hypothesis is the base, so put the best first.

    A word has the mean times of its votes, and its score in the vote as its confidence.
    Words that ``spelling`` folds together are one.
    """
    require(hypotheses, "ROVER needs at least one hypothesis.")
    inputs = [hypothesis.words for hypothesis in hypotheses]
    if config.uses_confidences:
        require(
            all(word.confidence is not None for words in inputs for word in words),
            f"vote={config.vote} needs a confidence for every word.",
        )
    winners = (_winner(slot, config, spelling) for slot in transition_network(inputs, spelling))
    return Hypothesis(without_overlaps([word for word in winners if word is not None]))


def _winner(slot: Slot, config: RoverConfig, spelling: Spelling) -> Word | None:
    def confidence(vote: Word | None) -> float:
        return config.null_confidence if vote is None else vote.confidence or 0.0

    def score(votes: Slot) -> float:
        frequency, own = len(votes) / len(slot), [confidence(vote) for vote in votes]
        if config.vote == "frequency":
            return frequency
        if config.vote == "share":
            total = sum(map(confidence, slot))
            pooled = sum(own) / total if total else frequency
        else:
            pooled = max(own) if config.vote == "maximum" else sum(own) / len(own)
        return config.alpha * frequency + (1 - config.alpha) * pooled

    parties: dict[str | None, Slot] = {}
    for vote in slot:
        parties.setdefault(None if vote is None else spelling.fold(vote.text), []).append(vote)
    best = max(parties.values(), key=score)
    words = [vote for vote in best if vote is not None]
    if not words:
        return None
    start, end = fmean([word.start for word in words]), fmean([word.end for word in words])
    return Word(words[0].text, start, end, score(best))
