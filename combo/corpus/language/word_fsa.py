"""A closed grammar as an acceptor of words, and what makes one fit to be compiled."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from combo.corpus.faults import refusal, report

_ROUNDING = 1e-9


class WordArc(NamedTuple):
    """State 0 is the start, and a final state has an arc with no target."""

    source: int
    target: int | None
    word: str  # empty for an epsilon
    score: float  # a natural log
    line: int  # of the file


def trimmed(path: Path, arcs: Sequence[WordArc]) -> list[WordArc]:
    """The arcs that lie on a way from the start to an end. The lines of the others are listed."""
    if all(arc.target is not None for arc in arcs):
        cause = "the grammar has no final state. Give each a line that holds only its number"
        raise refusal(f"{path}:{arcs[-1].line}", cause)
    possible = [arc for arc in arcs if arc.score > -math.inf]
    reached = _reached(0, ((arc.source, arc.target) for arc in possible))
    ending = _reached(None, ((arc.target, arc.source) for arc in possible))
    kept = [arc for arc in possible if arc.source in reached and arc.target in ending]
    if not any(arc.word for arc in kept):
        cause = "no path with a word leads from this line's state, the start, to a final state"
        raise refusal(f"{path}:{arcs[0].line}", cause)
    lost = sorted({arc.line for arc in possible} - {arc.line for arc in kept})
    report(f"{path}: lines that are on no path from the start to a final state", lost)
    return kept


def with_single_epsilons(path: Path, arcs: Sequence[WordArc]) -> list[WordArc]:
    """Each run of epsilons becomes one, with its best score, and so no cycle of them is left.

    Removing them outright would copy a long list of words for every state that leads to it.
    """
    epsilons: dict[int, list[WordArc]] = defaultdict(list)
    others: dict[int, list[WordArc]] = defaultdict(list)
    for arc in arcs:
        (others if arc.word or arc.target is None else epsilons)[arc.source].append(arc)
    shift = 1 + max(arc.source for arc in arcs)  # to the copy of a state, which has no epsilons
    found = []
    for state, own in others.items():
        found += [arc._replace(source=state + shift * (state in epsilons)) for arc in own]
    for state in list(epsilons):
        for end, score in _closure(path, state, epsilons).items():
            if end in others:
                line = epsilons[state][0].line
                found.append(WordArc(state, end + shift * (end in epsilons), "", score, line))
    return found


def _reached(start: int | None, steps: Iterable[tuple[int | None, int | None]]) -> set[int | None]:
    following = defaultdict(list)
    for source, target in steps:
        following[source].append(target)
    reached, pending = {start}, [start]
    while pending:
        new = set(following[pending.pop()]) - reached
        reached |= new
        pending += new
    return reached


def _closure(path: Path, start: int, epsilons: dict[int, list[WordArc]]) -> dict[int, float]:
    """The best score of reaching each state with no word, by Bellman and Ford's method."""
    scores, pending = {start: 0.0}, deque([(start, 0)])
    while pending:
        state, steps = pending.popleft()
        for arc in epsilons.get(state, []):
            assert arc.target is not None
            score = scores[state] + arc.score
            if score > scores.get(arc.target, -math.inf) + _ROUNDING:
                if steps > len(scores):
                    cause = "a cycle of epsilons here has a negative cost, so no path is best"
                    raise refusal(f"{path}:{arc.line}", cause)
                scores[arc.target] = score
                pending.append((arc.target, steps + 1))
    return scores
