"""The error rates on dev by which a run chooses among models.

The function here reads lattices and counts errors, and is run as a stage. The search for a system's
own weights is in :mod:`combo.system.tuning`, and that among fusions in :mod:`combo.fusion.systems`.
"""

from collections.abc import Sequence

from combo.config.training import TuningConfig
from combo.features.dataset import Dataset
from combo.system.lattice_reader import LatticeReader
from combo.system.model import AcousticModel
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
