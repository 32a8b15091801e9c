"""Fewer Gaussians, by merging the most alike within each state.

After section 4.1 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and
restructuring for low-resourced languages".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.errors import require
from combo.common.jit import hot_kernel
from combo.common.parallel import parallel_map
from combo.common.ragged import pack, rows_of
from combo.common.storage import storable
from combo.config.decoding import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures

# --- Greedy merging of one mixture's Gaussians, on the CPU.
#
# A mixture is laid out with a column for each component, so that the costs of merging one with all
# the others are loops along rows, which the compiler turns into vector operations.

KL, ENTROPY, BAYES, WLML = range(4)

_FACTORS = 8  # dimensions whose product stays within a float64, and so shares one logarithm


class GaussianColumns(NamedTuple):
    weights: np.ndarray  # (components,)
    means: np.ndarray  # (dimension, components), as are the rest
    variances: np.ndarray
    precisions: np.ndarray
    log_variances: np.ndarray
    log_determinants: np.ndarray  # (components,)

    @staticmethod
    def of(weights: np.ndarray, means: np.ndarray, log_variances: np.ndarray) -> "GaussianColumns":
        """A float64 copy of a mixture whose means and log-variances have a row for each."""
        centres, logs = (np.array(each.T, np.float64, order="C") for each in (means, log_variances))
        return GaussianColumns(
            weights.copy(), centres, np.exp(logs), np.exp(-logs), logs, logs.sum(0)
        )


@hot_kernel
def _divergences(mixture: GaussianColumns, one: int, to: np.ndarray, back: np.ndarray) -> None:
    """The KL divergences from component ``one`` to each of the first ``len(to)``, and back."""
    dimension = len(mixture.means)
    for other in range(len(to)):
        ratio = mixture.log_determinants[other] - mixture.log_determinants[one]
        to[other], back[other] = (ratio - dimension) / 2, (-ratio - dimension) / 2
    for d in range(dimension):
        means, variances, precisions = mixture.means[d], mixture.variances[d], mixture.precisions[d]
        mean, variance, precision = means[one], variances[one], precisions[one]
        for other in range(len(to)):
            square = (means[other] - mean) ** 2
            to[other] += (variance + square) * precisions[other] / 2
            back[other] += (variances[other] + square) * precision / 2


@hot_kernel
def _entropy(mixture: GaussianColumns, one: int, costs: np.ndarray, scratch: np.ndarray) -> None:
    """Eq. 9: how much the weighted log-determinant grows."""
    weights, weight = mixture.weights, mixture.weights[one]
    shares, products = scratch[0], scratch[1]
    for other in range(len(costs)):
        shares[other], costs[other] = weights[other] / (weight + weights[other]), 0.0
    for first in range(0, len(mixture.means), _FACTORS):
        products[: len(costs)] = 1.0
        for d in range(first, min(first + _FACTORS, len(mixture.means))):
            means, variances = mixture.means[d], mixture.variances[d]
            mean, variance = means[one], variances[one]
            for other in range(len(costs)):
                share, square = shares[other], (means[other] - mean) ** 2
                own = (1 - share) * (variance + share * square)
                products[other] *= own + share * variances[other]
        for other in range(len(costs)):
            costs[other] += np.log(products[other])
    alone = mixture.log_determinants
    for other in range(len(costs)):
        merged = costs[other]
        costs[other] = weight * (merged - alone[one]) + weights[other] * (merged - alone[other])


@hot_kernel
def _tail(z: np.float32) -> np.float32:
    """The mass of a standard normal beyond ``z >= 0``, within 1e-6.

    This is formula 26.2.19 of Abramowitz and Stegun. Unlike ``erfc``, it vectorises.
    """
    f = np.float32
    z = min(z, f(12))
    high = f(3.80036e-5) + z * (f(4.88906e-5) + z * f(5.383e-6))
    root = f(1) + z * (f(0.049867347) + z * (f(0.0211410061) + z * (f(0.0032776263) + z * high)))
    square = root * root
    fourth = square * square
    eighth = fourth * fourth
    return f(0.5) / (eighth * eighth)


@hot_kernel
def _overlaps(mixture: GaussianColumns, d: int, one: int, products: np.ndarray) -> None:
    """Multiply ``products`` by the area under both densities in dimension ``d``.

    In the narrower one's units, they are N(0, 1) and N(distance, ratio). They cross at ``near``
    and at ``-far``, between which the wider is the lower.
    """
    f, means, variances = np.float32, mixture.means[d], mixture.variances[d]
    precisions, logs = mixture.precisions[d], mixture.log_variances[d]
    mean, variance, precision, log = means[one], variances[one], precisions[one], logs[one]
    for other in range(len(products)):
        sharper, log_ratio = max(precision, precisions[other]), f(abs(logs[other] - log))
        square = f((means[other] - mean) ** 2 * sharper)
        ratio = max(f(max(variance, variances[other]) * sharper), f(1))
        distance, scale = np.sqrt(square), f(1) / np.sqrt(ratio)
        reach = distance + np.sqrt(square + (ratio - f(1)) * log_ratio) * ratio * scale + f(1e-9)
        near, far = (square + ratio * log_ratio) / reach, reach / (ratio - f(1))
        beyond = _tail(abs(near - distance) * scale)
        between = (f(1) - beyond if near > distance else beyond) - _tail((far + distance) * scale)
        products[other] *= _tail(near) + _tail(far) + max(between, f(0))


@hot_kernel
def _bayes(mixture: GaussianColumns, one: int, costs: np.ndarray, products: np.ndarray) -> None:
    """Minus the logarithm of Eq. 11, so that the largest overlap costs least."""
    costs[:] = 0.0
    for first in range(0, len(mixture.means), _FACTORS):
        products[:] = 1.0
        for d in range(first, min(first + _FACTORS, len(mixture.means))):
            _overlaps(mixture, d, one, products)
        for other in range(len(costs)):
            costs[other] -= np.log(products[other])


@hot_kernel
def _wlml(mixture: GaussianColumns, one: int, costs: np.ndarray, scratch: np.ndarray) -> None:
    """The pair's weight times the variational KL divergence from the pair to its merge."""
    _entropy(mixture, one, costs, scratch)
    to, back, weight = scratch[0][: len(costs)], scratch[1][: len(costs)], mixture.weights[one]
    _divergences(mixture, one, to, back)
    for other in range(len(costs)):
        theirs = mixture.weights[other]
        costs[other] = (
            costs[other] / 2
            + weight * np.log((weight + theirs * np.exp(-to[other])) / (weight + theirs))
            + theirs * np.log((theirs + weight * np.exp(-back[other])) / (weight + theirs))
        )


@hot_kernel
def _costs(
    mixture: GaussianColumns, criterion: int, one: int, costs: np.ndarray, scratch: np.ndarray
) -> None:
    """The cost of merging component ``one`` with each of the first ``len(costs)``.

    ``scratch`` is (2, components).
    """
    if criterion == KL:
        _divergences(mixture, one, costs, scratch[0])
        for other in range(len(costs)):
            costs[other] += scratch[0, other]
    elif criterion == ENTROPY:
        _entropy(mixture, one, costs, scratch)
    elif criterion == BAYES:
        _bayes(mixture, one, costs, scratch[0][: len(costs)])
    else:
        _wlml(mixture, one, costs, scratch)


@hot_kernel
def _merge(mixture: GaussianColumns, kept: int, absorbed: int) -> None:
    """Eqs. 5 and 6."""
    mixture.weights[kept] += mixture.weights[absorbed]
    share = mixture.weights[absorbed] / mixture.weights[kept]
    mixture.log_determinants[kept] = 0.0
    for d in range(len(mixture.means)):
        step = mixture.means[d, absorbed] - mixture.means[d, kept]
        variance = (1 - share) * (mixture.variances[d, kept] + share * step * step)
        variance += share * mixture.variances[d, absorbed]
        mixture.means[d, kept] += share * step
        mixture.variances[d, kept], mixture.precisions[d, kept] = variance, 1 / variance
        mixture.log_variances[d, kept] = np.log(variance)
        mixture.log_determinants[kept] += mixture.log_variances[d, kept]


@hot_kernel
def _move(mixture: GaussianColumns, source: int, target: int) -> None:
    for values in (mixture.weights, mixture.log_determinants):
        values[target] = values[source]
    for table in (mixture.means, mixture.variances, mixture.precisions, mixture.log_variances):
        for d in range(len(table)):
            table[d, target] = table[d, source]


@hot_kernel
def _lowest(values: np.ndarray, count: int) -> int:
    best = 0
    for index in range(1, count):
        if values[index] < values[best]:
            best = index
    return best


@hot_kernel
def _merge_all(
    mixture: GaussianColumns,
    criterion: int,
    table: np.ndarray,
    bounds: np.ndarray,
    names: np.ndarray,
    scratch: np.ndarray,
    pairs: np.ndarray,
    costs: np.ndarray,
) -> None:
    """The live components stay in the first columns, and ``names`` says which they were.

    The cost of every pair is bounded from below in one of its two rows of ``table``, so a row is
    searched only when its bound is the lowest.
    """
    for one in range(len(table)):
        _costs(mixture, criterion, one, table[one][:one], scratch)
        for other in range(one):
            table[other, one] = table[one, other]
    for step in range(len(costs)):
        last = len(costs) - step
        while True:
            one = _lowest(bounds, last + 1)
            other = _lowest(table[one], last + 1)
            if not table[one, other] > bounds[one]:
                break
            bounds[one] = table[one, other]
        kept, absorbed = min(one, other), max(one, other)
        pairs[step, 0], pairs[step, 1], costs[step] = names[kept], names[absorbed], bounds[one]
        _merge(mixture, kept, absorbed)
        _move(mixture, last, absorbed)
        names[absorbed], bounds[absorbed], bounds[kept] = names[last], bounds[last], -np.inf
        for other in range(last):
            if other != absorbed:
                table[absorbed, other] = table[other, absorbed] = table[last, other]
        _costs(mixture, criterion, kept, table[kept][:last], scratch)
        table[kept, kept] = np.inf
        for other in range(last):
            table[other, kept] = table[kept, other]


def merge_greedily(mixture: GaussianColumns, criterion: int) -> tuple[np.ndarray, np.ndarray]:
    """Merge the cheapest pair until one component is left. ``mixture`` is overwritten.

    Returns each merge's (kept, absorbed) components, and its cost.
    """
    size = len(mixture.weights)
    table, bounds = np.full((size, size), np.inf), np.full(size, -np.inf)
    pairs, costs = np.empty((size - 1, 2), np.int64), np.empty(size - 1)
    _merge_all(
        mixture, criterion, table, bounds, np.arange(size), np.empty((2, size)), pairs, costs
    )
    return pairs, costs


# --- Fewer Gaussians, by merging the most alike within each state.
#
# After section 4.1 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and
# restructuring for low-resourced languages".

CRITERIA = {
    "kl": KL,
    "entropy": ENTROPY,
    "bayes": BAYES,
    "wlml": WLML,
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
        mixture = GaussianColumns.of(weights[own], means[own], logs[own])
        pairs, costs = merge_greedily(mixture, CRITERIA[criterion])
        return pairs + own.start, costs

    blocks = pack(range(model.num_states), lambda state: model.sizes[state] ** 2, _BLOCK_PAIRS)
    done = parallel_map(lambda block: [merge(state) for state in block], blocks, "Merging")
    pairs, costs = zip(*(each for block in done for each in block), strict=True)
    # A merge can make a cheaper one possible, which then follows it at once.
    turns = np.concatenate([np.maximum.accumulate(each) for each in costs])
    order = np.argsort(turns, kind="stable")
    return MergeOrder(np.concatenate(pairs)[order], np.concatenate(costs)[order])
