"""Finds the punctuation marks that a lexicon uses as letters."""

import logging
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from combo.corpus.faults import report
from combo.corpus.lexicon import Lexicon
from combo.corpus.orthography.characters import Role
from combo.corpus.orthography.spelling import Spelling

# The signs of the IPA for which a mark commonly stands in a practical orthography.
_SOUNDS = {":": "ː", "·": "ːˑ", "!": "ǃ", "?": "ʔ", "'": "ʔʼ", "‘": "ʔʕʻ"}
_NEVER_LETTERS = ".,_"
_IN_ANY_LEXICON = "'-‐‑"
_SENTENCE_ENDS = "!?;…"
_SMALLEST_SHARE = 0.005  # of the words. Rarer marks are those of names and abbreviations


def with_letters_of(lexicon: Lexicon, spelling: Spelling, punctuation: str = "") -> Spelling:
    """``spelling``, with the marks that the lexicon uses as letters, other than ``punctuation``.

    Those are marks that the pronunciations show, and marks that too many words have for chance.
    Any lexicon has hyphens and apostrophes, and a name may end as ``Yahoo!`` does, so those
    count only if the pronunciations show them.
    """
    words_with: dict[str, list[str]] = defaultdict(list)
    for word in lexicon:
        if not word.isalnum():
            for mark in set(word.replace("’", "'")):
                if _may_be_letter(mark, spelling) and mark not in punctuation.replace("’", "'"):
                    words_with[mark].append(word)
    letters = [
        mark
        for mark, words in sorted(words_with.items())
        if _is_common(mark, words, lexicon) or _is_pronounced(mark, words, lexicon)
    ]
    examples = [f"{mark} ({', '.join(words_with[mark][:3])})" for mark in letters]
    report("Marks that are letters, since the lexicon uses them so", examples, logging.INFO)
    return replace(spelling, letters=spelling.letters + "".join(letters))


def _may_be_letter(mark: str, spelling: Spelling) -> bool:
    """Other scripts' separators, such as Tibetan's, stand inside a lexicon's words as such."""
    is_latin = mark <= "\xff" or "\u2010" <= mark <= "\u205e"
    is_mark = spelling.role(mark) in (Role.INNER, Role.SEPARATOR)
    return is_latin and is_mark and mark not in _NEVER_LETTERS


def _is_pronounced(mark: str, words: Sequence[str], lexicon: Lexicon) -> bool:
    """Whether most words with the mark have its sound, and a far smaller share of the others."""
    signs = set(mark + _SOUNDS.get(mark, ""))

    def sounded(among: Iterable[str]) -> int:
        return sum(not signs.isdisjoint("".join(lexicon[word][0].phones)) for word in among)

    own, others = sounded(words), max(len(lexicon) - len(words), 1)
    return 2 * own > len(words) and own / len(words) > 2 * (sounded(lexicon) - own) / others


def _is_common(mark: str, words: Sequence[str], lexicon: Lexicon) -> bool:
    if mark in _IN_ANY_LEXICON or unicodedata.category(mark) in ("Ps", "Pe"):
        return False
    name = unicodedata.name(mark)[:4]
    words = [word for word in words if name not in word.upper()]  # !EXCLAMATION-POINT is no use
    if mark in _SENTENCE_ENDS and len(words) < 3:
        words = [word for word in words if mark in word.rstrip(mark)]
    return len(words) >= _SMALLEST_SHARE * len(lexicon)
