"""HMMs and a tree for a network that subsamples, and Gaussians on them.

A phone has one state for its first step and one for any others, so it may be one step long. Both
depend on the phone before and not on the one after, which keeps the denominator small.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from combo.emissions.gaussian import GaussianMixtures
from combo.graphs.config import Topology
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import SILENCE
from combo.system.alignment import Alignments
from combo.system.model import AcousticModel
from combo.training.config import Schedule, TreeConfig
from combo.training.gaussian.initialisation import state_statistics
from combo.training.gaussian.tying import ContextStatistics, grow_tree
from combo.training.trainer import Aligned, Fit, Trainer

_TOPOLOGY = Topology([[1, 2], [1, 2]], [0, 1])
_GAUSSIANS_PER_STATE, _ITERATIONS = 8, 10


def step_hmm(like: Hmm) -> Hmm:
    """The same phones, with two states each."""
    config = replace(like.config, speech=_TOPOLOGY, silence=_TOPOLOGY)
    return Hmm.untrained(config, like.inventory)


def has_biphones(model: AcousticModel) -> bool:
    """Whether its HMMs and tree are of this kind."""
    offsets = model.tree.nodes[model.tree.nodes[:, 1] != LEAF, 0]
    is_left = model.tree.context <= 1 and bool((offsets <= 0).all())
    return is_left and model.hmm.config.speech == model.hmm.config.silence == _TOPOLOGY


def biphone_windows(before: np.ndarray, phones: np.ndarray) -> np.ndarray:
    """As a tree takes them. What follows is always the same, so no question can ask for it."""
    return np.stack([before, phones, np.full_like(phones, SILENCE)], axis=1).astype(np.int16)


def tie_biphones(
    trainer: Trainer,
    source: AcousticModel,
    aligned: Aligned,
    subsampling: int,
    states: int,
    config: TreeConfig,
) -> Tree:
    """The stage that grows the tree, on the frames and the best paths of ``source``."""
    fit = aligned.fit(source, trainer.data)
    seen = _Biphones.of(fit, subsampling)
    sums = state_statistics(source.front_end, fit.data, seen.alignments, len(seen.windows))
    statistics = ContextStatistics(seen.windows, seen.distributions, sums.moments.cpu().numpy())
    return grow_tree(statistics, step_hmm(source.hmm), states, replace(config, context=1))


def train_biphone_gaussians(
    trainer: Trainer, source: AcousticModel, aligned: Aligned, subsampling: int, tree: Tree
) -> GaussianMixtures:
    """The stage that models the adapted frames of ``source`` on a network's tree."""
    fit = aligned.fit(source, trainer.data)
    seen = _Biphones.of(fit, subsampling)
    tied = tree.tied_states(seen.windows, seen.distributions)
    renumbered = (replace(each, states=tied[each.states]) for each in seen.alignments)
    alignments = Alignments.of(renumbered, fit.data)
    sums = state_statistics(source.front_end, fit.data, alignments, tree.num_states)
    single = GaussianMixtures.single(sums, trainer.config.gaussians)
    fit = Fit(source.replace(tree=tree, emissions=single), fit.data, alignments)
    fixed_paths = Schedule(iterations=_ITERATIONS, realign_every=_ITERATIONS)
    return trainer.run_em(fit, fixed_paths, _GAUSSIANS_PER_STATE * tree.num_states).model.gaussians


class _Biphones(NamedTuple):
    """The states in context that were seen, and alignments whose states are rows of those."""

    windows: np.ndarray
    distributions: np.ndarray
    alignments: Alignments

    @staticmethod
    def of(fit: Fit, subsampling: int) -> "_Biphones":
        hmm = fit.model.hmm
        shape = (hmm.num_phones, hmm.num_phones, 2)

        def cells(index: int) -> np.ndarray:
            alignment = fit.alignments[index]
            begins = hmm.begins_phone[alignment.transitions]
            firsts, numbers = alignment.frames[begins], begins.cumsum() - 1
            phones = hmm.transitions.phone[alignment.transitions[begins]]
            before = np.where(np.isin(firsts, fit.data[index].splits), SILENCE, np.roll(phones, 1))
            is_later = alignment.frames - firsts[numbers] >= subsampling
            return np.ravel_multi_index((before[numbers], phones[numbers], is_later), shape)

        batches = range(len(fit.data))
        seen = np.unique(np.concatenate([np.unique(cells(index)) for index in batches]))
        rows = (replace(fit.alignments[i], states=np.searchsorted(seen, cells(i))) for i in batches)
        alignments = Alignments.of(rows, fit.data)
        before, phones, distributions = np.unravel_index(seen, shape)
        return _Biphones(biphone_windows(before, phones), distributions, alignments)
