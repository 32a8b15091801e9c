"""``combo report``: write a run's report again from its results."""

import logging
import sys
from pathlib import Path

from combo.config.verbs import ReportConfig
from combo.experiment.results import REPORT, read_results
from combo.report.advice import advise
from combo.report.page import write_report

log = logging.getLogger(__name__)


def run(config: ReportConfig) -> None:
    """Report on the run in ``config.out``."""
    show(Path(config.out).expanduser(), config.overwrite)


def show(out: Path, overwrite: bool) -> None:
    """Write the page, and print its headline table to stdout and its advice to stderr."""
    print(write_report(out, overwrite))
    if advice := advise(out, read_results(out)):
        print(f"\n{advice.text()}", file=sys.stderr)
    log.info("The report is %s", out / REPORT)
