# mypy: warn-unused-ignores
"""mypy reads this file, and fails if it no longer finds each of the mistakes that are marked."""

from combo.config.training import LdaConfig, SatConfig, TreeConfig
from combo.experiment.experiment import Experiment
from combo.system.model import AcousticModel
from combo.training.gmm_stages import train_lda_mllt


def calls(experiment: Experiment, model: AcousticModel, lda: LdaConfig, tree: TreeConfig) -> str:
    experiment.train("right", train_lda_mllt, model, config=lda, tree=tree)
    experiment.train("wrong type", train_lda_mllt, model, SatConfig(), tree)  # type: ignore[arg-type]
    experiment.train("missing", train_lda_mllt, model, lda)  # type: ignore[call-arg]
    experiment.train("misspelt", train_lda_mllt, model, lda, tree, feature=None)  # type: ignore[call-arg]
    experiment.cache.run("no trainer", train_lda_mllt, model, lda, tree)  # type: ignore[arg-type,call-arg]
    return experiment.train("no text", train_lda_mllt, model, lda, tree)  # type: ignore[return-value]
