"""Settings of ``combo align``."""

from dataclasses import dataclass

from combo.cli.config.common import SplitConfig


@dataclass
class AlignConfig(SplitConfig):
    pass
