"""Finds the speech in recordings, and cuts it into pieces where its phrases end.

:func:`speech_pieces` needs no recogniser. At every step of 32 ms, it takes Silero VAD's log-odds of
speech. Silero takes the start of many a tune for speech, so tones that are held count against those
odds. Speech is then what lies near a step that is sure, as with any detector that has two
thresholds, and it is cut at the pauses that ``pauses`` rates as strong.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from math import ceil

import numpy as np
import torch
from lhotse import MonoCut
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize, pad

from combo.audio.pauses import pause_strengths, runs_of
from combo.audio.pieces import Pauses, Pieces, piece_of
from combo.audio.resampling import resample
from combo.audio.samples import is_steady, read_audio
from combo.audio.silero import SAMPLE_RATE, STEP_SAMPLES, speech_log_odds
from combo.common.parallel import parallel_map

MAX_PIECE_SECONDS = 20.0  # A recording that is no longer than this is taken for one utterance.
_CLIP_SECONDS = 1.5  # A shorter recording gives Silero too little to judge by.
_STEP_SECONDS = STEP_SAMPLES / SAMPLE_RATE

# What is measured at each step.
#   log_odds: Those of speech.
#   penalty: What held tones take off those.
#   level: The power of the audio, in decibels.
#   strength: That of the pause which is best cut here, or else zero.
_STEP = np.dtype([(name, np.float32) for name in ("log_odds", "penalty", "level", "strength")])
_BLOCK_STEPS = 2000  # the audio that one thread measures at a time
_CONTEXT_STEPS = 100  # are read on either side of a block, to settle Silero and to rate pauses
_LEAST_PEAK, _MOST_GAIN = 0.2, 1000.0  # A quieter block is amplified to this peak.

# A spectrum is that of two steps, so its bins are 16 Hz apart.
_BAND_EDGES = (np.geomspace(760, 8300, 25) - 700) // (SAMPLE_RATE / STEP_SAMPLES / 2)  # mel bands
_TONE_BINS = slice(4, 128)
_ENVELOPE_BINS = 15  # The mean of so many bins is the spectrum's envelope, and the rest its tones.
_HOLD_LAG, _HOLD_STEPS = 2, 11  # Tones are compared so many steps apart, over so many steps.
_USUAL_HOLD = 0.15  # that of noise, and of much speech
_HOLD_PENALTY = 6.0  # what a tone that never changes takes off the log-odds

_SURE = 1.0  # the log-odds, after the penalty, above which a step is speech by itself
_LEAST_EXCESS = 1.5  # The steps of a stretch of speech pass those by this much in all.
# Near a sure step, these log-odds are enough. Only half of the penalty counts there, or speech over
# music would be lost.
_POSSIBLE, _REACH_STEPS = -0.5, 50
_GAP_STEPS = 25  # So long a stretch without speech is left out.
_UTTERANCE_GAP_STEPS = 62  # the same within one utterance
_UTTERANCE_END_STEPS = 31  # and at either end of it
_LEAST_MARGIN_STEPS, _MOST_MARGIN_STEPS = 4, 10  # the part of a gap that stays with a piece
_QUIET_DECIBELS = 15.0  # A margin goes on only while it is this far below its piece's peak.

_CUT_STRENGTH = 10.7  # Speech is cut at every pause that is stronger.
_SHORTEST_STEPS = 16  # No cut makes a shorter piece.

Span = tuple[int, int]  # the first step, and the one after the last


def speech_pieces(
    cuts: Iterable[MonoCut], max_seconds: float = MAX_PIECE_SECONDS, keep_all: bool = False
) -> list[Pieces]:
    """Return the pieces of speech in each of some recordings, without their music and noise.

    Each piece keeps a little of the pause at either end. A recording that is short enough to be one
    utterance is cut only where two seconds have no speech, and is its own only piece if nothing is
    left out. The audio is read a minute at a time.

    Args:
        cuts: The recordings, or parts of them. They may have any length and sample rate.
        max_seconds: Speech that goes on for longer is cut at its strongest pause.
        keep_all: Whether all sound counts as speech, so that the pieces leave nothing out.

    Returns:
        Each cut with its pieces from :func:`piece_of`, which are in order and do not overlap.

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
            found.append(Pieces(cut, [] if is_steady(cut) else [cut]))
    next(measured, None)  # This ends the threads and the progress bar.
    return found


def _block_starts(cut: MonoCut) -> range:
    """Return the first step of each block of a cut. A clip that is too short to judge has none."""
    steps = int(cut.duration / _STEP_SECONDS) if cut.duration > _CLIP_SECONDS else 0
    return range(0, steps, _BLOCK_STEPS)


def _measure(cut: MonoCut, first: int) -> np.ndarray:
    """Return what is measured at each step of the block that starts at step ``first``."""
    start = max(first - _CONTEXT_STEPS, 0)
    end = min(first + _BLOCK_STEPS + _CONTEXT_STEPS, int(cut.duration / _STEP_SECONDS))
    samples = _read_steps(cut, start, end)
    steps = np.zeros(end - start, _STEP)
    steps["level"] = 10 * np.log10(samples.reshape(len(steps), -1).var(1) + 1e-12)
    samples *= np.clip(_LEAST_PEAK / max(np.abs(samples).max(), 1e-12), 1, _MOST_GAIN)
    log_odds, spectra = speech_log_odds(samples), _spectra(samples)
    steps["log_odds"] = log_odds
    steps["penalty"] = _HOLD_PENALTY * (_hold(spectra) - _USUAL_HOLD).clip(0)
    energies = np.add.reduceat(spectra.square().numpy(), _BAND_EDGES.astype(int), 1)[:, :-1]
    steps["strength"] = pause_strengths(log_odds, np.log(energies + 1e-6, dtype=float))
    return steps[first - start :][:_BLOCK_STEPS]


def _read_steps(cut: MonoCut, first: int, end: int) -> np.ndarray:
    """Return exactly the samples of some steps, at Silero's rate."""
    span = replace(
        cut, start=cut.start + first * _STEP_SECONDS, duration=(end - first) * _STEP_SECONDS
    )
    samples = read_audio(span, cut.sampling_rate)
    samples = resample(samples, cut.sampling_rate, SAMPLE_RATE, zero_crossings=6)
    length = (end - first) * STEP_SAMPLES
    return np.pad(samples[:length], (0, max(length - len(samples), 0)))


def _spectra(samples: np.ndarray) -> Tensor:
    """Return the magnitudes of the spectrum around each step: (steps, bins)."""
    size = 2 * STEP_SAMPLES
    frames = pad(torch.from_numpy(samples), (size // 4, size // 4)).unfold(0, size, STEP_SAMPLES)
    return torch.fft.rfft(frames * torch.hann_window(size, dtype=frames.dtype, device="cpu")).abs()


def _hold(spectra: Tensor) -> np.ndarray:
    """Return how far the tones of the spectrum stay the same around each step, up to one.

    It is the median correlation of the spectra without their envelopes. The harmonics of a note
    stay in place, those of a voice glide, and noise has none.
    """
    roots = spectra[:, _TONE_BINS].sqrt()
    envelopes = avg_pool1d(roots, _ENVELOPE_BINS, 1, _ENVELOPE_BINS // 2, count_include_pad=False)
    tones = normalize(roots - envelopes)
    correlations = (tones[_HOLD_LAG:] * tones[:-_HOLD_LAG]).sum(1).numpy()
    around = np.pad(correlations, _HOLD_LAG // 2 + _HOLD_STEPS // 2, "symmetric")
    return np.median(sliding_window_view(around, _HOLD_STEPS), axis=1)


def _pieces(cut: MonoCut, steps: np.ndarray, max_seconds: float, keep_all: bool) -> Pieces:
    """Return the pieces of a cut, given what was measured at all of its steps."""
    whole, is_utterance = (0, len(steps)), cut.duration <= max_seconds
    if keep_all:
        spans = [whole]
    elif is_utterance:
        spans = _with_margins(_spoken(steps, _UTTERANCE_GAP_STEPS), steps, _UTTERANCE_END_STEPS)
    else:
        spans = _with_margins(_spoken(steps, _GAP_STEPS), steps, _GAP_STEPS // 2)
    if not is_utterance:
        longest = ceil(max_seconds / _STEP_SECONDS)
        spans = [part for span in spans for part in _cut_at_pauses(span, steps, longest)]

    def seconds(step: int) -> float:
        return cut.duration if step == len(steps) else round(step * _STEP_SECONDS, 3)

    pieces = [cut]
    if spans != [whole]:
        pieces = [piece_of(cut, seconds(first), seconds(end)) for first, end in spans]
    paused = np.flatnonzero(steps["strength"])
    return Pieces(cut, pieces, Pauses(paused * _STEP_SECONDS, steps["strength"][paused]))


def _spoken(steps: np.ndarray, gap_steps: int) -> list[Span]:
    """Return the stretches of speech between the gaps that last for ``gap_steps`` or more."""
    excess = (steps["log_odds"] - steps["penalty"] - _SURE).clip(0)
    is_near = sliding_window_view(np.pad(excess > 0, _REACH_STEPS), 2 * _REACH_STEPS + 1).any(1)
    is_possible = steps["log_odds"] - steps["penalty"] / 2 > _POSSIBLE
    spans: list[Span] = []
    for first, end in runs_of(is_near & is_possible):
        if spans and first - spans[-1][1] < gap_steps:
            spans[-1] = spans[-1][0], end
        else:
            spans.append((first, end))
    return [(first, end) for first, end in spans if excess[first:end].sum() > _LEAST_EXCESS]


def _with_margins(spoken: Sequence[Span], steps: np.ndarray, end_steps: int) -> list[Span]:
    """Widen stretches of speech into their gaps, which hold the soft starts and ends of words.

    Args:
        end_steps: A gap of up to so many steps at either end of the recording is kept whole.
    """
    levels, spans = steps["level"], []
    for first, end in spoken:
        ceiling = levels[first:end].max() - _QUIET_DECIBELS
        before, after = (
            len(gap) if len(gap) <= end_steps else _margin(gap, ceiling)
            for gap in (levels[:first][::-1], levels[end:])
        )
        spans.append((first - before, end + after))
    return spans


def _margin(levels: np.ndarray, ceiling: float) -> int:
    """Return how many steps of a gap to keep, given their levels from the speech outwards."""
    is_loud = levels[_LEAST_MARGIN_STEPS:_MOST_MARGIN_STEPS] > ceiling
    return _LEAST_MARGIN_STEPS + int(np.append(is_loud, True).argmax())


def _cut_at_pauses(span: Span, steps: np.ndarray, longest: int) -> Iterator[Span]:
    """Yield a span in parts, cut at its strong pauses and until none has over ``longest`` steps."""
    waiting = [span]
    while waiting:
        first, end = waiting.pop()
        inside = steps["strength"][first:end][_SHORTEST_STEPS:-_SHORTEST_STEPS]
        if not len(inside) or (inside.max() < _CUT_STRENGTH and end - first <= longest):
            yield first, end
            continue
        if inside.any():
            step = first + _SHORTEST_STEPS + int(inside.argmax())
        else:  # It has no pause at all, so it is cut where its middle third is quietest.
            third = (end - first) // 3
            step = first + third + int(steps["level"][first + third : end - third].argmin())
        waiting += [(step, end), (first, step)]
