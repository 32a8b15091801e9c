"""Fewer Gaussians, by merging the most alike within each state.

After section 4.1 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and
restructuring for low-resourced languages".
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from combo.common.errors import require
from combo.common.parallel import parallel_map
from combo.common.ragged import pack, rows_of
from combo.common.storage import storable
from combo.emissions.config import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.papers.bagging import merge_kernels as kernels

CRITERIA = {
    "kl": kernels.KL,
    "entropy": kernels.ENTROPY,
    "bayes": kernels.BAYES,
    "wlml": kernels.WLML,
}

# Moments that come from other Gaussians are exact, and need no more than to stay finite.
UNFLOORED = GaussianConfig(variance_floor=1e-12, weight_floor=1e-30, min_occupancy=1e-9)

_BLOCK_PAIRS = 2_000_000  # of components, in the states that one thread takes at a time
_BLOCK_SHARES = 50_000


@dataclass(frozen=True)
class Shares:
    """How the components of a large model make up those of a small one, as a sparse matrix."""

    sources: Tensor  # (entries,) components of the large model
    targets: Tensor  # (entries,) components of the small one
    weights: Tensor  # (entries,) float64, adding up to one for each source

    @torch.no_grad()
    def pool(self, large: GaussianMixtures, small: GaussianMixtures) -> GaussianMixtures:
        """``small``, with the weight, mean and variance of its shares of ``large``."""
        statistics = small.new_statistics()
        masses = self.masses(large)
        blocks = (each.split(_BLOCK_SHARES) for each in (self.sources, self.targets, masses))
        for sources, targets, mass in zip(*blocks, strict=True):
            means, variances = large.means[sources].double(), large.log_variances[sources].double()
            moments = [means, variances.exp() + means.square(), torch.ones_like(means[:, :1])]
            statistics.moments.index_add_(0, targets, torch.cat(moments, 1) * mass[:, None])
        return small.update(statistics, UNFLOORED)

    def masses(self, large: GaussianMixtures) -> Tensor:
        """The part of its state's weight that each entry carries."""
        return mixture_weights(large)[self.sources] * self.weights


@storable
@dataclass(frozen=True)
class MergeOrder:
    """Every merge down to one Gaussian a state, first to last. Any size can be cut from it."""

    pairs: np.ndarray  # (merges, 2): the component that is kept, and the one that it absorbs
    costs: np.ndarray  # (merges,)

    def cut(self, model: GaussianMixtures, size: int) -> tuple[GaussianMixtures, Shares]:
        """The clustered ``model`` with at most ``size`` components, and which went into which."""
        require_size(size, model.num_states)
        count, device = len(model.means), model.means.device
        kept, absorbed = self.pairs[: max(count - size, 0)].T
        roots = np.arange(count)
        roots[absorbed] = kept
        while not np.array_equal(roots, further := roots[roots]):
            roots = further
        survivors, clusters = np.unique(roots, return_inverse=True)
        shares = Shares(
            torch.arange(count, device=device),
            torch.from_numpy(clusters).to(device),
            torch.ones(count, dtype=torch.float64, device=device),
        )
        return shares.pool(model, select(model, survivors)), shares


def require_size(size: int, states: int) -> None:
    require(size >= states, f"{size} Gaussians are too few: each of the {states} states needs one.")


def mixture_weights(model: GaussianMixtures) -> Tensor:
    """In float64, and above zero, so that any two components have a merge."""
    return model.log_weights().detach().double().exp().clamp(min=UNFLOORED.weight_floor)


def select(model: GaussianMixtures, components: np.ndarray) -> GaussianMixtures:
    """The model of these sorted components, and of the states that have any of them."""
    _, sizes = np.unique(rows_of(model.splits)[components], return_counts=True)
    index = torch.from_numpy(components).to(model.means.device)
    parts = (model.means, model.log_variances, model.weight_logits)
    return GaussianMixtures(sizes, *(part[index] for part in parts))


def cluster(
    model: GaussianMixtures, criterion: str, state_weights: np.ndarray | None = None
) -> MergeOrder:
    """Merge the cheapest pair in the whole model, again and again.

    ``state_weights`` multiply each state's mixture weights, which ``entropy`` and ``wlml`` read.
    """
    require(criterion in CRITERIA, f"{criterion} is no criterion. Choose {', '.join(CRITERIA)}.")
    require(
        all(each.isfinite().all() for each in model.parameters()),
        "The Gaussians cannot be merged: some of their parameters are not finite.",
    )
    weights = mixture_weights(model).cpu().numpy()
    if state_weights is not None:
        weights = weights * np.repeat(state_weights, model.sizes)
    means, logs = (each.detach().cpu().numpy() for each in (model.means, model.log_variances))

    def merge(state: int) -> tuple[np.ndarray, np.ndarray]:
        own = slice(*model.splits[state : state + 2])
        mixture = kernels.Columns.of(weights[own], means[own], logs[own])
        pairs, costs = kernels.merge_greedily(mixture, CRITERIA[criterion])
        return pairs + own.start, costs

    blocks = pack(range(model.num_states), lambda state: model.sizes[state] ** 2, _BLOCK_PAIRS)
    done = parallel_map(lambda block: [merge(state) for state in block], blocks, "Merging")
    pairs, costs = zip(*(each for block in done for each in block), strict=True)
    # A merge can make a cheaper one possible, which then follows it at once.
    turns = np.concatenate([np.maximum.accumulate(each) for each in costs])
    order = np.argsort(turns, kind="stable")
    return MergeOrder(np.concatenate(pairs)[order], np.concatenate(costs)[order])
