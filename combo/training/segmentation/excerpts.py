"""Minutes of an untimed recording, and what can be said of them with no model at all."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from combo.features.dataset import Batch
from combo.graphs.vocabulary import FILLER, PAUSE
from combo.timing.chain import Chain
from combo.timing.tracks import STEP_SECONDS
from combo.training.segmentation.band import Band

EXCERPT_SECONDS = 300.0

_BAND = 1800  # states, which are about a minute to either side
_PAUSE_STEPS = 7  # a shorter silence may be part of a consonant
_BETWEEN_WORDS, _BETWEEN_PHRASES, _WITHIN_PHRASES = 0.25, 0.9, 0.08  # probabilities of a pause


class Excerpt(NamedTuple):
    features: np.ndarray  # loudness is the first
    is_pause: np.ndarray
    band: Band  # around an even pace through the text
    pace: float  # phones in a step of speech


def step_features(batch: Batch, stride: int) -> list[np.ndarray]:
    """The mean cepstra of each step, each followed by its slope."""
    frames, parts = batch.features["mfcc"], []
    for part in np.split(frames.values.cpu().numpy(), frames.splits[1:-1]):
        means = part[: len(part) // stride * stride].reshape(-1, stride, part.shape[1]).mean(1)
        slopes = np.gradient(means, axis=0) if len(means) > 1 else 0 * means
        parts.append(np.stack([means, slopes], axis=2).reshape(len(means), 2 * part.shape[1]))
    return parts


def excerpts_of(features: np.ndarray, chain: Chain, phrase_ends: Sequence[int]) -> list[Excerpt]:
    """Of a recording. The first are from its two ends, where text and speech are closest.

    ``phrase_ends`` are the gaps of ``chain`` in which the text suggests a pause.
    """
    if len(features) < _PAUSE_STEPS:
        return []
    phones = np.delete(chain.phones, chain.gaps + FILLER)
    pausing = np.full(len(chain.gaps), _WITHIN_PHRASES if phrase_ends else _BETWEEN_WORDS)
    pausing[list(phrase_ends)] = _BETWEEN_PHRASES
    onward = np.ones(len(phones))
    onward[np.flatnonzero(phones == PAUSE)[1:] - 1] = pausing[1:]
    is_pause, width = _pauses(features[:, 0]), min(_BAND, len(phones))
    spoken = np.cumsum(~is_pause)
    centres = spoken / spoken[-1] * len(phones)
    firsts = (centres - width / 2).clip(0, len(phones) - width).astype(np.int64)
    pace = float(np.clip((phones != PAUSE).sum() / spoken[-1], 0.05, 0.8))
    count = math.ceil(len(features) * STEP_SECONDS / EXCERPT_SECONDS)
    parts = np.array_split(np.arange(len(features)), count)
    parts.sort(key=lambda steps: min(steps[0], len(features) - 1 - steps[-1]))
    return [
        Excerpt(features[steps], is_pause[steps], Band(phones, onward, firsts[steps], width), pace)
        for steps in parts
    ]


def alternating_classes(excerpts: Sequence[Excerpt], num_phones: int) -> np.ndarray:
    """1 or -1 for each phone, such that neighbours in the text mostly differ.

    In most spellings these are the vowels and the consonants. The smaller class gets 1.
    """
    pairs = np.zeros((num_phones, num_phones))
    for excerpt in excerpts:
        spoken = excerpt.band.phones[excerpt.band.phones > FILLER]
        np.add.at(pairs, (spoken[:-1], spoken[1:]), 1)
    pairs += pairs.T
    np.fill_diagonal(pairs, 0)
    totals = pairs.sum(1) + 1
    classes = np.sign(np.linalg.eigh(pairs / np.sqrt(np.outer(totals, totals)))[1][:, 0].round(9))
    return -classes if classes.sum() > 0 else classes


def peaks(loudness: np.ndarray) -> np.ndarray:
    """1 where a step is louder than its neighbours, as in a vowel, and elsewhere -1."""
    return np.sign(loudness - np.convolve(loudness, np.full(7, 1 / 7), "same"))


def _pauses(loudness: np.ndarray) -> np.ndarray:
    """The steps that lie in a long run of the quieter of two clusters."""
    is_quiet = loudness < min(loudness.mean(), loudness.max())
    if not is_quiet.any():
        return is_quiet
    for _ in range(10):
        is_quiet = loudness < (loudness[is_quiet].mean() + loudness[~is_quiet].mean()) / 2
    run = np.ones(_PAUSE_STEPS)
    return np.convolve(np.convolve(is_quiet, run, "same") == _PAUSE_STEPS, run, "same") > 0
