"""A user's module as the emissions of a trained model, on that one's parts or on its own."""

import copy
from dataclasses import dataclass

from torch import nn

from combo.common.errors import require
from combo.features.extractors.base import Extractor
from combo.features.extractors.samples import Samples
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.system.model import AcousticModel


@dataclass(frozen=True)
class TiedStates:
    """HMMs and their tree. ``source`` gives a system's frames without needing its graph."""

    hmm: Hmm
    tree: Tree
    source: AcousticModel

    @property
    def num_states(self) -> int:
        return self.tree.num_states


def own_model(
    trained: AcousticModel,
    emissions: nn.Module,
    states: TiedStates | None,
    features: str | Extractor | None,
) -> AcousticModel:
    """See :meth:`System.with_emissions`."""
    model = trained if states is None or features is not None else states.source
    source = model.ml_model()
    # The source is frozen, and must be no part of a module that goes on training.
    source = source.replace(emissions=copy.deepcopy(source.emissions))
    model = model.in_feature_space().replace(emissions=emissions.to(model.device), source=source)
    if features is not None:
        front_end = _reading(source.front_end, features)
        model = model.replace(front_end=front_end, adaptations=(), adapted_layers=())
    if states is not None:
        require(
            states.hmm.inventory == trained.hmm.inventory,
            "These states have other phones. Give tie_states this same system.",
        )
        model = model.replace(hmm=states.hmm, tree=states.tree)
    return model


def _reading(known: FrontEnd, features: str | Extractor) -> FrontEnd:
    framing = (known.config.mfcc, known.sample_rate)
    if isinstance(features, str):
        named = {"audio": Samples(*framing), "mfcc": known.mfcc}
        require(features in named, f"features={features}: give audio, mfcc or an extractor.")
        return known.reading(named[features])
    require(
        (features.framing, features.sample_rate) == framing,
        f"{type(features).__name__} must be made with system.framing and system.sample_rate.",
    )
    for other in known.extractors:
        require(
            other.name != features.name or other is features,
            f"The system has a feature named {other.name} already. Give yours another name.",
        )
    return known.reading(features)
