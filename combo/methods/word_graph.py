"""Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word graphs of various
acoustic models"."""

from dataclasses import replace

from combo.config.paper_methods import CHOSEN, CONTINUOUS, DISCRETE, WordGraphConfig
from combo.experiment.evaluation import evaluate_word_graphs, record_mismatches
from combo.experiment.experiment import Experiment
from combo.methods import baseline
from combo.methods.discriminative import criterion_and_data, discriminative
from combo.papers.word_graph import most_promising
from combo.papers.word_graph_discrete import discretise, train_discrete, train_discrete_mmi
from combo.system.model import AcousticModel
from combo.training.trainer import align_training_data


def run(experiment: Experiment, config: WordGraphConfig) -> None:
    """Train continuous and discrete models, and let those that err apart share word graphs."""
    others = {name: experiment.borrow(folder) for name, folder in config.others.items()}
    experiment.choose_units(baseline.starting_model(experiment, config, config.start)[1])
    evaluator = experiment.evaluator.in_two_passes(config.first_pass_order)
    for name in config.members:  # Table 1
        evaluator.evaluate(name, others.get(name) or trained(experiment, config, name))
    mismatches = record_mismatches(evaluator, config.members)
    errors = {name: evaluator.scoreboard.dev_errors(name) for name in config.members}

    unions = {}
    for group in config.unions:  # Table 3, and Figure 3
        size = CHOSEN.get(group)
        names = most_promising(errors, mismatches, size) if size else group.split("+")
        unions[f"union_{'+'.join(names)}"] = names
    for name, names in unions.items():
        evaluate_word_graphs(evaluator, name, names, names, config.best_shares)
    for group in config.single_rescorers:  # Figure 2
        for rescorer in group.split("+"):
            evaluate_word_graphs(
                evaluator, f"union_{group}_by_{rescorer}", group.split("+"), [rescorer]
            )
    experiment.headline("word_graph", experiment.best(config.members), list(unions))


def trained(experiment: Experiment, config: WordGraphConfig, name: str) -> AcousticModel:
    """One of the five models of Table 1, or a continuous one of some feature."""
    if name in DISCRETE:
        return discrete(experiment, config, name)
    feature, is_discriminative = config.continuous_systems[name]
    model = gaussians(experiment, config, feature)
    if not is_discriminative:
        return model
    prefix = name.removesuffix("mmi")
    return discriminative(experiment, config, model, config.criterion, prefix=prefix)


def gaussians(experiment: Experiment, config: WordGraphConfig, feature: str) -> AcousticModel:
    """The maximum-likelihood system of a feature, on a tree of its own, or the ``start`` one."""
    if feature == CONTINUOUS:
        return baseline.starting_model(experiment, config, config.start)[1].in_feature_space()
    features = baseline.front_end(experiment, config, feature)
    return baseline.on_features(experiment, config, features, feature)


def discrete(experiment: Experiment, config: WordGraphConfig, name: str) -> AcousticModel:
    feature, settings = config.discrete_source(experiment.initial is not None), config.discrete
    start = gaussians(experiment, config, feature)
    aligned = experiment.train(f"{feature}-alignment", align_training_data, start)
    if name == "discrete_mmi" and config.discrete_mmi_start == "continuous":
        source = trained(experiment, config, f"{feature}_mmi")
        model = experiment.train("discrete_mmi-prior", discretise, source, aligned, settings)
    else:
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
