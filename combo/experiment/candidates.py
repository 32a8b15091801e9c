"""The stages that give the error rate on dev of each candidate for a choice."""

from collections.abc import Mapping, Sequence

from combo.experiment.config import TuningConfig
from combo.experiment.weight_grid import Target, search_grid
from combo.features.dataset import Dataset
from combo.fusion.fusions import Fusion
from combo.fusion.system import FusedSystem
from combo.search.lattice import Lattice
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader
from combo.system.recogniser import rejoined
from combo.system.system import System
from combo.training.discriminative.validation import DevLattices


def rates_of_models(
    models: Sequence[AcousticModel],
    lattices: DevLattices,
    dev: Dataset,
    reader: LatticeReader,
    target: Target,
    tuning: TuningConfig,
) -> list[float]:
    """Each model rescores the same lattices, and has its own weights."""
    rescored = (lattices.rescored(model, dev) for model in models)
    return [search_grid(reader, each, target, tuning)[1] for each in rescored]


def rates_of_fusions(
    fusions: Sequence[Fusion],
    members: Sequence[System],
    lattices: Sequence[Mapping[str, Lattice]],
    target: Target,
) -> list[float]:
    """``lattices`` are those of each member."""
    rates = []
    for fusion in fusions:
        hypotheses = rejoined(FusedSystem(members, fusion).read(lattices))
        errors = sum(target.errors(name, each.text.split()) for name, each in hypotheses.items())
        rates.append(target.percentage(errors))
    return rates
