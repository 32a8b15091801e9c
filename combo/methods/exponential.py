"""Phone posteriors inside the emissions, as an exponential family beside each Gaussian.

It follows Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, "Incorporating sparse
representation phone identification features in automatic speech recognition using exponential
families". Each Gaussian gets one parameter, theta, for the posterior of its phone. The posteriors
are the paper's SPIF, or a network's. The letters in the comments are the rows of its Table 3.
"""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import product
from typing import Any

import torch

from combo.config.paper_methods import ExponentialConfig
from combo.config.papers import FrameNetworkConfig
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.networks import record_frame_accuracy, train_frame_classifier
from combo.features.frames import Branches
from combo.features.front_end import FrontEnd
from combo.fusion.fusions import NBestRover, Rover
from combo.methods import baseline
from combo.methods.discriminative import train_discriminatively
from combo.papers.exponential import (
    Dirichlet,
    Exponential,
    ExponentialMixtures,
    Family,
    combine_across_trees,
    train_on_posteriors,
    train_thetas,
    with_scaled_theta,
    with_tied_theta,
)
from combo.papers.exponential_spif import (
    LatticeSpifPosteriors,
    PhonePosteriors,
    SpifPosteriors,
    collect_exemplars,
    collect_pools,
)
from combo.papers.tandem import TandemNetwork
from combo.papers.tandem_training import FrameTargets, frame_targets
from combo.system.first_pass import FirstPass
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.gmm_stages import with_mllr
from combo.training.lda_mllt import standardised
from combo.training.trainer import Aligned

BASE = "exponential_base"
ADAPTED = "exponential_base_mllr"


def run(experiment: Experiment, config: ExponentialConfig) -> None:
    """Add each source of posteriors to a baseline, with each way to set theta."""
    base = baseline.starting_model(experiment, config, config.start)[1].in_feature_space()
    if config.criterion != "none":
        base = train_discriminatively(experiment, config, base, config.criterion, prefix=f"{BASE}-")
    base = base.rescaled(base.score_scale * config.score_scale)
    experiment.evaluate(BASE, base)  # (a)
    experiment.evaluate(ADAPTED, with_mllr(base, config.mllr_classes))  # (b)

    first_pass = experiment.first_pass(BASE, base)
    model = first_pass.as_model()
    aligned = experiment.align("first_pass", model, best_path=True)
    for source in config.posteriors:
        posteriors = _posteriors(experiment, config, first_pass, aligned, source)
        joint = FrontEnd.beside([model.front_end, posteriors])
        if set(config.models) != {"tied"}:  # A tied theta needs no posteriors of training speech.
            record_frame_accuracy(experiment, source, model, aligned, _posteriors_in(joint, model))
        _evaluate_families(experiment, config, model, aligned, joint, source)
        if config.rivals and source == config.posteriors[0]:
            _evaluate_competitors(experiment, config, model, joint, source)

    # The paper's posteriors are SPIF's, so a network's beside them are a result of their own.
    sources = sorted(set(config.posteriors), key=["spif", "network"].index)
    for method, source in zip(["exponential", "exponential_network"], sources, strict=False):
        experiment.headline(method, ADAPTED, [f"{source}_{name}_emllr" for name in config.models])


def network_posteriors(
    experiment: Experiment,
    config: FrameNetworkConfig,
    floor: float,
    model: AcousticModel,
    aligned: Aligned,
    name: str = "exponential",
) -> FrontEnd:
    """Train a network on the frames of ``model``, and return a front end to its log posteriors.

    Args:
        floor: The least posterior of a phone.
        name: The network's name in the results.
    """
    inputs, network, targets = _frame_classifier(experiment, name, config, model, aligned)
    phones = torch.from_numpy(targets.phones)
    return inputs.then(network, PhonePosteriors(phones, len(model.hmm.inventory), floor))


def _frame_classifier(
    experiment: Experiment,
    name: str,
    config: FrameNetworkConfig,
    model: AcousticModel,
    aligned: Aligned,
) -> tuple[FrontEnd, TandemNetwork, FrameTargets]:
    """Train a network on the frames of ``model``, and return its inputs, itself and its targets."""
    targets = experiment.train(
        Task("targets"), frame_targets, model, aligned, config.targets, config.cross_share
    )
    inputs = experiment.train(Task("first_pass-scale"), standardised, model.front_end)
    return inputs, train_frame_classifier(experiment, name, inputs, targets, config), targets


def _exemplar_space(
    experiment: Experiment, config: ExponentialConfig, model: AcousticModel, aligned: Aligned
) -> FrontEnd:
    """Return the front end from a first pass to the vectors that SPIF compares."""
    if not config.has_bottleneck:
        return model.front_end
    settings = config.exemplar_network
    inputs, network, _ = _frame_classifier(experiment, "spif", settings, model, aligned)
    bottleneck = inputs.then(network.cut_at_bottleneck())
    return experiment.train(Task("bottleneck-scale"), standardised, bottleneck)


def _posteriors(
    experiment: Experiment,
    config: ExponentialConfig,
    first_pass: FirstPass,
    aligned: Aligned,
    source: str,
) -> FrontEnd:
    """Return the front end from a first pass to the log posteriors of the phones."""
    model = first_pass.as_model()
    pruning, floor = config.first_pass, config.floor
    if source == "network":
        return network_posteriors(experiment, config.network, floor, model, aligned)
    collecting = "Collecting the exemplars of SPIF"
    if config.spif.reads_lattices:
        space, mllr = (
            _exemplar_space(experiment, config, model, aligned),
            _baseline_mllr(experiment),
        )
        task, in_space = Task("spif-pools", collecting), model.replace(front_end=space)
        pools = experiment.train(task, collect_pools, in_space, aligned, floor, config.spif)
        feature = LatticeSpifPosteriors(first_pass, mllr, pruning, pools, space.layers)
        return model.front_end.reading(feature)
    task = Task("spif-exemplars", collecting)
    spif = experiment.train(task, collect_exemplars, model, aligned, pruning, floor, config.spif)
    return model.front_end.reading(SpifPosteriors(first_pass, pruning, spif))


def _posteriors_in(joint: FrontEnd, model: AcousticModel) -> FrontEnd:
    """Return the posteriors alone, of a front end that has them after the frames of ``model``."""
    return joint.columns(model.dimension, model.dimension + len(model.hmm.inventory))


def _evaluate_families(
    experiment: Experiment,
    config: ExponentialConfig,
    model: AcousticModel,
    aligned: Aligned,
    joint: FrontEnd,
    source: str,
) -> None:
    """Make each model of the posteriors, and evaluate the setting of it that is best on dev."""

    def trained(name: str, families: Sequence[Family]) -> list[ExponentialMixtures]:
        task = Task.training("theta", of=name)
        return experiment.train(task, train_thetas, model, aligned, joint, families, config.theta)

    def evaluate_best(
        name: str, candidates: Sequence[ExponentialMixtures], settings: list[dict[str, Any]]
    ) -> None:
        # They are compared once adapted, since unadapted Gaussians would favour too large a theta
        # when SPIF's first pass has MLLR. Each makes its own search, since another's lattices and
        # transforms would hide what its theta does.
        mllr = _baseline_mllr(experiment)
        models = [
            model.replace(front_end=joint, emissions=emissions).with_adaptation(mllr)
            for emissions in candidates
        ]
        best = experiment.choose_by_search(name, models, settings)
        experiment.evaluate(name, best.in_feature_space())
        experiment.evaluate(f"{name}_emllr", best)

    if "tied" in config.models:
        tied = [with_tied_theta(model, theta) for theta in config.tied_thetas]
        evaluate_best(f"{source}_tied", tied, [{"theta": theta} for theta in config.tied_thetas])
    if "model1" in config.models:  # (h) and (i), and Table 2
        name = f"{source}_model1"
        dirichlets = [
            Dirichlet(len(model.hmm.inventory), bound, threshold)
            for bound, threshold in product(config.lower_bounds, config.thresholds)
        ]
        evaluate_best(name, trained(name, dirichlets), [asdict(family) for family in dirichlets])
    if "model2" in config.models:  # (j) and (k)
        name = f"{source}_model2"
        (emissions,) = trained(name, [Exponential(config.max_theta)])
        scaled = [with_scaled_theta(emissions, scale) for scale in config.theta_scales]
        evaluate_best(name, scaled, [{"scale": scale} for scale in config.theta_scales])


def _evaluate_competitors(
    experiment: Experiment,
    config: ExponentialConfig,
    model: AcousticModel,
    joint: FrontEnd,
    source: str,
) -> None:
    """Evaluate a second system on the posteriors alone, and the usual ways to combine the two."""
    gmm_name = f"{source}_gmm"
    gmm = experiment.train(
        Task.training("lda", of=gmm_name),
        train_on_posteriors,
        model,
        posteriors=_posteriors_in(joint, model),
        config=config.lda,
        tree=experiment.config.tree,
        variance_floor=config.gmm_variance_floor,
    )
    experiment.evaluate(gmm_name, gmm)  # (c)
    pair = [ADAPTED, gmm_name]
    if "rover" in config.rivals:  # (d)
        experiment.fuse(f"{source}_rover", experiment.ranked(pair), Rover.candidates())
    if "nbest_rover" in config.rivals:  # (e), and Table 1
        votes = [NBestRover(system_weights=[weight, 1 - weight]) for weight in config.weights]
        experiment.fuse(f"{source}_nbest_rover", pair, votes)
    if "product" in config.rivals:  # (f), and Table 1
        name = f"{source}_product"
        # One branch passes the frames on, and the other has the second system's own layers.
        columns = list(range(model.dimension + len(model.hmm.inventory)))
        gmm_layers = list(gmm.front_end.layers)[len(joint.layers) :]
        both = joint.then(Branches([columns[: model.dimension], columns], [[], gmm_layers]))
        products = combine_across_trees(both, model, gmm, config.weights)
        middle = products[len(products) // 2]
        settings = [{"weight": weight} for weight in config.weights]
        best = experiment.choose_by_rescoring(name, middle, products, settings)
        experiment.evaluate(name, best.with_adaptation(_baseline_mllr(experiment)))
    if "cross" in config.rivals:  # (g)
        experiment.cross_adapt(f"{source}_cross", experiment.models[ADAPTED], teacher=gmm_name)


def _baseline_mllr(experiment: Experiment) -> Mllr:
    """Return the baseline's MLLR, whose regression classes all the models share."""
    mllr = experiment.models[ADAPTED].adaptation(Mllr)
    assert mllr is not None
    return mllr
