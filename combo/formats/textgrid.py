"""Praat's TextGrid, in its long and short text forms.

Both are the same run of strings and numbers, with or without labels between them. praatio's
reader is not used, since it drops the rest of a damaged tier without a word.
"""

import re
from collections.abc import Iterator

from combo.common import errors
from combo.common.errors import Fault, InputError, input_error
from combo.formats.base import Annotation, Document, Format, Tier, Transcript

_START = re.compile(r'\s*File type ?= ?"ooTextFile[^"]*"\s+(Object class ?= ?)?"TextGrid"')
_TOKEN = re.compile(
    r'"(?P<text>[^"]*(?:""[^"]*)*)"'
    r"|(?<![^\s=])(?P<number>[-+]?\.?\d[\d.,eE+-]*)(?!\S)"
    r"|![^\n]*"  # a comment
)
_TRIGRAPH = re.compile(r"\\[^\s\\]{2}")
_TRIGRAPH_ADVICE = "is one of Praat's trigraphs. In Praat, use `Convert to Unicode`, and save it"


class _Values:
    def __init__(self, document: Document, start: int) -> None:
        self._document, self._position, self.line = document, 0, 1
        tokens = _TOKEN.finditer(document.text, start)
        self._tokens: Iterator[re.Match[str]] = (each for each in tokens if each.lastgroup)

    def text(self) -> str:
        return self._next("text").replace('""', '"').strip()

    def number(self) -> float:
        written = self._next("number")
        try:
            if abs(number := float(written.replace(",", "."))) < 1e15:
                return number
        except ValueError:
            pass
        raise self.fault(f"{written[:40]} is not a usable number")

    def require_end(self) -> None:
        if (token := next(self._tokens, None)) is not None:
            self._go_to(token)
            raise self.fault("there is more here than the TextGrid's sizes say")

    def fault(self, cause: str) -> InputError:
        return input_error(f"{self._document.path}:{self.line}", cause)

    def _next(self, kind: str) -> str:
        if (token := next(self._tokens, None)) is None:
            raise self.fault("the TextGrid is truncated")
        self._go_to(token)
        if token.lastgroup != kind:
            expected = "a number" if kind == "number" else "text in quotes"
            raise self.fault(f"expected {expected}, not {token[0][:40]}. Check the size and quotes")
        return token[kind]

    def _go_to(self, token: re.Match[str]) -> None:
        self.line += self._document.text.count("\n", self._position, token.start())
        self._position = token.start()


def read_textgrid(document: Document) -> list[Transcript]:
    advice = "this is not a TextGrid in text form. In Praat, use `Save as text file`"
    if document.suffix == ".textgrid" and _is_binary(document):
        raise input_error(document.path, advice)
    if not (start := _START.match(document.text)):
        if document.suffix == ".textgrid":
            raise input_error(document.path, advice)
        return []
    values = _Values(document, start.end())
    values.number(), values.number()
    count = 0 if "<absent>" in document.text[: start.end() + 100] else int(values.number())
    tiers = [_tier(values, document) for _ in range(count)]
    values.require_end()
    names = {tier.name for tier in tiers}
    for tier in tiers:  # as combo and the Montreal Forced Aligner name a speaker's tiers
        tier.participant = tier.name if f"{tier.name} - words" in names else None
    return [Transcript(document.path, tiers)]


def _tier(values: _Values, document: Document) -> Tier:
    """A tier of points holds no stretch of speech, and comes back empty."""
    kind, name = values.text(), values.text()
    values.number(), values.number()
    count, annotations = int(values.number()), []
    document.require_at_most(count, errors.ANNOTATIONS, "annotations")
    for _ in range(count):
        start = values.number()
        if kind == "IntervalTier":
            annotations.append(Annotation(start, values.number(), values.text(), values.line))
        else:
            values.text()
    faults = [
        Fault(f"{document.path}:{each.line}", f"{found[0]} {_TRIGRAPH_ADVICE}")
        for each in annotations
        if (found := _TRIGRAPH.search(each.text))
    ]
    return Tier(name or "unnamed", annotations, faults=faults[:1])


def _is_binary(document: Document) -> bool:
    try:
        with document.path.open("rb") as file:
            return file.read(12) == b"ooBinaryFile"
    except OSError:  # reading its text says why
        return False


TEXTGRID = Format((".textgrid", ".txt"), read_textgrid)
