"""The HMMs of all phones, and their transitions numbered in one table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.config.topology import HmmConfig, Topology
from combo.graphs.vocabulary import BEGINS_WORD, NON_SPEECH, POSITIONS, SILENCE

storable(HmmConfig)
storable(Topology)

OUTSIDE = -1  # the state from which a phone is entered, and to which it is left
_PRIOR_COUNT = 1.0  # added to every transition, so that none gets a probability of zero


class Transitions(NamedTuple):
    """Columns with one entry for each transition."""

    phone: np.ndarray
    source: np.ndarray
    target: np.ndarray
    distribution: np.ndarray  # of the target state


@storable
@dataclass(frozen=True)
class Hmm:
    """A frame is emitted by the state that a transition enters, so it has one transition."""

    config: HmmConfig
    inventory: list[str]  # base phones
    log_probabilities: np.ndarray  # of each transition

    @staticmethod
    def untrained(config: HmmConfig, inventory: list[str]) -> "Hmm":
        hmm = Hmm(config, inventory, np.empty(0))
        return hmm.update(np.zeros(hmm.num_transitions))

    @property
    def num_phones(self) -> int:
        return len(self.inventory) * POSITIONS

    @property
    def num_transitions(self) -> int:
        return len(self.transitions.phone)

    def is_speech(self, phones: np.ndarray) -> np.ndarray:
        return phones >= len(NON_SPEECH) * POSITIONS

    def topology(self, phone: int) -> Topology:
        return self.config.speech if self.is_speech(np.array(phone)) else self.config.silence

    @cached_property
    def entries(self) -> np.ndarray:
        """The number of each phone's first transition, by which it is entered."""
        return np.flatnonzero(self.transitions.source == OUTSIDE)

    @cached_property
    def transitions(self) -> Transitions:
        rows: list[tuple[int, ...]] = []
        for phone in range(self.num_phones):
            topology = self.topology(phone)
            rows += [
                (phone, source, target, topology.distributions[target])
                for source, target in moves(topology)
            ]
        return Transitions(*np.array(rows).T.copy())

    @cached_property
    def begins_phone(self) -> np.ndarray:
        return self.transitions.source == OUTSIDE

    @cached_property
    def exits(self) -> np.ndarray:
        """The transition that leaves the phone from each transition's target, or else 0."""
        table, exits = self.transitions, np.zeros(self.num_transitions, np.int64)
        first_state, is_exit = self.entries[table.phone] + 1, table.target == OUTSIDE
        exits[(first_state + table.source)[is_exit]] = np.flatnonzero(is_exit)
        return exits[first_state + table.target]

    @cached_property
    def begins_word(self) -> np.ndarray:
        """Whether each transition enters the first phone of a word, or a pause."""
        return self.begins_phone & (self.transitions.phone & BEGINS_WORD > 0)

    def update(self, counts: np.ndarray) -> "Hmm":
        """Estimate the probabilities from the number of frames that took each transition.

        Exits take no frame. A state's exits are its frames that no other transition followed.
        """
        table = self.transitions
        first_state = self.entries[table.phone] + 1  # a distinct number for each phone's states
        sources, is_exit = first_state + table.source, table.target == OUTSIDE
        frames = np.bincount(first_state + table.target, counts, len(counts))
        followed = np.bincount(sources, counts, len(counts))
        counts = np.where(is_exit, (frames - followed)[sources].clip(0), counts) + _PRIOR_COUNT
        return replace(
            self, log_probabilities=np.log(counts / np.bincount(sources, counts)[sources])
        )

    def spread(self, phones: Sequence[int], num_frames: int) -> np.ndarray | None:
        """Transitions that share the frames equally among the states of ``phones``.

        This is the flat start. There is none if the frames are too few.
        """
        if self.config.silence_probability:
            phones = [SILENCE, *phones, SILENCE]
        steps = np.array([step for phone in phones for step in self._straight_paths[phone]])
        if not 0 < len(steps) <= num_frames:
            return None
        entering, staying = steps.T
        durations = np.diff(np.linspace(0, num_frames, len(steps) + 1).astype(int))
        taken = np.repeat(staying, durations)
        taken[splits_of(durations)[:-1]] = entering
        return taken

    @cached_property
    def _straight_paths(self) -> list[list[tuple[int, int]]]:
        """For each phone, the transitions into and within each state on its longest forward way."""
        paths = []
        for phone, entry in enumerate(self.entries):
            topology = self.topology(phone)
            numbers = {move: entry + index for index, move in enumerate(moves(topology))}
            path, source, state = [], OUTSIDE, 0
            while state < len(topology.successors):
                entering = numbers[source, state]
                path.append((entering, numbers.get((state, state), entering)))
                source, state = state, min(s for s in topology.successors[state] if s > state)
            paths.append(path)
        return paths


def moves(topology: Topology) -> list[tuple[int, int]]:
    """The (source, target) of a phone's transitions, in the order of their numbers."""
    size = len(topology.successors)
    inner = [
        (source, target if target < size else OUTSIDE)
        for source, targets in enumerate(topology.successors)
        for target in targets
    ]
    return [(OUTSIDE, 0), *inner]
