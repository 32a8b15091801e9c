"""``combo report``"""

import logging
from pathlib import Path

from combo.cli.config.report import ReportConfig
from combo.report.page import write_report

log = logging.getLogger(__name__)


def run(config: ReportConfig) -> None:
    show(Path(config.out).expanduser())


def show(out: Path) -> None:
    print(write_report(out))
    log.info("The report is %s", out / "report.html")
