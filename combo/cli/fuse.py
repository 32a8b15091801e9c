"""``combo fuse``"""

from combo.cli.config import FuseConfig
from combo.fusion.files import fuse_files


def run(config: FuseConfig) -> None:
    fuse_files(config)
