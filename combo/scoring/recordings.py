"""Timed words by recording and by speaker, as annotation tools show them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from combo.corpus.audio import plain_source, speaker_of
from combo.scoring.hypotheses import Word, shifted

if TYPE_CHECKING:
    from lhotse import MonoCut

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


class Tier(NamedTuple):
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

    def tiers(self) -> Iterator[Tier]:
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


def _tiers(turns: Sequence[Turn], speaker: str | None, taken: set[str]) -> Iterator[Tier]:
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
            yield Tier(name, kind, own, speaker, parent)


def _in_milliseconds(spans: Sequence[Word]) -> list[Word]:
    """Each has some length, and none overlaps the one before."""
    found, end = [], 0.0
    for span in spans:
        start = max(round(span.start, 3), end)
        end = round(max(span.end, start + _SHORTEST), 3)
        found.append(span._replace(start=start, end=end))
    return found
