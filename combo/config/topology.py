"""The settings of the phones' HMMs, and the reading of one phone's HMM from a user's FSA.

A :class:`Topology` is what Kaldi's ``topo`` file has for one phone, without the probabilities.
Checkpoints store it and :class:`HmmConfig`, so their names and fields are part of the format.

In a user's FSA, an arc takes a frame and its label names a distribution. An FSA emits on its arcs
and an HMM in its states. So an HMM state is an FSA state together with the label of the arcs that
enter it; or, as Kaldi draws its HMMs, of the arcs that leave it.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo.common.errors import input_error, report, require
from combo.common.k2_input import single_fsa
from combo.common.text import read_lines
from combo.config.settings import Settings, group, setting

if TYPE_CHECKING:
    import k2

_FINAL = -1  # k2's label for an arc into the final state
_ARC_LINE = re.compile(
    r"(\d{1,9})\s+(\d{1,9})\s+(-1|\d{1,9})(?:\s+([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?))?",
    re.ASCII | re.IGNORECASE,
)


@dataclass
class Topology(Settings):
    """A phone's HMM. It is entered at state 0, and left by moving to state ``len(successors)``."""

    successors: list[list[int]] = setting(
        [[0, 1], [1, 2], [2, 3]],
        "For each state, this lists the states that may follow it. The phone is entered at state "
        "0, and left by moving to the state after the last.",
    )
    distributions: list[int] = setting(
        [0, 1, 2],
        "For each state, this gives its distribution, counted from 0 without gaps. States may "
        "share one.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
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
    def of(hmm: "Topology | k2.Fsa | str | PathLike[str]") -> "Topology":
        """Return the topology of one phone's HMM, given as a ``k2.Fsa`` or as a file of its text.

        Raises:
            InputError: If the FSA is no HMM of one phone.
        """
        if isinstance(hmm, Topology):
            return hmm
        if isinstance(hmm, str | PathLike):
            path = Path(hmm).expanduser()
            return _topology_of_arcs(_read_arcs(path), str(path))
        name = "The topology"
        return _topology_of_arcs(_arcs_of_k2(hmm, name), name)


def _silence_topology() -> Topology:
    """Return Kaldi's HMM of silence: five states, of which the middle three are all connected."""
    successors = [[0, 1, 2, 3], [1, 2, 3, 4], [1, 2, 3, 4], [1, 2, 3, 4], [4, 5]]
    return Topology(successors, [0, 1, 2, 3, 4])


@dataclass
class HmmConfig(Settings):
    """The HMMs of speech and of silence, and how graphs weigh their transitions and pauses."""

    key_prefix = "hmm."

    speech: Topology = group(
        Topology, "Every phone of speech has this HMM. topology=NAME sets both keys."
    )
    silence: Topology = group(_silence_topology, "Silence and spoken noise have this HMM.")
    silence_probability: float = setting(
        0.25, "A pause before, between or after words has this probability.", at_least=0, below=1
    )
    transition_scale: float = setting(
        0.1,
        "Log transition probabilities are multiplied by this before they join the language "
        "model's.",
        at_least=0,
    )
    speech_fsa: str | None = setting(
        None,
        "This file has one phone's HMM as an FSA in k2's text form, which takes the place of "
        "hmm.speech.",
    )
    silence_fsa: str | None = setting(
        None, "This file has an FSA in k2's text form, which takes the place of hmm.silence."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, file in [("speech", self.speech_fsa), ("silence", self.silence_fsa)]:
            require(
                not file or self.is_default(name),
                f"hmm.{name}_fsa cannot go with another hmm.{name}.",
            )
        self.speech = Topology.of(self.speech_fsa or self.speech)
        self.silence = Topology.of(self.silence_fsa or self.silence)
        # The files are forgotten, so that no checkpoint and no stage's key holds a path.
        self.speech_fsa = self.silence_fsa = None


class _Arc(NamedTuple):
    source: int
    target: int
    label: int
    score: float


class _HmmState(NamedTuple):
    fsa_state: int
    label: int


def _arcs_of_k2(fsa: "k2.Fsa", name: str) -> list[_Arc]:
    fsa = single_fsa(fsa, name)
    rows = zip(fsa.arcs.values()[:, :3].tolist(), fsa.scores.tolist(), strict=True)
    arcs = [_Arc(source, target, label, score) for (source, target, label), score in rows]
    symbols = getattr(fsa, "labels_sym", None)
    if symbols is not None and symbols[0] == "<eps>" and any(arc.label == 0 for arc in arcs):
        raise input_error(name, "every arc must take a frame. Run k2.remove_epsilon on it first")
    return arcs


def _read_arcs(path: Path) -> list[_Arc]:
    """Read an acceptor as ``k2.Fsa.from_str`` does: a line for each arc, and the final state."""
    lines = read_lines(path)
    if lines and lines[-1][1].strip().isdigit():
        lines.pop()  # The arcs labelled -1 show the final state as well.
    arcs = []
    for number, line in lines:
        match = _ARC_LINE.fullmatch(line.strip())
        if not match:
            cause = f"expected `SOURCE TARGET LABEL [SCORE]` in numbers, not `{line[:80]}`"
            raise input_error(f"{path}:{number}", cause)
        arcs.append(_Arc(int(match[1]), int(match[2]), int(match[3]), float(match[4] or 0)))
    return arcs


def _topology_of_arcs(arcs: Sequence[_Arc], name: str) -> Topology:
    """Return the HMM that has the paths of an FSA, which errors call ``name``."""
    exits = {arc.source for arc in arcs if arc.label == _FINAL}
    if not exits:
        raise input_error(name, "the FSA has no arc labelled -1, by which to leave the phone")
    if 0 in exits:
        raise input_error(
            name, "the start has an arc labelled -1. Give one phone's HMM, of a frame or more"
        )
    emitting = [arc for arc in arcs if arc.label != _FINAL]
    entry, following, leaving = _hmm_states(emitting, exits, name)

    states = [entry, *sorted(following.keys() - {entry})]
    numbers = {state: number for number, state in enumerate(states)}
    successors = []
    for number, state in enumerate(states):
        targets = sorted(numbers[successor] for successor in following[state])
        if state in leaving:
            targets.append(len(states))
        if max(targets, default=0) <= number:
            cause = f"state {state.fsa_state} needs an arc to a later state, or to the end"
            raise input_error(name, cause)
        successors.append(targets)

    if unreached := following.keys() - _reachable(entry, following):
        raise input_error(name, f"no path from the start reaches state {min(unreached).fsa_state}")
    scored = [f"{arc.source} to {arc.target}" for arc in arcs if arc.score]
    report(f"{name}: arcs whose scores are not used, since training estimates them", scored)
    labels = sorted({state.label for state in states})
    return Topology(successors, [labels.index(state.label) for state in states])


def _hmm_states(
    arcs: Sequence[_Arc], exits: set[int], name: str
) -> tuple[_HmmState, dict[_HmmState, set[_HmmState]], set[_HmmState]]:
    """Return the HMM's first state, every state's successors, and the states that may be last."""
    first_arcs = [arc for arc in arcs if arc.source == 0]
    if len({arc.label for arc in first_arcs}) != 1:
        raise input_error(
            name, "an HMM has one first state, so the arcs from state 0 need one label"
        )
    emits_on_entry = len({arc.target for arc in first_arcs}) == 1

    def state_of(arc: _Arc) -> _HmmState:
        return _HmmState(arc.target if emits_on_entry else arc.source, arc.label)

    starting_at: defaultdict[int, set[_HmmState]] = defaultdict(set)
    for arc in arcs:
        starting_at[arc.source].add(state_of(arc))
    following: defaultdict[_HmmState, set[_HmmState]] = defaultdict(set)
    for arc in arcs:
        following[state_of(arc)] |= starting_at[arc.target]
    leaving = {state_of(arc) for arc in arcs if arc.target in exits}
    return state_of(first_arcs[0]), following, leaving


def _reachable(entry: _HmmState, following: dict[_HmmState, set[_HmmState]]) -> set[_HmmState]:
    reached: set[_HmmState] = set()
    frontier = {entry}
    while frontier:
        reached |= frontier
        frontier = {successor for state in frontier for successor in following[state]} - reached
    return reached
