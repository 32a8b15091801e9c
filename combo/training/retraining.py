"""Single-pass retraining: the posteriors of one model, applied to the frames of another feature.

The equations are those of Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple
acoustic features for improved automatic speech recognition".
"""

from dataclasses import replace

import torch

from combo.common.parallel import parallel_sum
from combo.emissions.config import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.statistics import GaussianStatistics
from combo.features.dataset import Dataset
from combo.features.front_end import FrontEnd
from combo.features.layers import Splice
from combo.system.fmllr import adapt
from combo.system.model import AcousticModel
from combo.training.config import LdaConfig, RetrainingConfig
from combo.training.projections import estimate_lda, update_stc
from combo.training.trainer import Aligned, Fit, Trainer


@torch.no_grad()
def single_pass_statistics(primary: Fit, front_end: FrontEnd, data: Dataset) -> GaussianStatistics:
    """The frames of ``front_end`` in ``data``, shared among the components as ``primary``'s are."""
    emissions, dimension = primary.model.gaussians, front_end(data[0]).values.shape[1]

    def add(statistics: GaussianStatistics, index: int) -> None:
        batch, occupancy = data[index], primary.alignments[index].occupancy(data.device)
        own = primary.model.frames(primary.data[index]).values
        statistics.add(
            batch.adapt(front_end(batch)).values, emissions.posteriors(own, occupancy)[0]
        )

    def zeros() -> GaussianStatistics:
        return GaussianStatistics.zeros(len(emissions.means), dimension, data.device)

    return parallel_sum(add, zeros, range(len(data)), "Statistics")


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
    model = AcousticModel(front_end, primary.model.hmm, primary.model.tree, emissions)
    model.score_scale = primary.model.score_scale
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
    source, floors = aligned.fit(primary.guiding(), trainer.data), trainer.config.gaussians
    spliced = features.then(Splice(lda.splice))
    projection = estimate_lda(replace(source, data=trainer.data), spliced, lda.dimension)
    fit = retrain(source, spliced.then(projection), trainer.data, floors)
    for _ in range(lda.stc_updates):
        fit = retrain(source, update_stc(fit).model.front_end, fit.data, floors)
    is_adapted = primary.unadapted is not None
    for _ in range(config.fmllr_updates if is_adapted else 0):
        data = adapt(fit.model, fit.data, fit.alignments, config.fmllr)
        fit = retrain(source, fit.model.front_end, data, floors)
    fit = with_own_weights(fit, floors)
    for _ in range(config.iterations):
        emissions = fit.model.gaussians.update(fit.statistics(), floors)
        fit = replace(fit, model=fit.model.replace(emissions=emissions))
    return with_unadapted_twin(fit, floors) if is_adapted else fit.model


def unadapted_statistics(fit: Fit) -> GaussianStatistics:
    """Each component's share of the transformed frames, applied to the untransformed ones."""
    return single_pass_statistics(fit, fit.model.front_end, fit.data.adapted({}))


def with_unadapted_twin(fit: Fit, config: GaussianConfig) -> AcousticModel:
    """A speaker-adapted model, with the Gaussians for speakers that have no transform yet."""
    twin = fit.model.gaussians.update(unadapted_statistics(fit), config)
    return fit.model.replace(unadapted=twin)
