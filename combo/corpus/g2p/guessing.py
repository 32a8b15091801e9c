"""Pronunciations for words that a lexicon lacks: their letters, or guesses learnt from it."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from combo.corpus.faults import Faults, report
from combo.corpus.g2p.joint_sequences import LONGEST_WORD, JointSequenceModel
from combo.corpus.lexicon import Lexicon, Pronunciation, letters_of
from combo.corpus.orthography.characters import compose
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import Spelling

_SPELT_SHARE = 0.95  # of the words, which leaves room for a few that were given pronunciations


class Pronouncer:
    """It uses only the phones of ``lexicon``, and learns from it when a guess is first needed."""

    def __init__(self, lexicon: Lexicon, spelling: Spelling) -> None:
        self.lexicon, self.spelling = dict(lexicon), spelling  # with the words that it adds
        self._examples, self._folded = lexicon, {spelling.fold(word): word for word in lexicon}
        self.guesses: Lexicon = {}  # all that it has made, other than plain letters

    @cached_property
    def is_spelt(self) -> bool:
        """Whether the lexicon's phones are letters."""
        entries = self._examples.items()
        spelt = sum(each[0].phones == letters_of(word, self.spelling) for word, each in entries)
        return spelt >= _SPELT_SHARE * len(entries)

    def missing(self, words: Iterable[str]) -> list[str]:
        """Those that the lexicon lacks, each once, in its commonest spelling."""
        spellings: dict[str, str] = {}
        for word, _ in Counter(words).most_common():
            if not is_marker(word) and (key := self.spelling.fold(word)) not in self._folded:
                spellings.setdefault(key, word)
        return list(spellings.values())

    def add(self, words: Iterable[str], guess: bool = True) -> None:
        """Give ``lexicon`` those of the :meth:`missing` words that can be pronounced.

        Without ``guess``, those are only the words that a lexicon of letters spells exactly.
        """
        found, unsure = {}, {}
        for word in self.missing(words):
            letters = letters_of(word, self.spelling)
            if self.is_spelt and self._known.issuperset(letters):
                found[word] = [Pronunciation(letters)]
            elif guess and not self._foreign(word):
                unsure[word] = tuple(filter(None, map(self._nearest, self._letters(word))))
        keys = {word: "".join(letters) for word, letters in unsure.items()}
        if self.is_spelt or not unsure:
            said = {keys[word]: letters for word, letters in unsure.items() if letters}
        else:
            said = self._model.pronounce(list(keys.values()))
        guesses = {word: [Pronunciation(said[key])] for word, key in keys.items() if key in said}
        self.guesses |= guesses
        self.include(found | guesses)

    def include(self, entries: Lexicon) -> None:
        """A word that ``lexicon`` has keeps its spelling and pronunciations, and gains these."""
        for written, variants in entries.items():
            word = self._folded.setdefault(self.spelling.fold(written), written)
            self.lexicon[word] = with_variants(self.lexicon.get(word, []), variants)

    def require(self, path: Path, lines: Mapping[int, Sequence[str]]) -> None:
        """:meth:`add` the words of a file's lines, and refuse any that cannot be pronounced."""
        self.add(word for words in lines.values() for word in words)
        firsts = {word: number for number in reversed(list(lines)) for word in lines[number]}
        with Faults() as faults:
            for word in sorted(self.missing(firsts), key=firsts.__getitem__):
                cause = f"{word} cannot be pronounced: {self.obstacle(word)}"
                faults.add(f"{path}:{firsts[word]}", f"{cause}. Give its phones in the lexicon")

    def obstacle(self, word: str) -> str:
        """Why a word got no pronunciation."""
        if foreign := self._foreign(word):
            letter = foreign[0]
            return f"no word of the lexicon has the letter {letter} (U+{ord(letter[0]):04X})"
        if len(self._letters(word)) > LONGEST_WORD:
            return f"it is over the limit of {LONGEST_WORD} letters for a guess"
        return "its letters have no sound in the lexicon"

    def report_guesses(self) -> None:
        report("Guessed pronunciations", lexicon_lines(self.guesses, " "), logging.INFO)

    @cached_property
    def _model(self) -> JointSequenceModel:
        entries = self._examples.items()
        spelt = (("".join(self._letters(word)), own) for word, own in entries)
        return JointSequenceModel([(word, each.phones) for word, own in spelt for each in own])

    @cached_property
    def _known(self) -> frozenset[str]:
        """The letters that it can pronounce."""
        if not self.is_spelt:
            return frozenset(self._model.letters)
        return frozenset(p for own in self._examples.values() for each in own for p in each.phones)

    @cached_property
    def _by_single_letters(self) -> Spelling:
        return replace(self.spelling, sounds=())

    def _letters(self, word: str) -> Sequence[str]:
        """To a guess an accent is a letter, so that it is known on vowels that it never met."""
        if self.is_spelt:
            return letters_of(word, self.spelling)
        return unicodedata.normalize("NFD", "".join(letters_of(word, self._by_single_letters)))

    def _foreign(self, word: str) -> list[str]:
        return [letter for letter in self._letters(word) if self._nearest(letter) is None]

    def _nearest(self, letter: str) -> str | None:
        """The letter itself if it is known, or else with fewer accents or in the other case."""
        if letter in self._known:
            return letter
        if unicodedata.combining(letter[0]):
            return ""
        parts = unicodedata.normalize("NFD", letter)
        only_accents = all(map(unicodedata.combining, parts[1:]))
        plainer = [compose(parts[:end]) for end in range(len(parts), 0, -1) if only_accents]
        return _first_in([*plainer, *(each.swapcase() for each in plainer)], self._known)


def with_variants(own: list[Pronunciation], more: list[Pronunciation]) -> list[Pronunciation]:
    """One word's pronunciations, followed by those of ``more`` that have other phones."""
    return own + [each for each in more if all(each.phones != known.phones for known in own)]


def lexicon_lines(lexicon: Lexicon, separator: str = "\t") -> list[str]:
    """The entries as a lexicon file has them, in the order of their words."""
    return [
        f"{word}{separator}{' '.join(each.phones)}"
        for word in sorted(lexicon)
        for each in lexicon[word]
    ]


def _first_in(candidates: Iterable[str], known: Collection[str]) -> str | None:
    return next((each for each in candidates if each in known), None)
