"""A model of any smaller size, by merging and refining its Gaussians.

After section 4 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and
restructuring for low-resourced languages". The tree and the transitions stay, and so the graph.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from combo.common.parallel import parallel_sum
from combo.emissions.config import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.regression import RegressionTree
from combo.emissions.streams import Streams, StreamStatistics, gaussian_streams
from combo.features.dataset import Dataset
from combo.papers.bagging.config import RefinementConfig
from combo.papers.bagging.merging import MergeOrder, Shares, cluster, require_size
from combo.papers.bagging.refinement import monte_carlo_em, variational_em, variational_shares
from combo.system.adaptation.fmllr import speaker_independent, with_unadapted
from combo.system.adaptation.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.trainer import Fit, Trainer

# A merge order for each stream of the emissions, and then the same for any source.
Orders = Sequence[Sequence[MergeOrder]]


def cluster_model(
    model: AcousticModel, criterion: str, state_weights: np.ndarray | None = None
) -> Orders:
    """The merge orders from which :func:`shrink` cuts any size."""
    return [
        [cluster(stream, criterion, state_weights) for stream in _streams(each.emissions)]
        for each in (model, model.source)
        if each is not None
    ]


def shrink(
    model: AcousticModel,
    orders: Orders,
    gaussians: int,
    refinement: str | None,
    config: RefinementConfig,
    seed: int,
) -> AcousticModel:
    """``model`` with at most so many ``gaussians``, refined by ``vem``, ``mcgmm`` or not at all.

    A source shrinks in the same way. The speaker-independent Gaussians and the classes of MLLR go
    with the components that they stand for.
    """

    def reduce(
        large: GaussianMixtures, order: MergeOrder, size: int
    ) -> tuple[GaussianMixtures, Shares]:
        small, shares = order.cut(large, size)
        if refinement is None or len(small.means) == len(large.means):
            return small, shares
        if refinement == "vem":
            small = variational_em(large, small, config.vem_iterations)
        else:
            small = monte_carlo_em(large, small, config.mcgmm_iterations, config.samples, seed)
        return small, variational_shares(large, small)[0]

    def reduce_model(large: AcousticModel, own_orders: Sequence[MergeOrder]) -> AcousticModel:
        streams = _streams(large.emissions)
        smalls, shares = zip(
            *map(reduce, streams, own_orders, _budgets(streams, gaussians)), strict=True
        )
        small = large.replace(emissions=_like(large.emissions, smalls))
        if mllr := large.adaptation(Mllr):
            tree = _merged_classes(mllr.tree, large.gaussians, small.gaussians, *shares)
            small = small.with_adaptation(Mllr(tree))
        if large.source is None and (independent := speaker_independent(large)):
            pooled = list(map(Shares.pool, shares, _streams(independent), smalls))
            small = with_unadapted(small, _like(independent, pooled))
        return small

    small = reduce_model(model, orders[0])
    if model.source is None:
        return small
    return small.retrained(reduce_model(model.source, orders[1]), lambda same: same)


def refit(trainer: Trainer, model: AcousticModel, data: Dataset, iterations: int) -> AcousticModel:
    """Eq. 19, ``mchmm``: EM on ``data``, which has any speaker transforms that are needed."""
    floors = trainer.config.gaussians

    def train(start: AcousticModel) -> Fit:
        fit = Fit(start, data, [])
        for _ in range(iterations):
            fit = trainer.align(fit.model, data)
            emissions = _updated(fit.model.emissions, _statistics(fit), floors)
            fit = replace(fit, model=fit.model.replace(emissions=emissions))
        return fit

    fit = train(model.ml_model())
    source = fit.model
    if independent := speaker_independent(source):
        moved = _updated(independent, _statistics(fit, unadapted=True), floors)
        source = with_unadapted(source, moved)
    return model.retrained(source, lambda start: train(start).model)


def count_gaussians(model: AcousticModel) -> int:
    return sum(len(stream.means) for stream in _streams(model.emissions))


def _streams(emissions: nn.Module) -> list[GaussianMixtures]:
    return [stream for _, stream in gaussian_streams(emissions)]


def _like(emissions: nn.Module, streams: Sequence[GaussianMixtures]) -> nn.Module:
    """Other Gaussians, joined as those of ``emissions`` are."""
    if isinstance(emissions, Streams):
        return Streams(streams, emissions.widths, emissions.weights)
    return streams[0]


def _budgets(streams: Sequence[GaussianMixtures], total: int) -> list[int]:
    """One Gaussian for each state of each stream, and the rest in proportion to what it has."""
    states = streams[0].num_states
    require_size(total, states * len(streams))
    extra = np.cumsum([0, *(len(stream.means) - states for stream in streams)])
    spare = min(total - states * len(streams), extra[-1])
    return (states + np.diff(extra * spare // max(extra[-1], 1))).tolist()


def _merged_classes(
    tree: RegressionTree, large: GaussianMixtures, small: GaussianMixtures, shares: Shares
) -> RegressionTree:
    """Each Gaussian of ``small`` joins the class from which it has most weight."""
    masses = np.zeros((len(small.means), len(tree.parents)))
    sources, targets = shares.sources.cpu().numpy(), shares.targets.cpu().numpy()
    np.add.at(masses, (targets, tree.leaves[sources]), shares.masses(large).cpu().numpy())
    return RegressionTree(tree.parents, masses.argmax(1))


@torch.no_grad()
def _statistics(fit: Fit, unadapted: bool = False) -> StreamStatistics:
    """With ``unadapted``, components share out the adapted frames but count the plain ones."""
    model, streams = fit.model, gaussian_streams(fit.model.emissions)

    def add(total: StreamStatistics, index: int) -> None:
        batch, occupancy = fit.data[index], fit.alignments[index].occupancy(fit.data.device)
        frames = model.frames(batch).values
        counted = model.front_end(batch).values if unadapted else frames
        for (own, stream), part in zip(streams, total.parts, strict=True):
            part.add(counted[:, own], stream.posteriors(frames[:, own], occupancy)[0])

    def zeros() -> StreamStatistics:
        return StreamStatistics([stream.new_statistics() for _, stream in streams])

    return parallel_sum(add, zeros, range(len(fit.data)), "Statistics")


def _updated(emissions: nn.Module, sums: StreamStatistics, floors: GaussianConfig) -> nn.Module:
    pairs = zip(_streams(emissions), sums.parts, strict=True)
    return _like(emissions, [stream.update(part, floors) for stream, part in pairs])
