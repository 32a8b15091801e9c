"""Reads a set of transcripts and tables, whatever their formats, into segments.

:class:`Documents` first tells what each file is: the transcript of a recording, a table that names
many, or neither. :func:`read_documents` then reads the transcripts, and after them the tables.

Any text file or table in a corpus may be about something else. What is wrong with such a file is
therefore only a doubt, which the user sees if recordings are left without a transcript.
"""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from combo import formats
from combo.common.errors import Fault, Faults, InputError, input_error, report
from combo.config.corpus import CorpusConfig, tier_names, warn_unused
from combo.corpus.added_tiers import without_added_tiers
from combo.corpus.annotations import Match, TranscriptReader
from combo.corpus.columns import Columns, is_never_text, mentions_text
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
from combo.corpus.table_rows import read_segments, read_transcripts
from combo.corpus.tiers import TierChooser, depends_on_other_files, is_candidate, letters
from combo.formats.base import PLAIN_SUFFIXES, Document, Transcript
from combo.formats.plain_text import structure_in
from combo.formats.tables import JSON, KEYED_LINES, LIBRISPEECH_LIST

_EXPORTED_FROM = re.compile(r"\.(eaf|textgrid|cha)$", re.IGNORECASE)  # as in talk.eaf.tsv
_USUAL_TABLE_NAMES = frozenset({"metadata", "prompts", "index", "manifest", "validated", "trans"})
_UNRANKED = len(formats.TIMED)  # the rank of plain texts and timed tables, after the timed formats


@dataclass
class Reading:
    """What some files say of the recordings."""

    segments: list[Segment] = field(default_factory=list)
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
    whole_corpus: "Callable[[], Documents] | None" = None,
    with_model_labelled: bool = False,
) -> Reading:
    """Return what the files say of the recordings. A transcript comes before a table's rows.

    Args:
        paths: The files. Those in no known format are passed over.
        recordings: The audio that they may be about.
        base: The folder from which a transcript that has no audio is named.
        config: The settings that choose files, tiers and columns.
        faults: This gets whatever must stop a run.
        whole_corpus: This returns the files of every split. It is called only if a tier or a
            column is not named as the transcript, and so must be the only candidate.
        with_model_labelled: Whether the drafts of a run are read, though nobody has corrected them.
    """
    documents = Documents(paths, recordings, config, faults)
    reading, corpus = documents.reading, whole_corpus or (lambda: documents)
    guesses = {
        table
        for table in documents.tables
        if _is_unnamed(table) and (documents.competes_with(table) or corpus().competes_with(table))
    }
    unread = {table.table.path for table in guesses}
    if not with_model_labelled:
        drafts = [m.transcript.path for m in documents.matches if m.transcript.is_model_labelled]
        report("Model-labelled drafts, which are read once you correct them", drafts)
        unread.update(drafts)
        reading.used.update(drafts)
    matches = [match for match in documents.matches if match.transcript.path not in unread]
    row_tables = [table for table in documents.tables if table in guesses or not _has_tiers(table)]
    if config.columns and row_tables:  # The user has asked for the tables.
        matches = [match for match in matches if match.transcript.is_timed]
    _read_transcripts(matches, corpus, config, reading, faults)
    has_tables = _TableReader(documents, guesses, faults).read(row_tables)

    if reading.segments and not has_tables and not any(m.transcript.is_timed for m in matches):
        warn_unused(config, ["columns"], "no table was read")
    if reading.segments and not reading.has_tiers:
        warn_unused(config, ["tiers"], "no file has tiers")
    reading.linked -= {match.audio for match in matches}
    # A file with no audio is a transcript if others like it are, or if it has times.
    suffixes = {suffix_of(match.transcript.path.name) for match in matches}
    for orphan in documents.orphans:
        if suffix_of(orphan.path.name) in suffixes or (orphan.is_timed and not has_tables):
            reading.segments.append(_without_audio(orphan, base))
            reading.used.add(orphan.path)
    return reading


def read_tables(
    document: Document, recordings: Recordings, config: CorpusConfig, has_own_audio: bool = False
) -> list[Columns]:
    """Return the file's tables that are about recordings, in the first format that finds any.

    A table is about the recordings that it names or, if it ``has_own_audio``, about that one.
    """
    may_be_prose = document.suffix in (*PLAIN_SUFFIXES, *KEYED_LINES.suffixes)

    def is_about_audio(table: Columns) -> bool:
        if "audio" not in table.roles:
            is_transcript = has_own_audio and ("start" in table.roles or not may_be_prose)
            return bool((is_transcript and table.texts) or table.table.faults)
        is_list = not may_be_prose or document.path.name.endswith(LIBRISPEECH_LIST)
        return is_list or table.roles["audio"].count_recordings(recordings) > 0

    for format in formats.TABLES:
        # The first word of a recording's own text is not the name of a recording.
        if not (format is KEYED_LINES and has_own_audio and document.suffix in PLAIN_SUFFIXES):
            tables = [Columns(table, recordings, config.columns) for table in format.read(document)]
            if about_audio := list(filter(is_about_audio, tables)):
                return about_audio
            if tables and tables[0].rows and not may_be_prose and not has_own_audio:
                raise tables[0].question("no column names the audio files")
    return []


class Documents:
    """Some files, sorted by what they hold. ``reading`` starts with the files that have faults."""

    def __init__(
        self, paths: Iterable[Path], recordings: Recordings, config: CorpusConfig, faults: Faults
    ) -> None:
        self.recordings, self._config, self._faults = recordings, config, faults
        self.reading = Reading()
        self.matches: list[Match] = []
        self.orphans: list[Transcript] = []  # whose audio is missing
        self.tables: dict[Columns, Path | None] = {}  # with the audio of one that names none
        for path in paths:
            if (stem := _stem_of_audio(path.name, config.transcript_suffix)) is not None:
                self._add(path, _EXPORTED_FROM.sub("", stem))

    def competes_with(self, table: Columns) -> bool:
        """Return whether the files have a candidate for the transcript other than this table's."""
        names = set() if _is_about_other_things(table) else {table.texts[0].name.casefold()}
        return bool(self._candidates - names)

    @cached_property
    def _candidates(self) -> set[str]:
        """Return the names of the candidate columns and tiers. Plain text has an empty one."""
        tables = [table for table in self.tables if not _is_about_other_things(table)]
        paths = {table.table.path for table in self.tables}
        files = [match.transcript for match in self.matches if match.transcript.path not in paths]
        names = [column.name for table in tables for column in table.texts]
        names += [tier.name for file in files for tier in filter(is_candidate, file.tiers)]
        return set(map(str.casefold, names))

    def _add(self, path: Path, stem: str) -> None:
        suffix = suffix_of(path.name) if suffix_of(path.name) in formats.SUFFIXES else ".txt"
        own_audio = None
        try:
            own_audio = self.recordings.of_transcript(stem, path.parent)
            if own_audio or not is_notice(path.name):
                self._sort(Document(path, self._config.encoding, suffix), stem, own_audio)
        except InputError as error:
            may_be_table = suffix in formats.TABLE_SUFFIXES
            is_own_text = own_audio is not None and suffix in PLAIN_SUFFIXES
            if is_own_text or not may_be_table or path.name.endswith(LIBRISPEECH_LIST):
                self._faults.found += error.faults
                self.reading.used.add(path)
                self.reading.settled.add(own_audio or path)
            else:
                self.reading.doubts += error.faults

    def _sort(self, document: Document, stem: str, own_audio: Path | None) -> None:
        """Take a file as a timed transcript if it has audio, or else as tables, or as prose."""
        rank, transcripts = _read_timed(document)
        has_audio = bool(transcripts) and bool(own_audio or transcripts[0].links)
        is_own_text = own_audio is not None and document.suffix in PLAIN_SUFFIXES
        may_be_table = not has_audio and (not is_own_text or structure_in(document.text))
        if not (may_be_table and self._add_tables(document, stem, own_audio)):
            for transcript in transcripts or formats.PLAIN_TEXT.read(document):
                self._match(transcript, rank, stem, own_audio)

    def _add_tables(self, document: Document, stem: str, own_audio: Path | None) -> bool:
        """Take the tables of a file that can be read, and return whether it has any at all."""
        tables = read_tables(document, self.recordings, self._config, bool(own_audio))
        chosen = {role: name for role, name in self._config.columns.items() if name is not None}
        for table in tables:
            missing = [role for role in chosen if role not in table.roles]
            # A recorder or an editor may leave such a file beside each recording.
            is_placed = "start" in table.roles or "audio" in table.roles
            may_be_metadata = document.suffix in JSON.suffixes or not is_placed
            if not table.rows:
                self.reading.doubts += table.table.faults
            elif missing:
                cause = f"there is no column {chosen[missing[0]]}, for corpus.columns.{missing[0]}"
                self.reading.doubts += table.question(cause).faults
            elif own_audio and may_be_metadata and not table.named_texts:
                self.reading.doubts += table.question("no field is named as the transcript").faults
            else:
                self.tables[table] = None if "audio" in table.roles else own_audio
                if _has_tiers(table):
                    for transcript in read_transcripts(table, self._faults):
                        self._match(transcript, _UNRANKED, stem, own_audio)
        return bool(tables)

    def _match(self, transcript: Transcript, rank: int, stem: str, own_audio: Path | None) -> None:
        """Take the best of the media that a transcript links, or else the audio of its name."""
        transcript = without_added_tiers(transcript, kept=tier_names(self._config.tiers))
        near, links = transcript.path.parent, transcript.links
        offsets: dict[Path, float] = {}
        for link in links:
            paths = (self.recordings.find(path, near) for path in link.paths)
            if linked := next(filter(None, paths), None):
                offsets.setdefault(linked, link.offset)
        self.reading.linked.update(offsets)
        audio = min(offsets, key=audio_rank, default=own_audio)
        names = {plain_name(path.name) for path in offsets}
        if audio and own_audio and names and plain_name(own_audio.name) not in names:
            cause = f"links {audio.name}, but has the name of {own_audio}"
            raise input_error(transcript.path, f"{cause}. Link it again, or rename it")
        is_variant = audio is None and "." in stem and not links
        if is_variant:
            audio = self.recordings.of_transcript(stem.rpartition(".")[0], near)
        if audio is None:
            self.orphans.append(transcript)
            return
        offset = offsets.get(audio, links[0].offset if len(links) == 1 else 0.0)
        is_normalised = "normali" in stem.lower()  # LibriTTS spells out numbers in this one.
        order = (is_variant, not is_normalised, rank, audio.parent != near)
        self.matches.append(Match(transcript, audio, order, offset, is_variant))


class _TableReader:
    """Adds the rows of tables to a reading. What several of them list is used once.

    ``guesses`` are the tables whose text is neither named as the transcript nor the only candidate.
    """

    def __init__(self, documents: Documents, guesses: Collection[Columns], faults: Faults) -> None:
        self._recordings, self._own_audio = documents.recordings, documents.tables
        self._reading, self._guesses, self._faults = documents.reading, guesses, faults
        segments = self._reading.segments
        self._annotated = {segment.audio for segment in segments if segment.is_timed}
        self._known = {(row.audio, row.start): row for row in segments}
        # This has the rank of the file that gave each recording its text. A transcript's is best.
        self._ranks = {segment.audio: -1 for segment in segments}
        self._repeated: list[str] = []

    def read(self, tables: Iterable[Columns]) -> bool:
        """Read the best named tables first and unclear ones last. Return whether any was used."""
        names_by_roles: dict[str, list[str]] = defaultdict(list)
        for table in sorted(tables, key=lambda table: (len(table.texts) > 1, _rank(table))):
            if self._read(table):
                self._reading.used.add(table.table.path)
                roles = ", ".join(f"{role} from {c.name}" for role, c in table.roles.items())
                names_by_roles[roles].append(table.table.name)
        for roles, (first, *others) in names_by_roles.items():
            names = f"{first} and {len(others)} more" if others else first
            report(
                "Columns read. corpus.columns chooses others", [f"{names}: {roles}"], logging.INFO
            )
        report("Rows that repeat another, and are used once", self._repeated)
        return bool(names_by_roles)

    def _read(self, table: Columns) -> bool:
        is_clear = len(table.texts) == 1 and table not in self._guesses
        if is_clear:
            table.choose_text(table.texts[0])
        faults = Faults()  # These count only if the table is used.
        rows = read_segments(table, self._recordings, faults, self._own_audio[table])
        if not is_clear:
            self._ask(table, {row.audio for row in rows if row.audio})
        elif self._adds_text(table, [row for row in rows if row.audio]):
            self._faults.found += faults.found
            self._add(rows, _rank(table))
            return True
        return False

    def _ask(self, table: Columns, audio: set[Path]) -> None:
        """Ask for the transcript's column. That stops a run if recordings depend on the answer."""
        cause = "it is unclear which column holds" if table.texts else "no column seems to hold"
        if _is_about_other_things(table):
            cause = "by its name, this is a table of other things. Rename it if it holds"
        question = table.question(f"{cause} the transcript", table.texts)
        is_needed = 2 * len(audio - self._ranks.keys()) > len(audio)
        if len(table.texts) > 1 and is_needed:
            self._faults.found += question.faults
            self._reading.settled |= audio
        else:
            self._reading.doubts += question.faults
            self._reading.listed |= audio

    def _adds_text(self, table: Columns, rows: list[Segment]) -> bool:
        """Return whether the ``rows`` that have audio are new, and mostly agree with the known."""
        if not rows:
            return not self._reading.segments or table.table.name.endswith(LIBRISPEECH_LIST)
        earlier = {row: self._known.get((row.audio, row.start), row) for row in rows}
        conflicts = [r for r in rows if r.audio in self._annotated or not _agree(earlier[r], r)]
        if 2 * len(conflicts) < len(rows):
            return any(earlier[row] is row for row in rows)
        if self._ranks[conflicts[0].audio] == _rank(table):
            setting = f"'corpus.transcript_suffix=*{table.table.path.name}'"
            cause = f"disagrees with {earlier[conflicts[0]].place}. Remove one, or choose one"
            self._faults.add(conflicts[0].place, f"{cause}, as with {setting}")
        return False

    def _add(self, rows: list[Segment], rank: int) -> None:
        for row in rows:
            self._ranks.setdefault(row.audio, rank)
            earlier = self._known.setdefault((row.audio, row.start), row) if row.audio else row
            is_new = earlier is row or bool(earlier.name and row.name and earlier.name != row.name)
            if row.audio in self._annotated or (not is_new and _agree(earlier, row)):
                self._repeated.append(row.place)
            elif is_new or row.is_timed:
                self._reading.segments.append(row)
            elif row.audio:
                cause = f"the id {row.audio.stem} is repeated from {earlier.place}"
                self._faults.add(row.place, cause)


def _read_transcripts(
    matches: list[Match],
    corpus: Callable[[], Documents],
    config: CorpusConfig,
    reading: Reading,
    faults: Faults,
) -> None:
    transcripts = [match.transcript for match in matches]
    reading.used.update(transcript.path for transcript in transcripts)
    if not config.tiers and any(map(depends_on_other_files, transcripts)):
        transcripts += [match.transcript for match in corpus().matches]
    chooser = TierChooser(tier_names(config.tiers), transcripts)
    reader = TranscriptReader(chooser, faults)
    by_recording: dict[tuple[Path, str], list[Match]] = defaultdict(list)
    for match in matches:
        by_recording[match.audio.parent, plain_name(match.audio.name)].append(match)
    for group in by_recording.values():
        segments = None
        with faults.collecting():
            segments = reader.segments(group)
        if segments is None:
            reading.settled.update(match.audio for match in group)
        reading.segments += segments or []
    reading.has_tiers = chooser.finish(faults)
    reader.finish()


def _stem_of_audio(name: str, transcript_suffix: str | None) -> str | None:
    """Return what a file's audio would be called, or None for a file that is not to be read."""
    if not transcript_suffix:
        return stem_of(name) if suffix_of(name) in formats.SUFFIXES else None
    has_no_dot = transcript_suffix[0].isalnum()
    ending = f".{transcript_suffix}" if has_no_dot else transcript_suffix.removeprefix("*")
    is_chosen = name.lower().endswith(ending.lower()) and not is_audio(name)
    return name[: -len(ending)] if is_chosen else None


def _read_timed(document: Document) -> tuple[int, list[Transcript]]:
    """Return the rank of the first timed format that can read a file, and its transcripts."""
    for rank, format in enumerate(formats.TIMED):
        if transcripts := format.read(document):
            return rank, transcripts
    return _UNRANKED, []


def _has_tiers(table: Columns) -> bool:
    """Return whether a table is read as transcripts, and not row by row."""
    return "start" in table.roles and ("tier" in table.roles or "audio" not in table.roles)


def _has_usual_name(table: Columns) -> bool:
    name = f"{table.table.path.stem} {table.table.sheet}"
    return mentions_text(name) or not _USUAL_TABLE_NAMES.isdisjoint(words_in(name))


def _is_about_other_things(table: Columns) -> bool:
    """Return whether a list of recordings has a name such as ``translations.csv``."""
    is_named_so = is_never_text(f"{table.table.path.stem} {table.table.sheet}")
    return "audio" in table.roles and is_named_so and not _has_usual_name(table)


def _is_unnamed(table: Columns) -> bool:
    """Return whether a table has one text, which its names do not call the transcript."""
    has_other_heading = bool(table.header) and not table.named_texts
    return len(table.texts) == 1 and (has_other_heading or _is_about_other_things(table))


def _rank(table: Columns) -> int:
    """Return how many of the table's name and its column's fail to say that it has transcripts."""
    return [_has_usual_name(table), bool(table.named_texts)].count(False)


def _agree(first: Segment, second: Segment) -> bool:
    return first.text == second.text or letters(first.text or "") == letters(second.text or "")


def _without_audio(transcript: Transcript, base: Path) -> Segment:
    """Return a segment that stands for a whole transcript, so that its loss is reported."""
    path = transcript.path
    name = Path(os.path.relpath(path.with_name(plain_name(path.stem)), base)).as_posix()
    if links := [link.paths[0] for link in transcript.links if link.paths]:
        name += f" (linked to {', '.join(links)})"
    words = (annotation.text for tier in transcript.tiers for annotation in tier.annotations[:1])
    return Segment(None, str(path), " ".join(words), name)
