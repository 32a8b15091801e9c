"""The HMMs, the tree and the denominator graph of the hybrid, which Kaldi calls a chain model.

A phone has one state for its first step and one for any others, so it may be one step long. Both
are tied by the phone before and not by the one after, which keeps the denominator small.

:func:`tie_biphones` is Kaldi's ``steps/nnet3/chain/build_tree.sh``. :func:`denominator_graph` is
``chain-est-phone-lm`` and ``chain-make-den-fst``: an n-gram of the aligned phones, as the graph of
all the sequences that compete with a transcript.
"""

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
from combo.training.gmm_initialisation import state_statistics
from combo.training.trainer import Aligned, Fit, Trainer
from combo.training.tree_building import ContextStatistics, grow_tree

_TOPOLOGY = Topology([[1, 2], [1, 2]], [0, 1])

# These are for the Gaussians on a network's tree.
_GAUSSIANS_PER_STATE = 8
_ITERATIONS = 10


def chain_hmm(like: Hmm) -> Hmm:
    """Return untrained HMMs of the same phones, with two states each."""
    config = replace(like.config, speech=_TOPOLOGY, silence=_TOPOLOGY)
    return Hmm.untrained(config, like.inventory)


def has_biphones(model: AcousticModel) -> bool:
    """Return whether a model has those HMMs, and a tree that asks only about left biphones."""
    offsets = model.tree.nodes[model.tree.nodes[:, 1] != LEAF, 0]
    is_left = model.tree.context <= 1 and bool((offsets <= 0).all())
    return is_left and model.hmm.config.speech == model.hmm.config.silence == _TOPOLOGY


def tie_biphones(
    trainer: Trainer,
    source: AcousticModel,
    aligned: Aligned,
    subsampling: int,
    states: int,
    config: TreeConfig,
) -> Tree:
    """Grow a tree of left biphones, on the frames of ``source``.

    Args:
        aligned: The best paths of ``source``.
        subsampling: The frames in a step. Those of a phone's first step go to its first state.
        states: About how many tied states to make.
    """
    fit = aligned.fit(source, trainer.data)
    biphones = _Biphones.of(fit, subsampling)
    sums = state_statistics(source.front_end, fit.data, biphones.alignments, len(biphones.windows))
    statistics = ContextStatistics(
        biphones.windows, biphones.distributions, sums.moments.cpu().numpy()
    )
    return grow_tree(statistics, chain_hmm(source.hmm), states, replace(config, context=1))


def train_biphone_gaussians(
    trainer: Trainer, source: AcousticModel, aligned: Aligned, subsampling: int, tree: Tree
) -> GaussianMixtures:
    """Train Gaussians for the tied states of a network's tree, on the adapted frames of ``source``.

    They can then join the network's search as another stream. The alignment stays fixed, and the
    arguments are as for :func:`tie_biphones`.
    """
    fit = aligned.fit(source, trainer.data)
    biphones = _Biphones.of(fit, subsampling)
    tied = tree.tied_states(biphones.windows, biphones.distributions)
    renumbered = (
        replace(alignment, states=tied[alignment.states]) for alignment in biphones.alignments
    )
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

        def codes_of(index: int) -> np.ndarray:
            """Return one number for each frame's previous phone, phone and distribution."""
            alignment = fit.alignments[index]
            begins = hmm.begins_phone[alignment.transitions]
            firsts, phone_of_frame = alignment.frames[begins], begins.cumsum() - 1
            phones = hmm.transitions.phone[alignment.transitions[begins]]
            before = np.where(np.isin(firsts, fit.data[index].splits), SILENCE, np.roll(phones, 1))
            is_later = alignment.frames - firsts[phone_of_frame] >= subsampling
            return np.ravel_multi_index(
                (before[phone_of_frame], phones[phone_of_frame], is_later), shape
            )

        batches = range(len(fit.data))
        seen = np.unique(np.concatenate([np.unique(codes_of(index)) for index in batches]))
        rows = (
            replace(fit.alignments[i], states=np.searchsorted(seen, codes_of(i))) for i in batches
        )
        alignments = Alignments.of(rows, fit.data)
        before, phones, distributions = np.unravel_index(seen, shape)
        return _Biphones(_biphone_windows(before, phones), distributions, alignments)


def _biphone_windows(before: np.ndarray, phones: np.ndarray) -> np.ndarray:
    """Return windows of three phones for a tree. The third is fixed, so no question can use it."""
    return np.stack([before, phones, np.full_like(phones, SILENCE)], axis=1).astype(np.int16)


@dataclass(frozen=True)
class DenominatorGraph:
    """The denominator graph: an n-gram of phones, with the tied states that score each step.

    A state is a history of phones, of which the last is being spoken. State 0 has none yet. A step
    either takes an arc, and is scored by the first tied state of its target, or stays, and is
    scored by the second.
    """

    sources: np.ndarray  # of the arcs, which are sorted by source and then by target
    targets: np.ndarray
    probabilities: np.ndarray
    tied_states: np.ndarray  # (states, 2)
    initial: np.ndarray  # the probability of each state where a chunk starts, which is anywhere

    def scores_along(self, path: np.ndarray) -> np.ndarray:
        """Return the log probability of the arc into each state of a path but the first."""
        size = len(self.initial)
        arcs = np.searchsorted(self.sources * size + self.targets, path[:-1] * size + path[1:])
        return np.log(self.probabilities[arcs])


def denominator_graph(
    sequences: Sequence[np.ndarray], tree: Tree, histories: int
) -> tuple[DenominatorGraph, list[np.ndarray]]:
    """Estimate the denominator graph from aligned phones.

    It is a trigram with no smoothing, and a 4-gram after the histories that gain most by that.

    Args:
        sequences: The phones of each utterance.
        tree: A tree of left biphones.
        histories: The most histories of three phones to keep. All others have two.

    Returns:
        The graph, and the states of each sequence's path, starting with state 0.
    """
    padded = [np.concatenate([[BOUNDARY] * 3, sequence]).astype(np.int64) for sequence in sequences]
    windows = np.concatenate(
        [np.lib.stride_tricks.sliding_window_view(sequence, 3) for sequence in padded]
    )
    follows = np.flatnonzero(windows[:, 2] != BOUNDARY)  # all but the first of each sequence
    shape = (int(windows.max()) + 1,) * 3
    # A history is coded as one number, whose digits are its phones.
    long_histories = np.ravel_multi_index(tuple(windows.T), shape)
    short_histories = long_histories % shape[0] ** 2
    useful = _most_useful(
        long_histories[follows - 1], short_histories[follows - 1], windows[follows, 2], histories
    )
    state_histories, states = np.unique(
        np.where(np.isin(long_histories, useful), long_histories, short_histories),
        return_inverse=True,
    )

    pairs, counts = np.unique(
        states[follows - 1] * len(state_histories) + states[follows], return_counts=True
    )
    sources, targets = np.divmod(pairs, len(state_histories))
    _, before, phones = np.unravel_index(state_histories, shape)
    contexts = _biphone_windows(before, np.where(phones == BOUNDARY, SILENCE, phones))
    tied = [
        tree.tied_states(contexts, np.full(len(state_histories), distribution))
        for distribution in range(2)
    ]
    graph = DenominatorGraph(
        sources,
        targets,
        counts / np.bincount(sources, counts)[sources],
        np.stack(tied, axis=1).astype(np.int64),
        np.bincount(states) / len(states),
    )
    path_ends = np.cumsum([len(sequence) + 1 for sequence in sequences])
    return graph, np.split(states, path_ends[:-1])


def _most_useful(long: np.ndarray, short: np.ndarray, phones: np.ndarray, count: int) -> np.ndarray:
    """Return up to ``count`` long histories, which predict ``phones`` best over the short ones."""
    gains = _log_probabilities(long, phones) - _log_probabilities(short, phones)
    histories, inverse = np.unique(long, return_inverse=True)
    totals = np.bincount(inverse, gains)
    best = np.argsort(-totals, kind="stable")[:count]
    return histories[best[totals[best] > 0]]


def _log_probabilities(histories: np.ndarray, phones: np.ndarray) -> np.ndarray:
    """Return the log of each phone's relative frequency after its history."""

    def times_seen(events: np.ndarray) -> np.ndarray:
        _, inverse, counts = np.unique(events, return_inverse=True, return_counts=True)
        return counts[inverse]

    return np.log(times_seen(histories * (phones.max() + 1) + phones) / times_seen(histories))
