"""Pieces of words, from which a recogniser can spell words that training never saw.

A piece is named by its text, with JOINER on each side on which its word goes on. A language model
over pieces thus knows where words end, and so does the lexicon, whose phones depend on that.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from combo.common.storage import storable
from combo.corpus.orthography.characters import compose
from combo.corpus.orthography.spelling import Spelling

JOINER = "\x01"  # no user's word holds a control character


def piece_name(text: str, begins: bool, ends: bool) -> str:
    return ("" if begins else JOINER) + text + ("" if ends else JOINER)


def piece_names(texts: Sequence[str]) -> list[str]:
    """The names of all the pieces of one word, in order."""
    return [piece_name(text, n == 0, n == len(texts) - 1) for n, text in enumerate(texts)]


def names_in_any_place(text: str) -> list[str]:
    """Those of a piece at the start of a longer word, inside it, and at its end."""
    return [piece_name(text, *place) for place in [(True, False), (False, False), (False, True)]]


def begins_word(unit: str) -> bool:
    return not unit.startswith(JOINER)


def ends_word(unit: str) -> bool:
    return not unit.endswith(JOINER)


def joined_words(units: Iterable[str]) -> list[str]:
    """The words that a sequence of whole words and pieces spells."""
    text = "".join(unit.strip(JOINER) + " " * ends_word(unit) for unit in units)
    return compose(text).split()


@storable
@dataclass(frozen=True)
class Subwords:
    """An inventory of units: words that stay ``whole``, and pieces for all others.

    Args:
        scores: The log probability of each piece, by name. It chooses among a word's splits.
        spelling: Gives the phones of a piece, which are its letters.
        unspaced: The script has no spaces between words. What counts as a word is then a whole
            phrase, so pauses may fall inside it.
    """

    whole: list[str]
    scores: dict[str, float]
    spelling: Spelling
    unspaced: bool = False

    def split(self, word: str) -> list[str]:
        """The likeliest units of ``word``. It stays whole if the pieces cannot spell it."""
        if word in self._whole:
            return [word]
        text = self.spelling.fold(word)
        best: dict[int, tuple[float, int, str]] = {0: (0.0, 0, "")}  # by end: score, start, piece
        for end in sorted(self.spelling.boundaries(text) - {0}):
            for start in range(max(end - self._longest, 0), end):
                name = self._names.get(piece_name(text[start:end], start == 0, end == len(text)))
                if name is not None and start in best:
                    score = best[start][0] + self.scores[name]
                    if score > best.get(end, (-math.inf,))[0]:
                        best[end] = (score, start, name)
        pieces, end = [], len(text)
        while end and end in best:
            _, end, name = best[end]
            pieces.append(name)
        return pieces[::-1] or [word]

    def letters(self, word: str) -> list[str]:
        """The pieces of one letter each that sound as ``word`` does, or else the word itself."""
        sounded = filter(self.spelling.phones, self.spelling.graphemes(self.spelling.fold(word)))
        names = [self._names.get(name, "") for name in piece_names(list(sounded))]
        return names if names and all(names) else [word]

    def phones(self, piece: str) -> tuple[str, ...]:
        return self.spelling.phones(piece.strip(JOINER))

    def split_sentences(self, sentences: Iterable[Sequence[str]]) -> list[list[str]]:
        sentences = list(sentences)
        splits = {word: self.split(word) for word in {w for words in sentences for w in words}}
        return [[unit for word in words for unit in splits[word]] for words in sentences]

    @cached_property
    def _whole(self) -> frozenset[str]:
        return frozenset(self.whole)

    @cached_property
    def _names(self) -> dict[str, str]:
        """By folded name. Of those that fold alike, the first is kept."""
        names: dict[str, str] = {}
        for name in self.scores:
            text = self.spelling.fold(name.strip(JOINER))
            names.setdefault(piece_name(text, begins_word(name), ends_word(name)), name)
        return names

    @cached_property
    def _longest(self) -> int:
        return max(map(len, self._names), default=0)
