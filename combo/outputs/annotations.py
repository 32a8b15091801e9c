"""Writes a file for each recording, in the formats of annotation tools."""

import mimetypes
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from combo.audio.samples import plain_source, speaker_of
from combo.common.errors import Fault, report
from combo.common.files import atomic_file, file_stems, write_text
from combo.scoring.hypotheses import Word, shifted

if TYPE_CHECKING:
    from lhotse import MonoCut

# --- Timed words by recording and by speaker, as annotation tools show them.

_PHRASE_PAUSE = 0.5  # seconds, which always end a phrase
_PHRASE_SECONDS, _PHRASE_CHARACTERS = 7.0, 84  # what one subtitle can hold
_SHORTEST = 0.001  # seconds. No tool takes an annotation of no length.


class Turn(NamedTuple):
    """An utterance. Times are in seconds from the start of the recording."""

    start: float
    end: float
    words: Sequence[Word]
    phones: Sequence[Word] = ()
    speaker: str | None = None

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


class OutputTier(NamedTuple):
    name: str
    kind: str  # utterances, words or phones
    spans: Sequence[Word]
    speaker: str | None
    parent: str | None  # the tier within whose spans these lie


@dataclass(frozen=True)
class Annotated:
    """A recording, and what is said in it."""

    name: str
    media: Path | None
    duration: float
    turns: Sequence[Turn]  # by their starts

    def tiers(self) -> Iterator[OutputTier]:
        """Each speaker's utterances, words and any phones. Turns that overlap get more tiers."""
        speakers: dict[str | None, list[Turn]] = {}
        for turn in self.turns:
            speakers.setdefault(turn.speaker, []).append(turn)
        names: set[str] = set()
        for speaker, turns in (speakers or {None: []}).items():
            lanes = lanes_of([(turn.start, turn.end) for turn in turns])
            for lane in range(max(lanes, default=0) + 1):
                own = [turn for turn, place in zip(turns, lanes, strict=True) if place == lane]
                yield from _tiers(own, speaker, names)


def turns_of(
    cut: "MonoCut", words: Sequence[Word], phones: Sequence[Word] = (), whole: bool = False
) -> list[Turn]:
    """The ``whole`` cut as one turn, or else each of its phrases. Times count from its start."""
    speaker = None if speaker_of(cut) == cut.id else speaker_of(cut)
    words, phones = (_in_milliseconds(shifted(each, cut.start)) for each in (words, phones))
    if whole and words:
        span = round(cut.start, 3), max(round(cut.end, 3), words[-1].end)
        return [Turn(*span, words, phones, speaker)]
    starts, turns = np.array([phone.start for phone in phones]), []
    for phrase in phrases(words):
        start, end = phrase[0].start, phrase[-1].end
        own = phones[slice(*np.searchsorted(starts, [start, end]))]
        turns.append(Turn(start, end, phrase, own, speaker))
    return turns


def by_recording(turns: Iterable[tuple["MonoCut", Sequence[Turn]]]) -> list[Annotated]:
    recordings: dict[str, tuple[MonoCut, list[Turn]]] = {}
    for cut, own in turns:
        recordings.setdefault(cut.recording_id, (cut, []))[1].extend(own)
    found = []
    for name, (cut, own) in recordings.items():
        source = plain_source(cut)
        media = Path(source.source).absolute() if source and source.type == "file" else None
        duration = max([cut.recording.duration, *(turn.end for turn in own)])
        found.append(Annotated(name, media, duration, sorted(own, key=lambda turn: turn.start)))
    return found


def phrases(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Runs of words that a subtitle can hold, which part at the longest pauses."""
    waiting = [words] if words else []
    while waiting:
        run = waiting.pop()
        pauses = np.array([run[i].start - run[i - 1].end for i in range(1, len(run))])
        is_short = run[-1].end - run[0].start <= _PHRASE_SECONDS
        is_short &= sum(len(word.text) + 1 for word in run) <= _PHRASE_CHARACTERS
        if len(run) == 1 or (is_short and pauses.max() < _PHRASE_PAUSE):
            yield run
        else:
            off_centre = np.abs(np.arange(1, len(run)) - len(run) / 2)
            place = 1 + np.lexsort([off_centre, -pauses.round(2).clip(max=_PHRASE_PAUSE)])[0]
            waiting += [run[place:], run[:place]]


def lanes_of(spans: Sequence[tuple[float, float]]) -> list[int]:
    """For spans in the order of their starts, the first lane in which each overlaps no other."""
    ends: dict[int, float] = {}
    lanes = []
    for start, end in spans:
        lanes.append(next((lane for lane, last in ends.items() if last <= start), len(ends)))
        ends[lanes[-1]] = end
    return lanes


def _tiers(turns: Sequence[Turn], speaker: str | None, taken: set[str]) -> Iterator[OutputTier]:
    """Named as by the Montreal Forced Aligner. Their names are added to those ``taken``."""
    spans = {
        "utterances": [Word(turn.text, turn.start, turn.end) for turn in turns],
        "words": [word for turn in turns for word in turn.words],
        "phones": [phone for turn in turns for phone in turn.phones],
    }
    names = [speaker, f"{speaker} - words", f"{speaker} - phones"] if speaker else list(spans)
    stem, copies = speaker or "speaker", 1
    while taken.intersection(names):
        copies += 1
        names = [f"{stem} ({copies}){suffix}" for suffix in ("", " - words", " - phones")]
    taken.update(names)
    for name, parent, (kind, own) in zip(names, [None, *names], spans.items(), strict=False):
        if own or kind != "phones":
            yield OutputTier(name, kind, own, speaker, parent)


def _in_milliseconds(spans: Sequence[Word]) -> list[Word]:
    """Each has some length, and none overlaps the one before."""
    found, end = [], 0.0
    for span in spans:
        start = max(round(span.start, 3), end)
        end = round(max(span.end, start + _SHORTEST), 3)
        found.append(span._replace(start=start, end=end))
    return found


# --- ELAN's annotation files, in version 3.0 of their format.

_SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
_WITHIN_PARENT = "Included_In"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_URI = re.compile(r"[%\[\]#\x00-\x1f\x7f]")  # the schema's anyURI takes all else as it is


def write_elan(path: Path, recording: Annotated, home: Path) -> None:
    """Words depend on their utterance, and phones on their word."""
    date = datetime.now(timezone.utc).isoformat(timespec="seconds")
    root = Element(
        "ANNOTATION_DOCUMENT", _SCHEMA, AUTHOR="combo", DATE=date, FORMAT="3.0", VERSION="3.0"
    )
    header = SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    if recording.media is not None:
        SubElement(header, "MEDIA_DESCRIPTOR", _link(recording.media, home.absolute()))
    tiers = list(recording.tiers())
    last = SubElement(header, "PROPERTY", NAME="lastUsedAnnotationId")
    last.text = str(sum(len(tier.spans) for tier in tiers))
    _add_tiers(root, tiers)
    for kind, is_child in {tier.kind: tier.parent is not None for tier in tiers}.items():
        constraint = {"CONSTRAINTS": _WITHIN_PARENT} if is_child else {}
        SubElement(
            root, "LINGUISTIC_TYPE", constraint, LINGUISTIC_TYPE_ID=kind, TIME_ALIGNABLE="true"
        )
    about = "Timed annotations within their parent's span, with gaps allowed"
    SubElement(root, "CONSTRAINT", DESCRIPTION=about, STEREOTYPE=_WITHIN_PARENT)
    indent(root, "    ")
    text = _NOT_IN_XML.sub("\ufffd", tostring(root, "unicode"))
    write_text(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')


def _add_tiers(root: Element, tiers: Sequence[OutputTier]) -> None:
    """Each annotation has time slots of its own, so that moving it moves no other."""
    order, numbers = SubElement(root, "TIME_ORDER"), count(1)
    slots: list[tuple[float, Element, str]] = []
    for tier in tiers:
        optional = {"PARENT_REF": tier.parent, "PARTICIPANT": tier.speaker}
        given = {name: value for name, value in optional.items() if value}
        parent = SubElement(root, "TIER", given, LINGUISTIC_TYPE_REF=tier.kind, TIER_ID=tier.name)
        for span in tier.spans:
            wrapper, name = SubElement(parent, "ANNOTATION"), f"a{next(numbers)}"
            timed = SubElement(wrapper, "ALIGNABLE_ANNOTATION", ANNOTATION_ID=name)
            SubElement(timed, "ANNOTATION_VALUE").text = span.text
            slots += [(span.start, timed, "TIME_SLOT_REF1"), (span.end, timed, "TIME_SLOT_REF2")]
    for number, (time, timed, edge) in enumerate(sorted(slots, key=lambda slot: slot[0]), 1):
        timed.set(edge, name := f"ts{number}")
        SubElement(order, "TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=str(round(1000 * time)))


def _link(media: Path, folder: Path) -> dict[str, str]:
    """Return the attributes of a link to ``media`` from a file in ``folder``."""
    kind = "audio/x-wav" if media.suffix.lower() == ".wav" else mimetypes.guess_type(media.name)[0]
    absolute = _escaped(media.as_posix().lstrip("/"))
    link = {"MEDIA_URL": f"file:///{absolute}", "MIME_TYPE": kind or "audio/*"}
    with suppress(ValueError):  # on another drive
        relative = _escaped(Path(os.path.relpath(media, folder)).as_posix())
        link["RELATIVE_MEDIA_URL"] = relative if relative.startswith("../") else f"./{relative}"
    return link


def _escaped(path: str) -> str:
    """Escape only what the schema forbids, since ELAN itself writes spaces and accents plainly."""
    return _NOT_IN_URI.sub(lambda mark: f"%{ord(mark[0]):02X}", path)


# --- Praat TextGrid files.


def write_textgrid(
    path: Path, tiers: Mapping[str, Sequence[Word]], start: float, duration: float
) -> None:
    """Times count from ``start`` in ``tiers``, and from the start of the recording in the file."""
    from praatio.textgrid import IntervalTier, Textgrid

    first, last = round(start, 6), round(start + duration, 6)
    grid = Textgrid(first, last)
    for name, words in tiers.items():
        spans = [
            (round(w.start, 6), min(round(w.end, 6), last), w.text) for w in shifted(words, start)
        ]
        grid.addTier(IntervalTier(name, spans, first, last))
    with atomic_file(path) as temporary:
        grid.save(str(temporary), "long_textgrid", includeBlankSpaces=True)


def write_recording_textgrid(path: Path, recording: Annotated) -> None:
    tiers = {tier.name: tier.spans for tier in recording.tiers()}
    write_textgrid(path, tiers, 0.0, recording.duration)


# --- SubRip subtitles.


# SubRip has no escapes, and pysubs2 takes its text for that of SubStation. These are the characters
# with which a word would be taken for markup. They are written as HTML's character references,
# which combo reads back, and all other text is written as it is.
_STARTS_MARKUP = re.compile(
    r"""
    \\ (?= [hnN] | p\d )  # pysubs2 makes these spaces, line breaks and drawings
    | (?<= \{ ) \\  # an override, such as {\an8}
    | < (?= /? (?i: [bcisuv] | font | lang | rt | ruby | span ) [.\s>] | [\d:.]+ > )  # a tag
    | (?<= -- ) >  # the arrow between a cue's times
    | & (?= \#? \w+ ; )  # a character reference
    """,
    re.VERBOSE,
)


def write_srt(path: Path, recording: Annotated) -> None:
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


# --- Writes a file for each recording, in the formats of annotation tools.

_SUFFIXES = {"eaf": ".eaf", "textgrid": ".TextGrid", "srt": ".srt"}


def annotation_paths(folder: Path, format: str, names: Sequence[str]) -> list[Path]:
    """The files of the recordings that have these ids."""
    return [folder / f"{stem}{_SUFFIXES[format]}" for stem in file_stems(names)]


def write_annotations(
    folder: Path, format: str, recordings: Sequence[Annotated], home: Path
) -> None:
    """Write the files in ``folder``. An ELAN file links its media as seen from ``home``."""
    writers: dict[str, Callable[[Path, Annotated], None]] = {
        "eaf": partial(write_elan, home=home),
        "textgrid": write_recording_textgrid,
        "srt": write_srt,
    }
    paths = annotation_paths(folder, format, [recording.name for recording in recordings])
    for path, recording in zip(paths, recordings, strict=True):
        writers[format](path, recording)


# --- The list of the stretches in which a transcript and its audio differ.

NO_TEXT = "(sound that the transcript lacks)"

_LOGGED_CHARACTERS = 100


def report_unaligned(path: Path, stretches: Iterable[tuple["MonoCut", Sequence[Word]]]) -> str:
    """Log the first few, and return the text for ``path``. Times count from a cut's start."""
    listed = [
        Fault(cut.place, f"{cut.id}, {each.start:.2f} to {each.end:.2f} s: {each.text or NO_TEXT}")
        for cut, own in stretches
        for each in own
    ]
    brief = [Fault(place, _shortened(cause)) for place, cause in listed]
    report(f"Stretches where text and audio do not fit, all listed in {path}", brief)
    return "".join(f"{fault}\n" for fault in listed)


def _shortened(text: str) -> str:
    return text if len(text) <= _LOGGED_CHARACTERS else f"{text[:_LOGGED_CHARACTERS]} ..."
