"""Bootstrap and restructuring: the average of models that are trained on subsets of the data.

Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and restructuring for
low-resourced languages".

Sparse data gives unreliable estimates. The paper draws overlapping subsets of the utterances,
builds one LDA, STC and tree on all of them pooled, and trains Gaussians on each. Their average is
a large and redundant model, which is then restructured down to the size that is wanted.

- This module has the subsets, their training and the average (sections 2 and 3).
- ``bagging_merging`` clusters the Gaussians (section 4.1).
- ``bagging_restructuring`` refines the clustered model (section 4.2), and shrinks any system.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from combo.common import distributed
from combo.common.journal import resumable
from combo.common.parallel import distributed_map, parallel_map, resumable_sums
from combo.common.progress import track
from combo.common.ragged import pack
from combo.config.papers import OCCUPANCY_POWER, RefinementConfig, SubsetConfig
from combo.config.training import LdaConfig, SatConfig, TreeConfig
from combo.emissions.base import Decodable, Occupancy
from combo.emissions.gaussian import GaussianMixtures, mix_up
from combo.emissions.mixtures import GaussianStatistics
from combo.features.dataset import Dataset, Utterance
from combo.papers.bagging_restructuring import MergeOrders, cluster_model, refit, shrink
from combo.search.engine import search_with_retry
from combo.system.alignment import Alignment, Alignments
from combo.system.fmllr import (
    Fmllr,
    adaptations_for,
    apply_fmllr,
    fmllr_priors,
    speaker_independent_emissions,
)
from combo.system.model import AcousticModel
from combo.training.gmm_initialisation import state_statistics
from combo.training.gmm_stages import train_lda_mllt, train_sat
from combo.training.trainer import Aligned, Fit, Trainer

_RUN_BATCHES = 10  # The frames of so many batches are made once, and given to every subset.


@dataclass(frozen=True)
class Subsets:
    """``count`` draws of a ``share`` of the utterances, each without replacement.

    These are the N and r of section 3.
    """

    count: int
    share: float

    def draw(self, trainer: Trainer) -> list[set[str]]:
        """Return the utterance ids of each subset. The trainer's seed fixes them."""
        ids = sorted(utterance.id for utterance in trainer.data.utterances)
        random = np.random.default_rng(trainer.seed)
        size = max(1, round(self.share * len(ids)))
        return [{ids[i] for i in random.permutation(len(ids))[:size]} for _ in range(self.count)]

    def pool(self, trainer: Trainer) -> "PooledTrainer":
        """Return a trainer on all the subsets at once."""
        subsets, utterances = self.draw(trainer), trainer.data.utterances
        mean_copies = sum(map(len, subsets)) / len(utterances)
        weights = {
            utterance.id: sum(utterance.id in subset for subset in subsets) / mean_copies
            for utterance in utterances
        }
        return PooledTrainer(**vars(trainer), weights=weights)


@dataclass(frozen=True)
class PooledTrainer(Trainer):
    """A trainer that weighs each utterance by the number of subsets that hold it.

    The weights average one, so that the floors on Gaussians and on fMLLR count real frames.
    """

    weights: Mapping[str, float]  # by utterance id

    def align(self, model: AcousticModel, data: Dataset, best_path: bool = False) -> Fit:
        """Align as any trainer does, and multiply each frame's weights by its utterance's."""
        fit = super().align(model, data, best_path)
        weighted = Alignments.of([], data)
        for utterances, alignment in zip(data.groups, fit.alignments, strict=True):
            weights = np.array([self.weights[utterance.id] for utterance in utterances], np.float32)
            weights = _per_entry(weights, utterances, alignment)
            weighted.append(replace(alignment, weights=alignment.weights * weights))
        return replace(fit, alignments=weighted)


def train_pooled(
    trainer: Trainer,
    previous: AcousticModel,
    subsets: Subsets,
    config: LdaConfig | SatConfig,
    tree: TreeConfig,
) -> AcousticModel:
    """Train the transforms, tree and transitions that all subsets share, on the subsets pooled.

    The tree counts a frame once for each subset that holds it, and so can grow deeper. The model's
    Gaussians serve to align the data for :func:`train_average`.
    """
    tree = replace(tree, min_frames=max(1.0, tree.min_frames / (subsets.count * subsets.share)))
    if isinstance(config, SatConfig):
        return train_sat(subsets.pool(trainer), previous, config, tree)
    return train_lda_mllt(subsets.pool(trainer), previous, config, tree)


def train_average(
    trainer: Trainer, pooled: AcousticModel, aligned: Aligned, config: SubsetConfig
) -> AcousticModel:
    """Train Gaussians on each subset, and return ``pooled`` with their average.

    Every subset starts from one Gaussian in each state, and grows to ``config.gaussians``, or else
    to the size of ``pooled``. A speaker-adapted model also gets the average of the subsets'
    speaker-independent Gaussians, for its first pass.

    Args:
        trainer: Has the training data, and the seed that fixes the subsets.
        pooled: Gives the front end, tree and transitions, which stay as they are.
        aligned: The alignments and speaker transforms of ``pooled``, with which all subsets start.
        config: The subsets, and the schedule of their training.
    """
    floors, num_states = trainer.config.gaussians, pooled.tree.num_states
    final_size = config.gaussians or len(pooled.gaussians.means)
    start = aligned.fit(pooled, trainer.data)
    single = GaussianMixtures.single(
        state_statistics(pooled.front_end, start.data, start.alignments, num_states), floors
    )
    members = [
        _Member(ids, single, start.alignments, np.random.default_rng([trainer.seed, number]))
        for number, ids in enumerate(Subsets(config.count, config.share).draw(trainer))
    ]
    for iteration in track(range(config.iterations), "Iterations", config.iterations):
        if config.realigns(iteration):
            _realign(trainer, pooled, start.data, members)
        size = config.size_after(iteration, num_states, final_size)
        for member, sums in zip(members, _accumulate(pooled, start.data, members), strict=True):
            member.emissions = member.emissions.update(sums, floors)
            if size:
                member.emissions = mix_up(
                    member.emissions, sums.occupancy, size, floors, member.random
                )
    model = pooled.replace(emissions=average([member.emissions for member in members]))
    if speaker_independent_emissions(pooled) is None:
        return model
    unadapted = _accumulate(pooled, start.data, members, unadapted=True)
    independent = [
        member.emissions.update(sums, floors)
        for member, sums in zip(members, unadapted, strict=True)
    ]
    return model.with_adaptation(Fmllr(average(independent), fmllr_priors(pooled)))


@torch.no_grad()
def average(models: Sequence[GaussianMixtures]) -> GaussianMixtures:
    """Return mixtures in which each state's density is the mean of those in ``models`` (Eq. 4).

    A state gets the components of all the models. Their weights need no division by the number of
    models, since a mixture normalises its own.
    """
    by_state = torch.cat([model.component_states for model in models]).sort(stable=True).indices
    return GaussianMixtures(
        np.sum([model.sizes for model in models], axis=0),
        torch.cat([model.means for model in models])[by_state],
        torch.cat([model.log_variances for model in models])[by_state],
        torch.cat([model.log_weights() for model in models])[by_state],
    )


def cluster_average(
    _: Trainer, model: AcousticModel, aligned: Aligned, criterion: str, occupancy_power: float
) -> MergeOrders:
    """Return the order in which the Gaussians of ``model`` merge under ``criterion``.

    Each state is weighed by its aligned frames to the ``occupancy_power``, so that frequent states
    keep more Gaussians. The trainer is taken only because every stage is given one.
    """
    num_states = model.tree.num_states
    counts = [
        np.bincount(alignment.states, alignment.weights, num_states)
        for alignment in aligned.alignments
    ]
    return cluster_model(model, criterion, (np.sum(counts, axis=0) + 1) ** occupancy_power)


def restructure_average(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    subsets: Subsets,
    orders: MergeOrders,
    gaussians: int,
    refinement: str | None,
    config: RefinementConfig,
) -> AcousticModel:
    """Merge ``model`` by its ``orders`` down to so many ``gaussians``, and refine the result.

    ``refinement`` is ``vem``, ``mcgmm``, ``mchmm`` or None. As in section 4.2.3, ``mchmm`` takes
    the pooled ``subsets`` for its samples of the averaged model.
    """
    if refinement != "mchmm":
        return shrink(model, orders, gaussians, refinement, config, trainer.seed)
    small = shrink(model, orders, gaussians, None, config, trainer.seed)
    data = trainer.data.adapted(aligned.transforms)
    return refit(subsets.pool(trainer), small, data, config.mchmm_iterations)


def train_bagged(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, config: SubsetConfig, growth: float
) -> AcousticModel:
    """Bag the Gaussians on ``model``'s own tree, and merge them to ``growth`` times its number.

    ``model`` stays as the result's source, so that adapting to speakers costs no more than before.
    """
    plain = model.replace(adaptations=adaptations_for(aligned.fit(model, trainer.data).data))
    averaged = train_average(trainer, plain, aligned, config)
    orders = cluster_average(trainer, averaged, aligned, "entropy", OCCUPANCY_POWER)
    size = min(round(growth * len(model.gaussians.means)), len(averaged.gaussians.means))
    small = shrink(averaged, orders, size, None, RefinementConfig(), trainer.seed)
    return model.with_emissions(small.emissions)


@dataclass
class _Member:
    """One subset's model in training. Its alignments may hold other utterances too."""

    ids: set[str]
    emissions: GaussianMixtures
    alignments: Sequence[Alignment]
    random: np.random.Generator

    def occupancy(self, data: Dataset, batches: Sequence[int]) -> Occupancy:
        """Return the states of the subset's frames, among those of ``batches`` end to end."""
        parts, offset = [], 0
        for index in batches:
            utterances, alignment = data.groups[index], self.alignments[index]
            is_in_subset = np.array([utterance.id in self.ids for utterance in utterances])
            part = alignment.where(_per_entry(is_in_subset, utterances, alignment))
            parts.append(replace(part, frames=part.frames + offset))
            offset += sum(utterance.length for utterance in utterances)
        return Alignment.join(parts).occupancy(data.device)


def _per_entry(
    values: np.ndarray, utterances: Sequence[Utterance], alignment: Alignment
) -> np.ndarray:
    """Turn one value for each utterance of a batch into one for each entry of its alignment."""
    return values.repeat([utterance.length for utterance in utterances])[alignment.frames]


def _accumulate(
    shared: AcousticModel, data: Dataset, members: Sequence[_Member], unadapted: bool = False
) -> list[GaussianStatistics]:
    """Return each member's statistics, from one pass in which all work on the same frames.

    Processes share out the members and not the batches, so that each sum keeps its order.
    With ``unadapted``, the posteriors of the components come from the adapted frames, and the
    moments from the frames before fMLLR.
    """
    totals = [member.emissions.new_statistics() for member in members]

    def read(index: int) -> tuple[Tensor, Tensor]:
        batch = data[index]
        plain = shared.front_end(batch)
        return plain.values, apply_fmllr(plain, batch).values

    def add_run(batches: list[int]) -> None:
        plain, adapted = zip(*parallel_map(read, batches, "Frames"), strict=True)
        frames = torch.cat(adapted)
        counted = torch.cat(plain) if unadapted else frames

        def add(number: int) -> None:
            member = members[number]
            components, _ = member.emissions.posteriors(frames, member.occupancy(data, batches))
            totals[number].add(counted, components)

        list(parallel_map(add, range(len(members))[distributed.share()], "Subsets"))

    def add_all() -> list[GaussianStatistics]:
        for batches in pack(range(len(data)), lambda _: 1, _RUN_BATCHES):
            add_run(batches)
        distributed.all_reduce(
            [total.moments for total in totals]
        )  # Other processes' members are zero here.
        return totals

    return resumable_sums(add_all, totals)


def _realign(
    trainer: Trainer, shared: AcousticModel, data: Dataset, members: Sequence[_Member]
) -> None:
    """Let each member align its own utterances, on graphs that are compiled once."""
    aligner, pruning = trainer.aligner(shared), trainer.config.pruning()

    def align(index: int) -> list[Alignment]:
        batch = data[index]
        frames, graphs = shared.frames(batch), aligner.graphs(batch)
        alignments = []
        for member in members:
            rows = [i for i, utterance in enumerate(batch.utterances) if utterance.id in member.ids]
            by_row = {}
            if rows:
                decodable = Decodable(member.emissions, frames.select(rows))
                subset_graphs = [graphs[row] for row in rows]
                trellises = search_with_retry(trainer.engine, subset_graphs, decodable, pruning)
                by_row = dict(zip(rows, trellises, strict=True))
            results = [by_row.get(row) for row in range(len(graphs))]
            alignments.append(Alignment.from_search(results, frames.splits, pruning))
        return alignments

    def align_all() -> list[Alignments]:
        by_member = [Alignments.of([], data) for _ in members]
        for of_batch in distributed_map(align, range(len(data)), "Aligning"):
            for alignments, alignment in zip(by_member, of_batch, strict=True):
                alignments.append(alignment)
        return by_member

    for member, alignments in zip(members, resumable("alignments", align_all), strict=True):
        member.alignments = alignments
