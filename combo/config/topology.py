"""Settings of the HMMs and of the graphs built from them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo.common.errors import input_error, report, require
from combo.common.k2_input import single_fsa
from combo.common.text import read_lines

if TYPE_CHECKING:
    import k2

# --- One phone's HMM from a user's FSA, in which an arc takes a frame and names a distribution.
#
# An FSA emits on its arcs and an HMM in its states. So an HMM state is an FSA state together with
# the label of the arcs that enter it; or, as Kaldi draws its HMMs, of the arcs that leave it.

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
        raise input_error(name, "every arc must take a frame. Run k2.remove_epsilon on it first")
    return _hmm(name, arcs)


def hmm_of_file(path: Path) -> HmmLists:
    """An acceptor as ``k2.Fsa.from_str`` reads it: a line for each arc, and the final state."""
    lines, arcs = read_lines(path), []
    if lines and lines[-1][1].strip().isdigit():
        lines.pop()  # the final state, which the arcs labelled -1 show as well
    for number, line in lines:
        if not (match := _ARC_LINE.fullmatch(line.strip())):
            cause = f"expected `SOURCE TARGET LABEL [SCORE]` in numbers, not `{line[:80]}`"
            raise input_error(f"{path}:{number}", cause)
        arcs.append(_Arc(int(match[1]), int(match[2]), int(match[3]), float(match[4] or 0)))
    return _hmm(str(path), arcs)


def _hmm(name: str, arcs: Sequence[_Arc]) -> HmmLists:
    exits = {arc.source for arc in arcs if arc.label == _FINAL}
    if not exits:
        raise input_error(name, "the FSA has no arc labelled -1, by which to leave the phone")
    if 0 in exits:
        raise input_error(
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
            raise input_error(
                name, f"state {state[0]} needs an arc to a later state, or to the end"
            )
    if unused := following.keys() - _reached(entry, following):
        raise input_error(name, f"no path from the start reaches state {min(unused)[0]}")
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
        raise input_error(
            name, "an HMM has one first state, so the arcs from state 0 need one label"
        )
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


# --- Settings of the HMMs and of the graphs built from them.


@dataclass
class Topology:
    """A phone's HMM. It is entered at state 0, and left by moving to state ``len(successors)``."""

    successors: list[list[int]] = field(default_factory=lambda: [[0, 1], [1, 2], [2, 3]])
    distributions: list[int] = field(default_factory=lambda: [0, 1, 2])  # states may share one

    def __post_init__(self) -> None:
        size = len(self.successors)
        require(
            size and len(self.distributions) == size,
            "An HMM topology needs one distribution for each state's list of successors.",
        )
        require(
            set(self.distributions) == set(range(max(self.distributions) + 1)),
            f"An HMM's distributions must count from 0 without gaps, unlike {self.distributions}.",
        )
        for state, successors in enumerate(self.successors):
            require(
                successors and min(successors) >= 0 and state < max(successors) <= size,
                f"HMM state {state} needs a later successor, and none outside 0 to {size}.",
            )
            require(
                len(set(successors)) == len(successors), f"HMM state {state} repeats a successor."
            )

    @staticmethod
    def of(given: "Topology | k2.Fsa | str | PathLike[str]") -> "Topology":
        """From one phone's HMM as a ``k2.Fsa``, or as a file in k2's text form."""
        if isinstance(given, Topology):
            return given
        if isinstance(given, str | PathLike):
            return Topology(*hmm_of_file(Path(given).expanduser()))
        return Topology(*hmm_of_k2(given))


def _silence_topology() -> Topology:
    return Topology([[0, 1, 2, 3], *([1, 2, 3, 4] for _ in range(3)), [4, 5]], [0, 1, 2, 3, 4])


@dataclass
class HmmConfig:
    speech: Topology = field(default_factory=Topology)
    silence: Topology = field(default_factory=_silence_topology)  # spoken noise has it too
    silence_probability: float = 0.25  # of a pause before, between and after words
    transition_scale: float = 0.1  # of log transition probabilities, against the LM's
    # Files in k2's text form. Each is read into its topology at once, and then forgotten.
    speech_fsa: str | None = None
    silence_fsa: str | None = None

    def __post_init__(self) -> None:
        for name, file, default in [
            ("speech", self.speech_fsa, Topology()),
            ("silence", self.silence_fsa, _silence_topology()),
        ]:
            is_default = getattr(self, name) == default
            require(not file or is_default, f"hmm.{name}_fsa cannot go with another hmm.{name}.")
        self.speech = Topology.of(self.speech_fsa or self.speech)
        self.silence = Topology.of(self.silence_fsa or self.silence)
        self.speech_fsa = self.silence_fsa = None
        require(0 <= self.silence_probability < 1, "hmm.silence_probability must be in [0, 1).")
        require(self.transition_scale >= 0, "hmm.transition_scale must not be negative.")
