"""The error rates on dev by which a run chooses among models, and among fusions.

The functions here read lattices and count errors, and are run as stages. The search for a system's
own weights is in :mod:`combo.system.tuning`.
"""

from collections.abc import Mapping, Sequence

from combo.config.training import TuningConfig
from combo.features.dataset import Dataset
from combo.fusion.fusions import Fusion
from combo.fusion.systems import FusedSystem
from combo.search.lattice import Lattice
from combo.system.lattice_reader import LatticeReader
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.system.tuning import Target, search_grid
from combo.training.mmi_mpe_supervision import DevLattices


def rates_of_models(
    models: Sequence[AcousticModel],
    lattices: DevLattices,
    dev: Dataset,
    reader: LatticeReader,
    target: Target,
    tuning: TuningConfig,
) -> list[float]:
    """Return each model's error rate when it rescores the same lattices, with its own weights."""
    rates = []
    for model in models:
        _, rate = search_grid(reader, lattices.rescored(model, dev), target, tuning)
        rates.append(rate)
    return rates


def rates_of_fusions(
    fusions: Sequence[Fusion],
    members: Sequence[System],
    lattices: Sequence[Mapping[str, Lattice]],
    target: Target,
) -> list[float]:
    """Return the error rate of each way to fuse the members, given each member's dev lattices."""
    return [target.rate_of(FusedSystem(members, fusion).read(lattices)) for fusion in fusions]
