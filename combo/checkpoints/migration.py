"""The migration of checkpoints from earlier formats, whose classes had other arguments.

A checkpoint is converted as it is opened, and its files stay as they are. Formats 1 and 2 need the
builders here. What later formats changed is covered by the defaults of new arguments.
``tests/data`` has a sample of each format, which must keep opening with the same output.

The other migrations of stored data have to lie beside the code that needs them:

- ``graphs.format1_lm`` reads the n-gram model back out of the graph of a format 1 checkpoint,
  which holds no other copy.
- ``language.spelling.FORMAT1_SPELLING`` is the spelling rule of a checkpoint that stores none, and
  ``language.format1_spelling`` holds that rule.
- ``common.storage.load`` does without the checksum of the JSON before format 5.
- ``experiment.results.run_outputs`` takes over a run's folder that has no ledger.
- ``results_schema`` marks the keys that an older ``results.json`` lacks.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

from torch import nn

from combo.common.storage import Builders
from combo.config.decoding import Pruning
from combo.emissions.mllr import RegressionTree
from combo.features.frames import Branches
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import Vocabulary
from combo.language.spelling import FORMAT1_SPELLING
from combo.papers.exponential_spif import Spif, SpifPosteriors
from combo.papers.word_graph import WordGraphSystem
from combo.system.first_pass import FirstPass
from combo.system.fmllr import Fmllr
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.system.system import System

_FIRST_WITHOUT_MIGRATION = 3

# For SPIF, an old first pass added a Gaussian's index and two hashes to each of its frames.
_SEARCH_COLUMNS = 3


def builders(version: int) -> Builders:
    """Return what builds each changed class from the arguments that a format stored, by name."""
    if version >= _FIRST_WITHOUT_MIGRATION:
        return {}
    return {
        "Vocabulary": partial(Vocabulary, spelling=FORMAT1_SPELLING),
        "AcousticModel": _migrate_model,
        "FirstPass": _OldFirstPass,
        "FrontEnd": _migrate_front_end,
        "WordGraphSystem": _migrate_word_graph_system,
    }


def _migrate_word_graph_system(judges: list[int], **unchanged: Any) -> WordGraphSystem:
    return WordGraphSystem(rescorers=judges, **unchanged)


def _migrate_model(
    emissions: nn.Module,
    unadapted: nn.Module | None = None,
    guide: nn.Module | None = None,
    offsets: nn.Module | None = None,
    regression_tree: RegressionTree | None = None,
    **unchanged: Any,
) -> AcousticModel:
    """Turn the optional arguments of an old model into its adaptations, source and layers.

    Args:
        unadapted: The emissions for the frames before fMLLR.
        guide: The maximum-likelihood emissions from which ``emissions`` were trained further.
        offsets: The layer of fMPE or fMMI.
        regression_tree: The classes of MLLR.
    """
    model = AcousticModel(emissions=guide or emissions, **unchanged)
    if unadapted is not None:
        model = model.with_adaptation(Fmllr(unadapted))
    if guide is not None:
        model = model.with_emissions(emissions)
    if offsets is not None:
        model = model.replace(adapted_layers=[offsets])
    if regression_tree is not None:
        model = model.with_adaptation(Mllr(regression_tree))
    return model


class _OldFirstPass:
    """A first pass that awaits its front end. One with ``pruning`` made a search for SPIF too."""

    def __init__(self, system: System, pruning: Pruning | None = None) -> None:
        self.feature = FirstPass(system)
        self.pruning = pruning


def _migrate_front_end(extractors: Any = (), layers: Any = (), **unchanged: Any) -> FrontEnd:
    """Turn SPIF from a layer on the search's columns into a feature in their place."""
    features: list[Any] = []
    for extractor in extractors:
        if not isinstance(extractor, _OldFirstPass):
            features.append(extractor)
            continue
        features.append(extractor.feature)
        if extractor.pruning is not None:
            modules = nn.ModuleList(layers).modules()
            spif = next((module for module in modules if isinstance(module, Spif)), None)
            first_column = sum(feature.dimension for feature in features)
            layers = _reading_posteriors(layers, first_column, 0 if spif is None else spif.classes)
            if spif is not None:
                features.append(SpifPosteriors(extractor.feature, extractor.pruning, spif))
    return FrontEnd(layers=layers, extractors=features, **unchanged)


def _reading_posteriors(layers: Iterable[Any], first_column: int, classes: int) -> list[nn.Module]:
    """Return the layers for inputs with ``classes`` posteriors in place of the search's columns.

    The first of ``layers`` is SPIF itself, or branches of which one may lead to it.
    """
    head, *rest = layers
    posteriors = list(range(first_column, first_column + classes))
    if isinstance(head, Spif):
        return [Branches([posteriors], [[]]), *rest]
    shift = classes - _SEARCH_COLUMNS
    branch_columns, chains = [], []
    for columns, chain in zip(head.columns, head.chains, strict=True):
        moved = [column if column < first_column else column + shift for column in columns]
        if first_column in columns:
            index = columns.index(first_column)
            moved[index : index + _SEARCH_COLUMNS] = posteriors
            chain = _reading_posteriors(chain, index, classes)
        branch_columns.append(moved)
        chains.append(chain)
    return [Branches(branch_columns, chains), *rest]
