"""``combo train``"""

import inspect

from combo.cli import report
from combo.common import distributed
from combo.common.errors import ComboError
from combo.common.targets import build, locate
from combo.config.verbs import TrainConfig
from combo.experiment.experiment import Experiment
from combo.experiment.housekeeping import prune_own
from combo.report.tables import format_systems


def run(config: TrainConfig) -> None:
    method = locate("method._target_", config.method._target_)
    arguments = build("method.arguments", config.method.arguments)
    try:
        inspect.signature(method).bind(None, None, **arguments)
    except TypeError as error:
        raise ComboError(
            f"method.arguments do not fit {config.method._target_}: {error}"
        ) from error
    experiment = Experiment(config)
    method(experiment, config.method, **arguments)
    experiment.finish()
    is_leader = distributed.is_leader()
    experiment.cache.release()
    distributed.leave()
    if not is_leader:
        return
    if config.keep_gb is not None:
        prune_own(experiment.cache.folder, set(experiment.cache.uses), config.keep_gb * 1e9)
    print(format_systems(experiment.evaluator.systems), end="\n\n")
    report.show(experiment.out, config.overwrite)
    if experiment.corpus.synthetic:
        print("This is synthetic speech: these figures say nothing of accuracy on real speech.")
