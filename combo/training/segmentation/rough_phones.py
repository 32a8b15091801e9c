"""The first model of a corpus that has no times: one Gaussian for each phone, at coarse steps.

It is learned by Baum-Welch on minutes of speech at a time. Several starts are tried, since one that
has found the text's place in the speech is far likelier than one that has not.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from combo.common.parallel import shared_map
from combo.common.ragged import splits_of
from combo.graphs.vocabulary import FILLER, PAUSE
from combo.timing.phone_loop import phone_loop
from combo.training.segmentation.excerpts import Excerpt, alternating_classes, peaks

log = logging.getLogger(__name__)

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
