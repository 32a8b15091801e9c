"""Finds each word of a transcript as its author wrote it, with its capitals and its punctuation.

A ``Speller`` takes those away, since they have no sound. An alignment gives them back to the user,
and drafts learn from them.
"""

import unicodedata

from combo.language.words import Speller

_HELD_SPACE = "\0"  # It stands for a space inside a note, while the text is split at the others.


def written_words(transcript: str, speller: Speller) -> list[str]:
    """Return the written form of each of ``speller.words(transcript)``.

    A mark that stands alone goes with the word before it, or with the next if it opens something.
    Markers of silence are left out.

    >>> written_words("— Ari,ari ! <dog barks> « Kay »", Speller())
    ['— Ari,', 'ari !', '<dog barks>', '« Kay »']
    """
    text = " ".join(transcript.split())
    for note in set(speller.spelling.mark_noise(text)[1]):
        text = text.replace(note, note.replace(" ", _HELD_SPACE))
    forms: list[str] = []
    opening = ""
    for token in (token.replace(_HELD_SPACE, " ") for token in text.split()):
        if words := speller.words(token):
            first, *others = _divided(token, words, speller)
            forms += [opening + first, *others]
            opening = ""
        elif not any(map(str.isalnum, token)):
            if forms and not opening and not _opens(token[0]):
                forms[-1] += f" {token}"
            else:
                opening += f"{token} "
    if forms and opening:
        forms[-1] += f" {opening.strip()}"
    words = speller.words(transcript)
    # A pattern of noise may match the whole text otherwise than it matches the tokens.
    return forms if len(forms) == len(words) else words


def _divided(token: str, words: list[str], speller: Speller) -> list[str]:
    """Cut a token that holds several words after each one's closing marks."""
    parts, start = [], 0
    for word in words[:-1]:
        ends = range(start + 1, len(token))
        end = next((end for end in ends if speller.words(token[start:end]) == [word]), None)
        if end is None:
            return words
        while _closes(token[end]) and speller.words(token[start : end + 1]) == [word]:
            end += 1
        parts.append(token[start:end])
        start = end
    return [*parts, token[start:]]


def _opens(character: str) -> bool:
    return unicodedata.category(character) in ("Ps", "Pi") or character in "¿¡"


def _closes(character: str) -> bool:
    return unicodedata.category(character).startswith("P") and not _opens(character)
