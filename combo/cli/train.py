"""``combo train``"""

import importlib

from combo.cli import report
from combo.cli.config import TrainConfig
from combo.common import distributed
from combo.common.errors import ComboError
from combo.experiment.experiment import Experiment
from combo.report.tables import format_systems


def run(config: TrainConfig) -> None:
    module, _, name = config.method._target_.rpartition(".")
    try:
        method = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ComboError(
            f"method._target_={config.method._target_} cannot load: {error}"
        ) from error
    experiment = Experiment(config)
    method(experiment, config.method)
    is_leader = distributed.is_leader()
    distributed.leave()
    if not is_leader:
        return
    print(format_systems(experiment.evaluator.systems), end="\n\n")
    report.show(experiment.out)
    if experiment.corpus.synthetic:
        print("This is synthetic speech: these figures say nothing of accuracy on real speech.")
