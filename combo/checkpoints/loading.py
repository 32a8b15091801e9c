"""Opening a checkpoint of any kind."""

import importlib
from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import nn

from combo.checkpoints.runs import find_checkpoint
from combo.common import storage
from combo.common.device import choose_device
from combo.common.errors import ComboError, require
from combo.config.decoding import SearchConfig
from combo.emissions.base import Emissions
from combo.emissions.gaussian import GaussianMixtures
from combo.graphs.fsa import EPSILON, FINAL, Graph
from combo.graphs.grammar import Grammar
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import Vocabulary
from combo.system.fmllr import priors_of
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel, ForeignModule
from combo.system.recogniser import CHECKPOINT, Recogniser
from combo.system.rescoring import WordLm
from combo.system.system import System, single_systems

# --- Checks that the sizes and indices of a checkpoint's parts fit each other.
#
# Kernels do not check their indices, so a bad one would crash the process or change the words.

Check = tuple[str, bool]  # the name of a part, and whether it is sound


def first_misfit(recogniser: nn.Module) -> str | None:
    """Return the name of a part that does not fit the others, or None if all do."""
    return next((name for name, is_sound in _checks(recogniser) if not is_sound), None)


def _checks(recogniser: nn.Module) -> Iterator[Check]:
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


def _model_checks(model: AcousticModel) -> Iterator[Check]:
    yield "HMM", len(model.hmm.log_probabilities) == model.hmm.num_transitions
    yield "tree", _tree_fits(model.tree, model.hmm)
    if isinstance(model.emissions, Emissions):
        yield "front end", model.emissions.dimension == model.dimension
    if isinstance(model.emissions, GaussianMixtures):
        yield "number of tied states", model.emissions.num_states == model.tree.num_states
    if priors := priors_of(model):
        sizes = [(len(prior.mean), len(prior.mean) + 1) for prior in priors]
        is_sound = [prior.quadratic.shape[:2] for prior in priors] == sizes
        yield "prior of fMLLR", is_sound and sum(rows for rows, _ in sizes) == model.dimension
    if mllr := model.adaptation(Mllr):
        nodes = len(mllr.tree.parents)
        is_sound = _within(mllr.tree.leaves, 0, nodes) and _within(mllr.tree.parents, -1, nodes)
        yield "regression tree", is_sound


def _system_checks(system: System) -> Iterator[Check]:
    words = len(system.vocabulary.words)
    yield "list of words", _vocabulary_fits(system.vocabulary, system.model.hmm)
    yield "decoding graph", _graph_fits(system.graph, system.model, words)
    for model in (system.weak_lm, system.grammar, system.rescoring_lm):
        if isinstance(model, WordLm):
            yield "language model", _grammar_fits(model.grammar, len(model.words))
        elif model is not None:
            yield "language model", _grammar_fits(model, words)


def _gaussians_fit(gaussians: GaussianMixtures) -> bool:
    count = gaussians.sizes.sum()
    return (
        _within(gaussians.sizes, 1, count + 1)
        and gaussians.means.shape == gaussians.log_variances.shape == (count, gaussians.dimension)
        and gaussians.weight_logits.shape == (count,)
    )


def _tree_fits(tree: Tree, hmm: Hmm) -> bool:
    size = len(tree.nodes)
    is_leaf = tree.nodes[:, 1] == LEAF
    offsets, questions, *_ = tree.nodes[~is_leaf].T
    children = tree.nodes[~is_leaf, 2:].ravel()
    # With one parent at most for each node, and none for a root, no descent can go round.
    entered = np.concatenate([children, np.unique(tree.roots[tree.roots >= 0])])
    return (
        len(tree.roots) == len(hmm.inventory)
        and tree.questions.shape[1] == hmm.num_phones
        and _within(entered, 0, size)
        and len(np.unique(entered)) == len(entered)
        and _within(offsets, -tree.context, tree.context + 1)
        and _within(questions, 0, len(tree.questions))
        and _within(tree.nodes[is_leaf, 2], 0, size)
    )


def _vocabulary_fits(vocabulary: Vocabulary, hmm: Hmm) -> bool:
    words, variants = len(vocabulary.words), len(vocabulary.variant_scores)
    return (
        _divides(vocabulary.variant_splits, words, variants)
        and _divides(vocabulary.phone_splits, variants, len(vocabulary.phones))
        and _within(vocabulary.phones, 0, hmm.num_phones)
        and (vocabulary.pauses is None or len(vocabulary.pauses) == words)
    )


def _graph_fits(graph: Graph, model: AcousticModel, words: int) -> bool:
    count = len(graph.arcs)
    if not count or {len(graph.words), len(graph.transitions), len(graph.lm_scores)} != {count}:
        return False
    final = graph.num_states - 1
    return (
        _within(graph.targets, 0, count + 1)
        and _within(graph.sources, 0, final)
        and bool((graph.sources[1:] >= graph.sources[:-1]).all())
        and np.array_equal(graph.labels == FINAL, graph.targets == final)
        and _within(graph.labels, FINAL, model.tree.num_states)
        and _within(graph.words, FINAL, words)
        and _within(graph.transitions, 0, model.hmm.num_transitions)
    )


def _grammar_fits(grammar: Grammar, words: int) -> bool:
    states, count = len(grammar.splits) - 1, len(grammar.labels)
    return (
        _divides(grammar.splits, states, count)
        and len(grammar.targets) == len(grammar.scores) == count
        and 0 <= grammar.start < states
        and _within(grammar.labels, EPSILON, words)
        and _within(grammar.targets[grammar.labels != FINAL], 0, states)
    )


def _within(values: np.ndarray, first: int, end: int) -> bool:
    """Whether all are whole numbers from ``first`` up to, but without, ``end``."""
    if not values.size:
        return True
    return bool(values.dtype.kind in "iu" and first <= values.min() and values.max() < end)


def _divides(splits: np.ndarray, rows: int, values: int) -> bool:
    """Whether these are the row splits of a ragged array of that size."""
    is_ordered = bool((splits[1:] >= splits[:-1]).all())
    return len(splits) == rows + 1 and splits[0] == 0 and splits[-1] == values and is_ordered


# --- Opening a checkpoint of any kind.


def _builders(version: int) -> storage.Builders:
    if version == storage.FORMAT_VERSION:
        return {}
    return importlib.import_module("combo.checkpoints.migration").builders(version)


def load(
    checkpoint: str | PathLike[str],
    device: str | torch.device = "auto",
    engine: str = "auto",
    emissions: nn.Module | None = None,
) -> Any:
    """Open a checkpoint folder on ``device``, to search with the ``k2`` or ``native`` engine.

    The folder of a run means its system that was best on dev.
    The result is a :class:`System`, or a fusion of several, which has them as ``members``.
    A system saved with a module of your own needs such a module as ``emissions``, to load into.
    """
    path = find_checkpoint(checkpoint) / CHECKPOINT
    target, search = choose_device(device), SearchConfig(engine)
    system = storage.load(path, _builders)
    require(isinstance(system, Recogniser), f"{path} does not hold a system.")
    try:
        misfit = first_misfit(system)
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ComboError(f"{path} is damaged: its parts do not fit together ({error}).") from error
    require(not misfit, f"{path} is damaged: its {misfit} does not fit the other parts.")
    if isinstance(system, System) and isinstance(system.emissions, ForeignModule):
        system.model.emissions = system.emissions.fill(emissions, checkpoint)
    else:
        require(emissions is None, f"{checkpoint} has emissions of its own. See with_emissions.")
    for member in single_systems(system):
        member.search = search
    return system.to(target)
