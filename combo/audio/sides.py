"""Finds the channel that has the speech, where only one has any or speakers have one each."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from lhotse import Recording

from combo.audio.sources import SOURCE_TYPES, open_audio

# --- Tells a call, with a speaker on each channel, from stereo, and finds when each side speaks.
#
# It compares the levels of channels. In stereo their difference hardly changes. In a call each is
# the louder in turn, and how much louder shows how strong the crosstalk is. A side speaks where it
# is louder than the other's crosstalk would make it.

Span = tuple[float, float]  # a start and an end, in seconds

_TURN_FRAME_SECONDS, _BLOCK_FRAMES = 0.02, 1000

# Levels are in dB.
_SILENCE = -90.0
_ABOVE_NOISE = 10.0  # by which speech exceeds the quietest frames of its channel
_SPEECH_RANGE = 30.0  # below the loudest of a channel, or of all channels, where speech may lie
_AUDIBLE_RANGE = 45.0  # below its loudest, a line is muted, in which a model would hear words
_PEAK_RANGE = 15.0  # below the loudest of a channel, where it is compared with another
_LEAST_LEAD, _LEAST_SWING = 3.0, 10.0  # of each side over the other, and the sum of the two
_WIDE_SWING, _WIDE_BRIEF_SWING = 15.0, 35.0  # which stereo does not reach, even in a live room
_SAME_SOUND = 1.5  # the deviation of the difference between two channels that carry one sound

# Lengths are in frames.
_HOLD = 7  # on either side, for which a peak is held to cover delay and reverberation
_SHORTEST_WORD, _SHORTEST_PAUSE = 6, 12
_SHARED = 40  # over which both sides must carry one sound, for it to be given to one of them
_MARGIN = 12  # of silence around a turn, so a pause of twice this parts two turns
_LONGEST_DELAY = 25
_LEAST_LED = 3  # in which a side must be the louder

_FULL_SHARE, _ABSENT_SHARE = 0.6, 0.2  # of the speech that the likeliest side has in some spans
_CONTEXT_SECONDS = 1.0


class Sides(NamedTuple):
    """The channels of a call, and the frames in which each has speech of its own."""

    speaking: dict[int, np.ndarray]
    audible: dict[int, np.ndarray]
    frame_seconds: float

    def turns(self, channel: int) -> list[Span]:
        """Return where a side speaks, with a little of any silence around."""
        own = self.speaking[channel]
        is_silent = ~np.any(list(self.speaking.values()), axis=0)
        padded = own | (_held(own, _MARGIN) & is_silent)
        turns = []
        for first, end in _runs(padded):
            heard = first + np.flatnonzero(self.audible[channel][first:end])
            if own[heard].any():
                turns.append(
                    (int(heard[0]) * self.frame_seconds, int(heard[-1] + 1) * self.frame_seconds)
                )
        return turns

    def channel_of(self, spans: Sequence[Span]) -> int:
        """Return the side of the one who speaks in ``spans``.

        Where both sides fill them, it is the one that says less just before and after.
        """
        inside = {channel: self._frames_in(channel, spans) for channel in self.speaking}
        wider = [(start - _CONTEXT_SECONDS, end + _CONTEXT_SECONDS) for start, end in spans]
        likely = [c for c, count in inside.items() if count >= _FULL_SHARE * max(inside.values())]
        return min(likely, key=lambda c: self._frames_in(c, wider) / max(inside[c], 1))

    def is_absent(self, channel: int, span: Span) -> bool:
        """Return whether the speech in ``span`` is all on other sides than ``channel``."""
        most = max(self._frames_in(other, [span]) for other in self.speaking)
        return self._frames_in(channel, [span]) < min(_ABSENT_SHARE * most, _SHORTEST_WORD)

    def _frames_in(self, channel: int, spans: Sequence[Span]) -> int:
        edges = (np.array(spans) / self.frame_seconds).round().astype(int).clip(0)
        return sum(int(self.speaking[channel][first:end].sum()) for first, end in edges)


class _Channel:
    """The level of one channel in each frame, and what follows from that alone."""

    def __init__(self, levels: np.ndarray) -> None:
        self.levels, self.held = levels, _held(levels, _HOLD)
        self.peak = float(np.sort(levels)[-_SHORTEST_WORD])  # which a click does not set
        noise = float(np.percentile(levels, 5))
        self.least_speech = max(noise + _ABOVE_NOISE, self.peak - _SPEECH_RANGE)
        self.active = _held(levels > self.least_speech, _HOLD)
        self._loud = np.flatnonzero(levels > max(self.least_speech, self.peak - _PEAK_RANGE))

    def lasting_leads(self, other: "_Channel") -> np.ndarray:
        """Return by how much this is the louder for a whole word, around each loud frame."""
        return -_held(other.held - self.held, _HOLD + 1)[self._loud]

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
        others = np.pad(_held(other.levels, 1), _LONGEST_DELAY, "edge")
        for delay in range(2 * _LONGEST_DELAY + 1):
            yield self.levels[self._loud] - others[self._loud + delay]


def _typical_lead(leads: np.ndarray) -> float:
    leads = leads[leads > _LEAST_LEAD]
    return float(np.percentile(leads, 90)) if len(leads) >= _LEAST_LED else 0.0


def find_sides(recording: Recording) -> Sides | None:
    """Return the sides of a recording, or None unless several channels have speech of their own."""
    source = recording.sources[0]
    if len(source.channels) == 1 or source.type not in SOURCE_TYPES:
        return None
    levels, frame_seconds = _levels(recording)
    if len(levels) < _SHORTEST_WORD:
        return None
    channels = dict(zip(source.channels, map(_Channel, levels.T), strict=False))
    loudest = max(channel.peak for channel in channels.values())
    sides: dict[int, _Channel] = {}
    for number, channel in channels.items():
        has_speech = channel.peak > max(channel.least_speech, loudest - _SPEECH_RANGE)
        if has_speech and all(_differ(channel, side) for side in sides.values()):
            sides[number] = channel
    if len(sides) < 2:
        return None
    speaking = {number: channel.active.copy() for number, channel in sides.items()}
    for first, second in combinations(sides, 2):
        is_first, is_second = _without_crosstalk(sides[first], sides[second])
        speaking[first] &= is_first
        speaking[second] &= is_second
    for own in speaking.values():
        for start, end in _runs(own):
            own[start:end] = end - start >= _SHORTEST_WORD
        for (_, end), (start, _) in pairwise(_runs(own)):
            own[end:start] = start - end < _SHORTEST_PAUSE
    audible = {
        number: c.levels > max(c.peak - _AUDIBLE_RANGE, _SILENCE + 3) for number, c in sides.items()
    }
    return Sides(speaking, audible, frame_seconds)


def _levels(recording: Recording) -> tuple[np.ndarray, float]:
    """Return the levels, ``(frames, channels)``, and the length of a frame in the recording."""
    with open_audio(recording.sources[0]) as audio:
        frame = max(round(_TURN_FRAME_SECONDS * audio.rate), 1)
        stretch = audio.frames / recording.duration if recording.transforms else audio.rate
        powers = [np.empty((0, audio.channels))]
        for start in range(0, audio.frames, frame * _BLOCK_FRAMES):
            samples = audio.read(start, frame * _BLOCK_FRAMES)
            rows = np.nan_to_num(samples[: len(samples) // frame * frame].T).clip(-1.0, 1.0)
            frames = np.ascontiguousarray(rows).reshape(len(rows), len(samples) // frame, frame)
            powers.append(frames.var(2).T)
    return 10 * np.log10(np.concatenate(powers) + 10 ** (_SILENCE / 10)), frame / stretch


def _differ(first: _Channel, second: _Channel) -> bool:
    """Return whether each of two channels has speech that is faint or absent in the other."""
    brief = first.brief_lead(second), second.brief_lead(first)
    lasting = first.lasting_lead(second), second.lasting_lead(first)
    if min(*brief, *lasting) > 0 and sum(lasting) >= _LEAST_SWING:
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
    """Return the frames in which each is too loud to be the other's crosstalk."""
    highest = max(first.lasting_lead(second), first.brief_lead(second))
    lowest = -max(second.lasting_lead(first), second.brief_lead(first))
    difference, middle = first.held - second.held, (highest + lowest) / 2
    is_first = (difference > min((lowest + middle) / 2, 0)) | ~second.active
    is_second = (difference < max((highest + middle) / 2, 0)) | ~first.active
    for start, end in _runs(is_first & is_second & first.active & second.active):
        varies = min(side.levels[start:end].std() for side in (first, second)) > 2 * _SAME_SOUND
        if end - start >= _SHARED and varies and difference[start:end].std() < _SAME_SOUND:
            fainter = is_second if difference[start:end].mean() >= 0 else is_first
            fainter[start:end] = False
    return is_first, is_second


def _held(values: np.ndarray, frames: int) -> np.ndarray:
    """Return the greatest of the values within so many frames of each."""
    padded = np.pad(values, frames, "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * frames + 1).max(1)


def _runs(is_on: np.ndarray) -> list[list[int]]:
    """Return the first index and the end of each run of true values."""
    return np.flatnonzero(np.diff(is_on, prepend=False, append=False)).reshape(-1, 2).tolist()
