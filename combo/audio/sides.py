"""Tells a call, with a speaker on each channel, from stereo, and finds when each side speaks.

It compares the levels of the channels, in frames of 20 ms. In stereo their difference hardly
changes. In a call each channel is the louder in turn, and its *lead*, the decibels by which it is
louder, shows how strong the crosstalk is. A side speaks where it is louder than the other's
crosstalk would make it.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from lhotse import Recording

from combo.audio.pauses import runs_of
from combo.audio.sources import SOURCE_TYPES, Audio, open_audio

Span = tuple[float, float]  # a start and an end, in seconds

_FRAME_SECONDS = 0.02
_BLOCK_FRAMES = 1000  # that are read at once

# These levels are in dB.
_SILENCE = -90.0
_ABOVE_NOISE = 10.0  # Speech exceeds the quietest frames of its channel by this much.
_SPEECH_RANGE = 30.0  # Speech lies within this of the peak of its channel, and of all channels.
_AUDIBLE_RANGE = 45.0  # Further below its peak a line is muted, and a model would find words there.
_PEAK_RANGE = 15.0  # A channel is compared with another where it is within this of its peak.
_MIN_LEAD = 3.0  # the least lead of a side over the other that counts
_MIN_SWING = 10.0  # the least sum of the two sides' leads, in a call
_WIDE_SWING, _WIDE_BRIEF_SWING = 15.0, 35.0  # Stereo does not reach these, even in a live room.
_SAME_SOUND = 1.5  # the deviation of the difference between two channels that carry one sound

# These lengths are in frames.
_HOLD = 7  # A peak is held for this long on either side, to cover delay and reverberation.
_SHORTEST_WORD, _SHORTEST_PAUSE = 6, 12
_SHARED = 40  # If both sides carry one sound for this long, it is given to the louder.
_MARGIN = 12  # the silence that is kept around a turn, so a pause of twice this parts two turns
_LONGEST_DELAY = 25  # between two channels
_MIN_LEADING_FRAMES = 3  # A side that is the louder in fewer frames has no lead.

# In some spans, a side is likely if it has the first share of the speech of the side that has most,
# and absent if it has less than the second.
_LIKELY_SHARE, _ABSENT_SHARE = 0.6, 0.2
_CONTEXT_SECONDS = 1.0  # the time around a span that decides between two likely sides


class Sides(NamedTuple):
    """The channels of a call, and the frames in which each has speech of its own."""

    speaking: dict[int, np.ndarray]  # by channel, whether that side speaks in each frame
    audible: dict[int, np.ndarray]  # by channel, whether the line is not muted in each frame
    frame_seconds: float

    def turns(self, channel: int) -> list[Span]:
        """Return the spans in which a side speaks, with a little of any silence around them."""
        is_speaking = self.speaking[channel]
        is_silent = ~np.any(list(self.speaking.values()), axis=0)
        is_in_turn = is_speaking | (_running_max(is_speaking, _MARGIN) & is_silent)
        turns = []
        for first, end in runs_of(is_in_turn):
            frames = first + np.flatnonzero(self.audible[channel][first:end])
            if is_speaking[frames].any():
                start, stop = int(frames[0]), int(frames[-1] + 1)
                turns.append((start * self.frame_seconds, stop * self.frame_seconds))
        return turns

    def channel_of(self, spans: Sequence[Span]) -> int:
        """Return the channel of the one who speaks in ``spans``.

        Where both sides fill them, it is the one that says less just before and after.
        """
        inside = {channel: self._frames_in(channel, spans) for channel in self.speaking}
        enough = _LIKELY_SHARE * max(inside.values())
        likely = [channel for channel, count in inside.items() if count >= enough]
        wider = [(start - _CONTEXT_SECONDS, end + _CONTEXT_SECONDS) for start, end in spans]

        def overflow(channel: int) -> float:
            return self._frames_in(channel, wider) / max(inside[channel], 1)

        return min(likely, key=overflow)

    def is_absent(self, channel: int, span: Span) -> bool:
        """Return whether the speech in ``span`` is all on other sides than ``channel``."""
        most = max(self._frames_in(other, [span]) for other in self.speaking)
        return self._frames_in(channel, [span]) < min(_ABSENT_SHARE * most, _SHORTEST_WORD)

    def _frames_in(self, channel: int, spans: Sequence[Span]) -> int:
        edges = (np.array(spans) / self.frame_seconds).round().astype(int).clip(0)
        return sum(int(self.speaking[channel][first:end].sum()) for first, end in edges)


def find_sides(recording: Recording) -> Sides | None:
    """Return the sides of a recording, or None unless several channels have speech of their own."""
    source = recording.sources[0]
    if len(source.channels) == 1 or source.type not in SOURCE_TYPES:
        return None
    levels, frame_seconds = _levels(recording)
    if len(levels) < _SHORTEST_WORD:
        return None
    sides = _separate_channels(dict(zip(source.channels, map(_Channel, levels.T), strict=False)))
    if len(sides) < 2:
        return None
    speaking = {number: side.active.copy() for number, side in sides.items()}
    for first, second in combinations(sides, 2):
        is_first, is_second = _without_crosstalk(sides[first], sides[second])
        speaking[first] &= is_first
        speaking[second] &= is_second
    for is_speaking in speaking.values():
        _smooth(is_speaking)
    audible = {
        number: side.levels > max(side.peak - _AUDIBLE_RANGE, _SILENCE + 3)
        for number, side in sides.items()
    }
    return Sides(speaking, audible, frame_seconds)


def frame_powers(samples: np.ndarray, frame_samples: int) -> np.ndarray:
    """Return the variance of each whole frame of ``(samples, channels)``: (frames, channels)."""
    count = len(samples) // frame_samples
    rows = np.nan_to_num(samples[: count * frame_samples].T).clip(-1.0, 1.0)
    return np.ascontiguousarray(rows).reshape(len(rows), count, frame_samples).var(2).T


def samples_per_second(recording: Recording, audio: Audio) -> float:
    """Return the samples of the source in a second of the recording, which may be perturbed."""
    return audio.frames / recording.duration if recording.transforms else audio.rate


def _levels(recording: Recording) -> tuple[np.ndarray, float]:
    """Return the levels in dB, ``(frames, channels)``, and a frame's seconds in the recording."""
    with open_audio(recording.sources[0]) as audio:
        frame_samples = max(round(_FRAME_SECONDS * audio.rate), 1)
        block_samples = frame_samples * _BLOCK_FRAMES
        powers = [np.empty((0, audio.channels))]
        for start in range(0, audio.frames, block_samples):
            powers.append(frame_powers(audio.read(start, block_samples), frame_samples))
    levels = 10 * np.log10(np.concatenate(powers) + 10 ** (_SILENCE / 10))
    return levels, frame_samples / samples_per_second(recording, audio)


class _Channel:
    """The level of one channel in each frame, and its leads over other channels."""

    def __init__(self, levels: np.ndarray) -> None:
        self.levels, self.held = levels, _running_max(levels, _HOLD)
        self.peak = float(np.sort(levels)[-_SHORTEST_WORD])  # A click is too short to set this.
        noise = float(np.percentile(levels, 5))
        self.speech_threshold = max(noise + _ABOVE_NOISE, self.peak - _SPEECH_RANGE)
        self.active = _running_max(levels > self.speech_threshold, _HOLD)
        self._loud_frames = np.flatnonzero(
            levels > max(self.speech_threshold, self.peak - _PEAK_RANGE)
        )

    def lasting_leads(self, other: "_Channel") -> np.ndarray:
        """Return by how much this is the louder for a whole word, around each loud frame."""
        return -_running_max(other.held - self.held, _HOLD + 1)[self._loud_frames]

    def lasting_lead(self, other: "_Channel") -> float:
        """Return the usual lead when this alone has speech, or 0 if it is never the louder."""
        return _typical_lead(self.lasting_leads(other))

    def brief_lead(self, other: "_Channel") -> float:
        """Return by how much this is the louder for a moment, whatever the delay between them.

        It shows how well channels are parted even where both sides always talk at once.
        """
        return min(map(_typical_lead, self.leads_by_delay(other)))

    def leads_by_delay(self, other: "_Channel") -> Iterator[np.ndarray]:
        """Yield the leads of the loud frames for each delay of ``other``, in rising order."""
        others = np.pad(_running_max(other.levels, 1), _LONGEST_DELAY, "edge")
        for delay in range(2 * _LONGEST_DELAY + 1):
            yield self.levels[self._loud_frames] - others[self._loud_frames + delay]


def _typical_lead(leads: np.ndarray) -> float:
    """Return a high percentile of the leads that count, or 0 if there are too few."""
    leads = leads[leads > _MIN_LEAD]
    return float(np.percentile(leads, 90)) if len(leads) >= _MIN_LEADING_FRAMES else 0.0


def _separate_channels(channels: dict[int, _Channel]) -> dict[int, _Channel]:
    """Return the channels that have speech, less each that carries the same as an earlier one."""
    loudest = max(channel.peak for channel in channels.values())
    sides: dict[int, _Channel] = {}
    for number, channel in channels.items():
        has_speech = channel.peak > max(channel.speech_threshold, loudest - _SPEECH_RANGE)
        if has_speech and all(_are_separate_sides(channel, side) for side in sides.values()):
            sides[number] = channel
    return sides


def _are_separate_sides(first: _Channel, second: _Channel) -> bool:
    """Return whether each of two channels has speech that is faint or absent in the other."""
    brief = first.brief_lead(second), second.brief_lead(first)
    lasting = first.lasting_lead(second), second.lasting_lead(first)
    if min(*brief, *lasting) > 0 and sum(lasting) >= _MIN_SWING:
        return True
    # A side may never be the louder, if it is faint or only talks over the other. The difference
    # between the channels still swings widely, at whichever delay fits them best.
    swing = _swing(first.lasting_leads(second), second.lasting_leads(first))
    backward = reversed(list(second.leads_by_delay(first)))
    brief_swing = min(map(_swing, first.leads_by_delay(second), backward))
    return min(swing, brief_swing) >= _WIDE_SWING or brief_swing >= _WIDE_BRIEF_SWING


def _swing(leads: np.ndarray, others: np.ndarray) -> float:
    """Return the sum of two channels' high leads over each other, which no gain changes."""
    return float(np.percentile(leads, 95) + np.percentile(others, 95))


def _without_crosstalk(first: _Channel, second: _Channel) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames in which each channel is too loud to be the other's crosstalk."""
    highest = max(first.lasting_lead(second), first.brief_lead(second))
    lowest = -max(second.lasting_lead(first), second.brief_lead(first))
    difference, middle = first.held - second.held, (highest + lowest) / 2
    is_first = (difference > min((lowest + middle) / 2, 0)) | ~second.active
    is_second = (difference < max((highest + middle) / 2, 0)) | ~first.active
    # Where both seem to speak but their levels move together, it is one sound on both channels.
    for start, end in runs_of(is_first & is_second & first.active & second.active):
        varies = min(side.levels[start:end].std() for side in (first, second)) > 2 * _SAME_SOUND
        if end - start >= _SHARED and varies and difference[start:end].std() < _SAME_SOUND:
            fainter = is_second if difference[start:end].mean() >= 0 else is_first
            fainter[start:end] = False
    return is_first, is_second


def _smooth(is_speaking: np.ndarray) -> None:
    """Drop speech that is too short for a word, and then fill short pauses, in place."""
    for start, end in runs_of(is_speaking):
        is_speaking[start:end] = end - start >= _SHORTEST_WORD
    for (_, end), (start, _) in pairwise(runs_of(is_speaking)):
        is_speaking[end:start] = start - end < _SHORTEST_PAUSE


def _running_max(values: np.ndarray, frames: int) -> np.ndarray:
    """Return, for each frame, the greatest value within ``frames`` on either side."""
    padded = np.pad(values, frames, "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * frames + 1).max(1)
