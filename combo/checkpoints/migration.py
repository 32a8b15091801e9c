"""Checkpoints of earlier formats, whose classes had other arguments."""

from functools import partial
from typing import Any

from torch import nn

from combo.common.storage import Builders
from combo.config.decoding import Pruning
from combo.emissions.regression_tree import RegressionTree
from combo.features.frames import Branches
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import Vocabulary
from combo.language.spelling import FIRST_SPELLING
from combo.papers.exponential_spif import Spif, SpifPosteriors
from combo.papers.word_graph import WordGraphSystem
from combo.system.first_pass import FirstPass
from combo.system.fmllr import Fmllr
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.system.system import System

_SEARCH_COLUMNS = 3  # a Gaussian and two hashes, which a first pass added to its frames for SPIF


def builders(version: int) -> Builders:
    """What builds today's objects from the arguments that this format stored, by class name."""
    if version >= 3:
        return {}
    return {
        "Vocabulary": partial(Vocabulary, spelling=FIRST_SPELLING),
        "AcousticModel": _model,
        "FirstPass": _StoredFirstPass,
        "FrontEnd": _front_end,
        "WordGraphSystem": _word_graph_system,
    }


def _word_graph_system(judges: list[int], **unchanged: Any) -> WordGraphSystem:
    return WordGraphSystem(rescorers=judges, **unchanged)


def _model(
    emissions: nn.Module,
    unadapted: nn.Module | None = None,
    guide: nn.Module | None = None,
    offsets: nn.Module | None = None,
    regression_tree: RegressionTree | None = None,
    **unchanged: Any,
) -> AcousticModel:
    model = AcousticModel(emissions=guide or emissions, **unchanged)
    if unadapted is not None:
        model = model.with_adaptation(Fmllr(unadapted))
    if guide is not None:
        model = model.succeeded_by(emissions)
    if offsets is not None:
        model = model.replace(adapted_layers=[offsets])
    return model if regression_tree is None else model.with_adaptation(Mllr(regression_tree))


class _StoredFirstPass:
    def __init__(self, system: System, pruning: Pruning | None = None) -> None:
        self.feature, self.pruning = FirstPass(system), pruning


def _front_end(extractors: Any = (), layers: Any = (), **unchanged: Any) -> FrontEnd:
    """SPIF was a layer on the search's columns. Its posteriors now take those columns' place."""
    features: list[Any] = []
    for stored in extractors:
        features.append(stored.feature if isinstance(stored, _StoredFirstPass) else stored)
        if isinstance(stored, _StoredFirstPass) and stored.pruning is not None:
            spifs = [each for each in nn.ModuleList(layers).modules() if isinstance(each, Spif)]
            first = sum(each.dimension for each in features)
            layers = _with_posteriors(layers, first, spifs[0].classes if spifs else 0)
            features += [SpifPosteriors(stored.feature, stored.pruning, s) for s in spifs[:1]]
    return FrontEnd(layers=layers, extractors=features, **unchanged)


def _with_posteriors(layers: Any, first: int, classes: int) -> list[nn.Module]:
    """For inputs that have ``classes`` columns from ``first`` on, in place of the search's."""
    head, *rest = layers
    posteriors = list(range(first, first + classes))
    if isinstance(head, Spif):
        return [Branches([posteriors], [[]]), *rest]
    all_columns, chains = [], []
    for columns, chain in zip(head.columns, head.chains, strict=True):
        moved = [c if c < first else c + classes - _SEARCH_COLUMNS for c in columns]
        if first in columns:
            place = columns.index(first)
            moved[place : place + _SEARCH_COLUMNS] = posteriors
            chain = _with_posteriors(chain, place, classes)
        all_columns.append(moved)
        chains.append(chain)
    return [Branches(all_columns, chains), *rest]
