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
from combo.system.model import AcousticModel
from combo.training.trainer import Fit, Trainer

# A merge order for each stream of the emissions, and then the same for any guide.
Orders = Sequence[Sequence[MergeOrder]]


def cluster_model(
    model: AcousticModel, criterion: str, state_weights: np.ndarray | None = None
) -> Orders:
    """The merge orders from which :func:`shrink` cuts any size."""
    return [
        [cluster(stream, criterion, state_weights) for stream in _streams(emissions)]
        for emissions in (model.emissions, model.guide)
        if emissions is not None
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

    A guide shrinks in the same way. The unadapted Gaussians and the classes of a regression tree
    go with the components that they stand for.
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

    def reduce_streams(
        emissions: nn.Module, own_orders: Sequence[MergeOrder]
    ) -> tuple[nn.Module, Sequence[Shares]]:
        streams = _streams(emissions)
        smalls, shares = zip(
            *map(reduce, streams, own_orders, _budgets(streams, gaussians)), strict=True
        )
        return _like(emissions, smalls), shares

    emissions, shares = reduce_streams(model.emissions, orders[0])
    result = model.replace(emissions=emissions)
    if (tree := model.regression_tree) is not None:
        result.regression_tree = _merged_classes(tree, model.gaussians, result.gaussians, *shares)
    if model.guide is not None:
        result.guide, shares = reduce_streams(model.guide, orders[1])
    if model.unadapted is not None:
        parts = _streams(model.unadapted), _streams(result.guiding().emissions)
        result.unadapted = _like(model.unadapted, list(map(Shares.pool, shares, *parts)))
    return result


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

    guide, unadapted = train(model.guiding()), model.unadapted
    if unadapted is not None:
        unadapted = _updated(unadapted, _statistics(guide, unadapted=True), floors)
    if model.guide is None:
        return model.replace(emissions=guide.model.emissions, unadapted=unadapted)
    return train(model).model.replace(guide=guide.model.emissions, unadapted=unadapted)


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
