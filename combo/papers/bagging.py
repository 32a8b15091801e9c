"""Models of overlapping subsets of the training data, on one tree, and their average.

After section 3 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and
restructuring for low-resourced languages".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from combo.common import distributed
from combo.common.distributed import resumable
from combo.common.parallel import parallel_map, resumable_sums, shared_map
from combo.common.progress import track
from combo.common.ragged import pack
from combo.config.papers import OCCUPANCY_POWER, RefinementConfig, SubsetConfig
from combo.config.training import LdaConfig, SatConfig, TreeConfig
from combo.emissions.base import Decodable, Occupancy
from combo.emissions.gaussian import GaussianMixtures, mix_up
from combo.emissions.mixtures import GaussianStatistics
from combo.features.dataset import Dataset, Utterance
from combo.papers.bagging_restructuring import Orders, cluster_model, refit, shrink
from combo.search.engine import search_with_retry
from combo.system.alignment import Alignment, Alignments
from combo.system.fmllr import Fmllr, adaptations_for, priors_of, speaker_independent, transformed
from combo.system.model import AcousticModel
from combo.training.initialisation import state_statistics
from combo.training.stages import train_lda, train_sat
from combo.training.trainer import Aligned, Fit, Trainer

_RUN_BATCHES = 10  # whose frames are made once and then given to every subset


@dataclass(frozen=True)
class Subsets:
    """``count`` draws of a ``share`` of the utterances, each without replacement."""

    count: int
    share: float

    def draw(self, trainer: Trainer) -> list[set[str]]:
        """The utterance ids of each subset. The trainer's seed fixes them."""
        ids = sorted(utterance.id for utterance in trainer.data.utterances)
        random, size = np.random.default_rng(trainer.seed), max(1, round(self.share * len(ids)))
        return [{ids[i] for i in random.permutation(len(ids))[:size]} for _ in range(self.count)]

    def pool(self, trainer: Trainer) -> "PooledTrainer":
        """A trainer on all the subsets at once."""
        drawn, utterances = self.draw(trainer), trainer.data.utterances
        copies = sum(map(len, drawn)) / len(utterances)
        weights = {each.id: sum(each.id in ids for ids in drawn) / copies for each in utterances}
        return PooledTrainer(**vars(trainer), weights=weights)


@dataclass(frozen=True)
class PooledTrainer(Trainer):
    """Weighs each utterance by the number of subsets that hold it.

    The weights average one, so that the floors on Gaussians and on fMLLR count real frames.
    """

    weights: Mapping[str, float]

    def align(self, model: AcousticModel, data: Dataset, best_path: bool = False) -> Fit:
        fit, weighed = super().align(model, data, best_path), Alignments.of([], data)
        for utterances, alignment in zip(data.groups, fit.alignments, strict=True):
            weights = np.array([self.weights[each.id] for each in utterances], np.float32)
            weights = _per_entry(weights, utterances, alignment)
            weighed.append(replace(alignment, weights=alignment.weights * weights))
        return replace(fit, alignments=weighed)


def _per_entry(values: np.ndarray, utterances: Sequence[Utterance], of: Alignment) -> np.ndarray:
    """From one value for each utterance of a batch to one for each entry of its alignment."""
    return values.repeat([utterance.length for utterance in utterances])[of.frames]


def train_pooled(
    trainer: Trainer,
    previous: AcousticModel,
    subsets: Subsets,
    config: LdaConfig | SatConfig,
    tree: TreeConfig,
) -> AcousticModel:
    """The transforms, tree and transitions that all subsets share, with Gaussians to align by.

    The tree counts a frame once for each subset that holds it, and so can grow deeper.
    """
    tree = replace(tree, min_frames=max(1.0, tree.min_frames / (subsets.count * subsets.share)))
    if isinstance(config, SatConfig):
        return train_sat(subsets.pool(trainer), previous, config, tree)
    return train_lda(subsets.pool(trainer), previous, config, tree)


def train_average(
    trainer: Trainer, pooled: AcousticModel, aligned: Aligned, config: SubsetConfig
) -> AcousticModel:
    """Train Gaussians on each subset, from one in each state of ``pooled``, and average them."""
    floors, states = trainer.config.gaussians, pooled.tree.num_states
    total = config.gaussians or len(pooled.gaussians.means)
    first = aligned.fit(pooled, trainer.data)
    single = GaussianMixtures.single(
        state_statistics(pooled.front_end, first.data, first.alignments, states), floors
    )
    members = [
        _Member(ids, single, first.alignments, np.random.default_rng([trainer.seed, number]))
        for number, ids in enumerate(Subsets(config.count, config.share).draw(trainer))
    ]
    for iteration in track(range(config.iterations), "Iterations", config.iterations):
        if config.realigns(iteration):
            _realign(trainer, pooled, first.data, members)
        for member, sums in zip(members, _statistics(pooled, first.data, members), strict=True):
            member.emissions = member.emissions.update(sums, floors)
            if size := config.size_after(iteration, states, total):
                member.emissions = mix_up(
                    member.emissions, sums.occupancy, size, floors, member.random
                )
    model = pooled.replace(emissions=average([member.emissions for member in members]))
    if speaker_independent(pooled) is None:
        return model
    pairs = zip(members, _statistics(pooled, first.data, members, unadapted=True), strict=True)
    independent = [member.emissions.update(sums, floors) for member, sums in pairs]
    return model.with_adaptation(Fmllr(average(independent), priors_of(pooled)))


@torch.no_grad()
def average(models: Sequence[GaussianMixtures]) -> GaussianMixtures:
    """Eq. 4: each state's density is the mean of its densities in ``models``."""
    order = torch.cat([model.owners for model in models]).sort(stable=True).indices
    parameters = zip(*((m.means, m.log_variances, m.log_weights()) for m in models), strict=True)
    sizes = np.sum([model.sizes for model in models], axis=0)
    return GaussianMixtures(sizes, *(torch.cat(parts)[order] for parts in parameters))


def cluster_average(
    _: Trainer, model: AcousticModel, aligned: Aligned, criterion: str, occupancy_power: float
) -> Orders:
    """The merge order, with each state weighed by a power of its frames."""
    states = model.tree.num_states
    frames = np.sum([np.bincount(a.states, a.weights, states) for a in aligned.alignments], axis=0)
    return cluster_model(model, criterion, (frames + 1) ** occupancy_power)


def restructure_average(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    subsets: Subsets,
    orders: Orders,
    gaussians: int,
    refinement: str | None,
    config: RefinementConfig,
) -> AcousticModel:
    """Cut ``model`` to a size and refine it. ``mchmm`` takes the pooled subsets as its samples."""
    if refinement != "mchmm":
        return shrink(model, orders, gaussians, refinement, config, trainer.seed)
    small = shrink(model, orders, gaussians, None, config, trainer.seed)
    data = trainer.data.adapted(aligned.transforms)
    return refit(subsets.pool(trainer), small, data, config.mchmm_iterations)


def train_bagged(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, config: SubsetConfig, growth: float
) -> AcousticModel:
    """The average on ``model``'s own tree, merged to ``growth`` times its Gaussians.

    ``model`` stays as its source, so it adapts to speakers at no more cost than before.
    """
    plain = model.replace(adaptations=adaptations_for(aligned.fit(model, trainer.data).data))
    mean = train_average(trainer, plain, aligned, config)
    orders = cluster_average(trainer, mean, aligned, "entropy", OCCUPANCY_POWER)
    size = min(round(growth * len(model.gaussians.means)), len(mean.gaussians.means))
    small = shrink(mean, orders, size, None, RefinementConfig(), trainer.seed)
    return model.succeeded_by(small.emissions)


@dataclass
class _Member:
    """One subset's model in training. Its alignments may hold other utterances too."""

    ids: set[str]
    emissions: GaussianMixtures
    alignments: Sequence[Alignment]
    random: np.random.Generator

    def occupancy(self, data: Dataset, batches: Sequence[int]) -> Occupancy:
        """Of the subset's frames among those of ``batches``, end to end."""
        parts, first = [], 0
        for index in batches:
            utterances, alignment = data.groups[index], self.alignments[index]
            is_held = np.array([utterance.id in self.ids for utterance in utterances])
            own = alignment.where(_per_entry(is_held, utterances, alignment))
            parts.append(replace(own, frames=own.frames + first))
            first += sum(utterance.length for utterance in utterances)
        return Alignment.join(parts).occupancy(data.device)


def _statistics(
    shared: AcousticModel, data: Dataset, members: Sequence[_Member], unadapted: bool = False
) -> list[GaussianStatistics]:
    """One pass over the data for all members, which work in parallel on the same frames.

    Processes share out the members and not the batches, so that each sum keeps its order.
    With ``unadapted``, components share out the adapted frames but count the plain ones.
    """
    totals = [member.emissions.new_statistics() for member in members]

    def read(index: int) -> tuple[Tensor, Tensor]:
        batch = data[index]
        plain = shared.front_end(batch)
        return plain.values, transformed(plain, batch).values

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
        distributed.add_up([total.moments for total in totals])  # the others' are zero
        return totals

    return resumable_sums(add_all, totals)


def _realign(
    trainer: Trainer, shared: AcousticModel, data: Dataset, members: Sequence[_Member]
) -> None:
    """Let each member align its own utterances, on graphs that are compiled once."""
    aligner, pruning = trainer.aligner(shared), trainer.config.pruning()

    def align(index: int) -> list[Alignment]:
        batch, alignments = data[index], []
        frames = shared.frames(batch)
        graphs = aligner.graphs(batch)
        for member in members:
            found = {}
            if held := [i for i, each in enumerate(batch.utterances) if each.id in member.ids]:
                own = Decodable(member.emissions, frames.select(held))
                paths = search_with_retry(trainer.engine, [graphs[i] for i in held], own, pruning)
                found = dict(zip(held, paths, strict=True))
            results = [found.get(place) for place in range(len(graphs))]
            alignments.append(Alignment.from_search(results, frames.splits, pruning))
        return alignments

    def align_all() -> list[Alignments]:
        by_member = [Alignments.of([], data) for _ in members]
        for batch in shared_map(align, range(len(data)), "Aligning"):
            for own, alignment in zip(by_member, batch, strict=True):
                own.append(alignment)
        return by_member

    for member, alignments in zip(members, resumable("alignments", align_all), strict=True):
        member.alignments = alignments
