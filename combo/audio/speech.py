"""Finds the speech in recordings, and cuts it into pieces at its pauses.

:func:`find_speech` needs no recogniser. It measures three things at every step of 32 ms: Silero
VAD's log-odds of speech, the level, and how far the tones of the spectrum are held. Silero alone
takes the start of many a tune for speech, so held tones count against its odds. Speech is then what
lies near a step that is sure, as with any detector that has two thresholds.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from math import ceil

import numpy as np
import torch
from lhotse import MonoCut
from numpy.lib.stride_tricks import sliding_window_view
from torch.nn.functional import avg_pool1d, normalize, pad

from combo.audio.pieces import piece_of
from combo.audio.resampling import resample
from combo.audio.samples import is_steady, read_audio
from combo.audio.silero import SAMPLE_RATE, STEP_SAMPLES, speech_log_odds
from combo.common.parallel import parallel_map

MAX_PIECE_SECONDS = 20.0  # A recording that is no longer than this is taken for one utterance.
_STEP_SECONDS = STEP_SAMPLES / SAMPLE_RATE
_CLIP_SECONDS = 1.5  # A shorter recording gives Silero too little to judge by.

# What is measured at each step. The level is in decibels.
_STEP = np.dtype([("log_odds", "f4"), ("evidence", "f4"), ("level", "f4")])
_BLOCK_STEPS = 2000  # the audio that one thread measures at a time
_LEAD_STEPS = 100  # Silero hears so many steps before a block, to settle.
_LEAST_PEAK, _MOST_GAIN = 0.2, 1000.0  # A quieter block is amplified to this peak.

_TONE_BINS = slice(4, 128)  # from 60 to 2,000 Hz, in the spectrum of two steps
_ENVELOPE_BINS = 15  # The mean of so many bins is the spectrum's envelope, and the rest its tones.
_HOLD_LAG, _HOLD_STEPS = 2, 11  # Tones are compared so many steps apart, over so many steps.
_USUAL_HOLD = 0.15  # that of noise, and of much speech
_HOLD_PENALTY = 6.0  # what a tone that never changes takes off the log-odds

_SURE, _POSSIBLE = 1.2, -1.5  # the two thresholds of the evidence
_REACH_STEPS = 30  # A possible step is speech if it lies so near to a sure one.
_PAUSED = 0.0  # A step with lower log-odds is a pause, even within speech.
_PAUSE_STEPS = 6  # A recording is cut at every pause of this length.
_UTTERANCE_PAUSE_STEPS, _UTTERANCE_END_STEPS = 62, 31  # One utterance keeps these pauses.
_LEAST_MARGIN_STEPS, _MOST_MARGIN_STEPS = 4, 12  # the part of a pause that stays with a piece
_QUIET_DECIBELS = 15.0  # A margin goes on only while it is this far below its piece's peak.
_LEAST_GAP_STEPS = 6  # Two pieces that would come closer than this share the whole pause.

Span = tuple[int, int]  # the first step, and the one after the last


def find_speech(
    cuts: Iterable[MonoCut], max_seconds: float = MAX_PIECE_SECONDS, keep_all: bool = False
) -> list[list[MonoCut]]:
    """Return the pieces of speech in each of some recordings, without their music and noise.

    A recording is cut at its pauses, and each piece keeps a little of the pause at either end. One
    that is short enough to be a single utterance is cut only at pauses of two seconds, and is its
    own only piece if nothing is left out. The audio is read a minute at a time.

    Args:
        cuts: The recordings, or parts of them. They may have any length and sample rate.
        max_seconds: Speech that goes on for longer is cut where it comes nearest to a pause.
        keep_all: Whether all sound counts as speech, so that the pieces leave nothing out.

    Returns:
        For each cut, its pieces from :func:`piece_of`, in order and with no overlaps.

    Raises:
        InputError: If the audio cannot be read.
    """
    cuts = list(cuts)
    blocks = [(cut, first) for cut in cuts for first in _block_starts(cut)]
    measured = parallel_map(lambda block: _measure(*block), blocks, "Finding speech")
    found = []
    for cut in cuts:
        if own := list(islice(measured, len(_block_starts(cut)))):
            found.append(_pieces(cut, np.concatenate(own), max_seconds, keep_all))
        else:
            found.append([] if is_steady(cut) else [cut])
    next(measured, None)  # This ends the threads and the progress bar.
    return found


def _block_starts(cut: MonoCut) -> range:
    """Return the first step of each block of a cut. A clip that is too short to judge has none."""
    steps = int(cut.duration / _STEP_SECONDS) if cut.duration > _CLIP_SECONDS else 0
    return range(0, steps, _BLOCK_STEPS)


def _measure(cut: MonoCut, first: int) -> np.ndarray:
    """Return what is measured at each step of the block that starts at step ``first``."""
    lead = min(first, _LEAD_STEPS)
    count = lead + min(_BLOCK_STEPS, int(cut.duration / _STEP_SECONDS) - first)
    start = cut.start + (first - lead) * _STEP_SECONDS
    samples = read_audio(
        replace(cut, start=start, duration=count * _STEP_SECONDS, supervisions=[]),
        cut.sampling_rate,
    )
    samples = resample(samples, cut.sampling_rate, SAMPLE_RATE, zero_crossings=6)
    length = count * STEP_SAMPLES
    samples = np.pad(samples[:length], (0, max(length - len(samples), 0)))
    steps = np.zeros(count, _STEP)
    steps["level"] = 10 * np.log10(samples.reshape(count, -1).var(1) + 1e-12)
    samples *= np.clip(_LEAST_PEAK / max(np.abs(samples).max(), 1e-12), 1, _MOST_GAIN)
    steps["log_odds"] = speech_log_odds(samples)
    penalty = _HOLD_PENALTY * (_hold(samples) - _USUAL_HOLD).clip(0)
    steps["evidence"] = steps["log_odds"] - penalty
    return steps[lead:]


def _hold(samples: np.ndarray) -> np.ndarray:
    """Return how far the tones of the spectrum stay the same around each step, up to one.

    It is the median correlation of the spectra without their envelopes. The harmonics of a note
    stay in place, those of a voice glide, and noise has none.
    """
    size = 2 * STEP_SAMPLES
    padded = pad(torch.from_numpy(samples), (size // 4, size // 4))
    frames = padded.unfold(0, size, STEP_SAMPLES) * torch.hann_window(size, dtype=torch.float32)
    spectra = torch.fft.rfft(frames)[:, _TONE_BINS].abs().sqrt()
    envelopes = avg_pool1d(spectra, _ENVELOPE_BINS, 1, _ENVELOPE_BINS // 2, count_include_pad=False)
    tones = normalize(spectra - envelopes)
    correlations = (tones[_HOLD_LAG:] * tones[:-_HOLD_LAG]).sum(1).numpy()
    around = np.pad(correlations, _HOLD_LAG // 2 + _HOLD_STEPS // 2, "symmetric")
    return np.median(sliding_window_view(around, _HOLD_STEPS), axis=1)


def _pieces(cut: MonoCut, steps: np.ndarray, max_seconds: float, keep_all: bool) -> list[MonoCut]:
    """Return the pieces of a cut, given what was measured at all of its steps."""
    is_utterance, count = cut.duration <= max_seconds, len(steps)
    spoken = _spoken(steps, _UTTERANCE_PAUSE_STEPS if is_utterance else _PAUSE_STEPS)
    edges = [0, *(edge for span in spoken for edge in span), count]
    if keep_all:
        cuts = [
            _quietest(steps, *pause) for pause in zip(edges[2:-2:2], edges[3:-1:2], strict=True)
        ]
        spans = list(pairwise([0, *cuts, count]))
    else:
        spans = _with_margins(spoken, steps, _UTTERANCE_END_STEPS if is_utterance else 0)
    longest = max(ceil(max_seconds / _STEP_SECONDS), 3)
    spans = [part for span in spans for part in _shortened(span, steps, longest)]
    if spans == [(0, count)]:
        return [cut]

    def seconds(step: int) -> float:
        return cut.duration if step == count else round(step * _STEP_SECONDS, 3)

    return [piece_of(cut, seconds(first), seconds(end)) for first, end in spans]


def _spoken(steps: np.ndarray, pause_steps: int) -> list[Span]:
    """Return the runs of speech between the pauses that last for ``pause_steps`` or more."""
    is_sure = steps["evidence"] > _SURE
    is_near = sliding_window_view(np.pad(is_sure, _REACH_STEPS), 2 * _REACH_STEPS + 1).any(1)
    is_speech = is_near & (steps["evidence"] > _POSSIBLE)
    is_voiced = is_near & (steps["log_odds"] > _PAUSED)
    spans: list[Span] = []
    edges = np.flatnonzero(np.diff(is_speech & is_voiced, prepend=False, append=False))
    for first, end in edges.reshape(-1, 2).tolist():
        if spans and first - spans[-1][1] < pause_steps:
            spans[-1] = spans[-1][0], end
        else:
            spans.append((first, end))
    return spans


def _with_margins(spoken: Sequence[Span], steps: np.ndarray, end_steps: int) -> list[Span]:
    """Widen runs of speech into their pauses, which hold the soft starts and ends of words.

    Args:
        end_steps: A pause of up to so many steps at either end of the recording is kept whole.
    """
    levels, count = steps["level"], len(steps)
    edges = []
    for first, end in spoken:
        ceiling = levels[first:end].max() - _QUIET_DECIBELS
        before, after = _margin(levels[:first][::-1], ceiling), _margin(levels[end:], ceiling)
        edges += [first - before, end + after]
    for index, (previous, following) in enumerate(pairwise(spoken)):
        if edges[2 * index + 2] - edges[2 * index + 1] < _LEAST_GAP_STEPS:
            shared = _quietest(steps, previous[1], following[0])
            edges[2 * index + 1] = edges[2 * index + 2] = shared
    if spoken and (spoken[0][0] <= end_steps or edges[0] < _LEAST_GAP_STEPS):
        edges[0] = 0
    if spoken and (count - spoken[-1][1] <= end_steps or count - edges[-1] < _LEAST_GAP_STEPS):
        edges[-1] = count
    return list(zip(edges[::2], edges[1::2], strict=True))


def _margin(levels: np.ndarray, ceiling: float) -> int:
    """Return how many steps of a pause to keep, given their levels from the speech outwards."""
    is_loud = levels[_LEAST_MARGIN_STEPS:_MOST_MARGIN_STEPS] > ceiling
    return _LEAST_MARGIN_STEPS + int(np.append(is_loud, True).argmax())


def _quietest(steps: np.ndarray, first: int, end: int) -> int:
    """Return the step of a pause at which to cut it."""
    return first + int(steps["level"][first:end].argmin())


def _shortened(span: Span, steps: np.ndarray, longest: int) -> Iterator[Span]:
    """Yield a span in parts of at most ``longest`` steps, cut where it is least like speech."""
    first, end = span
    while end - first > longest:
        middle = steps[first + longest // 3 : min(first + longest, end - longest // 3)]
        likeness = middle["log_odds"] + middle["level"] / 4
        cut = (
            first
            + longest // 3
            + int(np.convolve(np.pad(likeness, 2, "edge"), np.ones(5), "valid").argmin())
        )
        yield first, cut
        first = cut
    yield first, end
