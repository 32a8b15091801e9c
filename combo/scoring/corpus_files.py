"""A reference or hypotheses in any form that a corpus may have, read by the corpus's readers."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from combo.corpus import formats
from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Fault, Faults, InputError, refusal
from combo.corpus.file_names import is_audio, is_notice, suffix_of, walk
from combo.corpus.formats.base import PLAIN_SUFFIXES, Document
from combo.scoring.records import Record, TranscriptFile

if TYPE_CHECKING:
    from combo.corpus.utterances import Utterance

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

    logs = [logging.getLogger(each.__module__) for each in (Faults, CorpusConfig)]
    for log in logs:
        log.addFilter(rename)
    try:
        yield
    except InputError as error:
        raise InputError(*(Fault(place, renamed(cause)) for place, cause in error.faults)) from None
    finally:
        for log in logs:
            log.removeFilter(rename)


def _utterances(path: Path, config: CorpusConfig) -> list["Utterance"]:
    # These load lhotse, which scoring plain files does without.
    from combo.corpus.discovery.parts import has_listing
    from combo.corpus.folder import WHOLE, Folder
    from combo.scoring.without_audio import read_without_audio

    if not path.exists():
        raise refusal(path, "cannot be read (No such file or directory)")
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


def _record(utterance: "Utterance", path: Path) -> Record:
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
