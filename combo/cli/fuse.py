"""``combo fuse``"""

from combo.fusion.config import FileFusionConfig
from combo.fusion.files import fuse_files


def run(config: FileFusionConfig) -> None:
    if config.fusion == "rover":
        fuse_files(config)
    else:
        from combo.fusion.lattice_inputs import fuse_lattices  # loads torch, which CTMs do not need

        fuse_lattices(config)
