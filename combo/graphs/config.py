"""Settings of the HMMs and of the graphs built from them."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from combo.common.errors import require
from combo.graphs.topology_fsa import hmm_of_file, hmm_of_k2

if TYPE_CHECKING:
    import k2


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
