"""Words and phones as numbers.

A phone's number is ``4 * base + position``, where the position's two bits say whether it begins
and whether it ends its word. The graphs find word boundaries from those bits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from combo.common.errors import require
from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.language.lexicon import Lexicon, Pronunciation
from combo.language.ngram import UNKNOWN
from combo.language.spelling import DEFAULT_SPELLING, Spelling, is_marker
from combo.language.subwords import Subwords, begins_word, ends_word

POSITIONS, BEGINS_WORD, ENDS_WORD = 4, 1, 2
NON_SPEECH = ("<sil>", "<spn>")  # the first two base phones: silence and spoken noise
PAUSE, FILLER = 0, 1  # their numbers
BOUNDARY = 0  # stands before and after an utterance, and takes no time
SILENCE = BEGINS_WORD | ENDS_WORD

NO_WORD, UNKNOWN_WORD = 0, 1

_INNER_PAUSES = 0.2  # the share of pieces that end a word, where the script does not show which


@storable
@dataclass(frozen=True, eq=False)
class Vocabulary:
    """An open vocabulary has ``subwords``, whose pieces follow the whole words in ``words``."""

    words: list[str]
    variant_splits: np.ndarray  # word -> its pronunciations
    variant_scores: np.ndarray  # log probability of each pronunciation
    phone_splits: np.ndarray  # pronunciation -> its phones
    phones: np.ndarray
    pauses: np.ndarray | None = None  # the probability of one after each word, if it is trained
    subwords: Subwords | None = None
    spelling: Spelling = DEFAULT_SPELLING

    @staticmethod
    def build(
        lexicon: Lexicon, inventory: Sequence[str], spelling: Spelling = DEFAULT_SPELLING
    ) -> "Vocabulary":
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
            spelling=spelling,
        )

    def with_subwords(self, subwords: Subwords | None, inventory: Sequence[str]) -> "Vocabulary":
        """The same whole words under the same numbers, and these pieces in place of any others."""
        size = self.num_whole
        variants = int(self.variant_splits[size])
        bases = {name: base for base, name in enumerate(inventory)}
        pieces = {} if subwords is None else {n: subwords.phones(n) for n in subwords.scores}
        added = []
        for name, letters in pieces.items():
            phones = [POSITIONS * bases[letter] for letter in letters]
            phones[0] |= BEGINS_WORD * begins_word(name)
            phones[-1] |= ENDS_WORD * ends_word(name)
            added.append(phones)
        sizes = [*np.diff(self.phone_splits[: variants + 1]), *map(len, added)]
        pauses = self.pauses
        if pauses is not None:
            pauses = np.append(pauses[:size], np.full(len(pieces), np.median(pauses[:size])))
        return replace(
            self,
            words=[*self.words[:size], *pieces],
            variant_splits=splits_of(
                [*np.diff(self.variant_splits[: size + 1]), *[1] * len(added)]
            ),
            variant_scores=np.append(self.variant_scores[:variants], np.zeros(len(added))),
            phone_splits=splits_of(sizes),
            phones=np.concatenate([self.phones[: self.phone_splits[variants]], *added]),
            pauses=pauses,
            subwords=subwords,
        )

    @property
    def num_whole(self) -> int:
        """The labels that are not pieces."""
        return len(self.words) - (0 if self.subwords is None else len(self.subwords.scores))

    @property
    def real_words(self) -> list[str]:
        return self.words[UNKNOWN_WORD + 1 : self.num_whole]

    @cached_property
    def begins_word(self) -> np.ndarray:
        """For each label. Only pieces may not."""
        return np.array([begins_word(word) for word in self.words])

    @cached_property
    def ends_word(self) -> np.ndarray:
        return np.array([ends_word(word) for word in self.words])

    @property
    def pauses_inside_words(self) -> bool:
        return self.subwords is not None and self.subwords.unspaced

    def pause_probabilities(self, default: float) -> np.ndarray | None:
        """After each label, or ``None`` if it is ``default`` after all of them."""
        if self.subwords is None:
            return self.pauses
        pauses = np.full(len(self.words), default) if self.pauses is None else self.pauses
        inside = _INNER_PAUSES * default if self.pauses_inside_words else 0.0
        return np.where(self.ends_word, pauses, inside)

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.words) if number != NO_WORD}

    def spelt(self, text: str) -> str:
        """The whole word that ``text`` is a spelling of, or else ``text``."""
        return self._spellings.get(self.spelling.fold(text), text)

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {self.spelling.fold(word): word for word in self.real_words}

    def lexicon(self, inventory: Sequence[str]) -> Lexicon:
        """What :meth:`build` was given."""
        names = [inventory[base] for base in (self.phones // POSITIONS).tolist()]
        spans, probabilities = pairwise(self.phone_splits.tolist()), np.exp(self.variant_scores)
        variants = [
            Pronunciation(tuple(names[first:end]), probability)
            for (first, end), probability in zip(spans, probabilities.tolist(), strict=True)
        ]
        owned = pairwise(self.variant_splits[UNKNOWN_WORD + 1 : self.num_whole + 1].tolist())
        return {
            word: variants[slice(*span)] for word, span in zip(self.real_words, owned, strict=True)
        }

    def encode(self, words: Iterable[str]) -> list[int]:
        """The labels of a transcript. An open vocabulary spells the words that it lacks."""
        units = (unit for word in words for unit in self._units(word))
        return [self.numbers.get(unit, UNKNOWN_WORD) for unit in units]

    def _units(self, word: str) -> list[str]:
        is_listed = word in self.numbers and not self.pauses_inside_words
        if self.subwords is None or is_listed or is_marker(word):
            return [word]
        return self.subwords.letters(word)

    def first_pronunciation(self, word: int) -> np.ndarray:
        variant = self.variant_splits[word]
        return self.phones[self.phone_splits[variant] : self.phone_splits[variant + 1]]


def phone_inventory(lexicon: Lexicon) -> list[str]:
    """The base phones of a lexicon, after silence and spoken noise."""
    used = {phone for variants in lexicon.values() for each in variants for phone in each.phones}
    return [*NON_SPEECH, *sorted(used - set(NON_SPEECH))]
