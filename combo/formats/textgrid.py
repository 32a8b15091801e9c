"""Praat's TextGrid, in its long and short text forms.

Both are the same run of strings and numbers, with or without labels between them. praatio's
reader is not used, since it silently drops the rest of a damaged tier.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from combo.common import errors
from combo.common.errors import Fault, InputError, input_error
from combo.formats.base import Annotation, Document, Format, Tier, Transcript

_START = re.compile(r'[\s\ufeff]*File type ?= ?"ooTextFile[^"]*"\s+(Object class ?= ?)?"TextGrid"')
_TOKEN = re.compile(
    r'"(?P<text>[^"]*(?:""[^"]*)*)"'
    r"|(?<![^\s=])(?P<number>[-+]?\.?\d[\d.,eE+-]*)(?!\S)"
    r"|![^\r\n]*"  # a comment
)
_LARGEST_NUMBER = 1e15
_TRIGRAPH = re.compile(r"\\[^\s\\]{2}")
_TRIGRAPH_ADVICE = "is one of Praat's trigraphs. In Praat, use `Convert to Unicode`, and save it"
_NOT_TEXT_ADVICE = "this is not a TextGrid in text form. In Praat, use `Save as text file`"


def read_textgrid(document: Document) -> list[Transcript]:
    """Return the one transcript of a TextGrid, which may also have been saved as ``.txt``."""
    start = None if _is_binary(document) else _START.match(document.text)
    if start is None:
        if document.suffix == ".textgrid":
            raise input_error(document.path, _NOT_TEXT_ADVICE)
        return []
    values = _Values(document)
    values.skip_span()
    has_tiers = "<absent>" not in document.text[: start.end() + 100]
    count = int(values.number()) if has_tiers else 0
    tiers = [_read_tier(values, document) for _ in range(count)]
    values.require_end()
    # combo and the Montreal Forced Aligner call a speaker's tiers "Ana" and "Ana - words".
    names = {tier.name for tier in tiers}
    for tier in tiers:
        tier.participant = tier.name if f"{tier.name} - words" in names else None
    return [Transcript(document.path, tiers)]


TEXTGRID = Format((".textgrid", ".txt"), read_textgrid)


def find_values(text: str) -> Iterator[re.Match[str]]:
    """Yield the strings and numbers of a TextGrid. An interval's key is the index of its string."""
    if start := _START.match(text):
        yield from (token for token in _TOKEN.finditer(text, start.end()) if token.lastgroup)


class _Values:
    """A file's values, to be taken in turn. ``line`` and ``index`` are those of the last."""

    def __init__(self, document: Document) -> None:
        self._document, self._position, self.line, self.index = document, 0, 1, -1
        self._tokens = find_values(document.text)

    def text(self) -> str:
        return self._take("text").replace('""', '"').strip()

    def number(self) -> float:
        written = self._take("number")
        try:
            number = float(written.replace(",", "."))
        except ValueError:
            number = _LARGEST_NUMBER
        if abs(number) >= _LARGEST_NUMBER:
            raise self._error(f"{written[:40]} is not a usable number")
        return number

    def skip_span(self) -> None:
        """Pass over the start and the end of a whole grid or tier."""
        self.number()
        self.number()

    def require_end(self) -> None:
        if self._advance() is not None:
            raise self._error("there is more here than the TextGrid's sizes say")

    def _take(self, kind: str) -> str:
        token = self._advance()
        if token is None:
            raise self._error("the TextGrid is truncated")
        if token.lastgroup != kind:
            expected = "a number" if kind == "number" else "text in quotes"
            cause = f"expected {expected}, not {token[0][:40]}. Check the size and quotes"
            raise self._error(cause)
        return token[kind]

    def _advance(self) -> re.Match[str] | None:
        token = next(self._tokens, None)
        if token is not None:
            self.line += self._document.text.count("\n", self._position, token.start())
            self._position, self.index = token.start(), self.index + 1
        return token

    def _error(self, cause: str) -> InputError:
        return input_error(f"{self._document.path}:{self.line}", cause)


def _read_tier(values: _Values, document: Document) -> Tier:
    """Return the next tier. One of points holds no stretch of speech, and comes back empty."""
    kind, name = values.text(), values.text()
    values.skip_span()
    count = int(values.number())
    document.require_at_most(count, errors.ANNOTATIONS, "annotations")
    annotations = []
    for _ in range(count):
        start = values.number()
        if kind == "IntervalTier":
            end, text = values.number(), values.text()
            annotations.append(Annotation(start, end, text, values.line, key=str(values.index)))
        else:
            values.text()
    return Tier(name or "unnamed", annotations, faults=_trigraph_faults(annotations, document.path))


def _trigraph_faults(annotations: list[Annotation], path: Path) -> list[Fault]:
    """Return a fault for the first backslash trigraph, since one command converts them all."""
    for annotation in annotations:
        if trigraph := _TRIGRAPH.search(annotation.text):
            return [Fault(f"{path}:{annotation.line}", f"{trigraph[0]} {_TRIGRAPH_ADVICE}")]
    return []


def _is_binary(document: Document) -> bool:
    if document.suffix != ".textgrid":
        return False
    try:
        with document.path.open("rb") as file:
            return file.read(12) == b"ooBinaryFile"
    except OSError:  # Reading the text will say why.
        return False
