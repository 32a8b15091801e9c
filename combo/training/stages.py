"""The stages of maximum-likelihood training. Each starts from the one before."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from combo.common.errors import require
from combo.common.parallel import parallel_map, parallel_sum
from combo.common.ragged import rows_of
from combo.config import training
from combo.config.decoding import GaussianConfig
from combo.config.topology import HmmConfig
from combo.config.training import (
    LdaConfig,
    MapConfig,
    MonophoneConfig,
    SatConfig,
    TreeConfig,
    TriphoneConfig,
)
from combo.emissions.base import as_kind
from combo.emissions.gaussian import (
    GaussianMixtures,
    fit_mixture,
    maximum_a_posteriori,
    with_gaussians,
)
from combo.emissions.mixtures import GaussianStatistics
from combo.emissions.regression_tree import RegressionTree
from combo.features.dataset import Dataset
from combo.features.frames import Deltas, Splice
from combo.features.front_end import FrontEnd, Warper, by_speaker, warped_frames
from combo.features.mfcc import Mfcc
from combo.graphs.hmm import Hmm
from combo.graphs.vocabulary import POSITIONS
from combo.system.fmllr import (
    Fmllr,
    TransformPrior,
    adapt,
    speaker_independent,
    transformed,
    with_unadapted,
)
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.initialisation import flat_start, retie
from combo.training.projections import estimate_lda, update_stc
from combo.training.trainer import Fit, Trainer

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- Single-pass retraining: the posteriors of one model, applied to the frames of another feature.
#
# The equations are those of Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple
# acoustic features for improved automatic speech recognition".

_SAMPLED_UTTERANCES, _SHORT_FRAMES = 500, 300


@torch.no_grad()
def single_pass_statistics(primary: Fit, front_end: FrontEnd, data: Dataset) -> GaussianStatistics:
    """The frames of ``front_end`` in ``data``, shared among the components as ``primary``'s are."""
    emissions, dimension = primary.model.gaussians, front_end(data[0]).values.shape[1]

    def add(statistics: GaussianStatistics, index: int) -> None:
        batch, occupancy = data[index], primary.alignments[index].occupancy(data.device)
        own = primary.model.frames(primary.data[index]).values
        statistics.add(
            transformed(front_end(batch), batch).values, emissions.posteriors(own, occupancy)[0]
        )

    def zeros() -> GaussianStatistics:
        return GaussianStatistics.zeros(len(emissions.means), dimension, data.device)

    return parallel_sum(add, zeros, range(len(data)), "Statistics")


def unadapted_statistics(fit: Fit) -> GaussianStatistics:
    """Each component's share of the transformed frames, applied to the untransformed ones."""
    return single_pass_statistics(fit, fit.model.front_end, fit.data.adapted({}))


def with_speaker_independent(fit: Fit, config: GaussianConfig) -> AcousticModel:
    """A speaker-adapted model, with the Gaussians and the prior that new speakers start from."""
    gaussians = fit.model.gaussians.update(unadapted_statistics(fit), config)
    transforms = torch.stack(list(fit.data.transforms[Fmllr.name].values()))
    prior = TransformPrior.estimate(fit.model.gaussians, transforms, _short_means(fit))
    return fit.model.with_adaptation(Fmllr(gaussians, [prior]))


@torch.no_grad()
def _short_means(fit: Fit) -> torch.Tensor:
    """Return the mean frame of the first seconds of some utterances, before any transform."""
    spoken = [utterance for utterance in fit.data.utterances if utterance.length]
    stride = math.ceil(len(spoken) / _SAMPLED_UTTERANCES)
    data, means = replace(fit.data, utterances=spoken[::stride], spool=None), []
    for index in range(len(data)):
        frames = fit.model.front_end(data[index])
        utterances = frames.values.cpu().split(frames.lengths.tolist())
        means += [values[:_SHORT_FRAMES].mean(0) for values in utterances]
    return torch.stack(means)


# --- The stages of maximum-likelihood training. Each starts from the one before.

_FEWEST_EXAMPLES = 10  # utterances with a phone, from which the monophones learn it


def train_monophones(trainer: Trainer, config: MonophoneConfig, hmm: HmmConfig) -> AcousticModel:
    """Context-independent phones on cepstra and deltas, from a flat start."""
    front_end = trainer.front_end.with_layers(Deltas())
    data = _first_utterances(trainer, config.utterances)
    fit = flat_start(trainer, data, front_end, Hmm.untrained(hmm, trainer.inventory))
    gaussians = config.gaussians or training.monophone_gaussians(trainer.hours)
    return trainer.run_em(fit, config, gaussians).model


def _first_utterances(trainer: Trainer, count: int) -> Dataset:
    """Return the shortest utterances, and more of those with a phone that these seldom have.

    A phone that is learnt from one example fits no other, and its utterances would never align.
    """
    vocabulary, chosen, seen = trainer.vocabulary, list[str](), Counter[int]()
    for utterance in sorted(trainer.data.utterances, key=lambda utterance: utterance.length):
        words = map(vocabulary.first_pronunciation, vocabulary.encode(utterance.words))
        phones = {phone // POSITIONS for word in words for phone in word.tolist()}
        if len(chosen) < count or any(seen[phone] < _FEWEST_EXAMPLES for phone in phones):
            chosen.append(utterance.id)
            seen.update(phones)
    return trainer.data.only(chosen)


def train_triphones(
    trainer: Trainer,
    previous: AcousticModel,
    config: TriphoneConfig,
    tree: TreeConfig,
) -> AcousticModel:
    """Tied context-dependent phones on the same features."""
    states, gaussians = training.tied_model(config, trainer.hours, share=2 / 3)
    fit = trainer.align(previous, trainer.adapted(previous), best_path=True)
    fit = retie(trainer, fit, previous.front_end, states, tree)
    return trainer.run_em(fit, config, gaussians).model


def train_lda(
    trainer: Trainer,
    previous: AcousticModel,
    config: LdaConfig,
    tree: TreeConfig,
    features: FrontEnd | None = None,
    score_scale: float | None = None,
) -> AcousticModel:
    """Spliced ``features``, by default MFCC, through LDA, with a semi-tied covariance.

    The model has the ``score_scale`` of ``previous``, unless one is given.
    """
    states, gaussians = training.tied_model(config, trainer.hours)
    fit = trainer.align(previous, trainer.data, best_path=True)
    fit = replace(fit, model=previous.rescaled(score_scale or previous.score_scale))
    spliced = (features or trainer.front_end).then(Splice(config.splice, config.splice_step))
    fit = retie(
        trainer, fit, spliced.then(estimate_lda(fit, spliced, config.dimension)), states, tree
    )
    return trainer.run_em(fit, config, gaussians, update_stc, config.stc_updates).model


def train_sat(
    trainer: Trainer, previous: AcousticModel, config: SatConfig, tree: TreeConfig
) -> AcousticModel:
    """Speaker-adaptive training: the same features through each speaker's fMLLR transform."""

    def update_fmllr(fit: Fit, iterations: int = 1) -> Fit:
        """One step is enough from a transform that was estimated before."""
        settings = replace(config.fmllr, iterations=iterations)
        return replace(fit, data=adapt(fit.model, fit.data, fit.alignments, settings))

    states, gaussians = training.tied_model(config, trainer.hours)
    fit = update_fmllr(
        trainer.align(previous, trainer.data, best_path=True), config.fmllr.iterations
    )
    fit = retie(trainer, fit, previous.front_end, states, tree)
    fit = trainer.run_em(fit, config, gaussians, update_fmllr, config.fmllr_updates)
    return with_speaker_independent(fit, trainer.config.gaussians)


# --- Training for adaptation: MAP to a new corpus, regression classes for MLLR, and VTLN.

_WARPS = [round(0.84 + 0.02 * step, 2) for step in range(17)]
_WARP_SPEAKERS, _WARP_GAUSSIANS, _WARP_ROUNDS = 100, 32, 4


def adapt_by_map(trainer: Trainer, start: AcousticModel, config: MapConfig) -> AcousticModel:
    """Move every set of Gaussians in ``start`` towards the training data, as far as it warrants."""
    data, floors = trainer.adapted(start), trainer.config.gaussians

    def adapt(prior: AcousticModel) -> AcousticModel:
        model = prior
        for _ in range(config.iterations):
            fit = trainer.align(model, data)
            emissions = maximum_a_posteriori(
                prior.gaussians, fit.statistics(), config.prior_frames, floors
            )
            model = model.replace(emissions=emissions)
        return model

    source = adapt(start.ml_model())
    if (prior := speaker_independent(source)) is not None:
        statistics = unadapted_statistics(trainer.align(source, data))
        prior = as_kind(GaussianMixtures, prior)
        moved = maximum_a_posteriori(prior, statistics, config.prior_frames, floors)
        source = with_unadapted(source, moved)
    return start.retrained(source, adapt)


def with_mllr(model: AcousticModel, classes: int) -> AcousticModel:
    """``model`` with the regression tree that makes it adapt its means to each speaker."""
    gaussians = with_gaussians(model.emissions).gaussian_part()
    phones = model.tree.base_phones()[rows_of(gaussians.splits)]
    tree = RegressionTree.grow(gaussians, model.hmm.is_speech(phones * POSITIONS), classes)
    return model.with_adaptation(Mllr(tree))


def train_warper(cuts: Iterable["Cut"], extractor: Mfcc, seed: int) -> Warper:
    """Fit a mixture to the speakers' warped frames and choose their warps again, in turn."""
    speakers = list(by_speaker(cuts).values())
    chosen = [
        speakers[i] for i in np.random.default_rng(seed).permutation(len(speakers))[:_WARP_SPEAKERS]
    ]
    warped = parallel_map(lambda own: warped_frames(own, extractor, _WARPS), chosen, "VTLN")
    candidates = [each for each in warped if each is not None]
    require(candidates, "features.vtln needs speakers with at least a second of speech.")
    choices = [_WARPS.index(1.0)] * len(candidates)
    for _ in range(_WARP_ROUNDS):
        frames = torch.cat([each[choice] for each, choice in zip(candidates, choices, strict=True)])
        warper = Warper(_WARPS, fit_mixture(frames, _WARP_GAUSSIANS, seed))
        choices = [warper(each) for each in candidates]
    return warper
