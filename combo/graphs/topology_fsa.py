"""One phone's HMM from a user's FSA, in which an arc takes a frame and names a distribution.

An FSA emits on its arcs and an HMM in its states. So an HMM state is an FSA state together with
the label of the arcs that enter it; or, as Kaldi draws its HMMs, of the arcs that leave it.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo.corpus.faults import refusal, report
from combo.corpus.k2_input import single_fsa
from combo.corpus.text import read_lines

if TYPE_CHECKING:
    import k2

_FINAL = -1
_ARC_LINE = re.compile(
    r"(\d{1,9})\s+(\d{1,9})\s+(-1|\d{1,9})(?:\s+([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?))?",
    re.ASCII | re.IGNORECASE,
)

HmmLists = tuple[list[list[int]], list[int]]  # each state's successors, and its distribution
_State = tuple[int, int]  # a state of the FSA, and a label


class _Arc(NamedTuple):
    source: int
    target: int
    label: int
    score: float


def hmm_of_k2(fsa: "k2.Fsa") -> HmmLists:
    name = "The topology"
    fsa = single_fsa(fsa, name)
    rows = zip(fsa.arcs.values()[:, :3].tolist(), fsa.scores.tolist(), strict=True)
    arcs = [_Arc(source, target, label, score) for (source, target, label), score in rows]
    symbols = getattr(fsa, "labels_sym", None)
    if symbols is not None and symbols[0] == "<eps>" and any(arc.label == 0 for arc in arcs):
        raise refusal(name, "every arc must take a frame. Run k2.remove_epsilon on it first")
    return _hmm(name, arcs)


def hmm_of_file(path: Path) -> HmmLists:
    """An acceptor as ``k2.Fsa.from_str`` reads it: a line for each arc, and the final state."""
    lines, arcs = read_lines(path), []
    if lines and lines[-1][1].strip().isdigit():
        lines.pop()  # the final state, which the arcs labelled -1 show as well
    for number, line in lines:
        if not (match := _ARC_LINE.fullmatch(line.strip())):
            cause = f"expected `SOURCE TARGET LABEL [SCORE]` in numbers, not `{line[:80]}`"
            raise refusal(f"{path}:{number}", cause)
        arcs.append(_Arc(int(match[1]), int(match[2]), int(match[3]), float(match[4] or 0)))
    return _hmm(str(path), arcs)


def _hmm(name: str, arcs: Sequence[_Arc]) -> HmmLists:
    exits = {arc.source for arc in arcs if arc.label == _FINAL}
    if not exits:
        raise refusal(name, "the FSA has no arc labelled -1, by which to leave the phone")
    if 0 in exits:
        raise refusal(
            name, "the start has an arc labelled -1. Give one phone's HMM, of a frame or more"
        )
    entry, following, leaving = _states([arc for arc in arcs if arc.label != _FINAL], exits, name)
    states = [entry, *sorted(following.keys() - {entry})]
    numbers = {state: number for number, state in enumerate(states)}
    successors = []
    for number, state in enumerate(states):
        own = sorted(numbers[each] for each in following[state])
        successors.append(own + [len(states)] * (state in leaving))
        if max(successors[-1], default=0) <= number:
            raise refusal(name, f"state {state[0]} needs an arc to a later state, or to the end")
    if unused := following.keys() - _reached(entry, following):
        raise refusal(name, f"no path from the start reaches state {min(unused)[0]}")
    scored = [f"{arc.source} to {arc.target}" for arc in arcs if arc.score]
    report(f"{name}: arcs whose scores are not used, since training estimates them", scored)
    labels = sorted({label for _, label in states})
    return successors, [labels.index(label) for _, label in states]


def _states(
    arcs: Sequence[_Arc], exits: set[int], name: str
) -> tuple[_State, dict[_State, set[_State]], set[_State]]:
    """The HMM's first state, the successors of every state, and the states that may be the last."""
    firsts = [arc for arc in arcs if arc.source == 0]
    if len({arc.label for arc in firsts}) != 1:
        raise refusal(name, "an HMM has one first state, so the arcs from state 0 need one label")
    by_target = len({arc.target for arc in firsts}) == 1

    def state_of(arc: _Arc) -> _State:
        return (arc.target if by_target else arc.source), arc.label

    begun_at, following = defaultdict(set), defaultdict[_State, set[_State]](set)
    for arc in arcs:
        begun_at[arc.source].add(state_of(arc))
    for arc in arcs:
        following[state_of(arc)] |= begun_at[arc.target]
    return state_of(firsts[0]), following, {state_of(arc) for arc in arcs if arc.target in exits}


def _reached(entry: _State, following: dict[_State, set[_State]]) -> set[_State]:
    reached: set[_State] = set()
    new = {entry}
    while new:
        reached |= new
        new = set().union(*(following[state] for state in new)) - reached
    return reached
