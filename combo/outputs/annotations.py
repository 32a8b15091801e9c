"""Writes timed words for annotation tools: ELAN files, Praat TextGrids and SubRip subtitles.

:func:`turns_of` cuts the words of a cut into turns, :func:`group_by_recording` gathers the turns of
each recording, and :func:`write_annotations` writes a file for each. ELAN and Praat get tiers of
utterances, words and phones for each speaker, which are named as by the Montreal Forced Aligner.
:func:`report_unaligned` lists the stretches that an alignment had to leave out.
"""

import mimetypes
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import partial
from itertools import count, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from combo.audio.samples import plain_source, speaker_of
from combo.common.errors import Fault, report
from combo.common.files import atomic_file, file_stems, write_text
from combo.scoring.hypotheses import Word, shift_words

if TYPE_CHECKING:
    from lhotse import MonoCut

NO_TEXT = "(sound that the transcript lacks)"
_LOGGED_CHARACTERS = 100  # of each unaligned stretch

_SUFFIXES = {"eaf": ".eaf", "textgrid": ".TextGrid", "srt": ".srt"}

_PHRASE_PAUSE = 0.5  # A pause of so many seconds always ends a phrase.
_PHRASE_SECONDS, _PHRASE_CHARACTERS = 7.0, 84  # what one subtitle can hold
_SHORTEST_SECONDS = 0.001  # No tool takes an annotation of no length.

_ELAN_SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
_WITHIN_PARENT = "Included_In"  # ELAN's name for how words depend on their utterance
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_URI = re.compile(r"[%\[\]#\x00-\x1f\x7f]")  # The schema's anyURI takes all else as it is.

# SubRip has no escapes, and pysubs2 takes its text for that of SubStation. These are the characters
# with which a word would be taken for markup. They are written as HTML's character references,
# which combo reads back, and all other text is written as it is.
_STARTS_MARKUP = re.compile(
    r"""
    \\ (?= [hnN] | p\d )  # what pysubs2 takes for a space, a line break or a drawing
    | (?<= \{ ) \\  # an override, such as {\an8}
    | < (?= /? (?i: [bcisuv] | font | lang | rt | ruby | span ) [.\s>] | [\d:.]+ > )  # a tag
    | (?<= -- ) >  # the arrow between a cue's times
    | & (?= \#? \w+ ; )  # a character reference
    """,
    re.VERBOSE,
)


class Turn(NamedTuple):
    """One speaker's utterance or phrase. Times are in seconds from the start of the recording."""

    start: float
    end: float
    words: Sequence[Word]
    phones: Sequence[Word] = ()
    speaker: str | None = None

    @property
    def text(self) -> str:
        """Return the words, joined by spaces."""
        return " ".join(word.text for word in self.words)


@dataclass(frozen=True)
class AnnotatedRecording:
    """A recording, and what is said in it."""

    name: str
    media: Path | None  # the audio file, if the recording is one
    duration: float  # seconds
    turns: Sequence[Turn]  # in the order of their starts


class _OutputTier(NamedTuple):
    name: str
    kind: str  # utterances, words or phones
    spans: Sequence[Word]
    speaker: str | None
    parent: str | None  # the tier within whose spans these lie


def turns_of(
    cut: "MonoCut", words: Sequence[Word], phones: Sequence[Word] = (), whole: bool = False
) -> list[Turn]:
    """Return a turn for each phrase of a cut, or with ``whole`` one turn that spans the cut.

    The times of ``words`` and ``phones`` count from the start of the cut.
    """
    speaker = None if speaker_of(cut) == cut.id else speaker_of(cut)
    words = _rounded_to_milliseconds(shift_words(words, cut.start))
    phones = _rounded_to_milliseconds(shift_words(phones, cut.start))
    if whole and words:
        start, end = round(cut.start, 3), max(round(cut.end, 3), words[-1].end)
        return [Turn(start, end, words, phones, speaker)]
    phone_starts = np.array([phone.start for phone in phones])
    turns = []
    for phrase in phrases(words):
        start, end = phrase[0].start, phrase[-1].end
        first, after_last = np.searchsorted(phone_starts, [start, end])
        turns.append(Turn(start, end, phrase, phones[first:after_last], speaker))
    return turns


def group_by_recording(
    turns: Iterable[tuple["MonoCut", Sequence[Turn]]],
) -> list[AnnotatedRecording]:
    """Gather the turns of cuts by their recordings, in the order in which those first appear."""
    first_cuts: dict[str, MonoCut] = {}
    gathered: dict[str, list[Turn]] = {}
    for cut, turns_of_cut in turns:
        first_cuts.setdefault(cut.recording_id, cut)
        gathered.setdefault(cut.recording_id, []).extend(turns_of_cut)
    recordings = []
    for name, cut in first_cuts.items():
        source = plain_source(cut)
        media = Path(source.source).absolute() if source and source.type == "file" else None
        in_order = sorted(gathered[name], key=lambda turn: turn.start)
        duration = max([cut.recording.duration, *(turn.end for turn in in_order)])
        recordings.append(AnnotatedRecording(name, media, duration, in_order))
    return recordings


def write_annotations(
    folder: Path, format: str, recordings: Sequence[AnnotatedRecording], home: Path
) -> None:
    """Write a file for each recording in ``folder``.

    Args:
        folder: Where the files are written.
        format: ``eaf``, ``textgrid`` or ``srt``.
        recordings: The recordings, whose names become those of the files.
        home: The folder in which the files will finally lie. ELAN's links to media start there.
    """
    writers: dict[str, Callable[[Path, AnnotatedRecording], None]] = {
        "eaf": partial(_write_elan, home=home),
        "textgrid": _write_recording_textgrid,
        "srt": _write_srt,
    }
    paths = annotation_paths(folder, format, [recording.name for recording in recordings])
    for path, recording in zip(paths, recordings, strict=True):
        writers[format](path, recording)


def annotation_paths(folder: Path, format: str, names: Sequence[str]) -> list[Path]:
    """Return the paths that :func:`write_annotations` gives to recordings of these names."""
    return [folder / f"{stem}{_SUFFIXES[format]}" for stem in file_stems(names)]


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


def report_unaligned(path: Path, stretches: Iterable[tuple["MonoCut", Sequence[Word]]]) -> str:
    """Log the first few stretches where text and audio differ, and return a list of them all.

    Args:
        path: The file to which the caller writes that list, which the log names.
        stretches: Each cut with its stretches, whose times count from the cut's start. A stretch
            has no text if it is sound that the transcript lacks.
    """
    faults = [
        Fault(cut.place, f"{cut.id}, {span.start:.2f} to {span.end:.2f} s: {span.text or NO_TEXT}")
        for cut, spans in stretches
        for span in spans
    ]
    shortened = [Fault(place, _shortened(cause)) for place, cause in faults]
    report(f"Stretches where text and audio do not fit, all listed in {path}", shortened)
    return "".join(f"{fault}\n" for fault in faults)


def phrases(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Yield runs of words that a subtitle can hold, in their order.

    A run that is too long or has a long pause is cut at its longest pause. Of equal pauses, the one
    nearest to its middle is taken, and all long pauses count as equal.
    """
    waiting = [words] if words else []
    while waiting:
        run = waiting.pop()
        pauses = np.array([after.start - before.end for before, after in pairwise(run)])
        seconds = run[-1].end - run[0].start
        characters = sum(len(word.text) + 1 for word in run)
        fits = seconds <= _PHRASE_SECONDS and characters <= _PHRASE_CHARACTERS
        if len(run) == 1 or (fits and pauses.max() < _PHRASE_PAUSE):
            yield run
        else:
            off_centre = np.abs(np.arange(1, len(run)) - len(run) / 2)
            split = 1 + np.lexsort([off_centre, -pauses.round(2).clip(max=_PHRASE_PAUSE)])[0]
            waiting += [run[split:], run[:split]]


def lanes_of(spans: Sequence[tuple[float, float]]) -> list[int]:
    """Return for each (start, end) the first lane in which it overlaps no other.

    The spans must be in the order of their starts.

    >>> lanes_of([(0, 2), (1, 3), (2, 4)])
    [0, 1, 0]
    """
    lane_ends: dict[int, float] = {}
    lanes = []
    for start, end in spans:
        free = (lane for lane, lane_end in lane_ends.items() if lane_end <= start)
        lane = next(free, len(lane_ends))
        lane_ends[lane] = end
        lanes.append(lane)
    return lanes


def _rounded_to_milliseconds(spans: Sequence[Word]) -> list[Word]:
    """Round the times so that each span has some length, and none overlaps the one before."""
    rounded, end = [], 0.0
    for span in spans:
        start = max(round(span.start, 3), end)
        end = round(max(span.end, start + _SHORTEST_SECONDS), 3)
        rounded.append(span._replace(start=start, end=end))
    return rounded


def _shortened(text: str) -> str:
    return text if len(text) <= _LOGGED_CHARACTERS else f"{text[:_LOGGED_CHARACTERS]} ..."


def _tiers_of(recording: AnnotatedRecording) -> Iterator[_OutputTier]:
    """Yield each speaker's utterances, words and any phones. Turns that overlap get more tiers."""
    by_speaker: dict[str | None, list[Turn]] = {}
    for turn in recording.turns:
        by_speaker.setdefault(turn.speaker, []).append(turn)
    if not by_speaker:
        by_speaker[None] = []  # A recording with no words still gets tiers to annotate.
    taken_names: set[str] = set()
    for speaker, turns in by_speaker.items():
        lanes = lanes_of([(turn.start, turn.end) for turn in turns])
        for number in range(max(lanes, default=0) + 1):
            in_lane = [turn for turn, lane in zip(turns, lanes, strict=True) if lane == number]
            names = _tier_names(speaker, taken_names)
            taken_names.update(names)
            utterances = [Word(turn.text, turn.start, turn.end) for turn in in_lane]
            words = [word for turn in in_lane for word in turn.words]
            phones = [phone for turn in in_lane for phone in turn.phones]
            yield _OutputTier(names[0], "utterances", utterances, speaker, parent=None)
            yield _OutputTier(names[1], "words", words, speaker, parent=names[0])
            if phones:
                yield _OutputTier(names[2], "phones", phones, speaker, parent=names[1])


def _tier_names(speaker: str | None, taken: set[str]) -> list[str]:
    """Return names for tiers of utterances, words and phones, numbered if any is ``taken``."""

    def named_after(stem: str) -> list[str]:
        return [stem, f"{stem} - words", f"{stem} - phones"]

    names = named_after(speaker) if speaker else ["utterances", "words", "phones"]
    copy = 1
    while taken.intersection(names):
        copy += 1
        names = named_after(f"{speaker or 'speaker'} ({copy})")
    return names


def _write_elan(path: Path, recording: AnnotatedRecording, home: Path) -> None:
    """Write version 3.0 of EAF, in which words depend on their utterance, and phones on words."""
    date = datetime.now(timezone.utc).isoformat(timespec="seconds")
    root = Element(
        "ANNOTATION_DOCUMENT", _ELAN_SCHEMA, AUTHOR="combo", DATE=date, FORMAT="3.0", VERSION="3.0"
    )
    header = SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    if recording.media is not None:
        SubElement(header, "MEDIA_DESCRIPTOR", _media_link(recording.media, home.absolute()))
    tiers = list(_tiers_of(recording))
    last_id = SubElement(header, "PROPERTY", NAME="lastUsedAnnotationId")
    last_id.text = str(sum(len(tier.spans) for tier in tiers))
    _add_elan_tiers(root, tiers)
    has_parent = {tier.kind: tier.parent is not None for tier in tiers}
    for kind, is_child in has_parent.items():
        constraint = {"CONSTRAINTS": _WITHIN_PARENT} if is_child else {}
        SubElement(
            root, "LINGUISTIC_TYPE", constraint, LINGUISTIC_TYPE_ID=kind, TIME_ALIGNABLE="true"
        )
    description = "Timed annotations within their parent's span, with gaps allowed"
    SubElement(root, "CONSTRAINT", DESCRIPTION=description, STEREOTYPE=_WITHIN_PARENT)
    indent(root, "    ")
    text = _NOT_IN_XML.sub("\ufffd", tostring(root, "unicode"))
    write_text(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')


def _add_elan_tiers(root: Element, tiers: Sequence[_OutputTier]) -> None:
    """Add the tiers. Each annotation has its own time slots, so that moving it moves no other."""
    time_order = SubElement(root, "TIME_ORDER")
    numbers = count(1)
    slots: list[tuple[float, Element, str]] = []  # a time, its annotation, and which edge it is
    for tier in tiers:
        optional = {"PARENT_REF": tier.parent, "PARTICIPANT": tier.speaker}
        attributes = {name: value for name, value in optional.items() if value}
        element = SubElement(
            root, "TIER", attributes, LINGUISTIC_TYPE_REF=tier.kind, TIER_ID=tier.name
        )
        for span in tier.spans:
            wrapper = SubElement(element, "ANNOTATION")
            timed = SubElement(wrapper, "ALIGNABLE_ANNOTATION", ANNOTATION_ID=f"a{next(numbers)}")
            SubElement(timed, "ANNOTATION_VALUE").text = span.text
            slots += [(span.start, timed, "TIME_SLOT_REF1"), (span.end, timed, "TIME_SLOT_REF2")]
    slots.sort(key=lambda slot: slot[0])
    for number, (time, timed, edge) in enumerate(slots, 1):
        name = f"ts{number}"
        timed.set(edge, name)
        SubElement(time_order, "TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=str(round(1000 * time)))


def _media_link(media: Path, folder: Path) -> dict[str, str]:
    """Return the attributes of a link to ``media`` from a file in ``folder``."""
    kind = "audio/x-wav" if media.suffix.lower() == ".wav" else mimetypes.guess_type(media.name)[0]
    absolute = _as_uri(media.as_posix().lstrip("/"))
    link = {"MEDIA_URL": f"file:///{absolute}", "MIME_TYPE": kind or "audio/*"}
    with suppress(ValueError):  # There is no relative path to another drive.
        relative = _as_uri(Path(os.path.relpath(media, folder)).as_posix())
        link["RELATIVE_MEDIA_URL"] = relative if relative.startswith("../") else f"./{relative}"
    return link


def _as_uri(path: str) -> str:
    """Escape only what the schema forbids, since ELAN itself writes spaces and accents plainly."""
    return _NOT_IN_URI.sub(lambda mark: f"%{ord(mark[0]):02X}", path)


def _write_recording_textgrid(path: Path, recording: AnnotatedRecording) -> None:
    tiers = {tier.name: tier.spans for tier in _tiers_of(recording)}
    write_textgrid(path, tiers, 0.0, recording.duration)


def _write_srt(path: Path, recording: AnnotatedRecording) -> None:
    """Write SubRip subtitles, with a cue for each phrase. The format has no place for speakers."""
    import pysubs2

    subtitles = pysubs2.SSAFile()
    all_phrases = [phrase for turn in recording.turns for phrase in phrases(turn.words)]
    for phrase in sorted(all_phrases, key=lambda phrase: phrase[0].start):
        text = " ".join(word.text for word in phrase)
        text = _STARTS_MARKUP.sub(lambda match: f"&#{ord(match[0])};", text)
        start, end = round(1000 * phrase[0].start), round(1000 * phrase[-1].end)
        subtitles.append(pysubs2.SSAEvent(start=start, end=end, text=text))
    # Without keep_ssa_tags, pysubs2 drops whatever is in braces.
    write_text(path, subtitles.to_string("srt", keep_ssa_tags=True))
