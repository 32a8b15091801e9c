"""Writes timed words as new files for annotation tools: ELAN files, TextGrids and subtitles.

:func:`turns_of` cuts the words of a cut into turns, :func:`group_by_recording` gathers the turns of
each recording, and :func:`write_annotations` writes a file for each. ELAN and Praat get tiers of
utterances, words and phones for each speaker, which are named as by the Montreal Forced Aligner.
:func:`report_unaligned` lists the stretches that an alignment had to leave out.
"""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo.audio.samples import plain_source
from combo.common.errors import Fault, report
from combo.common.files import file_stems, write_text
from combo.config.phrases import PhraseConfig
from combo.corpus.added_tiers import DOUBTFUL, PHONES, PHRASES, WORDS
from combo.features.turns import speaker_name
from combo.outputs.editing import NewTier
from combo.outputs.elan import write_elan
from combo.outputs.textgrid import write_textgrid
from combo.scoring.hypotheses import Word, shift_words
from combo.scoring.phrases import split_into_phrases

if TYPE_CHECKING:
    from lhotse import MonoCut

# A layout gives each kind of tier below the phrases the kind of its parent. The phones of a draft
# are those that were heard, and need not keep within its words.
Layout = Mapping[str, str]
ALIGNMENT: Layout = {WORDS: PHRASES, PHONES: WORDS}
DRAFT: Layout = {DOUBTFUL: PHRASES, WORDS: PHRASES, PHONES: PHRASES}

NO_TEXT = "(sound that the transcript lacks)"
_LOGGED_CHARACTERS = 100  # of each unaligned stretch

_SUFFIXES = {"eaf": ".eaf", "textgrid": ".TextGrid", "srt": ".srt"}

_CUE_SECONDS, _CUE_CHARACTERS = 7.0, 84  # what one subtitle can hold
_SHORTEST_SECONDS = 0.001  # No tool takes an annotation of no length.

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
    """One speaker's utterance or phrase. Times are in seconds from the start of the recording.

    Attributes:
        doubtful: Those of the words that the recogniser is unsure of.
        transcript: The text as a person wrote it, if one did.
    """

    start: float
    end: float
    words: Sequence[Word]
    phones: Sequence[Word] = ()
    speaker: str | None = None
    doubtful: Sequence[Word] = ()
    transcript: str | None = None

    @property
    def text(self) -> str:
        """Return any transcript, or else the words, joined by spaces."""
        return self.transcript or " ".join(word.text for word in self.words)

    def spans(self, kind: str) -> Sequence[Word]:
        """Return what a tier of this kind has of the turn."""
        whole = [Word(self.text, self.start, self.end)]
        parts = {WORDS: self.words, PHONES: self.phones, DOUBTFUL: self.doubtful}
        return parts.get(kind, whole)


@dataclass(frozen=True)
class AnnotatedRecording:
    """A recording, and what is said in it."""

    name: str
    media: Path | None  # the audio file, if the recording is one
    duration: float  # seconds
    turns: Sequence[Turn]  # in the order of their starts


def turns_of(
    cut: "MonoCut", words: Sequence[Word], phones: Sequence[Word] = (), whole: bool = False
) -> list[Turn]:
    """Return a turn for each phrase of a cut, or with ``whole`` one turn that spans the cut.

    The times of ``words`` and ``phones`` count from the start of the cut.
    """
    speaker = speaker_name(cut)
    words = rounded_to_milliseconds(shift_words(words, cut.start))
    phones = rounded_to_milliseconds(shift_words(phones, cut.start))
    if whole:
        start, end = round(cut.start, 3), max([round(cut.end, 3), *(w.end for w in words[-1:])])
        return [Turn(start, end, words, phones, speaker)]
    phone_starts, turns = [phone.start for phone in phones], []
    for phrase in split_into_phrases(words, PhraseConfig()):
        first, end = (bisect_left(phone_starts, time) for time in (phrase.start, phrase.end))
        turns.append(Turn(phrase.start, phrase.end, phrase.words, phones[first:end], speaker))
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
    folder: Path,
    format: str,
    recordings: Sequence[AnnotatedRecording],
    home: Path,
    layout: Layout = ALIGNMENT,
) -> None:
    """Write a file for each recording in ``folder``.

    Args:
        folder: Where the files are written.
        format: ``eaf``, ``textgrid`` or ``srt``.
        recordings: The recordings, whose names become those of the files.
        home: The folder in which the files will finally lie. ELAN's links to media start there.
        layout: The tiers below each speaker's phrases. With ``DRAFT``, subtitles name speakers.
    """
    paths = annotation_paths(folder, format, [recording.name for recording in recordings])
    for path, recording in zip(paths, recordings, strict=True):
        write_annotation(path, format, recording, home, layout)


def write_annotation(
    path: Path, format: str, recording: AnnotatedRecording, home: Path, layout: Layout
) -> None:
    """Write one of the files of :func:`write_annotations`."""
    if format == "srt":
        _write_srt(path, recording.turns, names_speakers=layout == DRAFT)
    elif format == "eaf":
        write_elan(path, tiers_of(recording.turns, layout), recording.media, home)
    else:
        tiers = {tier.name: tier.spans for tier in tiers_of(recording.turns, layout)}
        write_textgrid(path, tiers, 0.0, recording.duration)


def annotation_paths(folder: Path, format: str, names: Sequence[str]) -> list[Path]:
    """Return the paths that :func:`write_annotations` gives to recordings of these names."""
    return [folder / f"{stem}{_SUFFIXES[format]}" for stem in file_stems(names)]


def tiers_of(turns: Sequence[Turn], layout: Layout, taken: Iterable[str] = ()) -> list[NewTier]:
    """Return each speaker's phrases, with the tiers below them. Turns that overlap get more tiers.

    Args:
        turns: They are in the order of their starts.
        taken: Names that no tier may have.
    """
    by_speaker: dict[str | None, list[Turn]] = {}
    for turn in turns:
        by_speaker.setdefault(turn.speaker, []).append(turn)
    if not by_speaker:
        by_speaker[None] = []  # A recording with no words still gets tiers to annotate.
    tiers, taken = [], set(taken)
    for speaker, own_turns in by_speaker.items():
        lanes = lanes_of([(turn.start, turn.end) for turn in own_turns])
        for number in range(max(lanes, default=0) + 1):
            in_lane = [turn for turn, lane in zip(own_turns, lanes, strict=True) if lane == number]
            names = _tier_names(speaker, layout, taken)
            taken.update(names.values())
            for kind, name in names.items():
                spans = [span for turn in in_lane for span in turn.spans(kind)]
                parent = names[layout[kind]] if kind in layout else None
                if spans or kind != PHONES:
                    tiers.append(NewTier(name, kind, spans, speaker, parent))
    return tiers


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


def rounded_to_milliseconds(spans: Sequence[Word]) -> list[Word]:
    """Round the times so that each span has some length, and none overlaps the one before."""
    rounded, end = [], 0.0
    for span in spans:
        start = max(round(span.start, 3), end)
        end = round(max(span.end, start + _SHORTEST_SECONDS), 3)
        rounded.append(span._replace(start=start, end=end))
    return rounded


def _shortened(text: str) -> str:
    return text if len(text) <= _LOGGED_CHARACTERS else f"{text[:_LOGGED_CHARACTERS]} ..."


def _tier_names(speaker: str | None, layout: Layout, taken: set[str]) -> dict[str, str]:
    """Return the name of each kind of a speaker's tiers, numbered if any is ``taken``."""

    def named_after(stem: str) -> dict[str, str]:
        return {PHRASES: stem} | {kind: f"{stem} - {kind}" for kind in layout}

    names = named_after(speaker) if speaker else {kind: kind for kind in (PHRASES, *layout)}
    copy = 1
    while taken.intersection(names.values()):
        copy += 1
        names = named_after(f"{speaker or 'speaker'} ({copy})")
    return names


def _write_srt(path: Path, turns: Sequence[Turn], names_speakers: bool) -> None:
    """Write SubRip subtitles. The format has no place for a speaker, but at the start of a cue."""
    import pysubs2

    subtitles = pysubs2.SSAFile()
    names_speakers = names_speakers and len({turn.speaker for turn in turns}) > 1
    cues = [(words, turn.speaker) for turn in turns for words in _cues(turn.words)]
    for words, speaker in sorted(cues, key=lambda cue: cue[0][0].start):
        text = " ".join(word.text for word in words)
        if names_speakers and speaker:
            text = f"{speaker[0].title()}{speaker[1:]}: {text}"
        text = _STARTS_MARKUP.sub(lambda match: f"&#{ord(match[0])};", text)
        start, end = round(1000 * words[0].start), round(1000 * words[-1].end)
        subtitles.append(pysubs2.SSAEvent(start=start, end=end, text=text))
    # Without keep_ssa_tags, pysubs2 drops whatever is in braces.
    write_text(path, subtitles.to_string("srt", keep_ssa_tags=True))


def _cues(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Yield the words of a turn in runs that a subtitle can hold."""
    if not words:
        return
    seconds = words[-1].end - words[0].start
    characters = sum(len(word.text) + 1 for word in words)
    if len(words) == 1 or (seconds <= _CUE_SECONDS and characters <= _CUE_CHARACTERS):
        yield words
        return
    longest = min(_CUE_SECONDS, seconds * _CUE_CHARACTERS / characters)
    runs = [phrase.words for phrase in split_into_phrases(words, PhraseConfig(max_seconds=longest))]
    for run in runs:
        yield from _cues(run) if len(runs) > 1 else [run]
