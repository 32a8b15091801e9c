"""Counts how a text uses one mark: as punctuation does, or as only a letter would."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

APOSTROPHES = "'‘"

_OTHER_PUNCTUATION = '.,;…"“”„«»()—–-¿¡'
_QUOTATION_OPENINGS = "\"“„«‘'—–"
_QUOTATION = re.compile(r"(?<![\w'])['‘]\w[^'‘]*(?:(?<=\w)'(?=\w)[^'‘]*)*'(?!\w)")
# Words in which widely written languages have the mark, and do not sound it.
_ENGLISH = (
    r".+'(s|d|m|ll|re|ve)|.+n't|.+(s|in)'|o'(clock|er)|ma'am|y'all|'(em|tis|twas|cause|til|n'?)"
)
_FRENCH = r"(.*qu|[cdjlmnst])'(a|à|ai|as|est?|elles?|ils?|on|ont|en|une?|y|où|or|eau)|aujourd'hui"
_SOUNDLESS = {
    "'": re.compile(f"{_ENGLISH}|{_FRENCH}"),
    ":": re.compile(r".+:in(nen)?"),  # German forms for both genders
    "·": re.compile(r".*l·l.*|.+·(e|ne|le|te|se|rice|euse)·?s?"),  # Catalan and French
}


@dataclass
class MarkUses:
    """The words are in small letters, with the mark, and without other punctuation."""

    inside: Counter[str] = field(default_factory=Counter)  # words that have it between letters
    at_edge: Counter[str] = field(default_factory=Counter)  # other words that it may belong to
    punctuating: int = 0  # the times that it ends a sentence, introduces speech or quotes it

    @property
    def words(self) -> Counter[str]:
        """Return all the words in which the mark may be a letter."""
        return self.inside + self.at_edge


def plain_word(token: str, marks: str = "") -> str:
    """Return ``token`` without the punctuation around it, other than ``marks``."""
    return token.strip(_OTHER_PUNCTUATION + "".join(set(":!?") - set(marks)))


def count_uses(mark: str, sentences: Iterable[Sequence[str]]) -> MarkUses:
    """Count the uses of ``mark`` in sentences of tokens, whose apostrophes are not curled."""
    uses = MarkUses()
    for tokens in sentences:
        if not any(mark in token for token in tokens):
            continue
        if mark in APOSTROPHES:
            quoted = [each for each in _QUOTATION.findall(" ".join(tokens)) if mark in each]
            uses.punctuating += len(quoted)
            tokens = _QUOTATION.sub(lambda found: found[0][1:-1], " ".join(tokens)).split()
        for index, token in enumerate(tokens):
            if mark in token:
                following = tokens[index + 1] if index + 1 < len(tokens) else ""
                _count(uses, mark, plain_word(token, mark), index == 0, following)
    return uses


def joins_words(word: str, mark: str, vocabulary: Collection[str]) -> bool:
    """Return whether a side of the mark is a word too, as in a contraction."""
    return any(len(part) > 1 and part in vocabulary for part in word.split(mark))


def ends_as_clitic(word: str) -> bool:
    """Return whether one consonant is all that follows an apostrophe, as in Welsh ``a'r``."""
    return word[-2:-1] == "'" and not _ends_in_vowel(word)


def _count(uses: MarkUses, mark: str, word: str, is_first: bool, following: str) -> None:
    letters, small = word.replace(mark, ""), word.lower()
    if not letters:
        uses.punctuating += mark not in APOSTROPHES
        return
    if not _is_alphabetic(letters) or (mark in _SOUNDLESS and _SOUNDLESS[mark].fullmatch(small)):
        return
    if mark in word.strip(mark):
        is_name = word[1:] != small[1:] or (mark in APOSTROPHES and word != small)
        if not is_name:
            uses.inside[small] += 1
    elif word.endswith(mark) and _ends_phrase(mark, word, is_first, following):
        uses.punctuating += 1
    elif _may_be_sounded(mark, small):
        uses.at_edge[small] += 1


def _ends_phrase(mark: str, word: str, is_first: bool, following: str) -> bool:
    """Return whether the mark at the end of ``word`` stands where punctuation would."""
    begins_sentence = following[:1].isupper() or following.startswith(tuple(_QUOTATION_OPENINGS))
    if mark in "!?":
        return begins_sentence or not following
    is_label = is_first and word[0].isupper()
    return mark == ":" and (begins_sentence or is_label)


def _may_be_sounded(mark: str, word: str) -> bool:
    """Return whether a mark at this edge of ``word`` may be a length, a click or a glottal stop."""
    if mark in "!?":
        return word.startswith(mark)
    if mark in APOSTROPHES:
        return True
    return word.endswith(mark) and _ends_in_vowel(word.rstrip(mark))


def _ends_in_vowel(word: str) -> bool:
    letters = [each for each in unicodedata.normalize("NFD", word) if each.isalpha()]
    return bool(letters) and letters[-1] in "aeiouyæøœɑɐɒɛəɜɪɨɔʉʊɯʌаеиоуыэюяәөү"


def _is_alphabetic(letters: str) -> bool:
    """Return whether a word has no digits or signs, and is of a script that has capitals."""
    categories = set(map(unicodedata.category, letters.replace("-", "")))
    has_case = not categories.isdisjoint({"Ll", "Lu"})
    return has_case and categories <= {"Ll", "Lu", "Lm", "Lo", "Mn", "Po", "Pi"}
