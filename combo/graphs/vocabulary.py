"""Words and phones as numbers.

A phone's number is ``4 * base + position``, where the position's two bits say whether it begins
and whether it ends its word. The graphs find word boundaries from those bits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from combo.common.errors import require
from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.corpus.arpa import UNKNOWN
from combo.corpus.lexicon import Lexicon, Pronunciation

POSITIONS, BEGINS_WORD, ENDS_WORD = 4, 1, 2
NON_SPEECH = ("<sil>", "<spn>")  # the first two base phones: silence and spoken noise
BOUNDARY = 0  # stands before and after an utterance, and takes no time
SILENCE = BEGINS_WORD | ENDS_WORD

NO_WORD, UNKNOWN_WORD = 0, 1


def phone_inventory(lexicon: Lexicon) -> list[str]:
    """The base phones of a lexicon, after silence and spoken noise."""
    used = {phone for variants in lexicon.values() for each in variants for phone in each.phones}
    return [*NON_SPEECH, *sorted(used - set(NON_SPEECH))]


@storable
@dataclass(frozen=True)
class Vocabulary:
    words: list[str]
    variant_splits: np.ndarray  # word -> its pronunciations
    variant_scores: np.ndarray  # log probability of each pronunciation
    phone_splits: np.ndarray  # pronunciation -> its phones
    phones: np.ndarray
    pauses: np.ndarray | None = None  # the probability of one after each word, if it is trained

    @staticmethod
    def build(lexicon: Lexicon, inventory: Sequence[str]) -> "Vocabulary":
        """Number a lexicon. The unknown word is pronounced as spoken noise."""
        require(len(inventory) * POSITIONS < 2**15, "The lexicon has more than 8,191 phones.")
        bases = {name: base for base, name in enumerate(inventory)}
        words = sorted(lexicon)
        variants = [(NON_SPEECH[1:], 1.0), *(each for word in words for each in lexicon[word])]
        phone_splits = splits_of([len(names) for names, _ in variants])
        phones = POSITIONS * np.array([bases[name] for names, _ in variants for name in names])
        phones[phone_splits[:-1]] |= BEGINS_WORD
        phones[phone_splits[1:] - 1] |= ENDS_WORD
        return Vocabulary(
            ["<eps>", UNKNOWN, *words],
            splits_of([0, 1, *(len(lexicon[word]) for word in words)]),
            np.log([probability for _, probability in variants]),
            phone_splits,
            phones,
        )

    @property
    def real_words(self) -> list[str]:
        return self.words[UNKNOWN_WORD + 1 :]

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.words) if number != NO_WORD}

    def lexicon(self, inventory: Sequence[str]) -> Lexicon:
        """What :meth:`build` was given."""
        names = [inventory[base] for base in (self.phones // POSITIONS).tolist()]
        spans, probabilities = pairwise(self.phone_splits.tolist()), np.exp(self.variant_scores)
        variants = [
            Pronunciation(tuple(names[first:end]), probability)
            for (first, end), probability in zip(spans, probabilities.tolist(), strict=True)
        ]
        owned = pairwise(self.variant_splits[UNKNOWN_WORD + 1 :].tolist())
        return {
            word: variants[slice(*span)] for word, span in zip(self.real_words, owned, strict=True)
        }

    def encode(self, words: Iterable[str]) -> list[int]:
        return [self.numbers.get(word, UNKNOWN_WORD) for word in words]

    def first_pronunciation(self, word: int) -> np.ndarray:
        variant = self.variant_splits[word]
        return self.phones[self.phone_splits[variant] : self.phone_splits[variant + 1]]
