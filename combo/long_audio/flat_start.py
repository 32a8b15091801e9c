"""A flat start on long recordings that have no times: one Gaussian for each phone.

The flat start of ``train_mono.sh`` spreads each transcript evenly over its audio, which needs short
utterances. Here, Baum-Welch runs on an :class:`Excerpt` of some minutes at a time, at the coarse
steps of :mod:`combo.system.coarse_search`, within a :class:`Band` around an even pace through
the text. A path may lose its place in the text and find it again.

:func:`train_flat_start` tries several starts, since one that has found the text's place in the
speech is far likelier than one that has not.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from combo.common.jit import hot_kernel
from combo.common.parallel import distributed_map
from combo.common.ragged import splits_of
from combo.features.dataset import Batch
from combo.graphs.vocabulary import FILLER, PAUSE
from combo.system.coarse_search import STEP_SECONDS, LinearGraph, phone_loop

log = logging.getLogger(__name__)

EXCERPT_SECONDS = 300.0  # the longest excerpt

_BAND_STATES = 1800  # these reach about a minute to either side
_PAUSE_STEPS = 7  # a shorter silence may be part of a consonant
_PAUSE_STAYS = 0.9  # the probability that a pause lasts for another step
# The probability of a pause after a word: if the text marks no phrases, and if it does.
_BETWEEN_WORDS = 0.25
_BETWEEN_PHRASES, _WITHIN_PHRASES = 0.9, 0.08

_RETURNING = 0.1  # the probability, at each step, that a lost path comes back
_LEAST_POSTERIOR = 1e-4  # of a state, to be counted
_MIN_RATIO = 1e-3  # of a phone's likelihood to that of all phones
_PRIOR_STEPS = 5.0  # the weight of the priors of the means and the covariance

_TRIAL_ITERATIONS = 20  # of each start
_LAST_ITERATIONS = 4  # of the best one
_SURE_GAIN = 0.16  # in the log-likelihood of a step, at which no other start is tried


class _Settings(NamedTuple):
    """The settings of an iteration of Baum-Welch."""

    cepstra: int = 13  # those that are used. Fine detail lets a poor model fit any text
    scale: float = 0.3  # of log-likelihoods
    straying: float = 1e-4  # the probability of getting lost at a step
    loop_weight: float = 0.85  # of the phone loop, against phones in no order, for a lost path


# Each start has a contrast, and its settings. The contrast is how far the smaller of the text's two
# alternating classes of phones is taken to be the vowels.
_STARTS = [
    (0.6, _Settings(cepstra=10)),
    (-0.6, _Settings(cepstra=7)),
    (0.0, _Settings(scale=0.6, straying=1e-12, loop_weight=0.0)),  # for a text that fits throughout
    (0.6, _Settings(cepstra=10, scale=0.45, straying=1e-3)),
    (0.0, _Settings(cepstra=7, straying=1e-3)),
]


@dataclass(frozen=True)
class Band:
    """A long sequence of states, of which only ``width`` neighbours are allowed at each step.

    A path may also be lost. It then emits with a likelihood of one, and may come back anywhere in
    the band. That stands both for speech that the text lacks and for text that is not spoken.
    """

    phones: np.ndarray  # the base phone of each state
    onward: np.ndarray  # the probability that each is left for the next, and not the one after
    firsts: np.ndarray  # the first state at each step, which never falls
    width: int

    def posteriors(
        self, likelihoods: np.ndarray, stays: np.ndarray, straying: float
    ) -> tuple[np.ndarray, float]:
        """Run forward-backward, and return the phones' posteriors and the total log-likelihood.

        Args:
            likelihoods: (steps, phones), over that of being lost. The posteriors have this shape
                too.
            stays: The probability that each phone lasts for another step.
            straying: The probability of getting lost at a step.
        """
        staying = stays[self.phones]
        moving = (1 - staying) * self.onward
        leaving = np.array([staying, moving, 1 - staying - moving], np.float32)
        # The rows are for moving on by 0, 1 and 2 states. Two empty states precede the first.
        leaving = np.pad(leaving, [(0, 0), (2, 0)])
        band = (likelihoods.astype(np.float32), self.phones, self.firsts, leaving, straying)
        forward = np.empty((len(self.firsts), self.width), np.float32)
        lost, posteriors = np.empty(len(self.firsts)), np.zeros(likelihoods.shape)
        rows = np.zeros((3, leaving.shape[1]), np.float32)
        total = _forward(*band, forward, lost, rows[0])
        _backward(*band, forward, lost, rows[1], rows[2], posteriors)
        return posteriors, total


class Excerpt(NamedTuple):
    """Some minutes of an untimed recording, with what is known of them before any model exists."""

    features: np.ndarray  # (steps, values), of which the first is loudness
    is_pause: np.ndarray  # (steps,)
    band: Band  # around an even pace through the text
    pace: float  # the mean number of phones in a step of speech


@dataclass(frozen=True)
class FlatStartModel:
    """A Gaussian for each phone. They share one full covariance, so their scores are linear."""

    weights: np.ndarray  # (features, phones)
    constants: np.ndarray  # (phones,)

    @staticmethod
    def fit(features: np.ndarray, posteriors: np.ndarray) -> "FlatStartModel":
        """Estimate the model from (steps, features) and the posteriors, (steps, phones)."""
        counts, step_weights = posteriors.sum(0), posteriors.sum(1)
        sums = posteriors.T @ features + _PRIOR_STEPS * features.mean(0)
        means = sums / (counts[:, None] + _PRIOR_STEPS)
        scatter = (features.T * step_weights) @ features - (means.T * counts) @ means
        covariance = (scatter + _PRIOR_STEPS * np.eye(len(scatter))) / (
            step_weights.sum() + _PRIOR_STEPS
        )
        weights = np.linalg.solve(covariance, means.T)
        return FlatStartModel(weights, -0.5 * (means.T * weights).sum(0))

    def log_likelihoods(self, features: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods, (steps, phones), up to a constant for each step."""
        return (features @ self.weights + self.constants).astype(np.float32)


def step_features(batch: Batch, stride: int) -> list[np.ndarray]:
    """Return each utterance's features: a step's mean cepstra, each followed by its slope."""
    frames, parts = batch.features["mfcc"], []
    for part in np.split(frames.values.cpu().numpy(), frames.splits[1:-1]):
        means = part[: len(part) // stride * stride].reshape(-1, stride, part.shape[1]).mean(1)
        slopes = np.gradient(means, axis=0) if len(means) > 1 else 0 * means
        parts.append(np.stack([means, slopes], axis=2).reshape(len(means), 2 * part.shape[1]))
    return parts


def excerpts_of(
    features: np.ndarray, graph: LinearGraph, phrase_ends: Sequence[int]
) -> list[Excerpt]:
    """Divide a recording into excerpts, with those nearest its two ends first.

    At the ends, an even pace through the text keeps closest to the speech.

    Args:
        features: The recording's :func:`step_features`.
        graph: Its transcript.
        phrase_ends: The gaps of ``graph`` in which the text suggests a pause.
    """
    if len(features) < _PAUSE_STEPS:
        return []
    phones = np.delete(graph.phones, graph.gaps + FILLER)
    pausing = np.full(len(graph.gaps), _WITHIN_PHRASES if phrase_ends else _BETWEEN_WORDS)
    pausing[list(phrase_ends)] = _BETWEEN_PHRASES
    onward = np.ones(len(phones))
    onward[np.flatnonzero(phones == PAUSE)[1:] - 1] = pausing[1:]
    is_pause, width = _pauses(features[:, 0]), min(_BAND_STATES, len(phones))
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


def _pauses(loudness: np.ndarray) -> np.ndarray:
    """Return whether each step lies in a long run of the quieter of two clusters."""
    is_quiet = loudness < min(loudness.mean(), loudness.max())
    if not is_quiet.any():
        return is_quiet
    for _ in range(10):
        is_quiet = loudness < (loudness[is_quiet].mean() + loudness[~is_quiet].mean()) / 2
    run = np.ones(_PAUSE_STEPS)
    return np.convolve(np.convolve(is_quiet, run, "same") == _PAUSE_STEPS, run, "same") > 0


def train_flat_start(excerpts: Sequence[Excerpt], num_phones: int) -> FlatStartModel:
    """Train a model from several starts, and return the one that explains the excerpts best."""
    trainer = _BaumWelch(excerpts, num_phones)
    best, best_gain = np.empty(0), -np.inf
    for contrast, settings in _STARTS:
        posteriors = trainer.seed(contrast)
        for _ in range(_TRIAL_ITERATIONS):
            posteriors, gain = trainer.iterate(posteriors, settings)
            if gain >= _SURE_GAIN and settings.scale == _Settings().scale:
                break
        posteriors, gain = trainer.iterate(posteriors, _Settings())
        log.debug("A flat start gains %.3f a step over any phones.", gain)
        if gain > best_gain:
            best, best_gain = posteriors, gain
        if gain >= _SURE_GAIN:
            break
    for _ in range(_LAST_ITERATIONS):
        best, _ = trainer.iterate(best, _Settings())
    return FlatStartModel.fit(trainer.features, best)


class _BaumWelch:
    """Baum-Welch on a set of excerpts, from one table of posteriors to the next.

    The posteriors are (steps, phones), with the steps of one excerpt after another's.
    """

    def __init__(self, excerpts: Sequence[Excerpt], num_phones: int) -> None:
        self._excerpts = excerpts
        self._splits = splits_of([len(excerpt.features) for excerpt in excerpts])
        self.features = np.concatenate([excerpt.features for excerpt in excerpts]).astype(
            np.float64
        )
        self._stays = np.full(num_phones, 1 - np.median([excerpt.pace for excerpt in excerpts]))
        self._stays[PAUSE] = _PAUSE_STAYS

    def seed(self, contrast: float) -> np.ndarray:
        """Return the first posteriors, in which pauses are silence and all phones share the rest.

        With a ``contrast``, the supposed vowels have more of the peaks in loudness.
        """
        classes = _alternating_classes(self._excerpts, len(self._stays))
        posteriors = (1 + contrast * np.outer(_peaks(self.features[:, 0]), classes)) / len(classes)
        is_pause = np.concatenate([excerpt.is_pause for excerpt in self._excerpts])
        posteriors[is_pause] = 0
        posteriors[:, PAUSE] = is_pause
        return posteriors

    def iterate(self, posteriors: np.ndarray, settings: _Settings) -> tuple[np.ndarray, float]:
        """Return the next posteriors, and the mean log-likelihood of a step over being lost."""
        ratios = np.split(self._ratios(posteriors, settings), self._splits[1:-1])

        def expect(index: int) -> tuple[np.ndarray, float]:
            band = self._excerpts[index].band
            return band.posteriors(ratios[index], self._stays, settings.straying)

        parts, totals = zip(*distributed_map(expect, range(len(ratios)), "Flat start"), strict=True)
        return np.concatenate(parts), sum(totals) / len(self.features)

    def _ratios(self, posteriors: np.ndarray, settings: _Settings) -> np.ndarray:
        """Return each phone's likelihood over that of being lost. Spoken noise counts as lost."""
        features, counts = self.features[:, : 2 * settings.cepstra], posteriors.sum(0) + 1
        scores = settings.scale * FlatStartModel.fit(features, posteriors).log_likelihoods(features)
        ratios = np.exp(scores - scores.max(1, keepdims=True))
        ratios = ratios / (ratios @ counts / counts.sum())[:, None] + _MIN_RATIO
        entries = counts * (1 - self._stays)
        any_phones = phone_loop(ratios, entries / entries.sum(), self._stays)
        ratios /= any_phones[:, None] ** settings.loop_weight
        ratios[:, FILLER] = 1
        return ratios


def _alternating_classes(excerpts: Sequence[Excerpt], num_phones: int) -> np.ndarray:
    """Return 1 or -1 for each phone, such that neighbours in the text mostly differ.

    In most spellings these classes are the vowels and the consonants. The smaller one gets 1.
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


def _peaks(loudness: np.ndarray) -> np.ndarray:
    """Return 1 where a step is louder than its neighbours, as in a vowel, and elsewhere -1."""
    return np.sign(loudness - np.convolve(loudness, np.full(7, 1 / 7), "same"))


@hot_kernel
def _forward(
    likelihoods: np.ndarray,
    phones: np.ndarray,
    firsts: np.ndarray,
    leaving: np.ndarray,
    straying: float,
    forward: np.ndarray,
    lost: np.ndarray,
    row: np.ndarray,
) -> float:
    """Fill ``forward`` and ``lost``, and return the total log-likelihood.

    ``forward`` is (steps, width), and each of its rows adds up to one with that step of ``lost``.
    ``row`` is zeroed space for all the states.
    """
    width, total, is_lost = forward.shape[1], 0.0, 0.5
    row[2] = 1 - is_lost
    for step, first in enumerate(firsts):
        emission, sounds, new = likelihoods[step], phones[first:], forward[step]
        same, behind, two_behind = row[first + 2 :], row[first + 1 :], row[first:]
        stay, move, skip = leaving[0, first + 2 :], leaving[1, first + 1 :], leaving[2, first:]
        returning, within = np.float32(is_lost * _RETURNING / width), np.float32(0)
        for i in range(width):
            arriving = same[i] * stay[i] + behind[i] * move[i] + two_behind[i] * skip[i]
            new[i] = (arriving + returning) * emission[sounds[i]]
            within += new[i]
        is_lost = is_lost * (1 - _RETURNING) + (1 - is_lost) * straying
        whole = np.float64(within + is_lost)
        total, scale = total + np.log(whole), np.float32(1 / whole)
        lost[step] = is_lost = is_lost / whole
        behind[0] = two_behind[0] = 0
        for i in range(width):
            same[i] = new[i] = new[i] * scale
    return total


@hot_kernel
def _backward(
    likelihoods: np.ndarray,
    phones: np.ndarray,
    firsts: np.ndarray,
    leaving: np.ndarray,
    straying: float,
    forward: np.ndarray,
    lost: np.ndarray,
    row: np.ndarray,
    emitted: np.ndarray,
    posteriors: np.ndarray,
) -> None:
    """Add the posteriors of phones to ``posteriors``. ``row`` and ``emitted`` are working space."""
    width, if_lost = forward.shape[1], 1.0
    row[:] = 1
    for step in range(len(firsts) - 1, -1, -1):
        first = firsts[step]
        emission, sounds = likelihoods[step], phones[first:]
        before, after = forward[step], row[first:]
        total = np.float32(lost[step] * if_lost)
        for i in range(width):
            total += before[i] * after[i]
        scale, least = np.float32(1 / total), np.float32(_LEAST_POSTERIOR * total)
        for i in range(width):
            if before[i] * after[i] > least:
                posteriors[step, sounds[i]] += before[i] * after[i] * scale
        ahead, within = emitted[first:], np.float32(0)
        for i in range(width):
            ahead[i] = after[i] * emission[sounds[i]] * scale
            within += ahead[i]
        ahead[width] = ahead[width + 1] = 0
        by_straying = np.float32(straying * if_lost * scale)
        if_lost = if_lost * scale * (1 - _RETURNING) + within * _RETURNING / width
        first = firsts[max(step - 1, 0)]
        same, next_one, next_two = emitted[first:], emitted[first + 1 :], emitted[first + 2 :]
        stay, move, skip = leaving[0, first + 2 :], leaving[1, first + 2 :], leaving[2, first + 2 :]
        after = row[first:]
        for i in range(width):
            onward = same[i] * stay[i] + next_one[i] * move[i] + next_two[i] * skip[i]
            after[i] = onward + by_straying
