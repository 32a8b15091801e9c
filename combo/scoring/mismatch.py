"""The phoneme mismatch rate: how differently two recognisers transcribe the same speech.

After section 5 of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word graphs
of various acoustic models". It needs no transcripts.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from combo.graphs.vocabulary import POSITIONS, Vocabulary
from combo.scoring.errors import count_errors
from combo.scoring.hypotheses import Hypothesis

Phones = Mapping[str, Sequence[str]]  # by utterance id


class Mismatch(NamedTuple):
    first: str
    second: str
    rate: float  # percent


def phones_of(
    hypotheses: Mapping[str, Hypothesis], vocabulary: Vocabulary, inventory: Sequence[str]
) -> Phones:
    """The first pronunciations of the words."""
    return {
        name: [
            inventory[phone // POSITIONS]
            for word in vocabulary.encode(word.text for word in hypothesis.words)
            for phone in vocabulary.first_pronunciation(word)
        ]
        for name, hypothesis in hypotheses.items()
    }


def mismatch_rate(first: Phones, second: Phones) -> float:
    """The percentage of phones that differ, with each side as the reference in turn."""
    sides = [(first, second), (second, first)]
    counts = [count_errors(one[name], other[name]) for one, other in sides for name in first]
    return 100 * sum(each.errors for each in counts) / max(sum(each.words for each in counts), 1)


def ranked(systems: Mapping[str, Phones]) -> list[Mismatch]:
    """Every pair, the most different first."""
    pairs = combinations(systems, 2)
    rates = [Mismatch(a, b, mismatch_rate(systems[a], systems[b])) for a, b in pairs]
    return sorted(rates, key=lambda pair: -pair.rate)
