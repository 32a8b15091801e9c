"""The first model of a stage: from a flat start, or on a new tree from an earlier alignment."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import nn

from combo.common.device import evaluating
from combo.common.errors import require
from combo.common.parallel import parallel_sum
from combo.common.ragged import Rows, splits_of
from combo.config.topology import Topology
from combo.config.training import TrainingConfig, TreeConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import GaussianStatistics
from combo.features.dataset import BATCH_FRAMES, Dataset, Utterance
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import OUTSIDE, Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import SILENCE
from combo.system.aligner import BEST_PATH, ConvertingAligner
from combo.system.alignment import Alignment, Alignments, in_gpu_batches
from combo.system.first_pass import FirstPass
from combo.system.fmllr import adaptations_for, transformed
from combo.system.model import AcousticModel, TiedStates
from combo.system.system import System
from combo.training.trainer import Fit, Trainer, require_aligned
from combo.training.tree_building import ContextStatistics, grow_tree, pool

if TYPE_CHECKING:
    import k2
    from lhotse.cut import Cut

# --- The first model of a stage: from a flat start, or on a new tree from an earlier alignment.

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


# --- HMMs and a tree for a user's own emission model.


def tie_states(
    system: System, cuts: Iterable["Cut"], count: int, topology: "Topology | k2.Fsa | None" = None
) -> TiedStates:
    """About ``count`` tied states of triphones, from ``system``'s alignment of transcribed cuts.

    Every phone gets ``topology``. By default that is a state for a phone's first step and one for
    any others, so that a phone can be as short as one step of a model that subsamples.
    """
    require(isinstance(system, System), "tie_states needs one system, not a fusion.")
    require(count > 0, "count must be at least 1.")
    topology = Topology.of(topology or Topology([[1, 2], [1, 2]], [0, 1]))
    source, engine = system.model.ml_model(), system.engine()
    config = replace(source.hmm.config, speech=topology, silence=topology)
    hmm = Hmm.untrained(config, source.hmm.inventory)
    monophones = source.succeeded_by(nn.Identity()).replace(hmm=hmm, tree=Tree.monophone(hmm))
    data = replace(system.batches(cuts).data, batch_frames=BATCH_FRAMES)
    trainer = Trainer(
        data, source.front_end, system.vocabulary, hmm.inventory, engine, TrainingConfig(), seed=0
    )
    with evaluating(system):
        alignments = ConvertingAligner(monophones, system.vocabulary, engine, BEST_PATH).align(data)
        fit = Fit(monophones, data, require_aligned(alignments))
        tree = retie(trainer, fit, source.front_end, count, TreeConfig()).model.tree
    return TiedStates(hmm, tree, _without_graph(system))


def _without_graph(system: System) -> AcousticModel:
    """Adapting needs a search of the system's own graph, which so becomes a first pass."""
    if not system.model.in_feature_space().adaptations:
        return system.model
    first = copy.deepcopy(system)
    first.model = first.model.ml_model()
    return FirstPass(first).as_model()
