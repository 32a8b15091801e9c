"""What counts as a word, and when two spellings are the same word."""

import re
import unicodedata
from collections.abc import Iterable

_SILENCE = frozenset({"<s>", "</s>", "<eps>", "<sil>", "!sil", "[sil]", "<silence>", "[silence]"})
_NOISE = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+.+\+\+")
_BRACKETED = re.compile(r"\[[^\[\]]+\]")
# Dashes, ellipses and commas part words even with no space after them; 1,000 stays whole.
_WORD_BREAK = re.compile(r"--+|\.\.+|[—―…，。、；：！？;!?]|(?<!\d),|,(?!\d)")
_SPOKEN_SIGNS = "#%&@§"  # Unicode calls these punctuation, but people read them out
_LONGEST_AFFIX = 3  # punctuation marks that a lexicon's word may start or end with
# Soft hyphens, zero-width spaces and direction marks are invisible, and apostrophes come curly.
_PLAIN = str.maketrans("’ʼ", "''", "\u00ad\u200b\u200e\u200f\u2060")


def compose(text: str) -> str:
    """``text`` in Unicode's composed form, NFC."""
    return unicodedata.normalize("NFC", text)


def fold(word: str) -> str:
    """The form in which words are compared: composed, and free of letter case."""
    if word.isascii():
        return word.lower()
    folded = unicodedata.normalize("NFD", word).translate(_PLAIN).casefold()
    return compose(folded.replace("i\u0307", "i"))  # Turkish İ folds to i and a spare dot


def is_marker(token: str) -> bool:
    """Whether ``token`` stands for silence, noise or an unknown word, as ``[noise]`` does."""
    return token.lower() in _SILENCE or _NOISE.fullmatch(token) is not None


class Speller:
    """Turns transcripts into words, spelt as a vocabulary spells them.

    >>> Speller(["DON'T", "MR."]).words("<s> Don't, Mr. Ash! [noise]")
    ["DON'T", 'MR.', 'Ash', '[noise]']
    """

    def __init__(self, vocabulary: Iterable[str] = ()) -> None:
        self._spellings = {fold(word): word for word in vocabulary}
        self._seen: dict[str, list[str]] = {}

    def words(self, transcript: str) -> list[str]:
        """The words and noise markers, without silence markers and sentence punctuation."""
        transcript = _BRACKETED.sub(lambda note: "_".join(note[0].split()), transcript)
        words = []
        for token in transcript.split():
            if token not in self._seen:
                self._seen[token] = self._split(compose(token.translate(_PLAIN)))
            words += self._seen[token]
        return words

    def _split(self, token: str) -> list[str]:
        if known := self._look_up(token):
            words = [known]
        else:
            words = [self._look_up(part) or _bare(part) for part in _WORD_BREAK.split(token)]
        return [word for word in words if word and word.lower() not in _SILENCE]

    def _look_up(self, token: str) -> str | None:
        """The marker or vocabulary word that is left by stripping the least punctuation."""
        first, last = _bare_span(token)
        for start in range(max(first - _LONGEST_AFFIX, 0), first + 1):
            for end in range(min(last + _LONGEST_AFFIX, len(token)), last - 1, -1):
                candidate = token[start:end]
                if is_marker(candidate):
                    return candidate
                if spelling := self._spellings.get(fold(candidate)):
                    return spelling
        return None


def _bare(token: str) -> str:
    return token[slice(*_bare_span(token))]


def _bare_span(token: str) -> tuple[int, int]:
    """Where ``token`` starts and ends without the punctuation around it."""
    if token.isalnum():
        return 0, len(token)
    kept = [
        index
        for index, character in enumerate(token)
        if character in _SPOKEN_SIGNS or not unicodedata.category(character).startswith("P")
    ]
    return (kept[0], kept[-1] + 1) if kept else (0, 0)
