"""Bootstrap aggregation of Gaussian models, which are then restructured to a usual size.

It follows Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and restructuring
for low-resourced languages". Models of many subsets of the data share one tree, so their average is
one large model, whose Gaussians are then merged. Bagging mends overfitting, which a smaller model
would mend too, so dev chooses the size of the ordinary model as well as that of the bagged one.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from combo.common.errors import require
from combo.config import training
from combo.config.paper_methods import BaggingConfig
from combo.config.papers import REFINEMENTS
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.selection import GridPoint
from combo.methods import baseline
from combo.methods.discriminative import train_discriminatively
from combo.papers.bagging import (
    Subsets,
    cluster_average,
    restructure_average,
    train_average,
    train_pooled,
)
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned

log = logging.getLogger(__name__)

ORDINARY = "bagging_ml"
TUNED = "bagging_tuned"
EQUAL_SIZE = "bagging_equal_size"  # This names a choice of tree and a headline, and no system.


class Size(NamedTuple):
    """The numbers of tied states and of Gaussians in a model."""

    states: int
    gaussians: int


def run(experiment: Experiment, config: BaggingConfig) -> None:
    """Average the models of many subsets, merge the average down, and compare it with one model."""

    def ordinary_of(size: Size) -> AcousticModel:
        return _ordinary_model(experiment, config, size)

    def bagged_of(size: Size) -> AcousticModel:
        states = config.states or size.states
        return _restructured(experiment, config, states, config.criterion, size.gaussians)

    usual, sizes, trees = _usual_size(experiment, config), config.size_scales, config.tree_scales
    ordinary = ordinary_of(_best_size(experiment, ORDINARY, usual, sizes, trees, ordinary_of))
    experiment.evaluate(ORDINARY, ordinary)

    # As in the paper, the bagged model has a tree of its own, though it has no more Gaussians.
    equal = Size(usual.states, len(ordinary.gaussians.means))
    bagged_trees = [1.0] if config.states else trees
    chosen = _best_size(experiment, EQUAL_SIZE, equal, [1.0], bagged_trees, bagged_of)
    states, fewest = config.states or chosen.states, bagged_of(chosen).tree.num_states
    require(
        all(gaussians >= fewest for gaussians in config.sizes),
        f"method.sizes must be at least {fewest}: one Gaussian for each state.",
    )

    # Table 1: the average itself, and each way to restructure it to the ordinary model's size.
    if "average" in config.systems:
        average, _ = _averaged(experiment, config, states)
        experiment.evaluate("bagging_average", average)
    of_equal_size = {
        f"bagging_{name}": _restructured(experiment, config, states, name, equal.gaussians)
        for name in config.restructured
    }
    bagged = dict(of_equal_size)
    if "tuned" in config.systems:
        size = _best_size(experiment, TUNED, usual, sizes, bagged_trees, bagged_of)
        bagged = {TUNED: bagged_of(size), **bagged}
    for name, model in bagged.items():
        experiment.evaluate(name, model)

    # Table 3: other sizes, cut from the same average.
    for gaussians in config.sizes:
        model = _restructured(experiment, config, states, config.criterion, gaussians)
        experiment.evaluate(f"bagging_{gaussians}", model)

    # Table 2: discriminative training of both sides.
    if config.discriminative_start:
        start = bagged[f"bagging_{config.discriminative_start}"]
    else:
        start = bagged[experiment.best(list(bagged))]
    for name in config.discriminative:
        for prefix, model in [(f"{ORDINARY}_", ordinary), ("bagging_", start)]:
            trained = train_discriminatively(experiment, config, model, name, prefix=prefix)
            experiment.evaluate(prefix + name, trained)
    experiment.headline("bagging", ORDINARY, list(bagged))
    if TUNED in bagged:
        experiment.headline(EQUAL_SIZE, ORDINARY, list(of_equal_size))


def _best_size(
    experiment: Experiment,
    name: str,
    unit: Size,
    size_scales: Sequence[float],
    tree_scales: Sequence[float],
    model_of: Callable[[Size], AcousticModel],
) -> Size:
    """Return the multiple of ``unit`` at which ``model_of`` gives the best model on dev.

    Args:
        size_scales: The factors to try on the Gaussians.
        tree_scales: Those on the tied states.
    """

    def size_at(point: GridPoint) -> Size:
        size_scale, tree_scale = point
        gaussians = max(1, round(size_scale * unit.gaussians))
        states = max(1, round(tree_scale * unit.states))
        return Size(min(states, gaussians), gaussians)

    def actual_size(model: AcousticModel) -> dict[str, int]:
        return {"states": model.tree.num_states, "gaussians": len(model.gaussians.means)}

    best = experiment.choose_by_climbing(
        name, [size_scales, tree_scales], lambda point: model_of(size_at(point)), actual_size
    )
    return size_at(best)


def _usual_size(experiment: Experiment, config: BaggingConfig) -> Size:
    return Size(*training.tied_model_size(getattr(config, config.start), experiment.hours))


def _ordinary_model(experiment: Experiment, config: BaggingConfig, size: Size) -> AcousticModel:
    """Train the baseline's ``start`` model at a size. The usual one shares the baseline's stage."""
    if size != _usual_size(experiment, config):
        resized = replace(getattr(config, config.start), **size._asdict())
        config = replace(config, **{config.start: resized})
    return baseline.starting_model(experiment, config, config.start)[1]


def _averaged(
    experiment: Experiment, config: BaggingConfig, states: int
) -> tuple[AcousticModel, Aligned]:
    """Return the average of the subsets' models, and the alignments that they were trained from.

    They share an LDA, an STC transform and a tree, from their pooled statistics. For ``sat`` they
    then share fMLLR and a new tree too.
    """
    model, tree = baseline.triphone(experiment, config), experiment.config.tree
    subsets = Subsets(config.subsets.count, config.subsets.share)
    stages = ["lda", "sat"] if config.start == "sat" else ["lda"]
    for stage in stages:
        settings = getattr(config, stage)
        if stage == config.start:
            settings = replace(settings, states=states)
        name = f"bagging_pooled_{stage}"
        model = experiment.train(name, train_pooled, model, subsets, settings, tree)
    aligned = experiment.align("bagging", model)
    average = experiment.train("bagging_average", train_average, model, aligned, config.subsets)
    return average, aligned


def _restructured(
    experiment: Experiment, config: BaggingConfig, states: int, name: str, gaussians: int
) -> AcousticModel:
    """Merge the average down to so many Gaussians.

    Args:
        name: A criterion of merging, or a refinement that follows the usual criterion.
    """
    average, aligned = _averaged(experiment, config, states)
    if name in REFINEMENTS:
        criterion, refinement = config.criterion, name
    else:
        criterion, refinement = name, None
    fewest = average.tree.num_states
    if gaussians < fewest:
        log.warning("The tree's %d states need more than %d Gaussians.", fewest, gaussians)
    merge_orders = experiment.train(
        Task(f"bagging_{criterion}-merges", f"Clustering the average's Gaussians by {criterion}"),
        cluster_average,
        average,
        aligned,
        criterion,
        config.occupancy_power,
    )
    return experiment.train(
        Task(f"bagging_{name}_{gaussians}-restructured"),
        restructure_average,
        average,
        aligned,
        subsets=Subsets(config.subsets.count, config.subsets.share),
        orders=merge_orders,
        gaussians=max(gaussians, fewest),
        refinement=refinement,
        config=config.refine,
    )
