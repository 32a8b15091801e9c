from dataclasses import replace

from combo.config.papers import SubsetConfig
from combo.config.training import GaussianConfig, TrainingConfig
from combo.papers.bagging import train_bagged
from combo.training.trainer import align_training_data
from tests.synthetic_experiment import SyntheticExperiment


def test_averaging_undoes_the_overfitting_of_too_many_gaussians(tmp_path, random):
    experiment = SyntheticExperiment(tmp_path, random, 0.45, lambda *_: {})
    floors = TrainingConfig(gaussians=GaussianConfig(min_occupancy=2, split_occupancy=4))
    trainer, start = replace(experiment.trainer, config=floors), experiment.initial
    aligned = align_training_data(trainer, start)
    subsets = SubsetConfig(gaussians=600, iterations=12, realign_every=12, count=8)
    fit = trainer.run_em(aligned.fit(start, trainer.data), subsets, subsets.gaussians)
    experiment.evaluate("ordinary", fit.model)
    for name, settings in {"bagged": subsets, "one": replace(subsets, count=1)}.items():
        experiment.evaluate(name, train_bagged(trainer, fit.model, aligned, settings, growth=1))
    errors = experiment.errors
    assert errors["bagged"] < 0.92 * errors["ordinary"]
    assert errors["one"] > errors["ordinary"]  # so the gain is the average's
