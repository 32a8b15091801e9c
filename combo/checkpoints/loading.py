"""Opening a checkpoint of any kind and format, and checking that its parts fit each other.

The search kernels do not check their indices, so a bad one in a file would crash the process or
change the words. :func:`load` therefore checks every size and index first.
"""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import nn

from combo.checkpoints.runs import find_checkpoint
from combo.common import storage
from combo.common.device import choose_device
from combo.common.errors import ComboError, require
from combo.config.decoding import SearchConfig
from combo.emissions.base import Emissions
from combo.emissions.ctc import CtcEmissions, TokenScores
from combo.emissions.gaussian import GaussianMixtures
from combo.graphs.fsa import EPSILON, FINAL, Graph
from combo.graphs.grammar import Grammar
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import Vocabulary
from combo.system.fmllr import fmllr_priors
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel, ForeignModule
from combo.system.recogniser import Recogniser
from combo.system.rescoring import WordLm
from combo.system.saving import CHECKPOINT
from combo.system.system import System, single_systems

_Check = tuple[str, bool]  # It has the name of a part, and whether that part is sound.


def load(
    checkpoint: str | PathLike[str],
    device: str | torch.device = "auto",
    engine: str = "auto",
    emissions: nn.Module | None = None,
) -> Recogniser:
    """Open a checkpoint. No code is run or imported from it.

    Args:
        checkpoint: A checkpoint's folder, or that of a run, which means its best system on dev.
            Or an id on the Hugging Face Hub, as ``owner/name`` or ``hf://owner/name``, with any
            ``@revision``. A name that may be a mistyped path needs the ``hf://``.
        device: A device of torch's, or ``auto`` for a GPU if there is one.
        engine: The search engine: ``native``, ``k2`` or ``auto``.
        emissions: For a system that was saved with a module of your own which is not storable,
            such a module to load its weights into.

    Returns:
        A :class:`System`, a Whisper, or a combination of several, which are its ``members``.

    Raises:
        ComboError: The checkpoint is missing or damaged, cannot be downloaded, or needs a newer
            combo.
    """
    folder = find_checkpoint(checkpoint)
    target_device, search = choose_device(device), SearchConfig(engine)
    system = read_checkpoint(folder)
    if isinstance(system, System) and isinstance(system.emissions, ForeignModule):
        system.model.emissions = system.emissions.fill(emissions, checkpoint)
    else:
        require(emissions is None, f"{checkpoint} has emissions of its own. See with_emissions.")
    for member in single_systems(system):
        member.search = search
    return system.to(target_device)


def read_checkpoint(folder: Path) -> Recogniser:
    """Return what a checkpoint stores, checked and on the CPU, with any stand-in left unfilled."""
    path = folder / CHECKPOINT
    system = storage.load(path, _migration)
    require(isinstance(system, Recogniser), f"{path} does not hold a system.")
    try:
        unsound = next((part for part, is_sound in _checks(system) if not is_sound), None)
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ComboError(f"{path} is damaged: its parts do not fit together ({error}).") from error
    require(not unsound, f"{path} is damaged: its {unsound} does not fit the other parts.")
    return system


def _migration(version: int) -> storage.Builders:
    if version == storage.FORMAT_VERSION:
        return {}
    # This imports the modules of the papers, which most checkpoints do not need.
    from combo.checkpoints import migration

    return migration.builders(version)


def _checks(recogniser: nn.Module) -> Iterator[_Check]:
    """Yield the checks of each part after those of the parts that it rests on."""
    modules = list(recogniser.modules())
    for module in modules:
        if isinstance(module, GaussianMixtures):
            yield "table of Gaussians", _gaussians_fit(module)
    for module in modules:
        if isinstance(module, AcousticModel):
            yield from _model_checks(module)
    for module in modules:
        if isinstance(module, System):
            yield from _system_checks(module)


def _model_checks(model: AcousticModel) -> Iterator[_Check]:
    yield "HMM", len(model.hmm.log_probabilities) == model.hmm.num_transitions
    yield "tree", _tree_fits(model.tree, model.hmm)
    if isinstance(model.emissions, Emissions):
        yield "front end", model.emissions.dimension == model.dimension
    if isinstance(model.emissions, GaussianMixtures):
        yield "number of tied states", model.emissions.num_states == model.tree.num_states
    if isinstance(model.emissions, TokenScores | CtcEmissions):
        yield "table of tokens", _tokens_fit(model.emissions, model)
    if priors := fmllr_priors(model):
        dimensions = [len(prior.mean) for prior in priors]
        shapes = [prior.quadratic.shape[:2] for prior in priors]
        shapes_fit = shapes == [(dimension, dimension + 1) for dimension in dimensions]
        yield "prior of fMLLR", shapes_fit and sum(dimensions) == model.dimension
    if mllr := model.adaptation(Mllr):
        for tree in mllr.trees:
            nodes = len(tree.parents)
            is_sound = _in_range(tree.leaves, 0, nodes) and _in_range(tree.parents, -1, nodes)
            yield "regression tree", is_sound


def _system_checks(system: System) -> Iterator[_Check]:
    num_words = len(system.vocabulary.words)
    yield "list of words", _vocabulary_fits(system.vocabulary, system.model.hmm)
    yield "decoding graph", _graph_fits(system.graph, system.model, num_words)
    for lm in (system.weak_lm, system.grammar, system.rescoring_lm):
        if isinstance(lm, WordLm):
            yield "language model", _grammar_fits(lm.grammar, len(lm.words))
        elif lm is not None:
            yield "language model", _grammar_fits(lm, num_words)


def _gaussians_fit(gaussians: GaussianMixtures) -> bool:
    count = gaussians.sizes.sum()
    shape = (count, gaussians.dimension)
    return (
        _in_range(gaussians.sizes, 1, count + 1)
        and gaussians.means.shape == shape
        and gaussians.log_variances.shape == shape
        and gaussians.weight_logits.shape == (count,)
    )


def _tokens_fit(emissions: TokenScores | CtcEmissions, model: AcousticModel) -> bool:
    scores = emissions.scores if isinstance(emissions, CtcEmissions) else emissions
    return (
        model.subsampling >= 1
        and len(scores.states) == model.dimension
        and scores.num_states == model.tree.num_states
        and _in_range(np.array([*scores.states, *scores.letters]), 0, scores.num_states)
    )


def _tree_fits(tree: Tree, hmm: Hmm) -> bool:
    num_nodes = len(tree.nodes)
    is_leaf = tree.nodes[:, 1] == LEAF
    offsets, questions, *_ = tree.nodes[~is_leaf].T
    children = tree.nodes[~is_leaf, 2:].ravel()
    # With at most one parent for each node, and none for a root, no path can go round in a circle.
    entered = np.concatenate([children, np.unique(tree.roots[tree.roots >= 0])])
    return (
        len(tree.roots) == len(hmm.inventory)
        and tree.questions.shape[1] == hmm.num_phones
        and _in_range(entered, 0, num_nodes)
        and len(np.unique(entered)) == len(entered)
        and _in_range(offsets, -tree.context, tree.context + 1)
        and _in_range(questions, 0, len(tree.questions))
        and _in_range(tree.nodes[is_leaf, 2], 0, num_nodes)
    )


def _vocabulary_fits(vocabulary: Vocabulary, hmm: Hmm) -> bool:
    num_words, num_variants = len(vocabulary.words), len(vocabulary.variant_scores)
    return (
        _are_row_splits(vocabulary.variant_splits, num_words, num_variants)
        and _are_row_splits(vocabulary.phone_splits, num_variants, len(vocabulary.phones))
        and _in_range(vocabulary.phones, 0, hmm.num_phones)
        and (vocabulary.pauses is None or len(vocabulary.pauses) == num_words)
    )


def _graph_fits(graph: Graph, model: AcousticModel, num_words: int) -> bool:
    num_arcs = len(graph.arcs)
    attributes = (graph.words, graph.transitions, graph.lm_scores)
    if not num_arcs or any(len(attribute) != num_arcs for attribute in attributes):
        return False
    final_state = graph.num_states - 1
    return (
        _in_range(graph.targets, 0, num_arcs + 1)
        and _in_range(graph.sources, 0, final_state)
        and _is_sorted(graph.sources)
        and np.array_equal(graph.labels == FINAL, graph.targets == final_state)
        and _in_range(graph.labels, FINAL, model.tree.num_states)
        and _in_range(graph.words, FINAL, num_words)
        and _in_range(graph.transitions, 0, model.hmm.num_transitions)
    )


def _grammar_fits(grammar: Grammar, num_words: int) -> bool:
    num_states, num_arcs = len(grammar.splits) - 1, len(grammar.labels)
    return (
        _are_row_splits(grammar.splits, num_states, num_arcs)
        and len(grammar.targets) == num_arcs
        and len(grammar.scores) == num_arcs
        and 0 <= grammar.start < num_states
        and _in_range(grammar.labels, EPSILON, num_words)
        and _in_range(grammar.targets[grammar.labels != FINAL], 0, num_states)
    )


def _in_range(values: np.ndarray, first: int, end: int) -> bool:
    """Return whether all the values are integers in ``range(first, end)``."""
    if not values.size:
        return True
    return bool(values.dtype.kind in "iu" and first <= values.min() and values.max() < end)


def _is_sorted(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all())


def _are_row_splits(splits: np.ndarray, num_rows: int, num_values: int) -> bool:
    """Return whether these are the row splits of a ragged array of that size."""
    return (
        len(splits) == num_rows + 1
        and splits[0] == 0
        and splits[-1] == num_values
        and _is_sorted(splits)
    )
