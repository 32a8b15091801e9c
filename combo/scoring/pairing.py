"""Finds the records of a hypothesis file that belong to each utterance of the reference."""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from combo.common.errors import require
from combo.corpus.faults import refusal, report
from combo.corpus.file_names import plain_name, stem_of
from combo.scoring.ctm import Track, with_shared_channel_names
from combo.scoring.errors import check_ids
from combo.scoring.records import (
    CORPUS_FORMATS,
    SCLITE_FORMATS,
    TIMED_FORMATS,
    TRACK_FORMATS,
    Record,
    TranscriptFile,
)

log = logging.getLogger(__name__)


class Pair(NamedTuple):
    """What is aligned in one piece."""

    reference: Sequence[Record]
    hypothesis: Sequence[Record]


def paired(reference: TranscriptFile, hypothesis: TranscriptFile) -> list[Pair]:
    """A CTM is cut at the segments of an STM. Otherwise each id, or each line, is one pair."""
    if hypothesis.records and not reference.records:
        raise refusal(reference.path, "the reference is empty")
    formats = (reference.format, hypothesis.format)
    if "lines" in formats:
        return _by_line(reference, hypothesis)
    if not set(formats).isdisjoint(CORPUS_FORMATS):
        reference, hypothesis = _with_shared_names(reference, hypothesis)
    if reference.format in SCLITE_FORMATS:
        hypothesis = _named_as(reference, hypothesis)
    if set(formats) <= set(TRACK_FORMATS):
        tracks = with_shared_channel_names([_tracks(reference), _tracks(hypothesis)])
        said, recognised = ({" ".join(key): each[key] for key in each} for each in tracks)
    else:
        said, recognised = _by_id(reference), _by_id(hypothesis)
    check_ids(said, recognised)
    if formats == ("stm", "ctm"):
        pairs = [pair for key in said for pair in _by_time(said[key], recognised.get(key, []))]
        return [pair for pair in pairs if not pair.reference[0].is_ignored]
    ignored = [each.place for each in reference.records if each.is_ignored]
    report("Ignored segments, in which only a CTM's words can be left out", ignored)
    return [Pair(_scored(said[key]), _scored(recognised.get(key, []))) for key in said]


def _with_shared_names(
    reference: TranscriptFile, hypothesis: TranscriptFile
) -> tuple[TranscriptFile, TranscriptFile]:
    """Name both sides' records by recording or else by utterance, whichever the two share.

    A transcript that has only its file's name, such as ``draft.eaf``, is of the other side's
    recording if there is but one. Channels are merged, since a corpus's files have none.
    """
    files = (reference, hypothesis)
    by_recording = [[plain_name(record.name) for record in file.records] for file in files]
    by_utterance = [[record.utterance or record.name for record in file.records] for file in files]
    said, recognised = by_recording
    if set(said).isdisjoint(recognised):
        if len(set(said)) == len(set(recognised)) == 1 and any(map(_is_named_by_file, files)):
            recognised = said[:1] * len(recognised)
        elif not set(by_utterance[0]).isdisjoint(by_utterance[1]):
            said, recognised = by_utterance
    return _renamed(reference, said), _renamed(hypothesis, recognised)


def _is_named_by_file(file: TranscriptFile) -> bool:
    stem = stem_of(file.path.name)
    return file.format in CORPUS_FORMATS and file.records[0].name == plain_name(stem)


def _renamed(file: TranscriptFile, names: Sequence[str]) -> TranscriptFile:
    pairs = zip(file.records, names, strict=True)
    return file._replace(records=[record._replace(name=name, channel="") for record, name in pairs])


def _named_as(reference: TranscriptFile, hypothesis: TranscriptFile) -> TranscriptFile:
    """sclite matches ids whatever their case. Here that holds unless case tells any two apart."""
    names = [{record.name for record in file.records} for file in (reference, hypothesis)]
    if any(len(set(map(str.lower, own))) < len(own) for own in names):
        return hypothesis
    known = {name.lower(): name for name in names[0]}
    records = [r._replace(name=known.get(r.name.lower(), r.name)) for r in hypothesis.records]
    return hypothesis._replace(records=records)


def _tracks(file: TranscriptFile) -> dict[Track, list[Record]]:
    tracks = defaultdict(list)
    for record in file.records:
        tracks[record.name, record.channel].append(record)
    return tracks


def _by_id(file: TranscriptFile) -> dict[str, list[Record]]:
    found = {}
    for (name, _), records in _tracks(file).items():
        if name in found:
            raise refusal(file.path, f"{name} has several channels. Give each an id of its own")
        found[name] = records
    return found


def _by_time(segments: Sequence[Record], words: Sequence[Record]) -> list[Pair]:
    """As in sclite, a word goes to the first segment that ends after its middle, or the last."""
    pairs, waiting = [], deque(words)
    for segment in segments[:-1]:
        own = []
        while waiting and (waiting[0].start + waiting[0].end) / 2 < segment.end:
            own.append(waiting.popleft())
        pairs.append(Pair([segment], own))
    return [*pairs, Pair(segments[-1:], list(waiting))]


def _by_line(reference: TranscriptFile, hypothesis: TranscriptFile) -> list[Pair]:
    files = (reference, hypothesis)
    if any(file.format in TIMED_FORMATS for file in files):
        log.warning("One file has no ids, so all of its text is aligned with all of the other's.")
        return [Pair(*(_scored(_in_order(file)) for file in files))]
    said, recognised = reference.records, hypothesis.records
    if len(said) == len(recognised):
        return [Pair([one], [other]) for one, other in zip(said, recognised, strict=True)]
    numbered = [
        {record.place.rpartition(":")[2]: record for record in own} for own in (said, recognised)
    ]
    last_lines = {list(own)[-1] for own in numbered if own}
    require(
        len(last_lines) == 1,
        f"{reference.path} has {len(said)} lines of text and {hypothesis.path} has "
        f"{len(recognised)}, "
        "so they cannot be compared line by line. Start each line with its utterance's id.",
    )
    lines = numbered[0] | numbered[1]  # a blank line is then an utterance with no words
    return [Pair(*([own[line]] if line in own else [] for own in numbered)) for line in lines]


def _in_order(file: TranscriptFile) -> list[Record]:
    if file.format not in TIMED_FORMATS:
        return file.records
    return sorted(file.records, key=lambda record: (record.name, record.channel))


def _scored(records: Iterable[Record]) -> list[Record]:
    return [record for record in records if not record.is_ignored]
