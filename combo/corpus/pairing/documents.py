"""Tells what each file is: the transcript of a recording, a table that names many, or neither."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from combo.corpus import formats
from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Fault, Faults, InputError, refusal
from combo.corpus.file_names import audio_rank, is_audio, is_notice, plain_name, stem_of, suffix_of
from combo.corpus.formats import json_lines, keyed_lines
from combo.corpus.formats.base import PLAIN_SUFFIXES, Document, Transcript
from combo.corpus.formats.prose import structure_in
from combo.corpus.pairing.annotated import Match
from combo.corpus.pairing.column_content import audio_hits
from combo.corpus.pairing.columns import Columns, find_columns, require_chosen
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.pairing.rows import read_transcripts
from combo.corpus.pairing.text_columns import named_text, text_columns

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
            rank, transcripts = len(formats.TIMED), formats.PLAIN.read(document)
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
                raise refusal(transcript.path, cause)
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
