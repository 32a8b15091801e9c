"""Finds the channel that has the speech, where only one has any or speakers have one each."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from lhotse import MonoCut, Recording, SupervisionSegment

from combo.audio.sides import Sides, find_sides
from combo.audio.sources import SOURCE_TYPES, name_of, open_audio
from combo.common.errors import InputError, report

# --- Finds the channel that has the speech, where only one has any or speakers have one each.

_WINDOWS, _WINDOW_SECONDS = 20, 1.0  # of a longer span, only so much is read
_FRAME_SECONDS = 0.1  # whole periods of a hum, at 50 and at 60 Hz
_FAINT = 0.1  # of the liveliest channel's activity, which is 20 dB below it
_STEADY_WEIGHT = 0.02  # hiss and hum count for so much less than a sound that comes and goes


class _Survey(NamedTuple):
    live: list[int]  # the channels that have speech, in order
    takes_turns: bool  # at times only a later one of them has, as in a telephone call


class ChannelChooser:
    """Listens to each recording once, and to a segment only where the channels take turns."""

    def __init__(self) -> None:
        self._surveys: dict[object, _Survey] = {}
        self._moved: dict[str, int] = {}
        self._segments: set[str] = set()  # whose channel is chosen here, from several
        self._one_sided: list[str] = []
        self._faint: dict[str, None] = {}

    def choose(self, name: str, recording: Recording, start: float, duration: float) -> int:
        """The first channel that is not far fainter than another, for the utterance ``name``."""
        live, takes_turns = self._survey(recording)
        if takes_turns and duration < recording.duration:
            live, takes_turns = _listen(recording, start, duration)
        if live[0] != recording.sources[0].channels[0]:
            self._moved[name] = live[0]
        if duration < recording.duration and len(recording.sources[0].channels) > 1:
            self._segments.add(name)
        if takes_turns and duration == recording.duration:
            self._one_sided.append(name)
        return live[0]

    def assign_sides(self, cuts: Sequence[MonoCut]) -> None:
        """Move the segments of each call, in place, to the channels of their speakers."""
        by_recording: dict[object, list[MonoCut]] = defaultdict(list)
        for cut in cuts:
            if cut.id in self._segments:
                by_recording[cut.recording_id, cut.recording.sources[0].source].append(cut)
        for segments in by_recording.values():
            with suppress(InputError):  # damage is reported with the segments that it lies in
                if sides := find_sides(segments[0].recording):
                    _assign_sides(segments, sides)
                    for cut in segments:
                        self._moved.pop(cut.id, None)

    def check(self, recording: Recording, channel: int) -> None:
        """Take note if the user has chosen a channel that has no speech."""
        live = self._survey(recording).live
        source = recording.sources[0]
        if channel in source.channels and channel not in live:
            self._faint[f"{name_of(source)} (channel {channel}; try {live[0]})"] = None

    def report(self, prefix: str) -> None:
        moved = [f"{name} (channel {channel})" for name, channel in self._moved.items()]
        report(f"{prefix}The first channel is almost silent, so another is read", moved)
        report(f"{prefix}One channel is read, and another has other speech", self._one_sided)
        report(f"{prefix}The chosen channel is almost silent, unlike another", list(self._faint))

    def _survey(self, recording: Recording) -> _Survey:
        source = recording.sources[0]
        key = recording.id if source.type == "memory" else source.source
        if key not in self._surveys:
            self._surveys[key] = _listen(recording, 0.0, recording.duration)
        return self._surveys[key]


def _assign_sides(segments: Sequence[MonoCut], sides: Sides) -> None:
    by_speaker: dict[str, list[MonoCut]] = defaultdict(list)
    for cut in segments:
        by_speaker[cut.id if cut.speaker_is_folder else cut.supervisions[0].speaker].append(cut)
    for cuts in by_speaker.values():
        spans = [(cut.start, cut.end) for cut in cuts]
        usual = sides.channel_of(spans)
        for cut, span in zip(cuts, spans, strict=True):
            # One name, such as that of a tier, may stand for the people on both sides.
            channel = sides.channel_of([span]) if sides.is_absent(usual, span) else usual
            cut.channel = cut.supervisions[0].channel = channel


def _listen(recording: Recording, start: float, duration: float) -> _Survey:
    source = recording.sources[0]
    if len(source.channels) == 1 or source.type not in SOURCE_TYPES:
        return _Survey(source.channels, False)
    with open_audio(source) as audio:
        stretch = audio.frames / recording.duration if recording.transforms else audio.rate
        first, count = round(start * stretch), round(duration * stretch)
        width, frame = round(_WINDOW_SECONDS * audio.rate), round(_FRAME_SECONDS * audio.rate)
        starts = range(0, count, max(width, -(-count // _WINDOWS)))
        spans = (audio.read(first + each, min(width, count - each)) for each in starts)
        windows = [_loudness(each[:, : len(source.channels)], frame) for each in spans if len(each)]
    if not windows:
        return _Survey(source.channels, False)
    activity = _activity(np.concatenate(windows))
    live = np.flatnonzero(activity >= _FAINT * activity.max())
    by_window = np.stack([_activity(each)[live] for each in windows])
    liveliest = by_window.max(1)
    is_turn = (by_window[:, 0] < _FAINT * liveliest) & (liveliest > _FAINT * activity.max())
    return _Survey([source.channels[column] for column in live], bool(is_turn.any()))


def _loudness(samples: np.ndarray, frame: int) -> np.ndarray:
    """The amplitude of each whole frame, less any constant offset: ``(frames, channels)``."""
    frame = max(min(frame, len(samples)), 1)
    rows = np.nan_to_num(samples[: len(samples) // frame * frame].T).clip(-1.0, 1.0)
    return np.ascontiguousarray(rows).reshape(len(rows), -1, frame).std(2).T


def _activity(loudness: np.ndarray) -> np.ndarray:
    return loudness.std(0) + _STEADY_WEIGHT * loudness.mean(0)


# --- The turns of each side of a call, as cuts to transcribe.


def side_name(channel: int) -> str:
    """Return the name by which a side of a call is shown as a speaker."""
    return f"Channel {channel}"


def turns_by_side(recording: Recording) -> dict[int, list[MonoCut]]:
    """Return each side's turns by its channel, or nothing if the recording is not a call."""
    if (sides := find_sides(recording)) is None:
        return {}
    turns: dict[int, list[MonoCut]] = {channel: [] for channel in sides.speaking}
    for channel, cuts in turns.items():
        speaker = f"{recording.id}, {side_name(channel)}"  # who is not that of another call
        for start, end in sides.turns(channel):
            name, duration = f"{speaker}, {start:09.2f}", min(end, recording.duration) - start
            said = SupervisionSegment(name, recording.id, 0, duration, channel, speaker=speaker)
            cuts.append(MonoCut(name, start, duration, channel, [said], recording=recording))
    return turns if any(turns.values()) else {}
