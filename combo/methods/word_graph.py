"""Systems that share their word graphs, so that each can rescore what another has found.

It follows Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word graphs of
various acoustic models". Their members are continuous and discrete mixtures, trained by maximum
likelihood and discriminatively. A union gains most if its members err differently, which the
phoneme mismatch rate measures. A group of members is written ``continuous_mmi+discrete_mmi``.
"""

from dataclasses import replace

from combo.config.paper_methods import CHOSEN_GROUP_SIZES, CONTINUOUS, DISCRETE, WordGraphConfig
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.methods import baseline
from combo.methods.discriminative import criterion_and_data, train_discriminatively
from combo.papers.word_graph import choose_members
from combo.papers.word_graph_discrete import discretise, train_discrete, train_discrete_mmi
from combo.system.model import AcousticModel

# Other methods try these shares for the better member of a union, which may be far the better.
UNEQUAL_SHARES = (1.0, 2.0, 4.0)


def run(experiment: Experiment, config: WordGraphConfig) -> None:
    """Train continuous and discrete models, and let those that err apart share word graphs."""
    borrowed = {name: experiment.borrow(folder) for name, folder in config.others.items()}
    two_pass = experiment.in_two_passes(config.first_pass_order)

    # Table 1: each member alone.
    for name in config.members:
        model = borrowed[name] if name in borrowed else _member(experiment, config, name)
        two_pass.evaluate(name, model)
    mismatches = two_pass.mismatches(config.members)
    errors = {name: experiment.dev_errors(name) for name in config.members}

    # Table 3 and Figure 3: the unions that are named, and those that the mismatch rate chooses.
    unions = {}
    for group in config.unions:
        if group in CHOSEN_GROUP_SIZES:
            members = choose_members(errors, mismatches, CHOSEN_GROUP_SIZES[group])
        else:
            members = group.split("+")
        unions[f"union_{'+'.join(members)}"] = members
    for name, members in unions.items():
        two_pass.unite_word_graphs(name, members, best_shares=config.best_shares)

    # Figure 2: a union that only one of its members rescores.
    for group in config.single_rescorers:
        members = group.split("+")
        for rescorer in members:
            two_pass.unite_word_graphs(f"union_{group}_by_{rescorer}", members, [rescorer])
    experiment.headline("word_graph", experiment.best(config.members), list(unions))


def _member(experiment: Experiment, config: WordGraphConfig, name: str) -> AcousticModel:
    """Train one of the five models of Table 1, or a continuous one of some feature."""
    if name in DISCRETE:
        return _discrete_model(experiment, config, name)
    feature, is_discriminative = config.continuous_systems[name]
    model = _continuous_model(experiment, config, feature)
    if not is_discriminative:
        return model
    prefix = name.removesuffix("mmi")
    return train_discriminatively(experiment, config, model, config.criterion, prefix=prefix)


def _continuous_model(
    experiment: Experiment, config: WordGraphConfig, feature: str
) -> AcousticModel:
    """Train the maximum-likelihood model of a feature on its own tree, or the ``start`` model."""
    if feature == CONTINUOUS:
        return baseline.starting_model(experiment, config, config.start)[1].in_feature_space()
    features = baseline.front_end(experiment, config, feature)
    return baseline.on_features(experiment, config, features, feature)


def _discrete_model(experiment: Experiment, config: WordGraphConfig, name: str) -> AcousticModel:
    """Make Gaussians discrete, and train the result by maximum likelihood, MAP or MMI."""
    feature, settings = config.discrete_source(experiment.initial is not None), config.discrete
    start = _continuous_model(experiment, config, feature)
    aligned = experiment.align(feature, start)
    if name == "discrete_mmi" and config.discrete_mmi_start == "continuous":
        source = _member(experiment, config, f"{feature}_mmi")
        task = Task.training("prior", of="discrete_mmi")
        model = experiment.train(task, discretise, source, aligned, settings)
    else:
        task = Task.training("prior", of="discrete")
        prior = experiment.train(task, discretise, start, aligned, settings)
        by_map = name != "discrete_ml"
        stage = "discrete_map" if by_map else "discrete_ml"
        model = experiment.train(stage, train_discrete, prior, aligned, settings, by_map)
    if name != "discrete_mmi":
        return model
    for_discrete = replace(config, competitors=config.discrete_competitors)
    criterion, data = criterion_and_data(experiment, for_discrete, start, "mmi")
    iterations = experiment.train(name, train_discrete_mmi, model, data, criterion, settings)
    return experiment.choose_by_rescoring(name, start, [model, *iterations])
