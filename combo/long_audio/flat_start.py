"""The first model of a corpus that has no times: one Gaussian for each phone, at coarse steps.

It is learned by Baum-Welch on minutes of speech at a time. Several starts are tried, since one that
has found the text's place in the speech is far likelier than one that has not.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from combo.common.jit import hot_kernel
from combo.common.parallel import shared_map
from combo.common.ragged import splits_of
from combo.features.dataset import Batch
from combo.graphs.vocabulary import FILLER, PAUSE
from combo.long_audio.search import STEP_SECONDS, Chain, phone_loop

log = logging.getLogger(__name__)

# --- Forward-backward over a band of a long chain of phones, for a path that may lose its place.
#
# A path that is lost emits with a likelihood of one, and may come back anywhere in the band. That
# stands both for speech that the text lacks and for text that is not spoken.

_RETURNING = 0.1  # at each step of being lost
_LEAST_POSTERIOR = 1e-4


@dataclass(frozen=True)
class Band:
    phones: np.ndarray  # of each state
    onward: np.ndarray  # the probability that each is left for the next, and not the one after
    firsts: np.ndarray  # the first state at each step, which never falls
    width: int

    def posteriors(
        self, likelihoods: np.ndarray, stays: np.ndarray, straying: float
    ) -> tuple[np.ndarray, float]:
        """Of each phone at each step, as ``likelihoods`` are, and the total log-likelihood.

        ``stays`` is each phone's probability of lasting another step, and ``straying`` that of
        getting lost.
        """
        staying = stays[self.phones]
        moving = (1 - staying) * self.onward
        leaving = np.array([staying, moving, 1 - staying - moving], np.float32)
        leaving = np.pad(leaving, [(0, 0), (2, 0)])  # by 0, 1 and 2 states; two precede the first
        band = (likelihoods.astype(np.float32), self.phones, self.firsts, leaving, straying)
        forward = np.empty((len(self.firsts), self.width), np.float32)
        lost, found = np.empty(len(self.firsts)), np.zeros(likelihoods.shape)
        rows = np.zeros((3, leaving.shape[1]), np.float32)
        total = _forward(*band, forward, lost, rows[0])
        _backward(*band, forward, lost, rows[1], rows[2], found)
        return found, total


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
    """Fill ``forward`` and ``lost``, which add up to one at each step."""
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
    found: np.ndarray,
) -> None:
    """Add the posteriors of phones to ``found``."""
    width, if_lost = forward.shape[1], 1.0
    row[:] = 1
    for step in range(len(firsts) - 1, -1, -1):
        first = firsts[step]
        emission, sounds, before, after = (
            likelihoods[step],
            phones[first:],
            forward[step],
            row[first:],
        )
        total = np.float32(lost[step] * if_lost)
        for i in range(width):
            total += before[i] * after[i]
        scale, least = np.float32(1 / total), np.float32(_LEAST_POSTERIOR * total)
        for i in range(width):
            if before[i] * after[i] > least:
                found[step, sounds[i]] += before[i] * after[i] * scale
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


# --- Minutes of an untimed recording, and what can be said of them with no model at all.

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


# --- The first model of a corpus that has no times: one Gaussian for each phone, at coarse steps.
#
# It is learned by Baum-Welch on minutes of speech at a time. Several starts are tried, since one
# that
# has found the text's place in the speech is far likelier than one that has not.

_TRIAL_ITERATIONS, _LAST_ITERATIONS = 20, 4
_SURE_GAIN = 0.16  # in the log-likelihood of a step, at which no other start is tried
_PAUSE_STAYS = 0.9
_PRIOR_STEPS = 5.0
_LEAST_RATIO = 1e-3  # of a phone's likelihood to that of all phones


class Search(NamedTuple):
    cepstra: int = 13  # fine detail lets a poor model fit any text
    scale: float = 0.3  # of log-likelihoods
    straying: float = 1e-4  # the probability of getting lost at a step
    loop_weight: float = 0.85  # in the likelihood of being lost. The rest is of phones in no order.


# How much the smaller of the text's two alternating classes is taken for vowels, and the search.
_STARTS = [
    (0.6, Search(cepstra=10)),
    (-0.6, Search(cepstra=7)),
    (0.0, Search(scale=0.6, straying=1e-12, loop_weight=0.0)),  # for a text that fits throughout
    (0.6, Search(cepstra=10, scale=0.45, straying=1e-3)),
    (0.0, Search(cepstra=7, straying=1e-3)),
]


@dataclass(frozen=True)
class RoughPhones:
    """Gaussians that share one full covariance."""

    weights: np.ndarray  # (features, phones)
    constants: np.ndarray

    @staticmethod
    def fit(features: np.ndarray, posteriors: np.ndarray) -> "RoughPhones":
        counts, kept = posteriors.sum(0), posteriors.sum(1)
        sums = posteriors.T @ features + _PRIOR_STEPS * features.mean(0)
        means = sums / (counts[:, None] + _PRIOR_STEPS)
        scatter = (features.T * kept) @ features - (means.T * counts) @ means
        covariance = (scatter + _PRIOR_STEPS * np.eye(len(scatter))) / (kept.sum() + _PRIOR_STEPS)
        weights = np.linalg.solve(covariance, means.T)
        return RoughPhones(weights, -0.5 * (means.T * weights).sum(0))

    def log_likelihoods(self, features: np.ndarray) -> np.ndarray:
        """(steps, phones), up to a constant for each step."""
        return (features @ self.weights + self.constants).astype(np.float32)


def learn_rough_phones(excerpts: Sequence[Excerpt], num_phones: int) -> RoughPhones:
    learner = _Learner(excerpts, num_phones)
    best, best_gain = np.empty(0), -np.inf
    for contrast, search in _STARTS:
        posteriors = learner.seed(contrast)
        for _ in range(_TRIAL_ITERATIONS):
            posteriors, gain = learner.iterate(posteriors, search)
            if gain >= _SURE_GAIN and search.scale == Search().scale:
                break
        posteriors, gain = learner.iterate(posteriors, Search())
        log.debug("A flat start gains %.3f a step over any phones.", gain)
        if gain > best_gain:
            best, best_gain = posteriors, gain
        if gain >= _SURE_GAIN:
            break
    for _ in range(_LAST_ITERATIONS):
        best, _ = learner.iterate(best, Search())
    return RoughPhones.fit(learner.features, best)


class _Learner:
    """Posteriors are (steps, phones), with the steps of one excerpt after another's."""

    def __init__(self, excerpts: Sequence[Excerpt], num_phones: int) -> None:
        self._excerpts = excerpts
        self._splits = splits_of([len(each.features) for each in excerpts])
        self.features = np.concatenate([each.features for each in excerpts]).astype(np.float64)
        self._stays = np.full(num_phones, 1 - np.median([each.pace for each in excerpts]))
        self._stays[PAUSE] = _PAUSE_STAYS

    def seed(self, contrast: float) -> np.ndarray:
        """Pauses are silence. All phones share the rest, and vowels have more of its peaks."""
        classes = alternating_classes(self._excerpts, len(self._stays))
        posteriors = (1 + contrast * np.outer(peaks(self.features[:, 0]), classes)) / len(classes)
        is_pause = np.concatenate([each.is_pause for each in self._excerpts])
        posteriors[is_pause] = 0
        posteriors[:, PAUSE] = is_pause
        return posteriors

    def iterate(self, posteriors: np.ndarray, search: Search) -> tuple[np.ndarray, float]:
        """The next posteriors, and the log-likelihood of a step over that of being lost."""
        ratios = np.split(self._ratios(posteriors, search), self._splits[1:-1])

        def expect(index: int) -> tuple[np.ndarray, float]:
            band = self._excerpts[index].band
            return band.posteriors(ratios[index], self._stays, search.straying)

        parts, totals = zip(*shared_map(expect, range(len(ratios)), "Flat start"), strict=True)
        return np.concatenate(parts), sum(totals) / len(self.features)

    def _ratios(self, posteriors: np.ndarray, search: Search) -> np.ndarray:
        """The likelihoods of phones over that of being lost. Spoken noise is as good as lost."""
        features, counts = self.features[:, : 2 * search.cepstra], posteriors.sum(0) + 1
        scores = search.scale * RoughPhones.fit(features, posteriors).log_likelihoods(features)
        ratios = np.exp(scores - scores.max(1, keepdims=True))
        ratios = ratios / (ratios @ counts / counts.sum())[:, None] + _LEAST_RATIO
        entries = counts * (1 - self._stays)
        any_phones = phone_loop(ratios, entries / entries.sum(), self._stays)
        ratios /= any_phones[:, None] ** search.loop_weight
        ratios[:, FILLER] = 1
        return ratios
