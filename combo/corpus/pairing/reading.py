"""Reads a set of transcripts and tables, whatever their formats, into passages."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from combo.corpus.config import CorpusConfig, tier_names, warn_unused
from combo.corpus.faults import Fault, Faults
from combo.corpus.file_names import plain_name, suffix_of
from combo.corpus.formats.base import Transcript
from combo.corpus.pairing.annotated import Match, TranscriptReader
from combo.corpus.pairing.documents import Documents
from combo.corpus.pairing.passages import Passage
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.pairing.tables import TableReader
from combo.corpus.pairing.tiers import TierChooser, depends_on_other_files


@dataclass
class Reading:
    """What some files say of the recordings."""

    passages: list[Passage] = field(default_factory=list)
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


def _without_audio(transcript: Transcript, base: Path) -> Passage:
    path = transcript.path
    name = Path(os.path.relpath(path.with_name(plain_name(path.stem)), base)).as_posix()
    links = [link.paths[0] for link in transcript.links if link.paths]
    name += f" (linked to {', '.join(links)})" * bool(links)
    words = (each.text for tier in transcript.tiers for each in tier.annotations[:1])
    return Passage(None, str(path), " ".join(words), name)
