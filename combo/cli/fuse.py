"""``combo fuse``"""

from pathlib import Path

from combo.common.outputs import Outputs
from combo.config.fusion import FileFusionConfig
from combo.fusion.files import fuse_files


def run(config: FileFusionConfig) -> None:
    out = Path(config.out).expanduser()
    outputs = Outputs(out.parent, "fuse", overwrite=config.overwrite)
    outputs.also_reading(*config.inputs)
    outputs.reserve(out.name)
    if config.fusion == "rover":
        outputs.write(out.name, fuse_files(config))
    else:
        from combo.fusion.lattice_inputs import fuse_lattices  # loads torch, which CTMs do not need

        outputs.write(out.name, fuse_lattices(config))
