"""A stream of another feature on the primary model's tree, by single-pass retraining."""

from dataclasses import replace

import torch

from combo.emissions.config import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.features.dataset import Dataset
from combo.features.front_end import FrontEnd
from combo.features.layers import Splice
from combo.papers.feature_bootstrap.config import RetrainingConfig
from combo.system.adaptation.fmllr import (
    Fmllr,
    adapt,
    adaptations_for,
)
from combo.system.model import AcousticModel
from combo.training.config import LdaConfig
from combo.training.gaussian.projections import estimate_lda, update_stc
from combo.training.gaussian.retraining import (
    single_pass_statistics,
    with_speaker_independent,
)
from combo.training.trainer import Aligned, Fit, Trainer


@torch.no_grad()
def retrain(primary: Fit, front_end: FrontEnd, data: Dataset, config: GaussianConfig) -> Fit:
    """Eqs. 1 and 2. A component with too few frames takes the Gaussian of its whole state."""
    shape, statistics = primary.model.gaussians, single_pass_statistics(primary, front_end, data)
    of_states = replace(statistics, moments=shape.state_sums(statistics.moments))
    states = GaussianMixtures.single(of_states, config)
    fallback = GaussianMixtures(
        shape.sizes,
        states.means[shape.owners],
        states.log_variances[shape.owners],
        shape.weight_logits,
    )
    emissions = fallback.update(statistics, config)
    hmm, tree, scale = primary.model.hmm, primary.model.tree, primary.model.score_scale
    model = AcousticModel(front_end, hmm, tree, emissions, adaptations_for(data), score_scale=scale)
    return Fit(model, data, primary.alignments)


def with_own_weights(fit: Fit, config: GaussianConfig) -> Fit:
    """Eq. 3: mixture weights from the model's own component posteriors, in the aligned states."""
    old = fit.model.gaussians
    logits = old.update(fit.statistics(), config).weight_logits
    emissions = GaussianMixtures(old.sizes, old.means, old.log_variances, logits)
    return replace(fit, model=fit.model.replace(emissions=emissions))


def train_stream(
    trainer: Trainer,
    primary: AcousticModel,
    aligned: Aligned,
    features: FrontEnd,
    lda: LdaConfig,
    config: RetrainingConfig,
) -> AcousticModel:
    """A model of other features on ``primary``'s tree, with its own LDA and STC.

    It is speaker-adapted, with its own transforms, if ``primary`` is.
    """
    source, floors = aligned.fit(primary.ml_model(), trainer.data), trainer.config.gaussians
    spliced = features.then(Splice(lda.splice, lda.splice_step))
    projection = estimate_lda(replace(source, data=trainer.data), spliced, lda.dimension)
    fit = retrain(source, spliced.then(projection), trainer.data, floors)
    for _ in range(lda.stc_updates):
        fit = retrain(source, update_stc(fit).model.front_end, fit.data, floors)
    is_adapted = primary.adaptation(Fmllr) is not None
    for _ in range(config.fmllr_updates if is_adapted else 0):
        data = adapt(fit.model, fit.data, fit.alignments, config.fmllr)
        fit = retrain(source, fit.model.front_end, data, floors)
    fit = with_own_weights(fit, floors)
    for _ in range(config.iterations):
        emissions = fit.model.gaussians.update(fit.statistics(), floors)
        fit = replace(fit, model=fit.model.replace(emissions=emissions))
    return with_speaker_independent(fit, floors) if is_adapted else fit.model
