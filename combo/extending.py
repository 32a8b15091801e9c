"""The public names with which to write a feature, an emission model or a method of your own.

``docs/extending.md`` has an example of each.
"""

from combo.common.storable import storable
from combo.config.topology import Topology
from combo.emissions.base import Emissions, UtteranceEmissions
from combo.experiment.experiment import Experiment
from combo.features.extractor import Extractor, WaveformExtractor
from combo.methods.baseline import starting_model
from combo.training.muon import Muon
from combo.training.tied_states import tie_states
from combo.training.trainer import train_emissions

__all__ = [
    "Emissions",
    "Experiment",
    "Extractor",
    "Muon",
    "Topology",
    "UtteranceEmissions",
    "WaveformExtractor",
    "starting_model",
    "storable",
    "tie_states",
    "train_emissions",
]
