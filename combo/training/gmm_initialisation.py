"""The first model of a stage: from a flat start, or on a new tree from an earlier alignment.

:func:`flat_start` is Kaldi's ``gmm-init-mono`` with ``align-equal-compiled``. :func:`retie` is
``acc-tree-stats``, ``build-tree``, ``gmm-init-model`` and ``convert-ali`` in one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from combo.common.parallel import parallel_sum
from combo.common.ragged import SequenceTable, splits_of
from combo.config.training import TreeConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import GaussianStatistics
from combo.features.dataset import Dataset, Utterance
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import OUTSIDE, Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import SILENCE
from combo.system.alignment import Alignment, Alignments, in_gpu_batches
from combo.system.fmllr import adaptations_for, apply_fmllr
from combo.system.model import AcousticModel
from combo.training.trainer import Fit, Trainer, require_aligned
from combo.training.tree_building import ContextStatistics, grow_tree, pool_moments

_MERGED_BATCHES = 32  # the contexts of this many batches are held before their repeats are removed


def flat_start(trainer: Trainer, data: Dataset, front_end: FrontEnd, hmm: Hmm) -> Fit:
    """Return monophones of one Gaussian each, from an equal alignment of ``data``.

    Raises:
        ComboError: If every utterance is too short for its transcript.
    """
    tree, vocabulary, table = Tree.monophone(hmm), trainer.vocabulary, hmm.transitions

    def align_equally(utterances: Sequence[Utterance]) -> Alignment:
        parts, firsts = [], splits_of([utterance.length for utterance in utterances])
        for utterance, first in zip(utterances, firsts, strict=False):
            words = vocabulary.encode(utterance.words)
            phones = [phone for word in words for phone in vocabulary.first_pronunciation(word)]
            transitions = hmm.equal_alignment(phones, utterance.length)
            if transitions is not None:
                states = tree.tied_states(
                    table.phone[transitions, None], table.distribution[transitions]
                )
                frames = first + np.arange(len(transitions))
                parts.append(Alignment(frames, states, transitions, np.ones(len(transitions))))
        return Alignment.join(parts)

    alignments = require_aligned(Alignments.of(map(align_equally, data.groups), data))
    statistics = state_statistics(front_end, data, alignments, tree.num_states)
    emissions = GaussianMixtures.single(statistics, trainer.config.gaussians)
    return Fit(AcousticModel(front_end, hmm, tree, emissions), data, alignments)


def retie(trainer: Trainer, fit: Fit, front_end: FrontEnd, states: int, config: TreeConfig) -> Fit:
    """Grow a new tree, and return a model with one Gaussian for each of its tied states.

    Args:
        fit: The previous model, whose alignments must be best paths.
        front_end: It makes the frames of the new model.
        states: About how many tied states to make.

    Returns:
        The new model, with the same data and with the alignments converted to its tree.
    """
    hmm, data = fit.model.hmm, fit.data
    contexts, alignments = _contexts(fit, config.context)
    context_sums = state_statistics(front_end, data, alignments, len(contexts))
    statistics = ContextStatistics(
        contexts[:, :-1], contexts[:, -1], context_sums.moments.cpu().numpy()
    )
    tree = grow_tree(statistics, hmm, states, config)
    tied = tree.tied_states(statistics.windows, statistics.distributions)
    moments = pool_moments(statistics.moments, np.arange(len(tied)), tied, tree.num_states)
    pooled = replace(context_sums, moments=torch.from_numpy(moments).to(data.device))
    emissions = GaussianMixtures.single(pooled, trainer.config.gaussians)
    alignments = Alignments.of(
        (replace(alignment, states=tied[alignment.states]) for alignment in alignments), data
    )
    model = AcousticModel(
        front_end, hmm, tree, emissions, adaptations_for(data), score_scale=fit.model.score_scale
    )
    return Fit(model, data, alignments)


def state_statistics(
    front_end: FrontEnd, data: Dataset, alignments: Sequence[Alignment], num_states: int
) -> GaussianStatistics:
    """Return the moments of the frames that each state holds, after any fMLLR that ``data`` has."""
    dimension = front_end(data[0]).values.shape[1]
    alignments, data = in_gpu_batches(alignments, data)

    def add(statistics: GaussianStatistics, index: int) -> None:
        batch = data[index]
        frames = apply_fmllr(front_end(batch), batch)
        statistics.add(frames.values, alignments[index].occupancy(data.device))

    def zeros() -> GaussianStatistics:
        return GaussianStatistics.zeros(num_states, dimension, data.device)

    return parallel_sum(add, zeros, range(len(data)), "Statistics")


def _contexts(fit: Fit, context: int) -> tuple[np.ndarray, Alignments]:
    """Return the distinct contexts that the data holds, and alignments whose states index them.

    A context is a row with the ``2 * context + 1`` phones of a window, and then the distribution.
    """
    table, batches = fit.model.hmm.transitions, range(len(fit.data))

    def contexts_of(index: int) -> tuple[SequenceTable, np.ndarray]:
        utterances, alignment = fit.data.groups[index], fit.alignments[index]
        enters = table.source[alignment.transitions] == OUTSIDE
        ends = np.cumsum([utterance.length for utterance in utterances])
        utterance_of_phone = np.searchsorted(ends, alignment.frames[enters], side="right")
        # The phones are laid in one row, with enough silence around each utterance to fill a
        # window.
        positions = np.arange(len(utterance_of_phone)) + context * (utterance_of_phone + 1)
        padded = np.full(
            len(utterance_of_phone) + context * (len(utterances) + 1), SILENCE, np.int16
        )
        padded[positions] = table.phone[alignment.transitions[enters]]
        phone_windows = padded[positions[:, None] + np.arange(-context, context + 1)]
        windows = phone_windows[enters.cumsum() - 1]
        return SequenceTable.distinct(
            np.column_stack([windows, table.distribution[alignment.transitions]])
        )

    def numbered(index: int) -> Alignment:
        contexts, context_of_frame = contexts_of(index)
        return replace(fit.alignments[index], states=known.find(contexts.tokens)[context_of_frame])

    seen: list[np.ndarray] = []
    for index in batches:
        seen.append(contexts_of(index)[0].tokens)
        if len(seen) > _MERGED_BATCHES or index == batches[-1]:
            seen = [SequenceTable.distinct(np.concatenate(seen))[0].tokens]
    known = SequenceTable(seen[0][np.lexsort(seen[0].T[::-1])])
    return known.tokens, Alignments.of(map(numbered, batches), fit.data)
