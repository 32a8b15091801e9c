"""Cui, Xue, Dognin, Chaudhari and Zhou: "Acoustic modeling with bootstrap and restructuring for
low-resourced languages"."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from combo.common.errors import require
from combo.config import training
from combo.config.paper_methods import BaggingConfig
from combo.config.papers import REFINEMENTS
from combo.experiment.experiment import Experiment
from combo.experiment.tuning import Point, climb
from combo.methods import baseline
from combo.methods.discriminative import discriminative
from combo.papers.bagging import (
    Subsets,
    cluster_average,
    restructure_average,
    train_average,
    train_pooled,
)
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned, align_training_data

log = logging.getLogger(__name__)

ORDINARY, TUNED = "bagging_ml", "bagging_tuned"


class Size(NamedTuple):
    states: int
    gaussians: int


def run(experiment: Experiment, config: BaggingConfig) -> None:
    """Average models of many subsets, and merge the average down. Dev sizes it and its rival."""

    def ordinary_of(size: Size) -> AcousticModel:
        return ordinary_model(experiment, config, size)

    def bagged_of(size: Size) -> AcousticModel:
        states = config.states or size.states
        return restructured(experiment, config, states, config.criterion, size.gaussians)

    experiment.choose_units(baseline.starting_model(experiment, config, config.start)[1])
    ordinary = ordinary_of(best_size(experiment, config, ORDINARY, config.tree_scales, ordinary_of))
    experiment.evaluate(ORDINARY, ordinary)
    trees = [1.0] if config.states else config.tree_scales
    size = best_size(experiment, config, TUNED, trees, bagged_of)
    models, states = {TUNED: bagged_of(size)}, config.states or size.states
    least = models[TUNED].tree.num_states
    require(
        min(config.sizes, default=least) >= least,
        f"method.sizes must be at least {least}: one Gaussian for each state.",
    )

    if "average" in config.systems:  # Table 1
        experiment.evaluate("bagging_average", averaged(experiment, config, states)[0])
    equal = len(ordinary.gaussians.means)
    for name in config.restructured:
        models[f"bagging_{name}"] = restructured(experiment, config, states, name, equal)
    for name, model in models.items():
        experiment.evaluate(name, model)

    for gaussians in config.sizes:  # Table 3
        cut = restructured(experiment, config, states, config.criterion, gaussians)
        experiment.evaluate(f"bagging_{gaussians}", cut)

    best = experiment.best(list(models))
    start = f"bagging_{config.discriminative_start}" if config.discriminative_start else best
    for name in config.discriminative:  # Table 2
        for prefix, model in [(f"{ORDINARY}_", ordinary), ("bagging_", models[start])]:
            trained = discriminative(experiment, config, model, name, prefix=prefix)
            experiment.evaluate(prefix + name, trained)
    experiment.headline("bagging", ORDINARY, list(models))


def best_size(
    experiment: Experiment,
    config: BaggingConfig,
    name: str,
    tree_scales: Sequence[float],
    model_of: Callable[[Size], AcousticModel],
) -> Size:
    """The multiples of the usual Gaussians and tree at which ``model_of`` is best on dev."""
    usual, made = usual_size(experiment, config), []

    def size_at(point: Point) -> Size:
        gaussians = max(1, round(point[0] * usual.gaussians))
        return Size(min(max(1, round(point[1] * usual.states)), gaussians), gaussians)

    def rate_at(point: Point) -> float:
        model = model_of(size_at(point))
        made.append(size := Size(model.tree.num_states, len(model.gaussians.means)))
        return experiment.evaluator.dev_error_rate(f"{name}_{size.states}_{size.gaussians}", model)

    rates = climb([config.size_scales, tree_scales], rate_at)
    best = experiment.evaluator.best_of(name, [*rates.values()], [each._asdict() for each in made])
    return size_at(list(rates)[best])


def usual_size(experiment: Experiment, config: BaggingConfig) -> Size:
    return Size(*training.tied_model(getattr(config, config.start), experiment.trainer.hours))


def ordinary_model(experiment: Experiment, config: BaggingConfig, size: Size) -> AcousticModel:
    """The ``start`` system of the baseline. At the usual size, it shares the baseline's stage."""
    if size != usual_size(experiment, config):
        stage = replace(getattr(config, config.start), **size._asdict())
        config = replace(config, **{config.start: stage})
    return baseline.starting_model(experiment, config, config.start)[1]


def averaged(
    experiment: Experiment, config: BaggingConfig, states: int
) -> tuple[AcousticModel, Aligned]:
    """The subsets' mean, on their pooled LDA, STC and tree; or fMLLR and a new tree for ``sat``."""
    model, tree = baseline.triphone(experiment, config), experiment.config.tree
    subsets = Subsets(config.subsets.count, config.subsets.share)
    for name in ["lda", "sat"] if config.start == "sat" else ["lda"]:
        stage = getattr(config, name)
        if name == config.start:
            stage = replace(stage, states=states)
        model = experiment.train(
            f"bagging_pooled_{name}", train_pooled, model, subsets, stage, tree
        )
    aligned = experiment.train("bagging-alignment", align_training_data, model)
    average = experiment.train("bagging_average", train_average, model, aligned, config.subsets)
    return average, aligned


def restructured(
    experiment: Experiment, config: BaggingConfig, states: int, name: str, gaussians: int
) -> AcousticModel:
    """By the criterion ``name``, or by the usual one and then the refinement ``name``."""
    average, aligned = averaged(experiment, config, states)
    criterion, refinement = (config.criterion, name) if name in REFINEMENTS else (name, None)
    if gaussians < (least := average.tree.num_states):
        log.warning("The tree's %d states need more than %d Gaussians.", least, gaussians)
    orders = experiment.train(
        f"bagging_{criterion}-merges",
        cluster_average,
        average,
        aligned,
        criterion,
        config.occupancy_power,
    )
    return experiment.train(
        f"bagging_{name}_{gaussians}-restructured",
        restructure_average,
        average,
        aligned,
        subsets=Subsets(config.subsets.count, config.subsets.share),
        orders=orders,
        gaussians=max(gaussians, least),
        refinement=refinement,
        config=config.refine,
    )
