"""How ``combo transcribe`` shows the words of files, and the sides of calls, in each format."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lhotse.utils import fastcopy

from combo.corpus.bare_audio import BareAudio
from combo.corpus.calls import side_name
from combo.scoring.hypotheses import (
    Hypothesis,
    Word,
    format_ctm,
    format_json,
    format_text,
    spaceless,
)
from combo.scoring.recordings import Annotated, Turn, by_recording, turns_of
from combo.system.conversation import Conversation


class Transcript(NamedTuple):
    """A file, and what was heard in it."""

    audio: BareAudio
    hypothesis: Hypothesis

    @property
    def id(self) -> str:
        return self.audio.recording.id

    @property
    def sides(self) -> Mapping[int, Hypothesis]:
        """The hypothesis of each channel of a call. Any other file has none."""
        return self.hypothesis.sides if isinstance(self.hypothesis, Conversation) else {}


def as_text(transcripts: Sequence[Transcript]) -> str:
    """Return a line for each file, and for each side of a call with an id like call-channel0."""
    lines, taken = {}, {transcript.id for transcript in transcripts}
    for transcript in transcripts:
        if not transcript.sides:
            lines[transcript.id] = transcript.hypothesis
        for channel, side in transcript.sides.items():
            name = f"{transcript.id}-channel{channel}"
            while name in taken:
                name += "_"
            lines[name] = side
    return format_text(lines)


def as_ctm(transcripts: Sequence[Transcript]) -> str:
    """Return a line for each word. The format counts the channels of a call from 1."""
    return "".join(
        format_ctm({name: side}, str(channel + 1))
        for name, transcript in spaceless({t.id: t for t in transcripts}).items()
        for channel, side in (transcript.sides or {0: transcript.hypothesis}).items()
    )


def as_json(transcripts: Sequence[Transcript]) -> str:
    """Return an entry for each file. That of a call has one for each of its ``sides`` too."""
    document = json.loads(format_json({t.id: t.hypothesis for t in transcripts}))
    for transcript in transcripts:
        if sides := {str(channel): side for channel, side in transcript.sides.items()}:
            document[transcript.id]["sides"] = json.loads(format_json(sides))
    return json.dumps(document, ensure_ascii=False, indent=2) + "\n"


def annotated(transcripts: Sequence[Transcript], as_subtitles: bool) -> list[Annotated]:
    """Return the phrases of each recording, with each side of a call as a speaker."""
    return by_recording((t.audio.cuts[0], _turns(t, as_subtitles)) for t in transcripts)


def _turns(transcript: Transcript, as_subtitles: bool) -> list[Turn]:
    if not transcript.sides:
        return turns_of(transcript.audio.cuts[0], transcript.hypothesis.words)
    whole = fastcopy(transcript.audio.cuts[0], start=0.0)  # from where a side's times count
    turns = [
        turn._replace(speaker=side_name(channel))
        for channel, side in transcript.sides.items()
        for turn in turns_of(whole, side.words)
    ]
    return [_with_name(turn) for turn in turns] if as_subtitles else turns


def _with_name(turn: Turn) -> Turn:
    """Put the speaker's name before a phrase, in one span, which stays one subtitle."""
    return turn._replace(words=[Word(f"{turn.speaker}: {turn.text}", turn.start, turn.end)])
