"""ROVER: a vote among the best words of several recognisers.

See Fiscus, "A post-processing system to yield reduced word error rates: Recognizer Output Voting
Error Reduction (ROVER)". The hypotheses are aligned one by one into a word transition network, a
row of slots with one vote from each, and the best word of each slot wins. The costs and ties are
those of NIST's ``rover`` program.

:func:`align` and :func:`short_pieces` also serve N-best ROVER and confusion network combination.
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

GAP = -1  # in an alignment, in place of a slot or an item

# These are NIST's costs. A vote for no word is cheap to pair with a word, and almost free to skip.
_SUBSTITUTION_COST, _GAP_COST = 4.0, 3.0
_NULL_SUBSTITUTION_COST, _NULL_GAP_COST = 1.0, 0.001
_NULL = -1  # the label of a vote for no word
_PAUSE_SECONDS = 1.0  # Words are not aligned across a longer pause that all inputs share in.

_PAIR, _SKIP, _INSERT = 0, 1, 2  # the moves of an alignment
_PIECE_ITEMS = 3000  # the most that are aligned in one piece, of all sequences together

_Slot = list[Word | None]  # one vote from each input, None for no word; the earliest wins a tie


def rover(
    hypotheses: Sequence[Hypothesis], config: RoverConfig, spelling: Spelling = DEFAULT_SPELLING
) -> Hypothesis:
    """Return the words that win the vote.

    Args:
        hypotheses: The first is the base to which the others are aligned, so put the best first.
        config: How votes and confidences make a word's score.
        spelling: Words that this folds together are one.

    Returns:
        Words with the mean times of their votes, and with their scores as confidences.
    """
    require(hypotheses, "ROVER needs at least one hypothesis.")
    inputs = [hypothesis.words for hypothesis in hypotheses]
    if config.uses_confidences:
        require(
            all(word.confidence is not None for words in inputs for word in words),
            f"vote={config.vote} needs a confidence for every word.",
        )
    winners = (_winner(slot, config, spelling) for slot in _transition_network(inputs, spelling))
    return Hypothesis(without_overlaps([word for word in winners if word is not None]))


def _winner(slot: _Slot, config: RoverConfig, spelling: Spelling) -> Word | None:
    """Return the word of a slot that scores best, or None if no word does."""

    def confidence(vote: Word | None) -> float:
        if vote is None:
            return config.null_confidence
        return vote.confidence or 0.0

    def score(votes: _Slot) -> float:
        frequency = len(votes) / len(slot)
        if config.vote == "frequency":
            return frequency
        confidences = [confidence(vote) for vote in votes]
        if config.vote == "share":
            total = sum(map(confidence, slot))
            pooled = sum(confidences) / total if total else frequency
        elif config.vote == "maximum":
            pooled = max(confidences)
        else:
            pooled = sum(confidences) / len(confidences)
        return config.alpha * frequency + (1 - config.alpha) * pooled

    by_word: dict[str | None, _Slot] = {}
    for vote in slot:
        key = None if vote is None else spelling.fold(vote.text)
        by_word.setdefault(key, []).append(vote)
    best = max(by_word.values(), key=score)
    words = [vote for vote in best if vote is not None]
    if not words:
        return None
    start, end = fmean([word.start for word in words]), fmean([word.end for word in words])
    return Word(words[0].text, start, end, score(best))


def _transition_network(inputs: Sequence[Sequence[Word]], spelling: Spelling) -> Iterator[_Slot]:
    """Yield the slots that come of aligning each input in turn to those before it.

    Votes are in the inputs' order, except that the word which opened a slot comes first.
    """
    for stretch in between_pauses(inputs):
        if not any(stretch):
            continue
        middles = [np.array([(word.start + word.end) / 2 for word in words]) for words in stretch]
        for piece in short_pieces(middles):
            base, *others = (words[part] for words, part in zip(stretch, piece, strict=True))
            # A base with no words at all is one null word, as NIST's rover needs it written.
            slots: list[_Slot] = [[word] for word in base] if inputs[0] else [[None]]
            for voters, words in enumerate(others, start=1):
                slots = _add_voter(slots, voters, words, spelling)
            yield from slots


def _add_voter(
    slots: list[_Slot], voters: int, words: Sequence[Word], spelling: Spelling
) -> list[_Slot]:
    """Align ``words`` to slots that have ``voters`` votes each, and return them with one more."""
    labels: dict[str, int] = {}

    def label(word: Word | None) -> int:
        return _NULL if word is None else labels.setdefault(spelling.fold(word.text), len(labels))

    arcs = np.array([[label(word) for word in slot] for slot in slots], int).reshape(-1, voters)
    items = np.array([label(word) for word in words], int)
    is_null = arcs == _NULL
    if_different = np.where(is_null, _NULL_SUBSTITUTION_COST, _SUBSTITUTION_COST).astype(np.float32)
    slot_indices, word_indices = align(
        if_different[..., None] * (arcs[..., None] != items),
        np.where(is_null, _NULL_GAP_COST, _GAP_COST),
        np.full(len(items), _GAP_COST),
    )
    extended: list[_Slot] = []
    for slot, item in zip(slot_indices.tolist(), word_indices.tolist(), strict=True):
        vote = None if item == GAP else words[item]
        if slot == GAP:
            extended.append([vote, *[None] * voters])
        else:
            extended.append([*slots[slot], vote])
    return extended


def between_pauses(inputs: Sequence[Sequence[Word]]) -> Iterator[list[Sequence[Word]]]:
    """Yield each input's words between the pauses that all of them share.

    A cut falls wherever the base pauses for over a second, and every other input pauses within
    that time or has no words left.
    """
    base_pauses, *other_pauses = [_pauses(words) for words in inputs]
    firsts = [0] * len(inputs)  # each input's first word after the last cut
    is_long = base_pauses[:, 1] > base_pauses[:, 0] + _PAUSE_SECONDS
    for last_word in np.flatnonzero(is_long).tolist():
        start, end = base_pauses[last_word]  # Each input narrows this to the part that it shares.
        cuts = [last_word + 1]
        for pauses, first in zip(other_pauses, firsts[1:], strict=True):
            rest = pauses[first:]
            shared = np.flatnonzero(np.minimum(rest[:, 1], end) > np.maximum(rest[:, 0], start))
            if len(shared):
                start, end = max(start, rest[shared[0], 0]), min(end, rest[shared[0], 1])
                cuts.append(first + shared[0] + 1)
            elif not len(rest):
                cuts.append(first)
        if len(cuts) == len(inputs):
            yield [words[first:cut] for words, first, cut in zip(inputs, firsts, cuts, strict=True)]
            firsts = cuts
    yield [words[first:] for words, first in zip(inputs, firsts, strict=True)]


def _pauses(words: Sequence[Word]) -> np.ndarray:
    """Return the start and end of the pause after each word: (words, 2). The last never ends."""
    starts = [word.start for word in words] + [math.inf]
    return np.column_stack([[word.end for word in words], starts[1:]])


def align(
    pair_costs: np.ndarray, skip_costs: np.ndarray, insert_costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Align a sequence of items to a row of slots at the least cost.

    A slot has one or more arcs, and is passed by the cheapest. Ties go to the first arc, then to
    pairing, then to an insertion. With that order and sums in float32, the alignment is the one
    that NIST's rover finds.

    Args:
        pair_costs: (slots, arcs, items), the cost of giving an item to an arc.
        skip_costs: (slots, arcs), the cost of passing an arc with no item.
        insert_costs: (items,), the cost of putting an item between two slots.

    Returns:
        The slot at each step of the alignment, and the item. Either may be ``GAP``.
    """
    costs = (pair_costs, skip_costs, insert_costs)
    steps = _align(*(np.ascontiguousarray(array, np.float32) for array in costs))
    return steps[:, 0], steps[:, 1]


@kernel
def _align(pair_costs: np.ndarray, skip_costs: np.ndarray, insert_costs: np.ndarray) -> np.ndarray:
    num_slots, num_arcs, num_items = pair_costs.shape
    moves = np.empty((num_slots, num_arcs, num_items + 1), np.int8)
    best_arcs = np.zeros((num_slots, num_items + 1), np.int32)
    # ``before`` and ``after`` hold the least cost of taking so many items, either side of a slot.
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

    # Trace the moves back, filling the (slot, item) of each step from the end.
    steps = np.full((num_slots + num_items, 2), GAP)
    step, taken = len(steps), num_items
    for slot in range(num_slots - 1, -1, -1):
        arc, move = best_arcs[slot, taken], _INSERT
        while move == _INSERT:
            step, move = step - 1, moves[slot, arc, taken]
            if move != _INSERT:
                steps[step, 0] = slot
            if move != _SKIP:
                taken -= 1
                steps[step, 1] = taken
    steps[step - taken : step, 1] = np.arange(taken)  # These come before the first slot.
    return steps[step - taken :]


def short_pieces(times: Sequence[np.ndarray]) -> Iterator[list[slice]]:
    """Cut sequences at shared times, so that aligning them takes bounded memory.

    Cuts fall where items lie furthest apart. Ordinary utterances stay whole.

    Args:
        times: For each sequence, the middle of each of its items.

    Yields:
        For each piece, a slice of each sequence.
    """
    sizes = [len(middles) for middles in times]
    if sum(sizes) <= _PIECE_ITEMS:
        yield [slice(0, size) for size in sizes]
        return
    rising = np.concatenate([np.maximum.accumulate(middles) for middles in times])
    # Items with equal times are ordered by how far they are through their own sequences.
    progress = np.concatenate([np.linspace(0, 1, size) for size in sizes])
    order = np.lexsort((progress, rising))
    sequences, gaps = np.repeat(np.arange(len(sizes)), sizes)[order], np.diff(rising[order])
    first, starts = 0, np.zeros(len(sizes), int)
    while first < len(order):
        end = len(order)
        if end - first > _PIECE_ITEMS:
            earliest = first + _PIECE_ITEMS // 2
            end = earliest + int(gaps[earliest : first + _PIECE_ITEMS].argmax()) + 1
        ends = starts + np.bincount(sequences[first:end], minlength=len(sizes))
        yield list(map(slice, starts.tolist(), ends.tolist()))
        first, starts = end, ends
