"""A stream of another feature on the primary model's tree, by single-pass retraining."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.parallel import shared_map
from combo.common.ragged import splits_of
from combo.common.storage import fingerprint
from combo.config.decoding import GaussianConfig
from combo.config.papers import RetrainingConfig
from combo.config.training import LdaConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.streams import Streams, lp_weights
from combo.features.dataset import Dataset
from combo.features.frames import Branches, Splice
from combo.features.front_end import FrontEnd
from combo.system.fmllr import (
    Fmllr,
    adapt,
    adapt_anew,
    adaptations_for,
    priors_of,
    speaker_independent,
)
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.projections import estimate_lda, update_stc
from combo.training.stages import single_pass_statistics, with_speaker_independent
from combo.training.trainer import Aligned, Fit, Trainer

# --- A stream of another feature on the primary model's tree, by single-pass retraining.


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


# --- Models on one tree as the streams of one model.


def combine_streams(models: Sequence[AcousticModel]) -> AcousticModel:
    """One model that averages the log-likelihoods of ``models`` (Eq. 8), on the first's HMMs."""
    first, widths = models[0], [model.dimension for model in models]
    if len(models) == 1:
        return first
    require(
        len({(fingerprint(each.tree), not each.adaptation(Fmllr)) for each in models}) == 1,
        "Streams must share one tree, and be all speaker-adapted or none.",
    )
    require(not any(model.adaptation(Mllr) for model in models), "Streams cannot use MLLR.")
    weights = torch.full((first.tree.num_states, len(models)), 1 / len(models), device=first.device)

    def joined(parts: Sequence[nn.Module | None]) -> Streams:
        return Streams([copy.deepcopy(part) for part in parts if part is not None], widths, weights)

    combined = first.ml_model().replace(
        front_end=FrontEnd.beside([model.front_end for model in models]),
        emissions=joined([model.ml_model().emissions for model in models]),
    )
    if first.adaptation(Fmllr):
        independent = joined(list(map(speaker_independent, models)))
        priors = [prior for model in models for prior in priors_of(model)]
        is_whole = len(priors) == len(models)
        combined = combined.with_adaptation(Fmllr(independent, priors if is_whole else ()))
    if any(model.source for model in models):
        combined = combined.succeeded_by(joined([model.emissions for model in models]))
    if any(model.adapted_layers for model in models):
        columns = [list(range(*span)) for span in pairwise(splits_of(widths).tolist())]
        branches = Branches(columns, [model.adapted_layers for model in models])
        combined = combined.replace(adapted_layers=[branches])
    return combined


# --- Models on one tree as the streams of one model, and the streams' weights in each state.


def stream_costs(fit: Fit) -> Tensor:
    """Each stream's negative log-likelihood of each state's frames: (tied states, streams)."""
    streams = fit.model.emissions
    assert isinstance(streams, Streams)
    zeros = torch.zeros_like(streams.weights, dtype=torch.float64)

    def costs(index: int) -> Tensor:
        rows, states, weights = fit.alignments[index].occupancy(fit.data.device)
        scores = streams.stream_scores(fit.model.frames(fit.data[index]).values, rows, states)
        return zeros.index_add(0, states, -(scores * weights[:, None]).double())

    return sum(shared_map(costs, range(len(fit.data)), "Stream weights"), zeros)


def train_stream_weights(
    trainer: Trainer,
    equal: AcousticModel,
    aligned: Aligned,
    constraints: Sequence[tuple[float, float]],
    iterations: int,
) -> list[AcousticModel]:
    """For each (power, total) of Eq. 9, the model after EM on its weights, from equal ones.

    ``aligned`` serves only to find the speakers' transforms.
    """
    streams, data = equal.emissions, adapt_anew(equal, trainer.data, aligned.alignments)
    assert isinstance(streams, Streams)
    first_costs, models = stream_costs(trainer.align(equal, data)), []
    for power, total in constraints:
        model = equal
        for iteration in range(iterations):
            costs = stream_costs(trainer.align(model, data)) if iteration else first_costs
            weights = lp_weights(costs, power, total)
            model = equal.succeeded_by(Streams(streams.streams, streams.widths, weights))
        models.append(model)
    return models
