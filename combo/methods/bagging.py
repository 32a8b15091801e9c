"""Cui, Xue, Dognin, Chaudhari and Zhou: "Acoustic modeling with bootstrap and restructuring for
low-resourced languages"."""

import logging
from dataclasses import replace

from combo.common.errors import require
from combo.experiment.experiment import Experiment
from combo.methods import baseline
from combo.methods.config.bagging import BaggingConfig
from combo.methods.discriminative import discriminative
from combo.papers.bagging.config import REFINEMENTS
from combo.papers.bagging.subsets import (
    Subsets,
    cluster_average,
    restructure_average,
    train_average,
    train_pooled,
)
from combo.system.model import AcousticModel
from combo.training.gaussian import sizes
from combo.training.trainer import align_training_data

log = logging.getLogger(__name__)


def run(experiment: Experiment, config: BaggingConfig) -> None:
    """Average models of many subsets, and bring the average back to the ordinary model's size."""
    subsets = Subsets(config.subsets.count, config.subsets.share)
    pooled = pooled_model(experiment, config, subsets)
    states = pooled.tree.num_states
    require(
        min(config.sizes, default=states) >= states,
        f"method.sizes must be at least {states}: one Gaussian for each state.",
    )
    ordinary = ordinary_model(experiment, config)
    experiment.evaluate("bagging_ml", ordinary)
    aligned = experiment.train("bagging-alignment", align_training_data, pooled)
    average = experiment.train("bagging_average", train_average, pooled, aligned, config.subsets)
    if "average" in config.systems:
        experiment.evaluate("bagging_average", average)

    def restructured(name: str, gaussians: int) -> AcousticModel:
        """By the criterion ``name``, or by the usual one and then the refinement ``name``."""
        criterion, refinement = (config.criterion, name) if name in REFINEMENTS else (name, None)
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
            subsets=subsets,
            orders=orders,
            gaussians=gaussians,
            refinement=refinement,
            config=config.refine,
        )

    size, models = len(ordinary.gaussians.means), {}
    if size < states:
        log.warning("The tree's %d states need more than the ordinary %d Gaussians.", states, size)
    for name in config.restructured:  # Table 1
        models[f"bagging_{name}"] = restructured(name, max(size, states))
        experiment.evaluate(f"bagging_{name}", models[f"bagging_{name}"])

    for size in config.sizes:  # Table 3
        experiment.evaluate(f"bagging_{size}", restructured(config.criterion, size))

    best = experiment.best(list(models))
    start = f"bagging_{config.discriminative_start}" if config.discriminative_start else best
    for name in config.discriminative:  # Table 2
        for prefix, model in [("bagging_ml_", ordinary), ("bagging_", models[start])]:
            trained = discriminative(experiment, config, model, name, prefix=prefix)
            experiment.evaluate(prefix + name, trained)
    experiment.headline("bagging", "bagging_ml", list(models))


def ordinary_model(experiment: Experiment, config: BaggingConfig) -> AcousticModel:
    """The ``start`` system of the baseline, with the size of its tree tuned on dev."""
    stage, models = getattr(config, config.start), []
    states, gaussians = sizes.tied_model(stage, experiment.trainer.hours)
    for scale in config.tree_scales:
        size = stage.states if scale == 1 else min(max(1, round(scale * states)), gaussians)
        resized = replace(config, **{config.start: replace(stage, states=size)})
        models.append(baseline.starting_model(experiment, resized, config.start)[1])
    return experiment.evaluator.choose_tree("bagging_ml", models)


def pooled_model(experiment: Experiment, config: BaggingConfig, subsets: Subsets) -> AcousticModel:
    """The LDA, STC and tree of the pooled subsets; then fMLLR and another tree, for ``sat``."""
    model, tree = baseline.triphone(experiment, config), experiment.config.tree
    for name in ["lda", "sat"] if config.start == "sat" else ["lda"]:
        stage = getattr(config, name)
        if name == config.start:
            usual = min(sizes.tied_model(stage, experiment.trainer.hours))
            stage = replace(stage, states=config.states or usual)
        model = experiment.train(
            f"bagging_pooled_{name}", train_pooled, model, subsets, stage, tree
        )
    return model
