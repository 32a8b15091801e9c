"""sclite's marks: alternations such as ``{ um / uh / @ }``, and ``(optional)`` words."""

import re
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


class Mark(Enum):
    OPEN = "{"
    OR = "/"
    CLOSE = "}"


class Term(NamedTuple):
    """A word as it is scored."""

    word: str
    is_optional: bool = False


Token = Term | Mark


def plain_tokens(text: str, speller: Speller, is_optional: bool = False) -> list[Token]:
    """The words of a text in which brackets are only punctuation or notes."""
    return [Term(word, is_optional) for word in comparable(speller.words(text), speller.spelling)]


def marked_tokens(text: str, speller: Speller, place: str) -> list[Token]:
    """The words and marks of a text. The null word ``@`` leaves its alternative empty."""
    tokens: list[Token] = []
    start = depth = 0
    text = text if ";" in speller.spelling.letters else _TAGS.sub("", text)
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
