"""Reads a file of transcripts in any of the formats that can be scored."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo import formats
from combo.common.errors import Fault, Faults, InputError, input_error, report
from combo.common.text import number, read_lines
from combo.config.corpus import CorpusConfig, warn_unused
from combo.corpus.file_names import is_audio, is_notice, suffix_of, walk
from combo.formats.base import PLAIN_SUFFIXES, Document
from combo.formats.stm import IGNORED_SEGMENT, parse_stm_line
from combo.language.spelling import compose, is_marker
from combo.scoring.ctm import read_ctm_entries

if TYPE_CHECKING:
    from combo.corpus.utterances import ListedUtterance

log = logging.getLogger(__name__)

# --- Reads a file of transcripts in any of the formats that can be scored.

SCLITE_FORMATS = ("trn", "stm", "ctm")  # these have comments, alternations and optional words
TRACK_FORMATS = ("stm", "ctm")  # these have channels
TIMED_FORMATS = (*TRACK_FORMATS, "annotations")
CORPUS_FORMATS = ("annotations", "table")  # what a corpus's readers give, with times and without
TRN_LINE = re.compile(r"(.*)\(([^\s()]+)(?:\s+-?\d+)?\)")  # Sphinx puts a score after the id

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
        return IGNORED_SEGMENT.search(self.text) is not None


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
        raise input_error(line.place, "expected <words> (<id>), as in the rest of this trn file")
    return Record(line.place, compose(match[2]), match[1])


def _stm_record(line: Record) -> Record:
    segment = parse_stm_line(line.place, line.text, like_sclite=True)
    start = number(line.place, "the start", segment.start)
    end = number(line.place, "the end", segment.end)
    if end < start:
        cause = f"the segment ends at {segment.end}, before it starts at {segment.start}"
        raise input_error(line.place, cause)
    name = compose(segment.recording)
    return Record(line.place, name, segment.text, segment.channel, start, end, segment.speaker)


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


# --- A reference or hypotheses in any form that a corpus may have, read by the corpus's readers.

_SCLITE_SUFFIXES = (".stm", ".ctm", ".trn")  # whose marks a corpus's readers would not keep
_TEXT_COLUMN = re.compile(r'"?(text|transcript(ion)?|sentence)"?', re.IGNORECASE)
_FIELD_CODE = re.compile(r"\s*\\\w+\s")  # with which a file of Toolbox opens
_TIME = re.compile(r"[\d:]*[.,:]\d+")
_SETTING = re.compile(r"corpus\.(tiers|columns|transcript_suffix)")


def is_corpus_file(path: Path, encoding: str | None) -> bool:
    """Return whether it is a folder, or a file whose suffix or content is of a corpus's format."""
    suffix = suffix_of(path.name)
    if path.is_dir():
        return True
    if suffix not in PLAIN_SUFFIXES:
        return suffix in formats.SUFFIXES and suffix not in _SCLITE_SUFFIXES
    document = Document(path, encoding, suffix)
    transcripts = (transcript for each in formats.TIMED for transcript in each.read(document))
    if any(each.in_seconds for each in transcripts):  # whole numbers may be an id and a word
        return True
    return _is_table(path, encoding) or _FIELD_CODE.match(document.text) is not None


def read_corpus_file(path: Path, config: CorpusConfig, side: str) -> TranscriptFile:
    """Return a file's or a folder's utterances. Advice names the settings of ``side``."""
    with _advising_on(side):
        utterances = _utterances(path, config)
    records = [_record(each, path) for each in utterances if each.text is not None]
    is_timed = any(record.start or record.end for record in records)
    records.sort(key=lambda record: record.start)
    return TranscriptFile(path, "annotations" if is_timed else "table", records)


@contextmanager
def _advising_on(side: str) -> Iterator[None]:
    """Make the readers' errors and reports name ``ref_tiers`` and so on, not ``corpus.tiers``."""

    def renamed(text: str) -> str:
        return _SETTING.sub(rf"{side}_\1", text).replace("corpus.encoding", "encoding")

    def rename(record: logging.LogRecord) -> bool:
        record.msg, record.args = renamed(record.getMessage()), ()
        return True

    logs = [logging.getLogger(function.__module__) for function in (report, warn_unused)]
    for log in logs:
        log.addFilter(rename)
    try:
        yield
    except InputError as error:
        raise InputError(*(Fault(place, renamed(cause)) for place, cause in error.faults)) from None
    finally:
        for log in logs:
            log.removeFilter(rename)


def _utterances(path: Path, config: CorpusConfig) -> list["ListedUtterance"]:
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


def _is_table(path: Path, encoding: str | None) -> bool:
    """A text file is one if its first line is a header, has tabs, or starts with a recording."""
    suffix = suffix_of(path.name)
    if suffix not in PLAIN_SUFFIXES:
        return suffix in formats.TABLE_SUFFIXES
    for _, line in Document(path, encoding, suffix).lines[:1]:
        first, *others = cells = re.split("\t" if "\t" in line else "[,;|]", line)
        is_header = " " not in first and any(map(_TEXT_COLUMN.fullmatch, cells))
        has_fields = line.count("\t") > 1 and not _TIME.fullmatch(first)  # times are a transcript's
        return bool(others) and (is_header or has_fields or is_audio(first.strip()))
    return False


def _record(utterance: "ListedUtterance", path: Path) -> Record:
    """The id is part of the place, since one line may hold several utterances."""
    place = path if is_audio(utterance.place) else utterance.place
    return Record(
        f"{place} ({utterance.id})",
        utterance.recording_id or utterance.id,
        utterance.text or "",
        start=utterance.start,
        end=utterance.end or 0.0,
        speaker=utterance.speaker or "",
        utterance=utterance.id,
    )


# --- Tells which formats a reference and a hypothesis file have, by their names and content.

_SECONDS = r"(?:\d+\.\d*|\.?\d+|\*)"
_TIMES = rf"(?P<times>{_SECONDS}\s+{_SECONDS})"
_TIMED_LINES = {
    "ctm": re.compile(rf"(\S+\s+){{2}}{_TIMES}(\s+\S+){{1,4}}(\s+;;.*)?"),
    "stm": re.compile(rf"(\S+\s+){{3}}{_TIMES}(\s.*)?"),
}
_SIDES = ("ref", "hyp")
_MANY_LINES = 20  # so many sentences hardly ever all start with different words
_LIKE_AN_ID = re.compile(r"[A-Za-z]|.*[\d_/].*")


def read_both(
    paths: Sequence[Path], formats: Sequence[str | None], configs: Sequence[CorpusConfig]
) -> list[TranscriptFile]:
    """Return the reference and the hypothesis. A format of None is to be detected.

    ``configs`` give each side's encoding, and the tiers and columns to read.
    """
    corpora: dict[int, TranscriptFile] = {}
    lines: list[Lines] = []
    found, starts = [], []
    for side, (path, format, config) in enumerate(zip(paths, formats, configs, strict=True)):
        if format == "corpus" or (not format and _needs_corpus_readers(path, config)):
            corpora[side] = read_corpus_file(path, config, _SIDES[side])
            lines.append([])
            found.append(corpora[side].format)
            starts.append([key for r in corpora[side].records for key in (r.name, r.utterance)])
        else:
            lines.append(read_lines(path, config.encoding))
            found.append(format or _format(path, lines[side]))
            starts.append([text.split(maxsplit=1)[0] for _, text in without_comments(lines[side])])
    start_alike = bool(starts[1]) and set(starts[1]) <= set(starts[0])
    if start_alike and set(found) == {"text", "trn"} and "trn" not in formats:
        found = ["text", "text"]  # one has lines that happen to end with a note in parentheses
    plain = [side for side in (0, 1) if found[side] == "text" and not formats[side]]
    if plain and _lack_ids(plain, found, lines, starts):
        for side in plain:
            found[side] = "lines"
    return [
        corpora.get(side) or read_records(path, found[side], lines[side], configs[side].encoding)
        for side, path in enumerate(paths)
    ]


def _needs_corpus_readers(path: Path, config: CorpusConfig) -> bool:
    is_chosen = bool(config.tiers or config.columns or config.transcript_suffix)
    if is_chosen:
        return True
    is_plain = suffix_of(path.name) in PLAIN_SUFFIXES and path.is_file()
    if is_plain and _format(path, read_lines(path, config.encoding)) in TRACK_FORMATS:
        return False
    return is_corpus_file(path, config.encoding)


def _format(path: Path, lines: Lines) -> str:
    suffix = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    if suffix in TRACK_FORMATS or (suffix == "trn" and _is_trn(lines, share=0)):
        return suffix
    texts = [text for _, text in without_comments(lines)]
    for name, pattern in _TIMED_LINES.items():
        times = [match["times"] for text in texts if (match := pattern.fullmatch(text))]
        if 2 * len(times) > len(texts) and "." in "".join(times):  # whole numbers may be words
            return name
    return "trn" if _is_trn(lines, share=0.5) else "text"


def _is_trn(lines: Lines, share: float) -> bool:
    """Whether more than that share of the lines end with an id of their own."""
    lines = without_comments(lines)
    ids = {match[2] for _, text in lines if (match := TRN_LINE.fullmatch(text))}
    return len(ids) > share * len(lines)


def _lack_ids(
    plain: Sequence[int], formats: Sequence[str], lines: Sequence[Lines], starts: list[list[str]]
) -> bool:
    """Whether the lines of the ``plain`` sides start with words. A doubt is warned of."""
    firsts = [first for side in plain for first in starts[side]]
    if not firsts or 2 * sum(map(bool, map(_LIKE_AN_ID.fullmatch, firsts))) > len(firsts):
        return False
    said, recognised = starts
    if len(plain) == 1:
        other = formats[1 - plain[0]]
        is_unrelated = other in TIMED_FORMATS and set(said).isdisjoint(recognised)
        return other == "lines" or is_unrelated
    are_unique = all(len(set(own)) == len(own) for own in starts)
    has_words = any(len(text.split(maxsplit=1)) > 1 for _, text in lines[0])
    is_by_chance = said == recognised != sorted(recognised)  # a recogniser sorts its ids
    agree = set(recognised) <= set(said) and not is_by_chance
    has_ids = are_unique and has_words and (agree or len(said) >= _MANY_LINES)
    log.warning(
        "The first words of the lines, such as %s, are read as ids and are not scored. If the "
        "files have no ids, set ref_format=lines hyp_format=lines."
        if has_ids
        else "The files seem to have no ids, so they are compared line by line. If first words "
        "such as %s are ids, set ref_format=text hyp_format=text.",
        firsts[0],
    )
    return not has_ids
