"""``combo train``: run a method's experiment on a corpus, and report on its systems."""

import logging
from pathlib import Path

from combo.api.training import run_method
from combo.cli import report
from combo.common.progress import is_first_process
from combo.config.verbs import TrainConfig
from combo.report.tables import format_systems

log = logging.getLogger(__name__)


def run(config: TrainConfig) -> float:
    """Run the method, and return its error rate on dev for Hydra's sweepers.

    Under ``torchrun`` every process runs it, and only the leader reports.
    """
    record = run_method(config)
    if is_first_process():
        print(format_systems(record.figures), end="\n\n")
        report.show(Path(config.out).expanduser())
        log.info("The config that repeats this run is %s", record.config_file)
        if record.is_synthetic:
            print("This is synthetic speech: these figures say nothing of accuracy on real speech.")
    return record.dev_error_rate
