"""The first model of a stage: from a flat start, or on a new tree from an earlier alignment."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from combo.common.parallel import parallel_sum
from combo.common.ragged import splits_of
from combo.common.rows import Rows
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.statistics import GaussianStatistics
from combo.features.dataset import Dataset, Utterance
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import OUTSIDE, Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import SILENCE
from combo.system.adaptation.fmllr import adaptations_for, transformed
from combo.system.alignment import Alignment, Alignments, in_gpu_batches
from combo.system.model import AcousticModel
from combo.training.config import TreeConfig
from combo.training.gaussian.tying import ContextStatistics, grow_tree, pool
from combo.training.trainer import Fit, Trainer, require_aligned

_MERGED_BATCHES = 32


def flat_start(trainer: Trainer, data: Dataset, front_end: FrontEnd, hmm: Hmm) -> Fit:
    """Monophones from an alignment that gives each state of a transcript an equal time."""
    tree, vocabulary, table = Tree.monophone(hmm), trainer.vocabulary, hmm.transitions

    def spread(utterances: Sequence[Utterance]) -> Alignment:
        parts, firsts = [], splits_of([utterance.length for utterance in utterances])
        for utterance, first in zip(utterances, firsts, strict=False):
            words = vocabulary.encode(utterance.words)
            phones = [phone for word in words for phone in vocabulary.first_pronunciation(word)]
            if (taken := hmm.spread(phones, utterance.length)) is not None:
                states = tree.tied_states(table.phone[taken, None], table.distribution[taken])
                frames = first + np.arange(len(taken))
                parts.append(Alignment(frames, states, taken, np.ones(len(taken))))
        return Alignment.join(parts)

    alignments = require_aligned(Alignments.of(map(spread, data.groups), data))
    statistics = state_statistics(front_end, data, alignments, tree.num_states)
    emissions = GaussianMixtures.single(statistics, trainer.config.gaussians)
    return Fit(AcousticModel(front_end, hmm, tree, emissions), data, alignments)


def retie(trainer: Trainer, fit: Fit, front_end: FrontEnd, states: int, config: TreeConfig) -> Fit:
    """A new tree and single Gaussians on the frames of ``front_end``, from best paths."""
    hmm, data = fit.model.hmm, fit.data
    contexts, alignments = _contexts(fit, config.context)
    seen = state_statistics(front_end, data, alignments, len(contexts))
    statistics = ContextStatistics(contexts[:, :-1], contexts[:, -1], seen.moments.cpu().numpy())
    tree = grow_tree(statistics, hmm, states, config)
    tied = tree.tied_states(statistics.windows, statistics.distributions)
    moments = pool(statistics.moments, np.arange(len(tied)), tied, tree.num_states)
    pooled = replace(seen, moments=torch.from_numpy(moments).to(data.device))
    emissions = GaussianMixtures.single(pooled, trainer.config.gaussians)
    alignments = Alignments.of((replace(a, states=tied[a.states]) for a in alignments), data)
    model = AcousticModel(
        front_end, hmm, tree, emissions, adaptations_for(data), score_scale=fit.model.score_scale
    )
    return Fit(model, data, alignments)


def state_statistics(
    front_end: FrontEnd, data: Dataset, alignments: Sequence[Alignment], num_states: int
) -> GaussianStatistics:
    """The moments of the frames that each state holds."""
    dimension = front_end(data[0]).values.shape[1]
    alignments, data = in_gpu_batches(alignments, data)

    def add(statistics: GaussianStatistics, index: int) -> None:
        batch = data[index]
        frames = transformed(front_end(batch), batch)
        statistics.add(frames.values, alignments[index].occupancy(data.device))

    def zeros() -> GaussianStatistics:
        return GaussianStatistics.zeros(num_states, dimension, data.device)

    return parallel_sum(add, zeros, range(len(data)), "Statistics")


def _contexts(fit: Fit, context: int) -> tuple[np.ndarray, Alignments]:
    """The distinct rows of (window..., distribution), and alignments whose states index them."""
    table, batches = fit.model.hmm.transitions, range(len(fit.data))

    def cells(index: int) -> tuple[Rows, np.ndarray]:
        utterances, alignment = fit.data.groups[index], fit.alignments[index]
        enters = table.source[alignment.transitions] == OUTSIDE
        ends = np.cumsum([utterance.length for utterance in utterances])
        owners = np.searchsorted(ends, alignment.frames[enters], side="right")
        places = np.arange(len(owners)) + context * (owners + 1)  # with silence between utterances
        padded = np.full(len(owners) + context * (len(utterances) + 1), SILENCE, np.int16)
        padded[places] = table.phone[alignment.transitions[enters]]
        windows = padded[places[:, None] + np.arange(-context, context + 1)][enters.cumsum() - 1]
        return Rows.distinct(np.column_stack([windows, table.distribution[alignment.transitions]]))

    def numbered(index: int) -> Alignment:
        own, places = cells(index)
        return replace(fit.alignments[index], states=known.find(own.tokens)[places])

    seen: list[np.ndarray] = []
    for index in batches:
        seen.append(cells(index)[0].tokens)
        if len(seen) > _MERGED_BATCHES or index == batches[-1]:
            seen = [Rows.distinct(np.concatenate(seen))[0].tokens]
    known = Rows(seen[0][np.lexsort(seen[0].T[::-1])])
    return known.tokens, Alignments.of(map(numbered, batches), fit.data)
