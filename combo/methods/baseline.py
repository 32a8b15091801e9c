"""The maximum-likelihood systems from which every other method starts."""

from combo.experiment.experiment import Experiment
from combo.methods.config import BaselineConfig
from combo.system.model import AcousticModel
from combo.training.stages import train_lda, train_monophones, train_sat, train_triphones


def run(experiment: Experiment, config: BaselineConfig) -> None:
    """Train each system from the alignments of the one before, and evaluate it."""
    models = {"mono": mono, "triphone": triphone, "lda": lda, "sat": sat}
    for name, model in models.items():
        if name in config.systems:
            experiment.evaluate(name, model(experiment, config))


def mono(experiment: Experiment, config: BaselineConfig) -> AcousticModel:
    return experiment.train("mono", train_monophones, config.mono, experiment.config.hmm)


def triphone(experiment: Experiment, config: BaselineConfig) -> AcousticModel:
    previous, tree = mono(experiment, config), experiment.config.tree
    return experiment.train("triphone", train_triphones, previous, config.triphone, tree)


def lda(experiment: Experiment, config: BaselineConfig) -> AcousticModel:
    previous, tree = triphone(experiment, config), experiment.config.tree
    return experiment.train("lda", train_lda, previous, config.lda, tree)


def sat(experiment: Experiment, config: BaselineConfig) -> AcousticModel:
    previous, tree = lda(experiment, config), experiment.config.tree
    return experiment.train("sat", train_sat, previous, config.sat, tree)
