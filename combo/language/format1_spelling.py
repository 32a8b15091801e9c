"""The frozen spelling rule of checkpoints of format 1. Its results must never change.

Those checkpoints store no rule, and their words and phones were made by this one, so any change
here would silently change what they recognise. This module is thus a migration of stored data:
``combo.checkpoints.migration`` gives them ``Spelling(version=1)``, whose methods call the functions
of the same names here. It shares no table with the current rule, which is free to improve.
"""

import re
import unicodedata

_NOTE = re.compile(r"\[[^\[\]]+\]")
_WORD_BREAK = re.compile(r"--+|\.\.+|[—―…，。、；：！？;!?]|(?<!\d),|,(?!\d)")
_SPOKEN_SIGNS = "#%&@§"
_SOUNDLESS_MARKS = "'-._"
# This straightens apostrophes, and drops invisible characters.
_PLAIN = str.maketrans("’ʼ", "''", "\u00ad\u200b\u200e\u200f\u2060")


def fold(word: str) -> str:
    """Return the form in which words are compared.

    >>> fold("Straße"), fold("DON’T")
    ('strasse', "don't")
    """
    if word.isascii():
        return word.lower()
    folded = unicodedata.normalize("NFD", word).translate(_PLAIN).casefold()
    folded = folded.replace("i\u0307", "i")  # Turkish İ folds to i and a spare dot
    return unicodedata.normalize("NFC", folded)


def phones(word: str) -> tuple[str, ...]:
    """Return a phone for each character of the folded word, other than its soundless marks."""
    return tuple(letter for letter in fold(word) if letter not in _SOUNDLESS_MARKS)


def is_punctuation(character: str) -> bool:
    """Return whether a character is stripped from the ends of a word."""
    return unicodedata.category(character).startswith("P") and character not in _SPOKEN_SIGNS


def clean(token: str) -> str:
    """Return the token composed, with straight apostrophes and no invisible characters."""
    return unicodedata.normalize("NFC", token.translate(_PLAIN))


def entry(word: str) -> str:
    """Return a word of a lexicon or a language model as one token."""
    return "_".join(unicodedata.normalize("NFC", word).split())


def parts(token: str) -> list[str]:
    """Cut a token at the marks that part words even with no space beside them."""
    return _WORD_BREAK.split(token)


def join_notes(transcript: str) -> str:
    """Make one token of each note in square brackets.

    >>> join_notes("yes [dog barks]")
    'yes [dog_barks]'
    """
    return _NOTE.sub(lambda note: "_".join(note[0].split()), transcript)
