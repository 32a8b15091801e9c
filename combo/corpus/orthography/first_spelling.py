"""The spelling rule of checkpoints that hold none. Their words depend on it: never change it."""

import re
import unicodedata

from combo.corpus.orthography.characters import Role, compose

_BRACKETED = re.compile(r"\[[^\[\]]+\]")
_WORD_BREAK = re.compile(r"--+|\.\.+|[—―…，。、；：！？;!?]|(?<!\d),|,(?!\d)")
_FIRST_SPOKEN_SIGNS = "#%&@§"
_PLAIN = str.maketrans("’ʼ", "''", "\u00ad\u200b\u200e\u200f\u2060")


def fold(word: str) -> str:
    if word.isascii():
        return word.lower()
    folded = unicodedata.normalize("NFD", word).translate(_PLAIN).casefold()
    return compose(folded.replace("i\u0307", "i"))  # Turkish İ folds to i and a spare dot


def first_phones(word: str) -> tuple[str, ...]:
    return tuple(letter for letter in fold(word) if letter not in "'-._")


def first_role(character: str) -> Role:
    is_punctuation = unicodedata.category(character).startswith("P")
    return Role.INNER if is_punctuation and character not in _FIRST_SPOKEN_SIGNS else Role.SOUNDED


def clean(token: str) -> str:
    return compose(token.translate(_PLAIN))


def parts(token: str) -> list[str]:
    return _WORD_BREAK.split(token)


def join_notes(transcript: str) -> str:
    return _BRACKETED.sub(lambda note: "_".join(note[0].split()), transcript)
