"""Reads a file of transcripts in any of the formats that can be scored."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from combo.corpus.faults import Faults, refusal
from combo.corpus.orthography.characters import compose
from combo.corpus.orthography.noise import is_marker
from combo.corpus.text import number
from combo.scoring.ctm import read_ctm_entries

SCLITE_FORMATS = ("trn", "stm", "ctm")  # these have comments, alternations and optional words
TRACK_FORMATS = ("stm", "ctm")  # these have channels
TIMED_FORMATS = (*TRACK_FORMATS, "annotations")
CORPUS_FORMATS = ("annotations", "table")  # what a corpus's readers give, with times and without
TRN_LINE = re.compile(r"(.*)\(([^\s()]+)(?:\s+-?\d+)?\)")  # Sphinx puts a score after the id

_STM_LABELS = re.compile(r"<[^\s<>]*>(\s+|$)")
_IGNORED = re.compile("IGNORE_?TIME_?SEGMENT_?IN_?SCORING", re.IGNORECASE)

Lines = Sequence[tuple[int, str]]


class Record(NamedTuple):
    """An utterance, a segment of a recording, or a word of a CTM. Times are in seconds."""

    place: str
    name: str
    text: str  # as written, with any alternation in braces
    channel: str = ""
    start: float = 0.0
    end: float = 0.0
    speaker: str = ""
    utterance: str = ""  # its own id in a corpus, where ``name`` is that of its recording

    @property
    def is_ignored(self) -> bool:
        """Whether it marks a stretch that is not to be scored."""
        return _IGNORED.search(self.text) is not None


class TranscriptFile(NamedTuple):
    path: Path
    format: str
    records: list[Record]  # timed ones are in order of time


def read_records(path: Path, format: str, lines: Lines, encoding: str | None) -> TranscriptFile:
    """``lines`` are the file's own. In the format ``lines``, a record's name is its line number."""
    if format == "ctm":
        return TranscriptFile(path, format, _ctm_records(path, encoding))
    records = []
    with Faults() as faults:
        for line, text in without_comments(lines) if format in SCLITE_FORMATS else lines:
            with faults.collecting():
                records.append(_PARSERS[format](Record(f"{path}:{line}", str(line), text)))
        first: dict[str, Record] = {}
        for each in records:
            if format != "stm" and (earlier := first.setdefault(each.name, each)) is not each:
                faults.add(each.place, f"the id {each.name} is repeated from {earlier.place}")
    return TranscriptFile(path, format, sorted(records, key=lambda each: each.start))


def without_comments(lines: Lines) -> Lines:
    return [(line, text) for line, text in lines if not text.startswith(";;")]


def _kaldi_record(line: Record) -> Record:
    name, *text = line.text.split(maxsplit=1)
    return Record(line.place, compose(name), "".join(text))


def _trn_record(line: Record) -> Record:
    if not (match := TRN_LINE.fullmatch(line.text)):
        raise refusal(line.place, "expected <words> (<id>), as in the rest of this trn file")
    return Record(line.place, compose(match[2]), match[1])


def _stm_record(line: Record) -> Record:
    place, fields = line.place, line.text.split(maxsplit=5)
    if len(fields) < 5:
        raise refusal(place, "expected <id> <channel> <speaker> <start> <end> [<labels>] <words>")
    start, end = number(place, "the start", fields[3]), number(place, "the end", fields[4])
    if end < start:
        raise refusal(place, f"the segment ends at {fields[4]}, before it starts at {fields[3]}")
    text = "".join(fields[5:])
    if labels := _STM_LABELS.match(text):
        text = text[labels.end() :]
    return Record(place, compose(fields[0]), text, fields[1], start, end, fields[2])


def _ctm_records(path: Path, encoding: str | None) -> list[Record]:
    """An alternation starts with its first word, and has the middle of its last, as in sclite."""
    records, start = [], 0.0
    for place, (name, channel), choices in read_ctm_entries(path, encoding):
        words = [word for choice in choices for word in choice if not is_marker(word.text)]
        start = min((word.start for word in words), default=start)
        twice_middle = max((word.start + word.end for word in words), default=2 * start)
        text = " / ".join(" ".join(word.text for word in choice) for choice in choices)
        text = f"{{ {text} }}" if len(choices) > 1 else text
        records.append(Record(place, name, text, channel, start, twice_middle - start))
    return sorted(records, key=lambda each: each.start)


_PARSERS: dict[str, Callable[[Record], Record]] = {
    "text": _kaldi_record,
    "trn": _trn_record,
    "stm": _stm_record,
    "lines": lambda line: line,
}
