"""Writes Praat's TextGrids: new ones through praatio, and a user's own by editing their text."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from combo.common.files import atomic_file
from combo.formats.textgrid import find_values
from combo.outputs.editing import Editor, NewTier
from combo.scoring.hypotheses import Word, shift_words


def write_textgrid(
    path: Path, tiers: Mapping[str, Sequence[Word]], start: float, duration: float
) -> None:
    """Write a Praat TextGrid that spans ``duration`` seconds of a recording, from ``start``.

    Times count from ``start`` in ``tiers``, and from the start of the recording in the file.
    """
    from praatio.textgrid import IntervalTier, Textgrid

    first, last = round(start, 6), round(start + duration, 6)
    grid = Textgrid(first, last)
    for name, entries in tiers.items():
        spans = [
            (round(word.start, 6), min(round(word.end, 6), last), word.text)
            for word in shift_words(entries, start)
        ]
        grid.addTier(IntervalTier(name, spans, first, last))
    with atomic_file(path) as temporary:
        grid.save(str(temporary), "long_textgrid", includeBlankSpaces=True)


class TextGridEditor(Editor):
    """An editor of a TextGrid in the long or the short text form, which new tiers take too."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._values = values = list(find_values(text))
        self._is_long = "xmax" in text[values[0].end() : values[1].start()]
        self.tier_names = {
            values[index + 1]["text"].replace('""', '"')
            for index, value in enumerate(values[:-1])
            if value["text"] in ("IntervalTier", "TextTier") and values[index + 1]["text"]
        }

    def fill(self, tier: str, key: str, text: str) -> None:
        """Give the interval with this key its text."""
        self._replace(*self._values[int(key)].span(), _quoted(text))

    def add_tiers(self, tiers: Sequence[NewTier]) -> None:
        """Add tiers of intervals, which span the whole grid."""
        if not tiers:
            return
        start, end, count = (float(value[0].replace(",", ".")) for value in self._values[:3])
        self._replace(*self._values[2].span(), str(int(count) + len(tiers)))
        lines = [
            line
            for number, tier in enumerate(tiers, int(count) + 1)
            for line in self._lines(tier, number, start, end)
        ]
        last = len(self._text.rstrip("\r\n\x1a"))
        self._replace(last, last, "".join(self._newline + line for line in lines))

    def _lines(self, tier: NewTier, number: int, start: float, end: float) -> Iterator[str]:
        intervals = list(_with_gaps(tier.spans, start, end))
        rows: list[tuple[int, str, object]] = [
            (1, f"item [{number}]:", None),
            (2, "class", _quoted("IntervalTier")),
            (2, "name", _quoted(tier.name)),
            (2, "xmin", _number(start)),
            (2, "xmax", _number(end)),
            (2, "intervals: size", len(intervals)),
        ]
        for index, (text, first, last, _) in enumerate(intervals, 1):
            rows += [(2, f"intervals [{index}]:", None), (3, "xmin", _number(first))]
            rows += [(3, "xmax", _number(last)), (3, "text", _quoted(text))]
        for depth, label, value in rows:
            if self._is_long:
                yield "    " * depth + (label if value is None else f"{label} = {value} ")
            elif value is not None:
                yield str(value)


def _with_gaps(spans: Sequence[Word], start: float, end: float) -> Iterator[Word]:
    """Yield intervals that cover all the time from ``start`` to ``end``, as Praat needs."""
    for span in spans:
        first, last = max(span.start, start), min(span.end, end)
        if first < last:
            if start < first:
                yield Word("", start, first)
            yield Word(span.text, first, last)
            start = last
    if start < end:
        yield Word("", start, end)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _number(seconds: float) -> str:
    return repr(float(seconds)).removesuffix(".0")
