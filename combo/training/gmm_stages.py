"""The stages of maximum-likelihood training of Gaussians. Each starts from the one before.

========================  ==================================================
Here                      In Kaldi
========================  ==================================================
:func:`train_monophones`  ``steps/train_mono.sh``
:func:`train_triphones`   ``steps/train_deltas.sh``
:func:`train_lda_mllt`    ``steps/train_lda_mllt.sh``
:func:`train_sat`         ``steps/train_sat.sh``
:func:`adapt_by_map`      ``steps/train_map.sh``
:func:`with_mllr`         ``gmm-make-regtree``
:func:`train_vtln`        ``steps/train_lvtln.sh``, though that is linear
========================  ==================================================

A stage makes its own alignment with the previous model, so no ``align_si.sh`` comes between them.
Where its settings give no number of states or Gaussians, these follow the hours of speech.
"""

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
from combo.config.topology import HmmConfig
from combo.config.training import (
    GaussianConfig,
    LdaConfig,
    MapConfig,
    MonophoneConfig,
    SatConfig,
    TreeConfig,
    TriphoneConfig,
)
from combo.emissions.base import require_kind
from combo.emissions.gaussian import (
    GaussianMixtures,
    fit_mixture,
    maximum_a_posteriori,
    require_gaussians,
)
from combo.emissions.mixtures import GaussianStatistics
from combo.emissions.mllr import RegressionTree
from combo.features.dataset import Dataset
from combo.features.frames import Deltas, Splice
from combo.features.front_end import FrontEnd, Warper, cuts_by_speaker, warped_frames
from combo.features.mfcc import Mfcc
from combo.graphs.hmm import Hmm
from combo.graphs.vocabulary import POSITIONS
from combo.system.fmllr import (
    Fmllr,
    TransformPrior,
    apply_fmllr,
    estimate_fmllr,
    speaker_independent_emissions,
    with_speaker_independent_emissions,
)
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.gmm_initialisation import flat_start, retie
from combo.training.lda_mllt import estimate_lda, update_stc
from combo.training.trainer import Fit, Trainer

if TYPE_CHECKING:
    from lhotse.cut import Cut

_MIN_PHONE_UTTERANCES = 10  # the monophones see each phone in this many, if the data has them

# The prior of fMLLR learns how the means of short utterances vary from a sample of their
# beginnings.
_SAMPLED_UTTERANCES = 500
_SHORT_FRAMES = 300

# VTLN chooses among warps from 0.84 to 1.16, by one small mixture that is fitted to some speakers.
_WARPS = [round(0.84 + 0.02 * step, 2) for step in range(17)]
_WARP_SPEAKERS = 100
_WARP_GAUSSIANS = 32
_WARP_ROUNDS = 4


def train_monophones(trainer: Trainer, config: MonophoneConfig, hmm: HmmConfig) -> AcousticModel:
    """Train context-independent phones on cepstra and their deltas, from a flat start."""
    front_end = trainer.front_end.with_layers(Deltas())
    data = _first_utterances(trainer, config.utterances)
    fit = flat_start(trainer, data, front_end, Hmm.untrained(hmm, trainer.inventory))
    gaussians = config.gaussians or training.monophone_gaussians(trainer.hours)
    return trainer.run_em(fit, config, gaussians).model


def _first_utterances(trainer: Trainer, count: int) -> Dataset:
    """Return the ``count`` shortest utterances, and more with any phone that these seldom have.

    A phone that is learnt from one example fits no other, and its utterances would never align.
    """
    vocabulary = trainer.vocabulary
    chosen: list[str] = []
    seen: Counter[int] = Counter()
    for utterance in sorted(trainer.data.utterances, key=lambda utterance: utterance.length):
        words = map(vocabulary.first_pronunciation, vocabulary.encode(utterance.words))
        phones = {phone // POSITIONS for word in words for phone in word.tolist()}
        if len(chosen) < count or any(seen[phone] < _MIN_PHONE_UTTERANCES for phone in phones):
            chosen.append(utterance.id)
            seen.update(phones)
    return trainer.data.subset(chosen)


def train_triphones(
    trainer: Trainer,
    previous: AcousticModel,
    config: TriphoneConfig,
    tree: TreeConfig,
) -> AcousticModel:
    """Grow a tree, and train its tied states on the same features as ``previous``."""
    states, gaussians = training.tied_model_size(config, trainer.hours, share=2 / 3)
    fit = trainer.align(previous, trainer.adapted(previous), best_path=True)
    fit = retie(trainer, fit, previous.front_end, states, tree)
    return trainer.run_em(fit, config, gaussians).model


def train_lda_mllt(
    trainer: Trainer,
    previous: AcousticModel,
    config: LdaConfig,
    tree: TreeConfig,
    features: FrontEnd | None = None,
    score_scale: float | None = None,
) -> AcousticModel:
    """Train tied states on spliced frames through LDA, with a semi-tied covariance (MLLT).

    Args:
        previous: Its aligned states are the classes of the LDA.
        features: The frames to splice. By default they are the MFCC.
        score_scale: That of the new model. By default it is that of ``previous``.
    """
    states, gaussians = training.tied_model_size(config, trainer.hours)
    fit = trainer.align(previous, trainer.data, best_path=True)
    fit = replace(fit, model=previous.rescaled(score_scale or previous.score_scale))
    spliced = (features or trainer.front_end).then(Splice(config.splice, config.splice_step))
    projected = spliced.then(estimate_lda(fit, spliced, config.dimension))
    fit = retie(trainer, fit, projected, states, tree)
    return trainer.run_em(fit, config, gaussians, update_stc, config.stc_updates).model


def train_sat(
    trainer: Trainer, previous: AcousticModel, config: SatConfig, tree: TreeConfig
) -> AcousticModel:
    """Train tied states on the features of ``previous``, through each speaker's fMLLR transform.

    This is speaker-adaptive training. The result has all that it needs to adapt to new speakers.
    """

    def update_fmllr(fit: Fit, iterations: int = 1) -> Fit:
        # One iteration is enough from a transform that was estimated before.
        settings = replace(config.fmllr, iterations=iterations)
        return replace(fit, data=estimate_fmllr(fit.model, fit.data, fit.alignments, settings))

    states, gaussians = training.tied_model_size(config, trainer.hours)
    fit = trainer.align(previous, trainer.data, best_path=True)
    fit = update_fmllr(fit, config.fmllr.iterations)
    fit = retie(trainer, fit, previous.front_end, states, tree)
    fit = trainer.run_em(fit, config, gaussians, update_fmllr, config.fmllr_updates)
    return with_speaker_independent(fit, trainer.config.gaussians)


def with_speaker_independent(fit: Fit, config: GaussianConfig) -> AcousticModel:
    """Return a speaker-adapted model with the Gaussians and the prior that new speakers start from.

    Those Gaussians are Kaldi's ``final.alimdl``.
    """
    gaussians = fit.model.gaussians.update(_unadapted_statistics(fit), config)
    transforms = torch.stack(list(fit.data.transforms[Fmllr.name].values()))
    prior = TransformPrior.estimate(fit.model.gaussians, transforms, _short_means(fit))
    return fit.model.with_adaptation(Fmllr(gaussians, [prior]))


@torch.no_grad()
def single_pass_statistics(primary: Fit, front_end: FrontEnd, data: Dataset) -> GaussianStatistics:
    """Return the statistics of one feature's frames, under the posteriors of another's model.

    This is single-pass retraining, as by Kaldi's ``gmm-acc-stats-twofeats``. The equations are
    those of Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple acoustic features for
    improved automatic speech recognition".

    Args:
        primary: Its model shares each aligned frame among the Gaussians.
        front_end: It makes the frames that are accumulated.
        data: The same batches as ``primary`` has, with any fMLLR transforms for those frames.
    """
    emissions, dimension = primary.model.gaussians, front_end(data[0]).values.shape[1]

    def add(statistics: GaussianStatistics, index: int) -> None:
        batch, occupancy = data[index], primary.alignments[index].occupancy(data.device)
        primary_frames = primary.model.frames(primary.data[index]).values
        frames = apply_fmllr(front_end(batch), batch).values
        components, _ = emissions.posteriors(primary_frames, occupancy)
        statistics.add(frames, components)

    def zeros() -> GaussianStatistics:
        return GaussianStatistics.zeros(len(emissions.means), dimension, data.device)

    return parallel_sum(add, zeros, range(len(data)), "Statistics")


def _unadapted_statistics(fit: Fit) -> GaussianStatistics:
    """Return the statistics of the frames before fMLLR, under the posteriors of those after it."""
    return single_pass_statistics(fit, fit.model.front_end, fit.data.adapted({}))


@torch.no_grad()
def _short_means(fit: Fit) -> torch.Tensor:
    """Return the mean frame of the first seconds of some utterances, before any transform."""
    spoken = [utterance for utterance in fit.data.utterances if utterance.length]
    stride = math.ceil(len(spoken) / _SAMPLED_UTTERANCES)
    data, means = replace(fit.data, utterances=spoken[::stride], frame_cache=None), []
    for index in range(len(data)):
        frames = fit.model.front_end(data[index])
        utterances = frames.values.cpu().split(frames.lengths.tolist())
        means += [values[:_SHORT_FRAMES].mean(0) for values in utterances]
    return torch.stack(means)


def adapt_by_map(trainer: Trainer, start: AcousticModel, config: MapConfig) -> AcousticModel:
    """Adapt to the training speakers, and return the :func:`map_estimate` from their speech."""
    return map_estimate(trainer, start, trainer.adapted(start), config)


def map_estimate(
    trainer: Trainer, start: AcousticModel, data: Dataset, config: MapConfig
) -> AcousticModel:
    """Move every set of Gaussians in ``start`` towards ``data``, as far as it warrants.

    The sets are its emissions, those of its source, and any that score frames before fMLLR.

    Args:
        data: Transcribed speech, with its speakers' fMLLR transforms if ``start`` uses them.
    """
    floors = trainer.config.gaussians

    def map_update(prior: AcousticModel) -> AcousticModel:
        model = prior
        for _ in range(config.iterations):
            fit = trainer.align(model, data)
            emissions = maximum_a_posteriori(
                prior.gaussians, fit.statistics(), config.prior_frames, floors
            )
            model = model.replace(emissions=emissions)
        return model

    source = map_update(start.ml_model())
    unadapted = speaker_independent_emissions(source)
    if unadapted is not None:
        statistics = _unadapted_statistics(trainer.align(source, data))
        unadapted_prior = require_kind(GaussianMixtures, unadapted)
        moved = maximum_a_posteriori(unadapted_prior, statistics, config.prior_frames, floors)
        source = with_speaker_independent_emissions(source, moved)
    return start.retrained(source, map_update)


def with_mllr(model: AcousticModel, classes: int) -> AcousticModel:
    """Return ``model`` with a regression tree, by which it adapts its means to each speaker."""
    gaussians = require_gaussians(model.emissions).gaussian_part()
    phones = model.tree.base_phones()[rows_of(gaussians.splits)]
    tree = RegressionTree.grow(gaussians, model.hmm.is_speech(phones * POSITIONS), classes)
    return model.with_adaptation(Mllr(tree))


def train_vtln(cuts: Iterable["Cut"], extractor: Mfcc, seed: int) -> Warper:
    """Train the model that chooses each speaker's warp, for VTLN.

    It takes turns to fit a mixture to the speakers' warped frames, and to choose their warps again.

    Raises:
        ComboError: If no speaker has a second of speech.
    """
    speakers = list(cuts_by_speaker(cuts).values())
    order = np.random.default_rng(seed).permutation(len(speakers))
    chosen = [speakers[index] for index in order[:_WARP_SPEAKERS]]
    warped = parallel_map(lambda speech: warped_frames(speech, extractor, _WARPS), chosen, "VTLN")
    candidates = [by_warp for by_warp in warped if by_warp is not None]
    require(candidates, "features.vtln needs speakers with at least a second of speech.")
    choices = [_WARPS.index(1.0)] * len(candidates)
    for _ in range(_WARP_ROUNDS):
        pairs = zip(candidates, choices, strict=True)
        frames = torch.cat([by_warp[choice] for by_warp, choice in pairs])
        warper = Warper(_WARPS, fit_mixture(frames, _WARP_GAUSSIANS, seed))
        choices = [warper(by_warp) for by_warp in candidates]
    return warper
