"""Gaussian clustering: fewer Gaussians, by merging the most alike within each state.

This is section 4.1 of the paper that ``bagging.py`` cites. :func:`cluster` merges bottom-up until
each state has one Gaussian, and records the :class:`MergeOrder`, from which a model of any size is
cut. The cost of a merge is one of four criteria:

- ``kl`` is the KL divergence of Eq. 8, added in both directions.
- ``entropy`` is the change of entropy of Eq. 9.
- ``bayes`` is minus the log of the Bayes error of Eq. 11, so that the largest overlap merges first.
- ``wlml`` is weighted local maximum likelihood, which the paper does not define. Here it is the
  pair's weight times the variational KL divergence from the pair to its merge.

The merging runs on the CPU, in the kernels at the end of this module.
"""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.errors import require
from combo.common.jit import hot_kernel
from combo.common.parallel import parallel_map
from combo.common.ragged import pack, rows_of
from combo.common.storable import storable
from combo.config.training import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures

_KL, _ENTROPY, _BAYES, _WLML = range(4)
CRITERIA = {"kl": _KL, "entropy": _ENTROPY, "bayes": _BAYES, "wlml": _WLML}

# Moments that come from other Gaussians are exact, and need floors only to stay finite.
_UNFLOORED = GaussianConfig(variance_floor=1e-12, weight_floor=1e-30, min_occupancy=1e-9)

_BLOCK_PAIRS = 2_000_000  # pairs of components, in the states that one thread takes at a time
_BLOCK_SHARES = 50_000  # entries of Shares that are pooled at a time
_FACTORS = 8  # The product over so many dimensions stays within a float64, and takes one logarithm.


@dataclass(frozen=True)
class Shares:
    """How the components of a large model make up those of a small one, as a sparse matrix.

    This is the phi(b|a) of section 4.2.1. After plain clustering, all of its weights are one.
    """

    sources: Tensor  # (entries,) components of the large model
    targets: Tensor  # (entries,) components of the small one
    weights: Tensor  # (entries,) float64, adding up to one for each source

    @torch.no_grad()
    def pool(self, large: GaussianMixtures, small: GaussianMixtures) -> GaussianMixtures:
        """Return ``small`` with the weights, means and variances of its shares of ``large``.

        These are Eqs. 15 and 16, and for a merged pair Eqs. 5 and 6.
        """
        statistics = small.new_statistics()
        columns = (self.sources, self.targets, self.masses(large))
        blocks = (column.split(_BLOCK_SHARES) for column in columns)
        for sources, targets, masses in zip(*blocks, strict=True):
            means = large.means[sources].double()
            variances = large.log_variances[sources].double().exp()
            moments = [means, variances + means.square(), torch.ones_like(means[:, :1])]
            statistics.moments.index_add_(0, targets, torch.cat(moments, 1) * masses[:, None])
        return small.update(statistics, _UNFLOORED)

    def masses(self, large: GaussianMixtures) -> Tensor:
        """Return the part of its state's weight that each entry carries: (entries,)."""
        return mixture_weights(large)[self.sources] * self.weights


@storable
@dataclass(frozen=True)
class MergeOrder:
    """Every merge down to one Gaussian a state, first to last. Any size can be cut from it."""

    pairs: np.ndarray  # (merges, 2): the component that is kept, and the one that it absorbs
    costs: np.ndarray  # (merges,)

    def cut(self, model: GaussianMixtures, size: int) -> tuple[GaussianMixtures, Shares]:
        """Return ``model`` merged to at most ``size`` components, and which went into which."""
        require_size(size, model.num_states)
        count, device = len(model.means), model.means.device
        absorbing, absorbed = self.pairs[: max(count - size, 0)].T
        roots = np.arange(count)
        roots[absorbed] = absorbing
        # One that absorbed another may be absorbed later, so follow each chain to its end.
        while not np.array_equal(roots, roots[roots]):
            roots = roots[roots]
        survivors, clusters = np.unique(roots, return_inverse=True)
        shares = Shares(
            torch.arange(count, device=device),
            torch.from_numpy(clusters).to(device),
            torch.ones(count, dtype=torch.float64, device=device),
        )
        return shares.pool(model, select_components(model, survivors)), shares


def cluster(
    model: GaussianMixtures, criterion: str, state_weights: np.ndarray | None = None
) -> MergeOrder:
    """Return the order that comes of always merging the cheapest pair in any state of the model.

    Args:
        model: The Gaussians, which are not changed.
        criterion: ``kl``, ``entropy``, ``bayes`` or ``wlml``.
        state_weights: (tied states,), which multiply the mixture weights. Only ``entropy`` and
            ``wlml`` depend on them.
    """
    require(criterion in CRITERIA, f"{criterion} is no criterion. Choose {', '.join(CRITERIA)}.")
    require(
        all(parameter.isfinite().all() for parameter in model.parameters()),
        "The Gaussians cannot be merged: some of their parameters are not finite.",
    )
    weights = mixture_weights(model).cpu().numpy()
    if state_weights is not None:
        weights = weights * np.repeat(state_weights, model.sizes)
    means = model.means.detach().cpu().numpy()
    log_variances = model.log_variances.detach().cpu().numpy()

    def merge_state(state: int) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(model.splits[state], model.splits[state + 1])
        mixture = _GaussianColumns.of(weights[rows], means[rows], log_variances[rows])
        pairs, costs = _merge_greedily(mixture, CRITERIA[criterion])
        return pairs + rows.start, costs

    # States do not affect each other, so each is merged alone and their merges are interleaved.
    blocks = pack(range(model.num_states), lambda state: model.sizes[state] ** 2, _BLOCK_PAIRS)
    merged = parallel_map(lambda block: [merge_state(state) for state in block], blocks, "Merging")
    pairs, costs = zip(*chain.from_iterable(merged), strict=True)
    # A merge can make a cheaper one possible, which then follows it at once.
    turns = np.concatenate([np.maximum.accumulate(of_state) for of_state in costs])
    order = np.argsort(turns, kind="stable")
    return MergeOrder(np.concatenate(pairs)[order], np.concatenate(costs)[order])


def require_size(size: int, states: int) -> None:
    """Raise an error if ``size`` Gaussians cannot give one to each of so many ``states``."""
    require(size >= states, f"{size} Gaussians are too few: each of the {states} states needs one.")


def mixture_weights(model: GaussianMixtures) -> Tensor:
    """Return the weights in float64, and above zero so that any two components can merge."""
    return model.log_weights().detach().double().exp().clamp(min=_UNFLOORED.weight_floor)


def select_components(model: GaussianMixtures, components: np.ndarray) -> GaussianMixtures:
    """Return a model of these sorted components, and of just the states that have any of them."""
    _, sizes = np.unique(rows_of(model.splits)[components], return_counts=True)
    index = torch.from_numpy(components).to(model.means.device)
    parts = (model.means, model.log_variances, model.weight_logits)
    return GaussianMixtures(sizes, *(part[index] for part in parts))


class _GaussianColumns(NamedTuple):
    """One state's mixture in float64, with a column for each component.

    The costs of merging one component with all the others are then loops along rows, which the
    compiler turns into vector operations.
    """

    weights: np.ndarray  # (components,)
    means: np.ndarray  # (dimension, components), as are the next three
    variances: np.ndarray
    precisions: np.ndarray
    log_variances: np.ndarray
    log_determinants: np.ndarray  # (components,)

    @staticmethod
    def of(weights: np.ndarray, means: np.ndarray, log_variances: np.ndarray) -> "_GaussianColumns":
        """Copy a mixture whose means and log-variances have a row for each component."""
        centres = np.array(means.T, np.float64, order="C")
        logs = np.array(log_variances.T, np.float64, order="C")
        return _GaussianColumns(
            weights.copy(), centres, np.exp(logs), np.exp(-logs), logs, logs.sum(0)
        )


def _merge_greedily(mixture: _GaussianColumns, criterion: int) -> tuple[np.ndarray, np.ndarray]:
    """Merge the cheapest pair until one component is left. ``mixture`` is overwritten.

    Returns:
        The pairs and costs of the merges, as in :class:`MergeOrder`.
    """
    size = len(mixture.weights)
    table, bounds = np.full((size, size), np.inf), np.full(size, -np.inf)
    pairs, costs = np.empty((size - 1, 2), np.int64), np.empty(size - 1)
    _merge_all(
        mixture, criterion, table, bounds, np.arange(size), np.empty((2, size)), pairs, costs
    )
    return pairs, costs


@hot_kernel
def _merge_all(
    mixture: _GaussianColumns,
    criterion: int,
    table: np.ndarray,
    bounds: np.ndarray,
    originals: np.ndarray,
    scratch: np.ndarray,
    pairs: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Fill ``pairs`` and ``costs`` with the merges.

    The live components stay in the first columns, and ``originals`` says which they were. ``table``
    has the cost of every pair. That is bounded from below by the ``bounds`` of at least one of its
    two rows, so a row is searched only when its bound is the lowest.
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
        survivor, absorbed = min(one, other), max(one, other)
        pairs[step, 0], pairs[step, 1], costs[step] = (
            originals[survivor],
            originals[absorbed],
            bounds[one],
        )
        _merge(mixture, survivor, absorbed)
        _move(mixture, last, absorbed)
        originals[absorbed], bounds[absorbed], bounds[survivor] = (
            originals[last],
            bounds[last],
            -np.inf,
        )
        for other in range(last):
            if other != absorbed:
                table[absorbed, other] = table[other, absorbed] = table[last, other]
        _costs(mixture, criterion, survivor, table[survivor][:last], scratch)
        table[survivor, survivor] = np.inf
        for other in range(last):
            table[other, survivor] = table[survivor, other]


@hot_kernel
def _lowest(values: np.ndarray, count: int) -> int:
    """Return the index of the lowest of the first ``count`` values."""
    best = 0
    for index in range(1, count):
        if values[index] < values[best]:
            best = index
    return best


@hot_kernel
def _merge(mixture: _GaussianColumns, survivor: int, absorbed: int) -> None:
    """Replace the component ``survivor`` by its merge with ``absorbed`` (Eqs. 5 and 6)."""
    mixture.weights[survivor] += mixture.weights[absorbed]
    share = mixture.weights[absorbed] / mixture.weights[survivor]
    mixture.log_determinants[survivor] = 0.0
    for d in range(len(mixture.means)):
        step = mixture.means[d, absorbed] - mixture.means[d, survivor]
        variance = (1 - share) * (mixture.variances[d, survivor] + share * step * step)
        variance += share * mixture.variances[d, absorbed]
        mixture.means[d, survivor] += share * step
        mixture.variances[d, survivor], mixture.precisions[d, survivor] = variance, 1 / variance
        mixture.log_variances[d, survivor] = np.log(variance)
        mixture.log_determinants[survivor] += mixture.log_variances[d, survivor]


@hot_kernel
def _move(mixture: _GaussianColumns, source: int, target: int) -> None:
    for values in (mixture.weights, mixture.log_determinants):
        values[target] = values[source]
    for table in (mixture.means, mixture.variances, mixture.precisions, mixture.log_variances):
        for d in range(len(table)):
            table[d, target] = table[d, source]


@hot_kernel
def _costs(
    mixture: _GaussianColumns, criterion: int, one: int, costs: np.ndarray, scratch: np.ndarray
) -> None:
    """Fill in the cost of merging component ``one`` with each of the first ``len(costs)``.

    ``scratch`` is (2, components).
    """
    if criterion == _KL:
        _divergences(mixture, one, costs, scratch[0])
        for other in range(len(costs)):
            costs[other] += scratch[0, other]
    elif criterion == _ENTROPY:
        _entropy(mixture, one, costs, scratch)
    elif criterion == _BAYES:
        _bayes(mixture, one, costs, scratch[0][: len(costs)])
    else:
        _wlml(mixture, one, costs, scratch)


@hot_kernel
def _divergences(mixture: _GaussianColumns, one: int, to: np.ndarray, back: np.ndarray) -> None:
    """Fill in Eq. 8 from component ``one`` to each of the first ``len(to)``, and back."""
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
def _entropy(mixture: _GaussianColumns, one: int, costs: np.ndarray, scratch: np.ndarray) -> None:
    """Fill in Eq. 9, which is how much the weighted log-determinant grows."""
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
                from_one = (1 - share) * (variance + share * square)
                products[other] *= from_one + share * variances[other]
        for other in range(len(costs)):
            costs[other] += np.log(products[other])
    alone = mixture.log_determinants
    for other in range(len(costs)):
        merged = costs[other]
        costs[other] = weight * (merged - alone[one]) + weights[other] * (merged - alone[other])


@hot_kernel
def _wlml(mixture: _GaussianColumns, one: int, costs: np.ndarray, scratch: np.ndarray) -> None:
    """Fill in each pair's weight times the variational KL divergence from it to its merge."""
    _entropy(mixture, one, costs, scratch)
    to, back, weight = scratch[0][: len(costs)], scratch[1][: len(costs)], mixture.weights[one]
    _divergences(mixture, one, to, back)
    for other in range(len(costs)):
        other_weight = mixture.weights[other]
        costs[other] = (
            costs[other] / 2
            + weight
            * np.log((weight + other_weight * np.exp(-to[other])) / (weight + other_weight))
            + other_weight
            * np.log((other_weight + weight * np.exp(-back[other])) / (weight + other_weight))
        )


@hot_kernel
def _bayes(mixture: _GaussianColumns, one: int, costs: np.ndarray, products: np.ndarray) -> None:
    """Fill in minus the logarithm of Eq. 11."""
    costs[:] = 0.0
    for first in range(0, len(mixture.means), _FACTORS):
        products[:] = 1.0
        for d in range(first, min(first + _FACTORS, len(mixture.means))):
            _overlaps(mixture, d, one, products)
        for other in range(len(costs)):
            costs[other] -= np.log(products[other])


@hot_kernel
def _overlaps(mixture: _GaussianColumns, d: int, one: int, products: np.ndarray) -> None:
    """Multiply ``products`` by the area under both densities in dimension ``d``.

    In the narrower one's units, they are N(0, 1) and N(distance, ratio). They cross at ``near``
    and at ``-far``, between which the wider is the lower.
    """
    f = np.float32  # Every constant is cast, or the loop would run in float64.
    means, variances = mixture.means[d], mixture.variances[d]
    precisions, logs = mixture.precisions[d], mixture.log_variances[d]
    mean, variance, precision, log = means[one], variances[one], precisions[one], logs[one]
    for other in range(len(products)):
        sharper, log_ratio = max(precision, precisions[other]), f(abs(logs[other] - log))
        square = f((means[other] - mean) ** 2 * sharper)
        ratio = max(f(max(variance, variances[other]) * sharper), f(1))
        distance, scale = np.sqrt(square), f(1) / np.sqrt(ratio)
        # The crossings are a quadratic's roots, written so that ``near`` is finite at a ratio of 1.
        reach = distance + np.sqrt(square + (ratio - f(1)) * log_ratio) * ratio * scale + f(1e-9)
        near, far = (square + ratio * log_ratio) / reach, reach / (ratio - f(1))
        beyond = _tail(abs(near - distance) * scale)
        below_near = f(1) - beyond if near > distance else beyond
        between = below_near - _tail((far + distance) * scale)
        products[other] *= _tail(near) + _tail(far) + max(between, f(0))


@hot_kernel
def _tail(z: np.float32) -> np.float32:
    """Return the mass of a standard normal beyond ``z >= 0``, within 1e-6.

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
