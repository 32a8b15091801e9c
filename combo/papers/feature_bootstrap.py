"""Feature bootstrapping: models of several acoustic features, as streams on one tree.

Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple acoustic features for improved
automatic speech recognition".

A primary feature builds the tree and the first model. Each other feature gets Gaussians in the same
states by single-pass retraining, from the primary model's posteriors. A state then scores a frame
by a weighted sum of the features' log-likelihoods, so that one decode gains about as much as ROVER
does from several.

- :func:`train_stream` trains the model of one more feature (section 2.1).
- :func:`combine_streams` joins such models with equal weights (section 2.2).
- :func:`train_stream_weights` estimates weights for each state. Their closed form, Eq. 10, is
  ``lp_weights`` in ``combo.emissions.streams``, beside the emissions that add up the streams.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.parallel import distributed_map
from combo.common.ragged import splits_of
from combo.common.storage import fingerprint
from combo.config.papers import RetrainingConfig
from combo.config.training import GaussianConfig, LdaConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.streams import Streams, lp_weights
from combo.features.dataset import Dataset
from combo.features.frames import Branches, Splice
from combo.features.front_end import FrontEnd
from combo.system.fmllr import (
    Fmllr,
    adaptations_for,
    estimate_fmllr,
    estimate_fmllr_anew,
    fmllr_priors,
    speaker_independent_emissions,
)
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.gmm_stages import single_pass_statistics, with_speaker_independent
from combo.training.lda_mllt import estimate_lda, update_stc
from combo.training.trainer import Aligned, Fit, Trainer


def train_stream(
    trainer: Trainer,
    primary: AcousticModel,
    aligned: Aligned,
    features: FrontEnd,
    lda: LdaConfig,
    config: RetrainingConfig,
) -> AcousticModel:
    """Return a model of other ``features`` on ``primary``'s tree, with its own LDA and STC.

    If ``primary`` is speaker-adapted, so is the result, with transforms of its own.

    Args:
        trainer: Has the training data, with the features of both models.
        primary: The model whose states and components are kept.
        aligned: The alignments and speaker transforms of ``primary``.
        features: Makes the other feature's frames, before splicing.
        lda: The splicing, the dimension of the LDA, and the number of STC updates.
        config: The updates of fMLLR, and any further iterations of EM in the aligned states.
    """
    floors = trainer.config.gaussians
    source = aligned.fit(primary.ml_model(), trainer.data)
    spliced = features.then(Splice(lda.splice, lda.splice_step))
    projection = estimate_lda(replace(source, data=trainer.data), spliced, lda.dimension)
    fit = single_pass_retrain(source, spliced.then(projection), trainer.data, floors)
    for _ in range(lda.stc_updates):
        fit = single_pass_retrain(source, update_stc(fit).model.front_end, fit.data, floors)
    is_adapted = primary.adaptation(Fmllr) is not None
    if is_adapted:
        for _ in range(config.fmllr_updates):
            data = estimate_fmllr(fit.model, fit.data, fit.alignments, config.fmllr)
            fit = single_pass_retrain(source, fit.model.front_end, data, floors)
    fit = update_mixture_weights(fit, floors)
    for _ in range(config.iterations):
        emissions = fit.model.gaussians.update(fit.statistics(), floors)
        fit = replace(fit, model=fit.model.replace(emissions=emissions))
    return with_speaker_independent(fit, floors) if is_adapted else fit.model


@torch.no_grad()
def single_pass_retrain(
    primary: Fit, front_end: FrontEnd, data: Dataset, config: GaussianConfig
) -> Fit:
    """Estimate Gaussians of ``front_end``'s frames by single-pass retraining (Eqs. 1 and 2).

    The posteriors of the components are those of ``primary`` on its own frames. A component with
    too few frames takes the Gaussian of its whole state.
    """
    gaussians = primary.model.gaussians
    statistics = single_pass_statistics(primary, front_end, data)
    by_state = replace(statistics, moments=gaussians.state_sums(statistics.moments))
    single = GaussianMixtures.single(by_state, config)
    fallback = GaussianMixtures(
        gaussians.sizes,
        single.means[gaussians.component_states],
        single.log_variances[gaussians.component_states],
        gaussians.weight_logits,
    )
    emissions = fallback.update(statistics, config)
    hmm, tree, scale = primary.model.hmm, primary.model.tree, primary.model.score_scale
    model = AcousticModel(front_end, hmm, tree, emissions, adaptations_for(data), score_scale=scale)
    return Fit(model, data, primary.alignments)


def update_mixture_weights(fit: Fit, config: GaussianConfig) -> Fit:
    """Update only the mixture weights, from the model's own component posteriors (Eq. 3)."""
    old = fit.model.gaussians
    logits = old.update(fit.statistics(), config).weight_logits
    emissions = GaussianMixtures(old.sizes, old.means, old.log_variances, logits)
    return replace(fit, model=fit.model.replace(emissions=emissions))


def combine_streams(models: Sequence[AcousticModel]) -> AcousticModel:
    """Return one model that averages the log-likelihoods of ``models`` (Eq. 8).

    It has the first model's HMMs, and the frames of all side by side. Their speaker-independent
    Gaussians, their sources and their layers after fMLLR are joined in the same way. If the models
    have MLLR, each stream keeps its own classes, and all adapt to one search of them together.

    Raises:
        ComboError: The trees differ, or only some models have fMLLR or MLLR.
    """
    first, widths = models[0], [model.dimension for model in models]
    if len(models) == 1:
        return first
    trees = {fingerprint(model.tree) for model in models}
    are_adapted = {model.adaptation(Fmllr) is not None for model in models}
    require(
        len(trees) == 1 and len(are_adapted) == 1,
        "Streams must share one tree, and be all speaker-adapted or none.",
    )
    classes = [mllr.tree for model in models if (mllr := model.adaptation(Mllr))]
    require(len(classes) in (0, len(models)), "Streams must all have MLLR, or none.")
    weights = torch.full((first.tree.num_states, len(models)), 1 / len(models), device=first.device)

    def as_streams(parts: Sequence[nn.Module | None]) -> Streams:
        return Streams([copy.deepcopy(part) for part in parts if part is not None], widths, weights)

    combined = first.ml_model().replace(
        front_end=FrontEnd.beside([model.front_end for model in models]),
        emissions=as_streams([model.ml_model().emissions for model in models]),
    )
    if first.adaptation(Fmllr):
        independent = as_streams([speaker_independent_emissions(model) for model in models])
        priors = [prior for model in models for prior in fmllr_priors(model)]
        all_have_priors = len(priors) == len(models)
        combined = combined.with_adaptation(Fmllr(independent, priors if all_have_priors else ()))
    if any(model.source for model in models):
        combined = combined.with_emissions(as_streams([model.emissions for model in models]))
    if any(model.adapted_layers for model in models):
        columns = [list(range(start, end)) for start, end in pairwise(splits_of(widths).tolist())]
        branches = Branches(columns, [model.adapted_layers for model in models])
        combined = combined.replace(adapted_layers=[branches])
    return combined.with_adaptation(Mllr(classes[0], classes[1:])) if classes else combined


def train_stream_weights(
    trainer: Trainer,
    equal: AcousticModel,
    aligned: Aligned,
    constraints: Sequence[tuple[float, float]],
    iterations: int,
) -> list[AcousticModel]:
    """Estimate each state's stream weights by EM (Eq. 10), once for each constraint.

    Args:
        trainer: Has the training data, which is aligned again in every iteration.
        equal: The model from :func:`combine_streams`, with which each estimate starts.
        aligned: Serves only to find the speakers' transforms.
        constraints: The pairs (p, K) of Eq. 9: a state's weights to the power p add up to K.
        iterations: The iterations of EM.

    Returns:
        A model for each constraint.
    """
    streams = equal.emissions
    assert isinstance(streams, Streams)
    data = estimate_fmllr_anew(equal.in_feature_space(), trainer.data, aligned.alignments)

    def costs_under(model: AcousticModel) -> Tensor:
        return stream_costs(trainer.align(model.in_feature_space(), data))

    first_costs = costs_under(equal)
    models = []
    for power, total in constraints:
        model = equal
        for iteration in range(iterations):
            costs = costs_under(model) if iteration else first_costs
            weights = lp_weights(costs, power, total)
            model = equal.with_emissions(Streams(streams.streams, streams.widths, weights))
        models.append(model)
    return models


def stream_costs(fit: Fit) -> Tensor:
    """Return each stream's negative log-likelihood of each state's frames: (states, streams)."""
    streams = fit.model.emissions
    assert isinstance(streams, Streams)
    zeros = torch.zeros_like(streams.weights, dtype=torch.float64)

    def costs(index: int) -> Tensor:
        rows, states, weights = fit.alignments[index].occupancy(fit.data.device)
        scores = streams.stream_scores(fit.model.frames(fit.data[index]).values, rows, states)
        return zeros.index_add(0, states, -(scores * weights[:, None]).double())

    return sum(distributed_map(costs, range(len(fit.data)), "Stream weights"), zeros)
