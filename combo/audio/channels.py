"""Chooses the channel to read, where a user has not.

Often only one channel of a file has any speech, and in a call each speaker has their own.
:class:`ChannelChooser` finds the channel of each utterance that a corpus lists, and
:func:`turns_by_side` divides a call that has no segments into its turns.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from lhotse import MonoCut, Recording, SupervisionSegment

from combo.audio.sides import Sides, find_sides, frame_powers, samples_per_second
from combo.audio.sources import SOURCE_TYPES, open_audio, source_name
from combo.common.errors import InputError, report

_WINDOWS, _WINDOW_SECONDS = 20, 1.0  # Of a longer span, only so many windows are read.
_FRAME_SECONDS = 0.1  # This is a whole number of periods of a hum, at 50 and at 60 Hz.
_FAINT = 0.1  # A channel with this share of the liveliest one's activity is 20 dB below it.
_STEADY_WEIGHT = 0.02  # Hiss and hum count for so much less than a sound that comes and goes.


class ChannelChooser:
    """A chooser of the channels of utterances, which collects warnings about its choices.

    It samples each recording once, and a segment of it only where the channels take turns.
    """

    def __init__(self) -> None:
        self._surveys: dict[object, _ChannelSurvey] = {}
        self._segment_ids: set[str] = (
            set()
        )  # the segments that have several channels to choose from
        self._moved: dict[str, int] = {}  # the utterances that are not on their first channel
        self._one_sided: list[str] = []  # the whole calls of which only one side is read
        self._faint: dict[str, None] = {}  # the user's choices that have no speech, in order

    def choose(self, name: str, recording: Recording, start: float, duration: float) -> int:
        """Return the first channel that is not far fainter than another, in an utterance.

        Args:
            name: The id of the utterance.
            start: Its start in ``recording``, in seconds.
            duration: Its length, in seconds.
        """
        live, takes_turns = self._survey(recording)
        if takes_turns and duration < recording.duration:
            live, takes_turns = _survey_span(recording, start, duration)
        if live[0] != recording.sources[0].channels[0]:
            self._moved[name] = live[0]
        if duration < recording.duration and len(recording.sources[0].channels) > 1:
            self._segment_ids.add(name)
        if takes_turns and duration == recording.duration:
            self._one_sided.append(name)
        return live[0]

    def assign_sides(self, cuts: Sequence[MonoCut]) -> None:
        """Move the segments of each call, in place, to the channels of their speakers."""
        by_recording: dict[object, list[MonoCut]] = defaultdict(list)
        for cut in cuts:
            if cut.id in self._segment_ids:
                by_recording[cut.recording_id, cut.recording.sources[0].source].append(cut)
        for segments in by_recording.values():
            with suppress(InputError):  # Damage is reported with the segments that it lies in.
                if sides := find_sides(segments[0].recording):
                    _move_to_sides(segments, sides)
                    for cut in segments:
                        self._moved.pop(cut.id, None)

    def check(self, recording: Recording, channel: int) -> None:
        """Take note if the user has chosen a channel that has no speech."""
        live = self._survey(recording).live
        source = recording.sources[0]
        if channel in source.channels and channel not in live:
            self._faint[f"{source_name(source)} (channel {channel}; try {live[0]})"] = None

    def report(self, prefix: str) -> None:
        """Log the warnings that have been collected, each under a heading after ``prefix``."""
        moved = [f"{name} (channel {channel})" for name, channel in self._moved.items()]
        report(f"{prefix}The first channel is almost silent, so another is read", moved)
        report(f"{prefix}One channel is read, and another has other speech", self._one_sided)
        report(f"{prefix}The chosen channel is almost silent, unlike another", list(self._faint))

    def _survey(self, recording: Recording) -> "_ChannelSurvey":
        source = recording.sources[0]
        key = recording.id if source.type == "memory" else source.source
        if key not in self._surveys:
            self._surveys[key] = _survey_span(recording, 0.0, recording.duration)
        return self._surveys[key]


def side_name(channel: int) -> str:
    """Return the name by which a side of a call is shown as a speaker."""
    return f"Channel {channel}"


def turns_by_side(recording: Recording) -> dict[int, list[MonoCut]]:
    """Return the turns of a call as cuts to transcribe, by channel, or nothing if it is no call."""
    if (sides := find_sides(recording)) is None:
        return {}
    turns: dict[int, list[MonoCut]] = {channel: [] for channel in sides.speaking}
    for channel, cuts in turns.items():
        speaker = f"{recording.id}, {side_name(channel)}"  # Each call has speakers of its own.
        for start, end in sides.turns(channel):
            name, duration = f"{speaker}, {start:09.2f}", min(end, recording.duration) - start
            supervision = SupervisionSegment(
                name, recording.id, 0, duration, channel, speaker=speaker
            )
            cuts.append(MonoCut(name, start, duration, channel, [supervision], recording=recording))
    return turns if any(turns.values()) else {}


def _move_to_sides(segments: Sequence[MonoCut], sides: Sides) -> None:
    """Put the segments of one call on the channels of their speakers."""
    by_speaker: dict[str, list[MonoCut]] = defaultdict(list)
    for cut in segments:
        # A speaker who is named only after a folder may be either side.
        speaker = cut.id if cut.speaker_is_folder else cut.supervisions[0].speaker
        by_speaker[speaker].append(cut)
    for cuts in by_speaker.values():
        spans = [(cut.start, cut.end) for cut in cuts]
        usual = sides.channel_of(spans)
        for cut, span in zip(cuts, spans, strict=True):
            # One name, such as that of a tier, may stand for the people on both sides.
            channel = sides.channel_of([span]) if sides.is_absent(usual, span) else usual
            cut.channel = cut.supervisions[0].channel = channel


class _ChannelSurvey(NamedTuple):
    """What a sample of a span shows of its channels."""

    live: list[int]  # the channels that have speech, in order
    takes_turns: bool  # whether at times only a later one of them has, as in a telephone call


def _survey_span(recording: Recording, start: float, duration: float) -> _ChannelSurvey:
    source = recording.sources[0]
    if len(source.channels) == 1 or source.type not in SOURCE_TYPES:
        return _ChannelSurvey(source.channels, False)
    windows = _window_amplitudes(recording, start, duration)
    if not windows:
        return _ChannelSurvey(source.channels, False)
    activity = _activity(np.concatenate(windows))
    live = np.flatnonzero(activity >= _FAINT * activity.max())
    by_window = np.stack([_activity(window)[live] for window in windows])
    liveliest = by_window.max(1)
    has_speech = liveliest > _FAINT * activity.max()
    is_first_faint = by_window[:, 0] < _FAINT * liveliest
    takes_turns = bool((has_speech & is_first_faint).any())
    return _ChannelSurvey([source.channels[column] for column in live], takes_turns)


def _window_amplitudes(recording: Recording, start: float, duration: float) -> list[np.ndarray]:
    """Return the amplitudes, ``(frames, channels)``, of windows that are spread over a span."""
    source, windows = recording.sources[0], []
    with open_audio(source) as audio:
        rate = samples_per_second(recording, audio)
        first, count = round(start * rate), round(duration * rate)
        window_samples = round(_WINDOW_SECONDS * audio.rate)
        frame_samples = max(round(_FRAME_SECONDS * audio.rate), 1)
        for offset in range(0, count, max(window_samples, math.ceil(count / _WINDOWS))):
            samples = audio.read(first + offset, min(window_samples, count - offset))
            if len(samples):
                samples = samples[:, : len(source.channels)]
                windows.append(np.sqrt(frame_powers(samples, min(frame_samples, len(samples)))))
    return windows


def _activity(amplitudes: np.ndarray) -> np.ndarray:
    """Return how much each channel's amplitude varies, plus a little of its mean."""
    return amplitudes.std(0) + _STEADY_WEIGHT * amplitudes.mean(0)
