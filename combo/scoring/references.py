"""Reads the reference and the hypothesis of ``combo score``, in any format that can be scored.

Every file becomes a :class:`TranscriptFile` of records, in one of these formats:

- ``text`` is Kaldi's ``<id> <words>``, and ``lines`` is sentences without ids.
- ``trn``, ``stm`` and ``ctm`` are sclite's, whose marks are kept for ``sclite.py``.
- ``annotations`` and ``table`` are whatever a corpus's readers take, with times and without.

:func:`read_reference_and_hypothesis` detects the formats from names and content. It looks at the
two files together, since only the other file may show whether the first word of a line is an id.
"""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo import formats
from combo.common.errors import Fault, Faults, InputError, input_error, report
from combo.common.text import parse_number, read_lines
from combo.config.corpus import CorpusConfig, warn_unused
from combo.corpus.file_names import is_audio, is_notice, suffix_of, walk
from combo.formats.base import PLAIN_SUFFIXES, Document
from combo.formats.stm import IGNORED_SEGMENT, parse_stm_line
from combo.language.spelling import compose, is_marker
from combo.scoring.ctm import read_ctm_entries

if TYPE_CHECKING:
    from combo.corpus.utterances import ListedUtterance

log = logging.getLogger(__name__)

SCLITE_FORMATS = ("trn", "stm", "ctm")  # These have comments, alternations and optional words.
TRACK_FORMATS = ("stm", "ctm")  # These have channels.
TIMED_FORMATS = (*TRACK_FORMATS, "annotations")
CORPUS_FORMATS = ("annotations", "table")

_SIDES = ("ref", "hyp")  # as the settings of ``combo score`` start
_CORPUS_SETTING = re.compile(r"corpus\.(tiers|columns|transcript_suffix)")

_SCLITE_SUFFIXES = (".stm", ".ctm", ".trn")  # A corpus's readers would not keep their marks.
_TRN_LINE = re.compile(r"(.*)\(([^\s()]+)(?:\s+-?\d+)?\)")  # Sphinx puts a score after the id.
_SECONDS = r"(?:\d+\.\d*|\.?\d+|\*)"
_TIMES = rf"(?P<times>{_SECONDS}\s+{_SECONDS})"
_TIMED_LINES = {
    "ctm": re.compile(rf"(\S+\s+){{2}}{_TIMES}(\s+\S+){{1,4}}(\s+;;.*)?"),
    "stm": re.compile(rf"(\S+\s+){{3}}{_TIMES}(\s.*)?"),
}
_TEXT_COLUMN = re.compile(r'"?(text|transcript(ion)?|sentence)"?', re.IGNORECASE)
_TOOLBOX_FIELD = re.compile(r"\s*\\\w+\s")  # with which a file of Toolbox opens
_TIME = re.compile(r"[\d:]*[.,:]\d+")
_LIKE_AN_ID = re.compile(r"[A-Za-z]|.*[\d_/].*")
_MANY_LINES = 20  # So many sentences hardly ever all start with different words.

_Lines = Sequence[tuple[int, str]]  # the lines that are not blank, each after its number


class Record(NamedTuple):
    """An utterance, a segment of a recording, or a word of a CTM. Times are in seconds."""

    place: str  # the file and line, which no other record of the file shares
    name: str  # the id of the utterance or recording; in the format ``lines``, the line's number
    text: str  # as written, with any alternation in braces
    channel: str = ""
    start: float = 0.0
    end: float = 0.0
    speaker: str = ""
    utterance: str = ""  # its own id in a corpus, where ``name`` is that of its recording

    @property
    def is_ignored(self) -> bool:
        """Return whether the record marks a stretch that is not to be scored."""
        return IGNORED_SEGMENT.search(self.text) is not None


class TranscriptFile(NamedTuple):
    """The records of a file or folder. Those that have times are in order of time."""

    path: Path
    format: str
    records: list[Record]


def read_reference_and_hypothesis(
    paths: Sequence[Path], formats: Sequence[str | None], configs: Sequence[CorpusConfig]
) -> list[TranscriptFile]:
    """Return the reference and the hypothesis. Each argument has those two, in that order.

    Args:
        paths: The files or folders.
        formats: ``text``, ``trn``, ``stm``, ``ctm``, ``lines`` or ``corpus``, or None to detect it.
        configs: The encodings, and the tiers and columns to read.
    """
    sides = [_open_side(*side) for side in zip(paths, formats, configs, _SIDES, strict=True)]
    reference, hypothesis = sides
    share_ids = bool(hypothesis.ids) and set(hypothesis.ids) <= set(reference.ids)
    is_text_and_trn = {reference.format, hypothesis.format} == {"text", "trn"}
    if share_ids and is_text_and_trn and "trn" not in formats:
        # One of them has lines that happen to end with a note in parentheses.
        reference.format = hypothesis.format = "text"
    guessed = [side for side in sides if side.format == "text" and side.is_detected]
    if guessed and _lack_ids(guessed, reference, hypothesis):
        for side in guessed:
            side.format = "lines"
    return [side.corpus or _parse(side) for side in sides]


@dataclass
class _Side:
    """The reference or the hypothesis, while its format may still change."""

    path: Path
    encoding: str | None
    format: str
    is_detected: bool  # The user did not give the format.
    lines: _Lines
    ids: list[str]  # the first word of each line, or a corpus's ids of recordings and utterances
    corpus: TranscriptFile | None = None  # if a corpus's readers have read it


def _open_side(path: Path, format: str | None, config: CorpusConfig, name: str) -> _Side:
    is_detected = not format
    if format == "corpus" or (is_detected and _needs_corpus_readers(path, config)):
        corpus = _read_corpus(path, config, name)
        ids = [key for record in corpus.records for key in (record.name, record.utterance)]
        return _Side(path, config.encoding, corpus.format, is_detected, [], ids, corpus)
    lines = read_lines(path, config.encoding)
    format = format or _detect_format(path, lines)
    ids = [text.split(maxsplit=1)[0] for _, text in _without_comments(lines)]
    return _Side(path, config.encoding, format, is_detected, lines, ids)


def _needs_corpus_readers(path: Path, config: CorpusConfig) -> bool:
    """Return whether the settings, the suffix or the content are those of a corpus's format."""
    if config.tiers or config.columns or config.transcript_suffix or path.is_dir():
        return True
    suffix = suffix_of(path.name)
    if suffix not in PLAIN_SUFFIXES:
        return suffix in formats.SUFFIXES and suffix not in _SCLITE_SUFFIXES
    if path.is_file() and _detect_format(path, read_lines(path, config.encoding)) in TRACK_FORMATS:
        return False
    document = Document(path, config.encoding, suffix)
    for timed_format in formats.TIMED:
        # Times that are whole numbers do not count, since they may be an id and a word.
        if any(transcript.in_seconds for transcript in timed_format.read(document)):
            return True
    return _is_table(path, config.encoding) or _TOOLBOX_FIELD.match(document.text) is not None


def _is_table(path: Path, encoding: str | None) -> bool:
    """Return whether a file is a table, by its suffix or else by its first line.

    That line must be a header, have several tabs, or start with the name of a recording.
    """
    suffix = suffix_of(path.name)
    if suffix not in PLAIN_SUFFIXES:
        return suffix in formats.TABLE_SUFFIXES
    lines = Document(path, encoding, suffix).lines
    if not lines:
        return False
    _, line = lines[0]
    cells = re.split("\t" if "\t" in line else "[,;|]", line)
    is_header = " " not in cells[0] and any(map(_TEXT_COLUMN.fullmatch, cells))
    # A line that starts with a time is that of a transcript.
    has_fields = line.count("\t") > 1 and not _TIME.fullmatch(cells[0])
    return len(cells) > 1 and (is_header or has_fields or is_audio(cells[0].strip()))


def _detect_format(path: Path, lines: _Lines) -> str:
    """Return ``stm``, ``ctm`` or ``trn`` by the suffix or by most lines, or else ``text``."""
    suffix = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    if suffix in TRACK_FORMATS or (suffix == "trn" and _is_trn(lines, share=0)):
        return suffix
    texts = [text for _, text in _without_comments(lines)]
    for name, pattern in _TIMED_LINES.items():
        times = [match["times"] for match in map(pattern.fullmatch, texts) if match]
        has_fraction = "." in "".join(times)  # Whole numbers may be words.
        if 2 * len(times) > len(texts) and has_fraction:
            return name
    return "trn" if _is_trn(lines, share=0.5) else "text"


def _is_trn(lines: _Lines, share: float) -> bool:
    """Return whether more than ``share`` of the lines end with an id of their own."""
    texts = [text for _, text in _without_comments(lines)]
    ids = {match[2] for match in map(_TRN_LINE.fullmatch, texts) if match}
    return len(ids) > share * len(texts)


def _lack_ids(guessed: Sequence[_Side], reference: _Side, hypothesis: _Side) -> bool:
    """Return whether the lines of the ``guessed`` sides start with words, and warn of any doubt."""
    first_words = [word for side in guessed for word in side.ids]
    like_ids = [word for word in first_words if _LIKE_AN_ID.fullmatch(word)]
    if not first_words or 2 * len(like_ids) > len(first_words):
        return False
    if len(guessed) == 1:
        other = hypothesis if guessed[0] is reference else reference
        are_unrelated = set(reference.ids).isdisjoint(hypothesis.ids)
        return other.format == "lines" or (other.format in TIMED_FORMATS and are_unrelated)

    are_unique = all(len(set(side.ids)) == len(side.ids) for side in guessed)
    has_words = any(len(text.split(maxsplit=1)) > 1 for _, text in reference.lines)
    # A recogniser sorts its ids, so the same unsorted words on both sides are parallel sentences.
    are_parallel = reference.ids == hypothesis.ids and hypothesis.ids != sorted(hypothesis.ids)
    ids_agree = set(hypothesis.ids) <= set(reference.ids) and not are_parallel
    if are_unique and has_words and (ids_agree or len(reference.ids) >= _MANY_LINES):
        log.warning(
            "The first words of the lines, such as %s, are read as ids and are not scored. If the "
            "files have no ids, set ref_format=lines hyp_format=lines.",
            first_words[0],
        )
        return False
    log.warning(
        "The files seem to have no ids, so they are compared line by line. If first words "
        "such as %s are ids, set ref_format=text hyp_format=text.",
        first_words[0],
    )
    return True


def _parse(side: _Side) -> TranscriptFile:
    """Parse a file of one of sclite's formats, of ``text`` or of ``lines``."""
    path, format = side.path, side.format
    if format == "ctm":
        return TranscriptFile(path, format, _ctm_records(path, side.encoding))
    lines = _without_comments(side.lines) if format in SCLITE_FORMATS else side.lines
    records = []
    with Faults() as faults:
        for line_number, text in lines:
            with faults.collecting():
                line = Record(f"{path}:{line_number}", str(line_number), text)
                records.append(_LINE_PARSERS[format](line))
        if format != "stm":  # An STM names a recording once for each of its segments.
            first_places: dict[str, str] = {}
            for record in records:
                first = first_places.setdefault(record.name, record.place)
                if first != record.place:
                    faults.add(record.place, f"the id {record.name} is repeated from {first}")
    return TranscriptFile(path, format, sorted(records, key=lambda record: record.start))


def _without_comments(lines: _Lines) -> _Lines:
    return [(line_number, text) for line_number, text in lines if not text.startswith(";;")]


def _kaldi_record(line: Record) -> Record:
    name, *text = line.text.split(maxsplit=1)
    return Record(line.place, compose(name), "".join(text))


def _trn_record(line: Record) -> Record:
    match = _TRN_LINE.fullmatch(line.text)
    if not match:
        raise input_error(line.place, "expected <words> (<id>), as in the rest of this trn file")
    return Record(line.place, compose(match[2]), match[1])


def _stm_record(line: Record) -> Record:
    segment = parse_stm_line(line.place, line.text, like_sclite=True)
    start = parse_number(line.place, "the start", segment.start)
    end = parse_number(line.place, "the end", segment.end)
    if end < start:
        cause = f"the segment ends at {segment.end}, before it starts at {segment.start}"
        raise input_error(line.place, cause)
    name = compose(segment.recording)
    return Record(line.place, name, segment.text, segment.channel, start, end, segment.speaker)


# A parser takes a line as the format ``lines`` has it.
_LINE_PARSERS: dict[str, Callable[[Record], Record]] = {
    "text": _kaldi_record,
    "trn": _trn_record,
    "stm": _stm_record,
    "lines": lambda line: line,
}


def _ctm_records(path: Path, encoding: str | None) -> list[Record]:
    """Return a record for each word or alternation.

    As in sclite, an alternation starts with its first word, and has the middle of its last.
    """
    records = []
    start = 0.0  # A marker has no times, and takes those of the entry before it.
    for place, (name, channel), alternatives in read_ctm_entries(path, encoding):
        words = [word for choice in alternatives for word in choice if not is_marker(word.text)]
        start = min((word.start for word in words), default=start)
        twice_middle = max((word.start + word.end for word in words), default=2 * start)
        text = " / ".join(" ".join(word.text for word in choice) for choice in alternatives)
        if len(alternatives) > 1:
            text = f"{{ {text} }}"
        records.append(Record(place, name, text, channel, start, twice_middle - start))
    return sorted(records, key=lambda record: record.start)


def _read_corpus(path: Path, config: CorpusConfig, side: str) -> TranscriptFile:
    """Read a file or folder by a corpus's readers, whose advice names the settings of ``side``."""
    with _naming_settings_of(side):
        utterances = _list_utterances(path, config)
    records = [
        _utterance_record(utterance, path) for utterance in utterances if utterance.text is not None
    ]
    is_timed = any(record.start or record.end for record in records)
    records.sort(key=lambda record: record.start)
    return TranscriptFile(path, "annotations" if is_timed else "table", records)


@contextmanager
def _naming_settings_of(side: str) -> Iterator[None]:
    """Make the readers' errors and reports name ``ref_tiers`` and so on, not ``corpus.tiers``."""

    def reword(text: str) -> str:
        return _CORPUS_SETTING.sub(rf"{side}_\1", text).replace("corpus.encoding", "encoding")

    def reword_record(record: logging.LogRecord) -> bool:
        record.msg, record.args = reword(record.getMessage()), ()
        return True

    # A filter sees only the records of its own logger, and these two functions log the advice.
    loggers = [logging.getLogger(function.__module__) for function in (report, warn_unused)]
    for logger in loggers:
        logger.addFilter(reword_record)
    try:
        yield
    except InputError as error:
        raise InputError(*(Fault(place, reword(cause)) for place, cause in error.faults)) from None
    finally:
        for logger in loggers:
            logger.removeFilter(reword_record)


def _list_utterances(path: Path, config: CorpusConfig) -> list["ListedUtterance"]:
    # These load lhotse, which scoring plain files does without.
    from combo.corpus.folder import WHOLE, Folder, has_listing
    from combo.scoring.without_audio import read_without_audio

    if not path.exists():
        raise input_error(path, "cannot be read (No such file or directory)")
    files, base = [path], path.parent
    if path.is_dir():
        files, base = walk(path), path
        if has_listing(path) or any(is_audio(file.name) for file in files):
            with Faults() as faults:
                return Folder(path, config).utterances(WHOLE, faults)
        files = [file for file in files if not is_notice(file.name)]
    tables = [file for file in files if _is_table(file, config.encoding)]
    return read_without_audio([file for file in files if file not in tables], tables, base, config)


def _utterance_record(utterance: "ListedUtterance", path: Path) -> Record:
    place = path if is_audio(utterance.place) else utterance.place
    return Record(
        f"{place} ({utterance.id})",  # One line may hold several utterances.
        utterance.recording_id or utterance.id,
        utterance.text or "",
        start=utterance.start,
        end=utterance.end or 0.0,
        speaker=utterance.speaker or "",
        utterance=utterance.id,
    )
