"""``combo train``: run a method's experiment on a corpus, and report on its systems."""

import inspect

from combo.cli import report
from combo.common import distributed
from combo.common.errors import ComboError
from combo.common.targets import build_target, locate_target
from combo.config.verbs import TrainConfig
from combo.experiment.experiment import Experiment
from combo.report.tables import format_systems


def run(config: TrainConfig) -> None:
    """Run the method. Under ``torchrun`` every process does, and only the leader reports."""
    method = locate_target("method._target_", config.method._target_)
    arguments = build_target("method.arguments", config.method.arguments)
    try:
        # Wrong arguments should show before the corpus is loaded.
        inspect.signature(method).bind(None, None, **arguments)
    except TypeError as error:
        raise ComboError(
            f"method.arguments do not fit {config.method._target_}: {error}"
        ) from error

    experiment = Experiment(config)
    method(experiment, config.method, **arguments)
    experiment.finish()
    is_leader = distributed.is_leader()
    experiment.release_cache()
    distributed.leave()
    if not is_leader:
        return

    if config.keep_gb is not None:
        experiment.prune_cache(config.keep_gb * 1e9)
    print(format_systems(experiment.figures), end="\n\n")
    report.show(experiment.out, config.overwrite)
    if experiment.corpus.synthetic:
        print("This is synthetic speech: these figures say nothing of accuracy on real speech.")
