"""``combo fuse``: combine recognisers' CTM files, lattices or N-best lists."""

from pathlib import Path

from combo.common.outputs import Outputs
from combo.config.fusion import FileFusionConfig
from combo.fusion.files import fuse_ctms


def run(config: FileFusionConfig) -> None:
    """Fuse the inputs, and write the result to ``out``."""
    out = Path(config.out).expanduser()
    outputs = Outputs(out.parent, "fuse", overwrite=config.overwrite)
    outputs.also_reading(*config.inputs)
    outputs.reserve(out.name)
    if config.reads_ctms:
        outputs.write(out.name, fuse_ctms(config))
    else:
        # The modules of lattices take a while to load, and CTM files need none of them.
        from combo.fusion.lattice_inputs import fuse_lattices

        outputs.write(out.name, fuse_lattices(config))
