"""sclite's marks: alternations such as ``{ um / uh / @ }``, and ``(optional)`` words."""

import re
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

from combo.corpus.faults import refusal
from combo.corpus.orthography.words import Speller
from combo.scoring.errors import comparable

_MARKUP = re.compile(
    r"""
    (?P<note> \{ [^\s{}/] [^{}/]* \} )
    | [{/}]
    | (?<! [^\s{/] ) (?: @ | \( [^\s(){}]+ \) ) (?! [^\s/}] )
    """,
    re.VERBOSE,
)
_TAGS = re.compile(r"(?<=[^\s\\]);\S+")  # as in word;tag1;tag2
_WORD = re.compile(r"[^\s(){}/]+")
_FRAGMENT = re.compile(r"-[^-].*|.*[^-]-")  # two hyphens are a dash
_SEMICOLON = "\\;"  # which starts no tag


class Mark(Enum):
    OPEN = "{"
    OR = "/"
    CLOSE = "}"


class Term(NamedTuple):
    """A word as it is scored."""

    word: str
    is_optional: bool = False


Token = Term | Mark


def literal_words(texts: Iterable[str]) -> list[str]:
    """Return the words whose punctuation is part of them: fragments, and those with ``\\;``.

    A speller that has them in its vocabulary neither strips nor splits them.
    """
    written = {word for text in texts for word in _WORD.findall(_TAGS.sub("", text))}
    words = {word.strip('.,!?"') for word in written if any(map(str.isalnum, word))}
    literal = (word for word in words if _FRAGMENT.fullmatch(word) or _SEMICOLON in word)
    return sorted(word.replace(_SEMICOLON, ";") for word in literal)


def plain_tokens(text: str, speller: Speller, is_optional: bool = False) -> list[Token]:
    """The words of a text in which brackets are only punctuation or notes."""
    return [Term(word, is_optional) for word in comparable(speller.words(text), speller.spelling)]


def marked_tokens(text: str, speller: Speller, place: str) -> list[Token]:
    """The words and marks of a text. The null word ``@`` leaves its alternative empty."""
    tokens: list[Token] = []
    start = depth = 0
    text = text if ";" in speller.spelling.letters else _TAGS.sub("", text)
    text = text.replace(_SEMICOLON, ";")
    for match in _MARKUP.finditer(text):
        mark = match[0]
        if match["note"] or (mark == "/" and not depth) or speller.spelling.is_noise(mark):
            continue
        tokens += plain_tokens(text[start : match.start()], speller)
        start, depth = match.end(), depth + (mark == "{") - (mark == "}")
        if depth < 0:
            raise refusal(place, "} closes no alternation")
        if mark.startswith("("):
            tokens += plain_tokens(mark[1:-1], speller, is_optional=True)
        elif mark != "@":
            tokens.append(Mark(mark))
    if depth:
        raise refusal(place, "{ opens an alternation that no } closes")
    return tokens + plain_tokens(text[start:], speller)
