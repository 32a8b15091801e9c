"""The HMMs of all phones, with their transitions numbered in one table: Kaldi's transition model.

A transition's number serves as a transition-id does. An alignment has one for each frame, and the
phone and the HMM state can be read from it. There are two differences. A transition belongs to a
phone and not to a tied state, so the table outlives any tree. And a frame is emitted by the state
that its transition enters, so a phone begins with a transition from ``OUTSIDE``, and the transition
that leaves it takes no frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from combo.common.ragged import splits_of
from combo.common.storable import storable
from combo.config.topology import HmmConfig, Topology
from combo.graphs.vocabulary import BEGINS_WORD, NON_SPEECH, POSITIONS, SILENCE

storable(HmmConfig)
storable(Topology)

OUTSIDE = -1  # the state from which a phone is entered, and to which it is left
_PRIOR_COUNT = 1.0  # added to every transition, so that none gets a probability of zero


class Transitions(NamedTuple):
    """Columns with one entry for each transition. States are numbered within their phone."""

    phone: np.ndarray
    source: np.ndarray
    target: np.ndarray
    distribution: np.ndarray  # of the target state


@storable
@dataclass(frozen=True)
class Hmm:
    """The topologies and transition probabilities of all phones.

    Transitions are numbered phone by phone, and within a phone in the order of :func:`moves`.
    """

    config: HmmConfig
    inventory: list[str]  # the names of the base phones
    log_probabilities: np.ndarray  # of each transition

    @staticmethod
    def untrained(config: HmmConfig, inventory: list[str]) -> "Hmm":
        """Return HMMs in which all the transitions from a state are equally likely."""
        hmm = Hmm(config, inventory, np.empty(0))
        return hmm.update(np.zeros(hmm.num_transitions))

    @property
    def num_phones(self) -> int:
        """Return the number of phones, counting each position in a word apart."""
        return len(self.inventory) * POSITIONS

    @property
    def num_transitions(self) -> int:
        return len(self.transitions.phone)

    def is_speech(self, phones: np.ndarray) -> np.ndarray:
        """Return whether each phone is neither silence nor spoken noise."""
        return phones >= len(NON_SPEECH) * POSITIONS

    def topology(self, phone: int) -> Topology:
        """Return a phone's topology. Spoken noise has that of silence."""
        return self.config.speech if self.is_speech(np.array(phone)) else self.config.silence

    @cached_property
    def entries(self) -> np.ndarray:
        """Return the number of each phone's first transition, by which it is entered."""
        return np.flatnonzero(self.transitions.source == OUTSIDE)

    @cached_property
    def transitions(self) -> Transitions:
        """Return the table of all transitions."""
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
        """Return whether each transition enters a phone."""
        return self.transitions.source == OUTSIDE

    @cached_property
    def exits(self) -> np.ndarray:
        """Return the transition that leaves the phone from each transition's target, or else 0."""
        table, exits = self.transitions, np.zeros(self.num_transitions, np.int64)
        first_state, is_exit = self.entries[table.phone] + 1, table.target == OUTSIDE
        exits[(first_state + table.source)[is_exit]] = np.flatnonzero(is_exit)
        return exits[first_state + table.target]

    @cached_property
    def begins_word(self) -> np.ndarray:
        """Return whether each transition enters the first phone of a word, or a pause."""
        return self.begins_phone & (self.transitions.phone & BEGINS_WORD > 0)

    def update(self, counts: np.ndarray) -> "Hmm":
        """Return the HMMs estimated from the number of frames that took each transition.

        Exits take no frame, so a state's exits are counted as its frames that no other transition
        of the phone followed.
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

    def equal_alignment(self, phones: Sequence[int], num_frames: int) -> np.ndarray | None:
        """Return a transition for each frame, sharing the frames equally among the phones' states.

        This is the flat start, as in Kaldi's ``align-equal``. It has a pause at each end, if pauses
        are allowed. The result is None if the frames are too few.
        """
        if self.config.silence_probability:
            phones = [SILENCE, *phones, SILENCE]
        steps = np.array([step for phone in phones for step in self._straight_paths[phone]])
        if not 0 < len(steps) <= num_frames:
            return None
        entering, staying = steps.T
        durations = np.diff(np.linspace(0, num_frames, len(steps) + 1).astype(int))
        alignment = np.repeat(staying, durations)
        alignment[splits_of(durations)[:-1]] = entering
        return alignment

    @cached_property
    def _straight_paths(self) -> list[list[tuple[int, int]]]:
        """Return, for each phone, the transitions into and within each state on its way.

        That way always goes on to the nearest later state.
        """
        paths = []
        for phone, entry in enumerate(self.entries):
            topology = self.topology(phone)
            numbers = {move: entry + index for index, move in enumerate(moves(topology))}
            path, source, state = [], OUTSIDE, 0
            while state < len(topology.successors):
                entering = numbers[source, state]
                path.append((entering, numbers.get((state, state), entering)))
                later = [target for target in topology.successors[state] if target > state]
                source, state = state, min(later)
            paths.append(path)
        return paths


def moves(topology: Topology) -> list[tuple[int, int]]:
    """Return the source and target of each of a phone's transitions, beginning with its entry."""
    size = len(topology.successors)
    inner = [
        (source, target if target < size else OUTSIDE)
        for source, targets in enumerate(topology.successors)
        for target in targets
    ]
    return [(OUTSIDE, 0), *inner]
