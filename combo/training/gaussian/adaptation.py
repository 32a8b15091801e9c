"""Training for adaptation: MAP to a new corpus, regression classes for MLLR, and VTLN."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import torch

from combo.common.errors import require
from combo.common.parallel import parallel_map
from combo.common.ragged import rows_of
from combo.emissions.base import as_kind
from combo.emissions.gaussian import GaussianMixtures, with_gaussians
from combo.emissions.mixing import fit_mixture
from combo.emissions.regression import RegressionTree
from combo.emissions.updates import maximum_a_posteriori
from combo.features.extractors.mfcc import Mfcc
from combo.features.vtln import Warper, by_speaker, warped_frames
from combo.graphs.vocabulary import POSITIONS
from combo.system.adaptation.fmllr import speaker_independent, with_unadapted
from combo.system.adaptation.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.config import MapConfig
from combo.training.gaussian.retraining import unadapted_statistics
from combo.training.trainer import Trainer

if TYPE_CHECKING:
    from lhotse.cut import Cut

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
