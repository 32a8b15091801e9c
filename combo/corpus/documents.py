"""Reads a set of transcripts and tables, whatever their formats, into passages."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from combo import formats
from combo.common.errors import Fault, Faults, InputError, input_error, report
from combo.config.corpus import CorpusConfig, tier_names, warn_unused
from combo.corpus.annotations import Match, TranscriptReader
from combo.corpus.columns import (
    Columns,
    audio_hits,
    find_columns,
    is_never_text,
    mentions_text,
    named_text,
    require_chosen,
    speaker_column,
    text_columns,
)
from combo.corpus.file_names import (
    audio_rank,
    is_audio,
    is_notice,
    plain_name,
    stem_of,
    suffix_of,
    words_in,
)
from combo.corpus.recordings import Recordings, Segment
from combo.corpus.table_rows import read_passages, read_transcripts
from combo.corpus.tiers import TierChooser, depends_on_other_files, letters
from combo.formats import tables as json_lines
from combo.formats import tables as keyed_lines
from combo.formats.base import PLAIN_SUFFIXES, Document, Transcript
from combo.formats.plain_text import structure_in

# --- Tells what each file is: the transcript of a recording, a table that names many, or neither.

LIBRISPEECH_LIST = ".trans.txt"
_EXPORTED_FROM = re.compile(r"\.(eaf|textgrid|cha)$", re.IGNORECASE)  # as in talk.eaf.tsv


@dataclass
class Documents:
    """Sorts files by what they hold."""

    recordings: Recordings
    config: CorpusConfig
    faults: Faults
    matches: list[Match] = field(default_factory=list)
    orphans: list[Transcript] = field(default_factory=list)  # whose audio is missing
    tables: list[tuple[Columns, Path | None]] = field(default_factory=list)  # and any own audio
    doubts: list[Fault] = field(default_factory=list)  # of files that may be no transcripts
    faulty: dict[Path, Path] = field(default_factory=dict)  # transcripts, to their audio
    linked: set[Path] = field(default_factory=set)  # all the media that transcripts name

    def add(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if (stem := self._stem(path.name)) is None:
                continue
            stem = _EXPORTED_FROM.sub("", stem)
            suffix = suffix_of(path.name) if suffix_of(path.name) in formats.SUFFIXES else ".txt"
            document = Document(path, self.config.encoding, suffix)
            own = None
            try:
                own = self.recordings.of_transcript(stem, path.parent)
                if own or not is_notice(path.name):
                    self._add(document, stem, own)
            except InputError as error:
                if _is_surely_transcript(document, own):
                    self.faults.found += error.faults
                    self.faulty[path] = own or path
                else:
                    self.doubts += error.faults

    def _stem(self, name: str) -> str | None:
        """What a file's audio would be called, or ``None`` for a file that is not to be read."""
        if ending := self.config.transcript_suffix:
            ending = "." * ending[0].isalnum() + ending.removeprefix("*")
            is_chosen = name.lower().endswith(ending.lower()) and not is_audio(name)
            return name[: -len(ending)] if is_chosen else None
        return stem_of(name) if suffix_of(name) in formats.SUFFIXES else None

    def _add(self, document: Document, stem: str, own: Path | None) -> None:
        rank, transcripts = _read_timed(document)
        is_placed = bool(transcripts) and bool(own or transcripts[0].links)
        may_be_table = (
            not own or document.suffix not in PLAIN_SUFFIXES or structure_in(document.text)
        )
        if not is_placed and may_be_table and self._add_tables(document, stem, own):
            return
        if not transcripts:
            rank, transcripts = len(formats.TIMED), formats.PLAIN_TEXT.read(document)
        for transcript in transcripts:
            self._match(transcript, rank, stem, own)

    def _add_tables(self, document: Document, stem: str, own: Path | None) -> bool:
        found = read_tables(document, self.recordings, self.config, own)
        for columns in found:
            self.doubts += [] if columns.rows else columns.table.faults
            try:
                require_chosen(columns, self.config.columns)
            except InputError as error:
                self.doubts += error.faults
                continue
            has_times = "start" in columns.roles
            is_json = document.suffix in json_lines.JSON.suffixes
            is_sidecar = own and (is_json or (not has_times and "audio" not in columns.roles))
            if is_sidecar and not named_text(columns):
                self.doubts += columns.question("no field is named as the transcript").faults
            elif has_times and ("tier" in columns.roles or "audio" not in columns.roles):
                for transcript in read_transcripts(columns, text_columns(columns), self.faults):
                    self._match(transcript, len(formats.TIMED), stem, own)
            elif columns.rows:
                self.tables.append((columns, None if "audio" in columns.roles else own))
        return bool(found)

    def _match(self, transcript: Transcript, rank: int, stem: str, own: Path | None) -> None:
        """Take the best of the media that a transcript names, or else the audio of its own name."""
        near = transcript.path.parent
        linked: dict[Path, float] = {}
        for link in transcript.links:
            found = (self.recordings.find(path, near) for path in link.paths)
            if audio := next(filter(None, found), None):
                linked.setdefault(audio, link.offset)
        self.linked.update(linked)
        offset, is_variant = 0.0, False
        if linked:
            audio = min(linked, key=audio_rank)
            offset = linked[audio]
            if own and plain_name(own.name) not in {plain_name(each.name) for each in linked}:
                cause = (
                    f"links {audio.name}, but has the name of {own}. Link it again, or rename it"
                )
                raise input_error(transcript.path, cause)
        elif audio := own:
            offset = transcript.links[0].offset if len(transcript.links) == 1 else 0.0
        elif "." in stem and not transcript.links:
            audio, is_variant = self.recordings.of_transcript(stem.rpartition(".")[0], near), True
        if audio is None:
            self.orphans.append(transcript)
        else:
            is_as_said = "normali" in stem.lower()  # LibriTTS spells out numbers in this one
            order = (is_variant, not is_as_said, rank, audio.parent != near)
            self.matches.append(Match(transcript, audio, order, offset, is_variant))


def read_tables(
    document: Document, recordings: Recordings, config: CorpusConfig, own: Path | None = None
) -> list[Columns]:
    """The file's tables that are about recordings, in the first format that finds any."""
    is_plain = (
        document.suffix in PLAIN_SUFFIXES or document.suffix in keyed_lines.KEYED_LINES.suffixes
    )

    def is_about_audio(columns: Columns) -> bool:
        if "audio" not in columns.roles:
            is_transcript = "start" in columns.roles or not is_plain
            return bool((own and is_transcript and text_columns(columns)) or columns.table.faults)
        if not is_plain or document.path.name.endswith(LIBRISPEECH_LIST):
            return True
        return audio_hits(columns.cells[columns.roles["audio"]], recordings) > 0

    for each in formats.TABLES:
        if own and each is keyed_lines.KEYED_LINES and document.suffix in PLAIN_SUFFIXES:
            continue  # its first word is no recording's name
        tables = [find_columns(table, recordings, config.columns) for table in each.read(document)]
        if found := list(filter(is_about_audio, tables)):
            return found
        if tables and not is_plain and not own and tables[0].rows:
            raise tables[0].question("no column names the audio files")
    return []


def _is_surely_transcript(document: Document, own: Path | None) -> bool:
    """Whether a fault in the file must stop a run. Any table or text may be about other things."""
    return (
        document.suffix not in formats.TABLE_SUFFIXES
        or document.path.name.endswith(LIBRISPEECH_LIST)
        or (own is not None and document.suffix in PLAIN_SUFFIXES)
    )


def _read_timed(document: Document) -> tuple[int, list[Transcript]]:
    for rank, each in enumerate(formats.TIMED):
        if transcripts := each.read(document):
            return rank, transcripts
    return 0, []


# --- The passages of a split's tables. What several of them list is used once.

_USUAL_NAMES = frozenset({"metadata", "prompts", "index", "manifest", "validated", "trans"})
# Ranks of tables. A recording's own transcript has 0, and the lowest rank is read.
_NAMED_TWICE, _NAMED, _UNNAMED, _OTHER = 1, 2, 3, 4


class TableReader:
    """Adds the rows of tables to the ``passages`` that transcripts have given."""

    def __init__(self, passages: list[Segment], recordings: Recordings, faults: Faults) -> None:
        self.passages, self._recordings, self._faults = passages, recordings, faults
        self.used: set[Path] = set()
        self.listed: set[Path] = set()  # recordings, by tables that have no text
        self.settled: set[Path] = set()  # recordings, by tables that have a fault
        self.doubts: list[Fault] = []
        self._annotated = {each.audio for each in passages if each.is_timed}
        self._known = {_key(each): each for each in passages if each.audio}
        self._repeated: list[str] = []
        self._ranks: dict[Path | None, int] = dict.fromkeys((each.audio for each in passages), 0)
        self._best = 0 if passages else _OTHER  # the lowest rank of what has been read

    def read(self, tables: Sequence[tuple[Columns, Path | None]]) -> None:
        """Each table comes with its own recording, if it has no audio column."""
        taken: dict[str, list[str]] = defaultdict(list)
        for columns, own in sorted(tables, key=lambda each: _rank(each[0])):
            if self._read(columns, own):
                self.used.add(columns.table.path)
                taken[str(columns)].append(columns.table.name)
        for roles, (first, *others) in taken.items():
            more = f" and {len(others)} more" if others else ""
            report(
                "Columns read. corpus.columns chooses others",
                [f"{first}{more}: {roles}"],
                logging.INFO,
            )
        report("Rows that repeat another, and are used once", self._repeated)

    def _read(self, columns: Columns, own: Path | None) -> bool:
        """Read a table if it is clear which column holds the transcript, and say if it was used."""
        faults, texts, rank = Faults(), text_columns(columns), _rank(columns)
        is_outranked = self._best < rank
        is_doubtful = rank == _OTHER or (bool(columns.header) and not named_text(columns))
        if len(texts) == 1 and not (is_outranked and is_doubtful):
            columns.roles["text"] = texts[0]
            if "speaker" not in columns.roles and (speaker := speaker_column(columns)) is not None:
                columns.roles["speaker"] = speaker
            is_used = self._add(
                read_passages(columns, self._recordings, faults, own), columns, rank
            )
            self._faults.found += faults.found if is_used else []
            return is_used
        rows = read_passages(columns, self._recordings, faults, own)
        cause = "it is unclear which column holds" if texts else "no column seems to hold"
        question = columns.question(f"{cause} the transcript", texts)
        if texts and not is_outranked:
            self._faults.found += question.faults
            self.settled.update(row.audio for row in rows if row.audio)
        else:
            self.doubts += question.faults
            self.listed.update(row.audio for row in rows if row.audio and not texts)
        return False

    def _add(self, rows: list[Segment], columns: Columns, rank: int) -> bool:
        """Add a table's rows, unless it says something else of recordings that have their text."""
        found = [each for each in rows if each.audio]
        if not found and self.passages and not columns.table.name.endswith(LIBRISPEECH_LIST):
            return False
        conflicts = list(filter(self._conflicts, found))
        if conflicts and 2 * len(conflicts) >= len(found):
            if self._ranks.get(conflicts[0].audio) == rank:
                other = self._known[_key(conflicts[0])].place
                setting = f"'corpus.transcript_suffix=*{columns.table.path.name}'"
                cause = f"disagrees with {other}. Remove one, or choose one, as with {setting}"
                self._faults.add(conflicts[0].place, cause)
            return False
        if found and all(_key(each) in self._known for each in found):
            return False
        self._best = min(self._best, rank)
        self._ranks.update({row.audio: rank for row in found if row.audio not in self._ranks})
        for row in rows:
            earlier = self._known.setdefault(_key(row), row) if row.audio else row
            is_new = earlier is row or bool(earlier.name and row.name and earlier.name != row.name)
            if row.audio in self._annotated or (not is_new and _agree(earlier, row)):
                self._repeated.append(row.place)
            elif is_new or row.is_timed:
                self.passages.append(row)
            else:
                name = row.audio.stem if row.audio else row.name
                self._faults.add(row.place, f"the id {name} is repeated from {earlier.place}")
        return True

    def _conflicts(self, row: Segment) -> bool:
        earlier = self._known.get(_key(row), row)
        return row.audio in self._annotated or not _agree(earlier, row)


def _key(passage: Segment) -> tuple[Path | None, float]:
    return passage.audio, passage.start


def _agree(first: Segment, second: Segment) -> bool:
    return first.text == second.text or letters(first.text or "") == letters(second.text or "")


def _rank(columns: Columns) -> int:
    """Return how clearly the names of a table and of its column say that it holds transcripts."""
    name = f"{columns.table.path.stem} {columns.table.sheet}"
    is_usual = mentions_text(name) or not _USUAL_NAMES.isdisjoint(words_in(name))
    has_named_text = bool(named_text(columns))
    if is_never_text(name) and not is_usual:
        return _OTHER
    if is_usual and has_named_text:
        return _NAMED_TWICE
    return _NAMED if is_usual or has_named_text else _UNNAMED


# --- Reads a set of transcripts and tables, whatever their formats, into passages.


@dataclass
class Reading:
    """What some files say of the recordings."""

    passages: list[Segment] = field(default_factory=list)
    used: set[Path] = field(default_factory=set)  # the files that were read, or were reported
    settled: set[Path] = field(default_factory=set)  # recordings whose transcripts have faults
    linked: set[Path] = field(default_factory=set)  # other media that transcripts name
    listed: set[Path] = field(default_factory=set)  # recordings that tables name, with no text
    doubts: list[Fault] = field(default_factory=list)  # faults of files that may be no transcripts
    has_tiers: bool = False


def read_documents(
    paths: Iterable[Path],
    recordings: Recordings,
    base: Path,
    config: CorpusConfig,
    faults: Faults,
    elsewhere: Callable[[], list[Transcript]] = list,
) -> Reading:
    """Transcripts come before tables. One that has no audio is named by its path from ``base``.

    ``elsewhere`` reads the rest of the corpus, and is called only if that may decide a tier.
    """
    documents = Documents(recordings, config, faults)
    documents.add(paths)
    matches = documents.matches
    if config.columns and documents.tables:
        matches = [each for each in matches if each.transcript.is_timed]
    reading = Reading(used={*documents.faulty}, settled={*documents.faulty.values()})
    in_view = [each.transcript for each in matches]
    if not config.tiers and any(map(depends_on_other_files, in_view)):
        in_view += elsewhere()
    _read_transcripts(matches, TierChooser(tier_names(config.tiers), in_view), reading, faults)
    tables = TableReader(reading.passages, recordings, faults)
    tables.read(documents.tables)
    if reading.passages and not tables.used and not any(m.transcript.is_timed for m in matches):
        warn_unused(config, ["columns"], "no table was read")
    if reading.passages and not reading.has_tiers:
        warn_unused(config, ["tiers"], "no file has tiers")
    reading.used |= tables.used
    reading.settled |= tables.settled
    reading.linked = documents.linked - {each.audio for each in matches}
    reading.listed, reading.doubts = tables.listed, documents.doubts + tables.doubts
    suffixes = {suffix_of(each.transcript.path.name) for each in matches}
    for orphan in documents.orphans:
        if suffix_of(orphan.path.name) in suffixes or (orphan.is_timed and not tables.used):
            reading.passages.append(_without_audio(orphan, base))
            reading.used.add(orphan.path)
    return reading


def _read_transcripts(
    matches: list[Match], tiers: TierChooser, reading: Reading, faults: Faults
) -> None:
    by_recording: dict[tuple[Path, str], list[Match]] = defaultdict(list)
    for match in matches:
        by_recording[match.audio.parent, plain_name(match.audio.name)].append(match)
        reading.used.add(match.transcript.path)
    reader = TranscriptReader(tiers, faults)
    for own in by_recording.values():
        passages = None
        with faults.collecting():
            passages = reader.passages(own)
        if passages is None:
            reading.settled.update(each.audio for each in own)
        reading.passages += passages or []
    tiers.finish(faults)
    reader.finish()
    reading.has_tiers = tiers.has_seen_tiers


def _without_audio(transcript: Transcript, base: Path) -> Segment:
    path = transcript.path
    name = Path(os.path.relpath(path.with_name(plain_name(path.stem)), base)).as_posix()
    links = [link.paths[0] for link in transcript.links if link.paths]
    name += f" (linked to {', '.join(links)})" * bool(links)
    words = (each.text for tier in transcript.tiers for each in tier.annotations[:1])
    return Segment(None, str(path), " ".join(words), name)
