"""Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, "Incorporating sparse representation
phone identification features in automatic speech recognition using exponential families"."""

from dataclasses import asdict
from itertools import product
from typing import Any

import torch

from combo.config.paper_methods import ExponentialConfig
from combo.config.papers import NetworkConfig
from combo.experiment.evaluation import evaluate_cross_adaptation, evaluate_fusion
from combo.experiment.experiment import Experiment
from combo.experiment.networks import record_frame_accuracy, train_frame_classifier
from combo.features.frames import Branches
from combo.features.front_end import FrontEnd
from combo.fusion.fusions import NBestRover, Rover
from combo.methods import baseline
from combo.methods.discriminative import discriminative
from combo.papers.exponential import (
    Dirichlet,
    Exponential,
    Family,
    collect_exemplars,
    collect_pools,
    combine_across_trees,
    train_on_posteriors,
    train_thetas,
    with_scaled_theta,
)
from combo.papers.exponential_spif import LatticeSpifPosteriors, PhonePosteriors, SpifPosteriors
from combo.papers.tandem import frame_targets
from combo.system.first_pass import FirstPass
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.projections import standardised
from combo.training.stages import with_mllr
from combo.training.trainer import Aligned, align_training_data

BASE, ADAPTED = "exponential_base", "exponential_base_mllr"


def run(experiment: Experiment, config: ExponentialConfig) -> None:
    """Give each Gaussian one parameter for its phone's posterior. The letters are Table 3's."""
    base = baseline.starting_model(experiment, config, config.start)[1].in_feature_space()
    if config.criterion != "none":
        base = discriminative(experiment, config, base, config.criterion, prefix=f"{BASE}-")
    base = base.rescaled(base.score_scale * config.score_scale)
    experiment.evaluate(BASE, base)  # (a)
    experiment.evaluate(ADAPTED, with_mllr(base, config.mllr_classes))  # (b)
    first_pass = FirstPass(experiment.evaluator.tuner.untuned(BASE, base))
    model = first_pass.as_model()
    aligned = experiment.train("first_pass-alignment", align_training_data, model, best_path=True)

    classes = len(model.hmm.inventory)
    bounds = [
        Dirichlet(classes, bound, threshold)
        for bound, threshold in product(config.lower_bounds, config.thresholds)
    ]
    for source in config.posteriors:
        both = FrontEnd.beside(
            [model.front_end, posteriors(experiment, config, first_pass, aligned, source)]
        )
        alone = both.columns(model.dimension, model.dimension + classes)
        record_frame_accuracy(experiment, source, model, aligned, alone)
        families: list[Family] = [*bounds, Exponential(config.max_theta)]
        trained = experiment.train(
            f"{source}-theta", train_thetas, model, aligned, both, families, config.theta
        )
        scaled = [with_scaled_theta(trained[-1], scale) for scale in config.theta_scales]
        for name, candidates, settings in [
            (f"{source}_model1", trained[:-1], [asdict(each) for each in bounds]),  # Table 2
            (f"{source}_model2", scaled, [{"scale": scale} for scale in config.theta_scales]),
        ]:
            models = [model.replace(front_end=both, emissions=each) for each in candidates]
            best = best_with_emllr(experiment, name, models, settings)
            experiment.evaluate(name, best.in_feature_space())  # (h) and (j)
            experiment.evaluate(f"{name}_emllr", best)  # (i) and (k)
        if config.rivals and source == config.posteriors[0]:
            rivals(experiment, config, model, both, source)
    # The paper's posteriors are SPIF's, so a network's beside them are a result of their own.
    sources = sorted(set(config.posteriors), key=["spif", "network"].index)
    for method, source in zip(["exponential", "exponential_network"], sources, strict=False):
        experiment.headline(method, ADAPTED, [f"{source}_model{n}_emllr" for n in (1, 2)])


def best_with_emllr(
    experiment: Experiment, name: str, models: list[AcousticModel], settings: list[Any]
) -> AcousticModel:
    """The one that is best on dev once it is adapted.

    Unadapted Gaussians would favour too large a theta, as SPIF's first pass has MLLR. Each model
    makes its own search, since another's lattices and transforms would hide what its theta does.
    """
    adapted = [model.with_adaptation(baseline_mllr(experiment)) for model in models]
    return experiment.evaluator.choose_by_search(name, adapted, settings)


def baseline_mllr(experiment: Experiment) -> Mllr:
    """The regression classes of the Gaussians, which all the models share."""
    mllr = experiment.evaluator.models[ADAPTED].adaptation(Mllr)
    assert mllr is not None
    return mllr


def posteriors(
    experiment: Experiment,
    config: ExponentialConfig,
    first_pass: FirstPass,
    aligned: Aligned,
    source: str,
) -> FrontEnd:
    """The front end from a first pass to the log posteriors of the phones."""
    model = first_pass.as_model()
    if source == "network":
        return network_posteriors(experiment, config.network, config.floor, model, aligned)
    pruning, floor = config.first_pass, config.floor
    if not config.spif.reads_lattices:
        spif = experiment.train(
            "spif-exemplars", collect_exemplars, model, aligned, pruning, floor, config.spif
        )
        return model.front_end.reading(SpifPosteriors(first_pass, pruning, spif))
    pools = experiment.train("spif-pools", collect_pools, model, aligned, floor, config.spif)
    feature = LatticeSpifPosteriors(first_pass, baseline_mllr(experiment), pruning, pools)
    return model.front_end.reading(feature)


def network_posteriors(
    experiment: Experiment,
    config: NetworkConfig,
    floor: float,
    model: AcousticModel,
    aligned: Aligned,
    name: str = "exponential",
) -> FrontEnd:
    targets = experiment.train(
        "targets", frame_targets, model, aligned, config.targets, config.cross_share
    )
    inputs = experiment.train("first_pass-scale", standardised, model.front_end)
    network = train_frame_classifier(experiment, name, inputs, targets, config)
    phones, classes = torch.from_numpy(targets.phones), len(model.hmm.inventory)
    return inputs.then(network, PhonePosteriors(phones, classes, floor))


def rivals(
    experiment: Experiment,
    config: ExponentialConfig,
    model: AcousticModel,
    both: FrontEnd,
    source: str,
) -> None:
    """A second system on the posteriors alone, and the usual ways to combine the two."""
    evaluator, name, size = experiment.evaluator, f"{source}_gmm", model.dimension
    alone = both.columns(size, size + len(model.hmm.inventory))
    gmm = experiment.train(
        f"{name}-lda",
        train_on_posteriors,
        model,
        posteriors=alone,
        config=config.lda,
        tree=experiment.config.tree,
        variance_floor=config.gmm_variance_floor,
    )
    experiment.evaluate(name, gmm)  # (c)
    if "rover" in config.rivals:  # (d)
        experiment.fuse(f"{source}_rover", [ADAPTED, name], Rover.candidates())
    if "nbest_rover" in config.rivals:  # (e), and Table 1
        votes = [NBestRover(system_weights=[weight, 1 - weight]) for weight in config.weights]
        evaluate_fusion(evaluator, f"{source}_nbest_rover", [ADAPTED, name], votes)
    if "product" in config.rivals:  # (f), and Table 1
        everything = list(range(size + len(model.hmm.inventory)))
        own = list(gmm.front_end.layers)[len(both.layers) :]
        joint = both.then(Branches([everything[:size], everything], [[], own]))
        products = combine_across_trees(joint, model, gmm, config.weights)
        swept = [{"weight": weight} for weight in config.weights]
        best = evaluator.choose(f"{source}_product", products[len(products) // 2], products, swept)
        experiment.evaluate(f"{source}_product", best.with_adaptation(baseline_mllr(experiment)))
    if "cross" in config.rivals:  # (g)
        evaluate_cross_adaptation(evaluator, f"{source}_cross", evaluator.models[ADAPTED], name)
