"""``combo train``"""

from hydra.utils import get_method

from combo.cli.config import TrainConfig
from combo.experiment.experiment import Experiment
from combo.experiment.results import format_table


def run(config: TrainConfig) -> None:
    method = get_method(config.method._target_)
    experiment = Experiment(config)
    method(experiment, config.method)
    print(format_table(experiment.evaluator.systems))
    if experiment.corpus.synthetic:
        print("This is synthetic speech: these figures say nothing of accuracy on real speech.")
