"""Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word graphs of various
acoustic models"."""

from dataclasses import replace

from combo.experiment.experiment import Experiment
from combo.experiment.fusing import evaluate_word_graphs, record_mismatches
from combo.methods import baseline
from combo.methods.config.word_graph import MODELS, WordGraphConfig
from combo.methods.discriminative import criterion_and_data, discriminative
from combo.papers.word_graph.training import discretise, train_discrete, train_discrete_mmi
from combo.system.model import AcousticModel
from combo.training.trainer import align_training_data


def run(experiment: Experiment, config: WordGraphConfig) -> None:
    """Train continuous and discrete models on one tree, and let pairs share their word graphs."""
    others = {name: experiment.borrow(folder) for name, folder in config.others.items()}
    experiment.choose_units(baseline.starting_model(experiment, config, config.start)[1])
    evaluator = experiment.evaluator.in_two_passes(config.first_pass_order)
    for name in config.members:  # Table 1
        evaluator.evaluate(name, others.get(name) or trained(experiment, config, name))
    record_mismatches(evaluator, config.members)

    for group in config.unions:  # Table 3, and Figure 3
        evaluate_word_graphs(evaluator, f"union_{group}", group.split("+"), group.split("+"))
    for group in config.single_rescorers:  # Figure 2
        for rescorer in group.split("+"):
            evaluate_word_graphs(
                evaluator, f"union_{group}_by_{rescorer}", group.split("+"), [rescorer]
            )
    unions = [f"union_{group}" for group in config.unions]
    experiment.headline("word_graph", experiment.best(config.members), unions)


def trained(experiment: Experiment, config: WordGraphConfig, name: str) -> AcousticModel:
    """One of the five models of Table 1, or that of a feature."""
    if name not in MODELS:
        features = baseline.front_end(experiment, config, name)
        return baseline.on_features(experiment, config, features, name)
    _, start = baseline.starting_model(experiment, config, config.start)
    start = start.in_feature_space()
    if name == "continuous_ml":
        return start
    if name == "continuous_mmi":
        return discriminative(experiment, config, start, config.criterion, prefix="continuous_")
    aligned, settings = experiment.train("alignment", align_training_data, start), config.discrete
    prior = experiment.train("discrete-prior", discretise, start, aligned, settings)
    by_map = name != "discrete_ml"
    stage = "discrete_map" if by_map else "discrete_ml"
    model = experiment.train(stage, train_discrete, prior, aligned, settings, by_map)
    if name != "discrete_mmi":
        return model
    rivals = replace(config, competitors=config.discrete_competitors)
    criterion, data = criterion_and_data(experiment, rivals, start, "mmi")
    steps = experiment.train(name, train_discrete_mmi, model, data, criterion, settings)
    return experiment.evaluator.choose(name, start, [model, *steps])
