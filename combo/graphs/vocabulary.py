"""Words, phones and pronunciations as numbers: Kaldi's ``words.txt``, ``phones.txt`` and lexicon.

A *base phone* is an index into an inventory of names. A phone's number is ``4 * base + position``,
where the position's two bits say whether it begins and whether it ends its word, as Kaldi's
suffixes ``_B``, ``_E``, ``_I`` and ``_S`` do. The graphs find word boundaries from those bits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from combo.common.errors import report, require
from combo.common.ragged import splits_of
from combo.common.storable import storable
from combo.language.lexicon import Lexicon, Pronunciation
from combo.language.ngram import UNKNOWN
from combo.language.spelling import DEFAULT_SPELLING, Spelling, is_marker
from combo.language.subwords import Subwords, begins_word, ends_word
from combo.language.writing import Writing

POSITIONS, BEGINS_WORD, ENDS_WORD = 4, 1, 2
NON_SPEECH = ("<sil>", "<spn>")  # the first two base phones: silence and spoken noise
PAUSE, FILLER = 0, 1  # their numbers
BOUNDARY = 0  # a phone that stands before and after an utterance, and takes no time
SILENCE = BEGINS_WORD | ENDS_WORD  # the phone of a pause: base phone 0, as a word of its own

NO_WORD, UNKNOWN_WORD = 0, 1  # the labels of <eps> and <unk>

_INNER_PAUSES = 0.2  # the share of pieces that end a word, where the script does not show which


@storable
@dataclass(frozen=True, eq=False)
class Vocabulary:
    """A numbered lexicon, as ragged arrays. A word's *label* is its index in ``words``.

    ``words`` has ``<eps>``, ``<unk>``, and then the whole words in sorted order. An open vocabulary
    has ``subwords`` too, whose pieces follow those. A *variant* is one pronunciation of a word.
    """

    words: list[str]
    variant_splits: np.ndarray  # word -> its pronunciations
    variant_scores: np.ndarray  # log probability of each pronunciation
    phone_splits: np.ndarray  # pronunciation -> its phones
    phones: np.ndarray
    pauses: np.ndarray | None = None  # the probability of a pause after each word, if trained
    subwords: Subwords | None = None
    spelling: Spelling = DEFAULT_SPELLING
    writing: Writing | None = None  # the capitals and punctuation of drafts, if the text had any

    @staticmethod
    def build(
        lexicon: Lexicon,
        inventory: Sequence[str],
        spelling: Spelling = DEFAULT_SPELLING,
        writing: Writing | None = None,
    ) -> "Vocabulary":
        """Number a lexicon with the base phones of ``inventory``. ``<unk>`` is spoken noise."""
        require(len(inventory) * POSITIONS < 2**15, "The lexicon has more than 8,191 phones.")
        bases = {name: base for base, name in enumerate(inventory)}
        words = sorted(lexicon)
        variants = [
            (NON_SPEECH[1:], 1.0),
            *(variant for word in words for variant in lexicon[word]),
        ]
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
            writing=writing,
        )

    def with_subwords(self, subwords: Subwords | None, inventory: Sequence[str]) -> "Vocabulary":
        """Return the same whole words under the same labels, and these pieces for any others."""
        num_whole = self.num_whole
        num_variants = int(self.variant_splits[num_whole])
        bases = {name: base for base, name in enumerate(inventory)}
        pieces = {}
        if subwords is not None:
            pieces = {name: subwords.phones(name) for name in subwords.scores}
        piece_phones = []
        for name, letters in pieces.items():
            phones = [POSITIONS * bases[letter] for letter in letters]
            if begins_word(name):
                phones[0] |= BEGINS_WORD
            if ends_word(name):
                phones[-1] |= ENDS_WORD
            piece_phones.append(phones)
        phone_counts = [*np.diff(self.phone_splits[: num_variants + 1]), *map(len, piece_phones)]
        variant_counts = [*np.diff(self.variant_splits[: num_whole + 1]), *[1] * len(piece_phones)]
        pauses = self.pauses
        if pauses is not None:
            pauses = np.append(
                pauses[:num_whole], np.full(len(pieces), np.median(pauses[:num_whole]))
            )
        return replace(
            self,
            words=[*self.words[:num_whole], *pieces],
            variant_splits=splits_of(variant_counts),
            variant_scores=np.append(
                self.variant_scores[:num_variants], np.zeros(len(piece_phones))
            ),
            phone_splits=splits_of(phone_counts),
            phones=np.concatenate([self.phones[: self.phone_splits[num_variants]], *piece_phones]),
            pauses=pauses,
            subwords=subwords,
        )

    @property
    def num_whole(self) -> int:
        """Return the number of labels that are not pieces, counting ``<eps>`` and ``<unk>``."""
        return len(self.words) - (0 if self.subwords is None else len(self.subwords.scores))

    @property
    def whole_words(self) -> list[str]:
        """Return the whole words, without ``<eps>`` and ``<unk>``."""
        return self.words[UNKNOWN_WORD + 1 : self.num_whole]

    @cached_property
    def begins_word(self) -> np.ndarray:
        """Return whether each label begins a word, as all do but some pieces."""
        return np.array([begins_word(word) for word in self.words])

    @cached_property
    def ends_word(self) -> np.ndarray:
        """Return whether each label ends a word, as all do but some pieces."""
        return np.array([ends_word(word) for word in self.words])

    @property
    def pauses_inside_words(self) -> bool:
        """Return whether a pause may follow any piece, as in a script without spaces."""
        return self.subwords is not None and self.subwords.unspaced

    def pause_probabilities(self, default: float) -> np.ndarray | None:
        """Return the probability of a pause after each label, or None if all have ``default``."""
        if self.subwords is None:
            return self.pauses
        pauses = np.full(len(self.words), default) if self.pauses is None else self.pauses
        inside = _INNER_PAUSES * default if self.pauses_inside_words else 0.0
        return np.where(self.ends_word, pauses, inside)

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Return the label of each word and piece, other than ``<eps>``."""
        return {word: number for number, word in enumerate(self.words) if number != NO_WORD}

    def spelt(self, text: str) -> str:
        """Return the whole word that ``text`` is a spelling of, or else ``text``."""
        return self._spellings.get(self.spelling.fold(text), text)

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {self.spelling.fold(word): word for word in self.whole_words}

    def lexicon(self, inventory: Sequence[str]) -> Lexicon:
        """Return the lexicon of the whole words, as :meth:`build` was given it."""
        names = [inventory[base] for base in (self.phones // POSITIONS).tolist()]
        phone_spans, probabilities = (
            pairwise(self.phone_splits.tolist()),
            np.exp(self.variant_scores),
        )
        variants = [
            Pronunciation(tuple(names[first:end]), probability)
            for (first, end), probability in zip(phone_spans, probabilities.tolist(), strict=True)
        ]
        variant_spans = pairwise(
            self.variant_splits[UNKNOWN_WORD + 1 : self.num_whole + 1].tolist()
        )
        return {
            word: variants[slice(*span)]
            for word, span in zip(self.whole_words, variant_spans, strict=True)
        }

    def encode(self, words: Iterable[str]) -> list[int]:
        """Return the labels of a transcript.

        A word that the vocabulary lacks is ``<unk>``, unless an open vocabulary can spell it letter
        by letter.
        """
        units = (unit for word in words for unit in self._units(word))
        return [self.numbers.get(unit, UNKNOWN_WORD) for unit in units]

    def report_unknown(self, words: Iterable[str]) -> None:
        """Warn of any of these words that :meth:`encode` turns into ``<unk>``."""
        unknown = [word for word in set(words) - {UNKNOWN} if self.encode([word]) == [UNKNOWN_WORD]]
        report("Words that the lexicon lacks, and that count as spoken noise", sorted(unknown))

    def _units(self, word: str) -> list[str]:
        is_listed = word in self.numbers and not self.pauses_inside_words
        if self.subwords is None or is_listed or is_marker(word):
            return [word]
        return self.subwords.letters(word)

    def first_pronunciation(self, word: int) -> np.ndarray:
        """Return the phones of the first pronunciation of the word with this label."""
        variant = self.variant_splits[word]
        return self.phones[self.phone_splits[variant] : self.phone_splits[variant + 1]]


def phone_inventory(lexicon: Lexicon) -> list[str]:
    """Return the names of the base phones: silence, spoken noise, and the lexicon's in order."""
    used = {
        phone for variants in lexicon.values() for variant in variants for phone in variant.phones
    }
    return [*NON_SPEECH, *sorted(used - set(NON_SPEECH))]
