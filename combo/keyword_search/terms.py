"""The terms that are searched for, and the units of a lattice that they are compared with.

Both are spelt by the checkpoint's rule, and compared letter by letter. So a term need not be in the
vocabulary: any run of words or subwords that spells it, or nearly does, is a match.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from combo.common.errors import Faults, input_error, require
from combo.common.ragged import splits_of
from combo.common.text import read_lines
from combo.language.spelling import Spelling, is_marker
from combo.language.subwords import JOINER, begins_word, ends_word
from combo.language.words import Speller

SPACE = " "  # It stands between two words, among their letters.
_STAR = "*"
_LONGEST_TERM = 200  # letters


class Term(NamedTuple):
    """A word or a phrase to search for.

    Attributes:
        text: The term as the user wrote it.
        words: Its words, in the form in which words are compared.
        letters: Their letters, with ``SPACE`` between words.
        open_start: Whether other letters of the same word may come before it.
        open_end: Whether any may come after it.
    """

    text: str
    words: tuple[str, ...]
    letters: tuple[str, ...]
    open_start: bool = False
    open_end: bool = False


class UnitTable(NamedTuple):
    """The units as arrays for a kernel. Unit 0 is a pause, and any other with no letters is noise.

    Attributes:
        splits: The row splits from a unit to its letters.
        letters: The index of each of those in the alphabet.
        begins_word: Whether each unit begins a word.
        ends_word: Whether it ends one.
    """

    splits: np.ndarray
    letters: np.ndarray
    begins_word: np.ndarray
    ends_word: np.ndarray


@dataclass(frozen=True)
class SearchVocabulary:
    """What a search needs of a checkpoint's vocabulary.

    Attributes:
        names: The word or subword of each label.
        spelling: The checkpoint's spelling rule.
        unspaced: Whether the script has no spaces. A term may then start and end anywhere.
    """

    names: Sequence[str]
    spelling: Spelling
    unspaced: bool = False

    @cached_property
    def alphabet(self) -> list[str]:
        """Return ``SPACE``, and then every letter that a unit has."""
        return [SPACE, *sorted({letter for letters in self._letters for letter in letters})]

    @cached_property
    def table(self) -> UnitTable:
        """Return the units as arrays. Without spaces, each counts as a word of its own."""
        numbers = {letter: number for number, letter in enumerate(self.alphabet)}
        return UnitTable(
            splits_of([len(letters) for letters in self._letters]),
            np.array([numbers[letter] for unit in self._letters for letter in unit], np.int32),
            np.array([self.unspaced or begins_word(name) for name in self.names]),
            np.array([self.unspaced or ends_word(name) for name in self.names]),
        )

    @cached_property
    def known_words(self) -> frozenset[str]:
        """Return the whole words of the vocabulary, in the form in which words are compared."""
        whole = (name for name in self.names if JOINER not in name and not is_marker(name))
        return frozenset(map(self.spelling.fold, whole))

    def words(self, text: str) -> tuple[str, ...]:
        """Return the words of a text, in the form in which words are compared."""
        return tuple(map(self.spelling.fold, self._speller.words(text)))

    def term(self, text: str, place: str) -> Term:
        """Spell a term. A star at its start or its end stands for any letters of the same word.

        Raises:
            InputError: If it is no term. The error is about ``place``.
        """
        text = bare = " ".join(text.split())
        open_start = open_end = False
        if _STAR not in self.spelling.letters:
            open_start, open_end = text.startswith(_STAR), text.endswith(_STAR)
            bare = text.strip(_STAR)
            if _STAR in bare or bare != bare.strip():
                cause = "a star may only touch the first or the last letter of a term, as in *wasi*"
                raise input_error(place, cause)
        words = self.words(bare)
        if any(map(is_marker, words)):
            raise input_error(place, "a note in brackets stands for noise, and cannot be found")
        letters: list[str] = []
        for word in words:
            if letters and not self.unspaced:
                letters.append(SPACE)
            letters += self.spelling.phones(word)
        if not letters:
            raise input_error(place, "the term has no letters")
        if len(letters) > _LONGEST_TERM:
            cause = f"the term has over {_LONGEST_TERM} letters. Put each term on a line of its own"
            raise input_error(place, cause)
        open_start, open_end = open_start or self.unspaced, open_end or self.unspaced
        return Term(text, words, tuple(letters), open_start, open_end)

    @cached_property
    def _speller(self) -> Speller:
        return Speller((name for name in self.names if JOINER not in name), self.spelling)

    @cached_property
    def _letters(self) -> list[tuple[str, ...]]:
        texts = ("" if is_marker(name) else name.strip(JOINER) for name in self.names)
        return [self.spelling.phones(text) for text in texts]


def read_terms(path: Path, units: SearchVocabulary, encoding: str | None = None) -> list[Term]:
    """Return the terms of a file that has one on each line.

    Raises:
        InputError: If the file holds no terms, or some lines are none. It names each of those.
    """
    lines = read_lines(path, encoding)
    if not lines:
        raise input_error(path, "the file holds no terms. Write a word or a phrase on each line")
    return _distinct_terms(((f"{path}:{number}", line) for number, line in lines), units)


def spell_terms(texts: Iterable[str], units: SearchVocabulary) -> list[Term]:
    """Return the terms of a list of texts.

    Raises:
        ComboError: If some are no terms. It names each of those.
    """
    wanted = "terms must be a text, a list of texts, or the pathlib.Path of a file of them."
    require(isinstance(texts, Iterable), wanted)
    texts = list(texts)
    require(all(isinstance(text, str) for text in texts), wanted)
    return _distinct_terms(((f"terms[{index}]", text) for index, text in enumerate(texts)), units)


def _distinct_terms(texts: Iterable[tuple[str, str]], units: SearchVocabulary) -> list[Term]:
    """Spell each text, which comes after its place. One that is repeated counts once."""
    terms = []
    with Faults() as faults:
        for place, text in texts:
            with faults.collecting():
                if "\t" in text.strip():
                    raise input_error(place, "the term holds a tab. Give one column of terms")
                terms.append(units.term(text, place))
    return list(dict.fromkeys(terms))
