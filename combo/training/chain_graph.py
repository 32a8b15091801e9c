"""The n-gram of the aligned phones, as the graph of all that the network could have heard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from combo.config.topology import Topology
from combo.config.training import Schedule, TreeConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import BOUNDARY, SILENCE
from combo.system.alignment import Alignments
from combo.system.model import AcousticModel
from combo.training.initialisation import state_statistics
from combo.training.trainer import Aligned, Fit, Trainer
from combo.training.tree_building import ContextStatistics, grow_tree

# --- HMMs and a tree for a network that subsamples, and Gaussians on them.
#
# A phone has one state for its first step and one for any others, so it may be one step long. Both
# depend on the phone before and not on the one after, which keeps the denominator small.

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


# --- The n-gram of the aligned phones, as the graph of all that the network could have heard.


@dataclass(frozen=True)
class PhoneGraph:
    """A state is a history of phones, of which the last is being spoken. State 0 has none yet.

    A step either takes an arc, and is scored by the first tied state of its target, or stays, and
    is scored by the second.
    """

    sources: np.ndarray  # of the arcs, in order
    targets: np.ndarray
    probabilities: np.ndarray
    tied_states: np.ndarray  # (states, 2)
    initial: np.ndarray  # the probability of each state where a chunk starts, which is anywhere

    def scores_along(self, path: np.ndarray) -> np.ndarray:
        """The log probability of the arc into each state of a path but the first."""
        size = len(self.initial)
        arcs = np.searchsorted(self.sources * size + self.targets, path[:-1] * size + path[1:])
        return np.log(self.probabilities[arcs])


def phone_graph(
    sequences: Sequence[np.ndarray], tree: Tree, histories: int
) -> tuple[PhoneGraph, list[np.ndarray]]:
    """The graph, and each sequence's path from state 0.

    It is a trigram with no smoothing, and a 4-gram after the ``histories`` that gain most by it.
    """
    padded = [np.concatenate([[BOUNDARY] * 3, each]).astype(np.int64) for each in sequences]
    windows = np.concatenate([np.lib.stride_tricks.sliding_window_view(p, 3) for p in padded])
    follows = np.flatnonzero(windows[:, 2] != BOUNDARY)  # all but the first of each sequence
    shape = (int(windows.max()) + 1,) * 3
    long = np.ravel_multi_index(tuple(windows.T), shape)
    short = long % shape[0] ** 2
    useful = _most_useful(long[follows - 1], short[follows - 1], windows[follows, 2], histories)
    names, states = np.unique(np.where(np.isin(long, useful), long, short), return_inverse=True)

    pairs, counts = np.unique(
        states[follows - 1] * len(names) + states[follows], return_counts=True
    )
    sources, targets = np.divmod(pairs, len(names))
    _, before, phones = np.unravel_index(names, shape)
    contexts = biphone_windows(before, np.where(phones == BOUNDARY, SILENCE, phones))
    tied = [tree.tied_states(contexts, np.full(len(names), each)) for each in range(2)]
    graph = PhoneGraph(
        sources,
        targets,
        counts / np.bincount(sources, counts)[sources],
        np.stack(tied, axis=1).astype(np.int64),
        np.bincount(states) / len(states),
    )
    return graph, np.split(states, np.cumsum([len(each) + 1 for each in sequences])[:-1])


def _most_useful(long: np.ndarray, short: np.ndarray, phones: np.ndarray, count: int) -> np.ndarray:
    """The long histories under which ``phones`` gain most likelihood over the short ones."""
    gains = _log_probabilities(long, phones) - _log_probabilities(short, phones)
    names, places = np.unique(long, return_inverse=True)
    totals = np.bincount(places, gains)
    best = np.argsort(-totals, kind="stable")[:count]
    return names[best[totals[best] > 0]]


def _log_probabilities(histories: np.ndarray, phones: np.ndarray) -> np.ndarray:
    def times_seen(events: np.ndarray) -> np.ndarray:
        _, places, counts = np.unique(events, return_inverse=True, return_counts=True)
        return counts[places]

    return np.log(times_seen(histories * (phones.max() + 1) + phones) / times_seen(histories))
