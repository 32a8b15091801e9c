"""``combo report``: write a run's report again from its results."""

import logging
import sys
from pathlib import Path

from combo.config.verbs import ReportConfig
from combo.experiment.results import REPORT, read_results
from combo.report.advice import advise
from combo.report.page import write_report
from combo.report.tables import format_headline

log = logging.getLogger(__name__)


def run(config: ReportConfig) -> None:
    """Report on the run in ``config.out``."""
    out = Path(config.out).expanduser()
    write_report(out, config.overwrite)
    show(out)


def show(out: Path) -> None:
    """Print the report's headline table to stdout, and its advice to stderr."""
    results = read_results(out)
    print(format_headline(results))
    if advice := advise(out, results):
        print(f"\n{advice.text()}", file=sys.stderr)
    log.info("The report is %s", out / REPORT)
