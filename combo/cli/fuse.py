"""``combo fuse``"""

from combo.cli.config import FuseConfig
from combo.fusion.files import fuse_files


def run(config: FuseConfig) -> None:
    if config.fusion == "rover":
        fuse_files(config)
    else:
        from combo.fusion.lattice_inputs import fuse_lattices  # loads torch, which CTMs do not need

        fuse_lattices(config)
