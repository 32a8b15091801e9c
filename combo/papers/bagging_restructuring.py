"""A model of any smaller size, by merging and refining its Gaussians.

After section 4 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and
restructuring for low-resourced languages". The tree and the transitions stay, and so the graph.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.parallel import one_thread, parallel_map, parallel_sum
from combo.common.ragged import pack, rows_of, splits_of
from combo.common.storage import arguments
from combo.config.decoding import GaussianConfig
from combo.config.papers import RefinementConfig, check_refinement
from combo.config.training import TrainingConfig
from combo.emissions.base import Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.regression_tree import RegressionTree
from combo.emissions.streams import Streams, StreamStatistics, gaussian_streams
from combo.features.dataset import BATCH_FRAMES, Dataset
from combo.papers.bagging_merging import (
    MergeOrder,
    Shares,
    cluster,
    mixture_weights,
    require_size,
    select,
)
from combo.system.fmllr import speaker_independent, with_unadapted
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.training.trainer import Fit, Trainer

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- Moving a small model's Gaussians closer to a large model's, with no speech.
#
# After sections 4.2.1 and 4.2.2 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with
# bootstrap and restructuring for low-resourced languages". Both models have the same states.

_SHARE_THRESHOLD = 1e-8
_BLOCK_PAIRS = 200_000  # of a large and a small component, in the states scored at once
_BLOCK_SAMPLES = 100_000
_SAMPLED = GaussianConfig(variance_floor=1e-12, weight_floor=1e-10)


@torch.no_grad()
def variational_shares(large: GaussianMixtures, small: GaussianMixtures) -> tuple[Shares, float]:
    """Eq. 14, and the lower bound that it gives on a state's mean expected log-likelihood.

    ``log weight - KL`` is a component's expected weighted log-density, up to a constant.
    """
    device, means, logs = large.means.device, small.means.double(), small.log_variances.double()
    precisions = (-logs).exp()
    normalisers = (logs + means.square() * precisions + math.log(2 * math.pi)).sum(1)
    constants = mixture_weights(small).log() - normalisers / 2
    natural = torch.cat([means * precisions, -precisions / 2, constants[:, None]], dim=1)
    moments, weights = large.moments(), mixture_weights(large)

    def share(states: list[int]) -> tuple[Tensor, ...]:
        (sources, is_source), (targets, is_target) = (
            _padded(model, np.array(states)) for model in (large, small)
        )
        expected = moments[sources] @ natural[targets].transpose(1, 2)
        expected = expected.masked_fill(~is_target[:, None], -math.inf)
        totals = expected.logsumexp(2)
        shares = (expected - totals[..., None]).exp() * is_source[..., None]
        state, source, target = kept = (shares > _SHARE_THRESHOLD).nonzero(as_tuple=True)
        bound = (totals * weights[sources] * is_source).sum().to(device)[None]
        return sources[state, source], targets[state, target], shares[kept], bound

    pairs = large.sizes * small.sizes
    blocks = pack(np.argsort(pairs, kind="stable").tolist(), pairs.__getitem__, _BLOCK_PAIRS)
    *columns, bounds = map(torch.cat, zip(*parallel_map(share, blocks, "Sharing"), strict=True))
    return Shares(*columns), float(bounds.sum()) / large.num_states


def _padded(model: GaussianMixtures, states: np.ndarray) -> tuple[Tensor, Tensor]:
    """The components of each of ``states`` in a row, and which entries are not padding."""
    places = np.arange(model.sizes[states].max())
    is_real = places < model.sizes[states, None]
    components = model.splits[states, None] + places * is_real
    device = model.means.device
    return torch.from_numpy(components).to(device), torch.from_numpy(is_real).to(device)


def variational_em(
    large: GaussianMixtures, small: GaussianMixtures, iterations: int
) -> GaussianMixtures:
    """Eqs. 14 to 16, which never lower the bound of :func:`variational_shares`."""
    for _ in range(iterations):
        small = variational_shares(large, small)[0].pool(large, small)
    return small


@torch.no_grad()
def monte_carlo_em(
    large: GaussianMixtures, small: GaussianMixtures, iterations: int, samples: int, seed: int
) -> GaussianMixtures:
    """Eq. 18: EM on frames drawn from ``large``, about ``samples`` for each Gaussian of ``small``.

    States are independent, so only a few states' frames are ever in memory.
    """

    def refine(states: list[int]) -> GaussianMixtures:
        source, model = (
            select(each, np.arange(*each.splits[[states[0], states[-1] + 1]]))
            for each in (large, small)
        )
        frames, occupancy = draw(source, samples * model.sizes, (seed, states[0]))
        for _ in range(iterations):
            statistics = model.new_statistics()
            model.accumulate(statistics, frames, occupancy)
            model = model.update(statistics, _SAMPLED)
        return model

    blocks = pack(range(small.num_states), lambda s: samples * small.sizes[s], _BLOCK_SAMPLES)
    parts = list(parallel_map(refine, blocks, "Sampling"))
    parameters = zip(*((p.means, p.log_variances, p.weight_logits) for p in parts), strict=True)
    return GaussianMixtures(small.sizes, *map(torch.cat, parameters))


@torch.no_grad()
def draw(
    model: GaussianMixtures, counts: np.ndarray, seed: tuple[int, ...]
) -> tuple[Tensor, Occupancy]:
    """``counts[s]`` frames from each state ``s``, rounded up to even, and the state of each.

    Components are chosen at even steps through their weights, and frames come in pairs on either
    side of a mean. Both keep the distribution, and take most of the noise out of its moments.
    """
    random, device, pairs = np.random.default_rng(seed), model.means.device, (counts + 1) // 2
    states = rows_of(splits_of(pairs))
    steps = np.arange(len(states)) - splits_of(pairs)[states] + random.random(len(pairs))[states]
    edges = np.concatenate([[0], mixture_weights(model).cpu().numpy().cumsum()])
    first, end = model.splits[states], model.splits[states + 1]
    chosen = np.searchsorted(edges, edges[first] + steps / pairs[states], side="right") - 1
    components = torch.from_numpy(chosen.clip(first, end - 1)).to(device)
    generator = torch.Generator(device).manual_seed(int(random.integers(2**63)))
    means = model.means[components]
    noise = torch.randn(means.shape, generator=generator, device=device)
    noise *= (model.log_variances / 2).exp()[components]
    frames = torch.stack([means + noise, means - noise], dim=1).flatten(0, 1)
    columns = torch.from_numpy(states.repeat(2))
    occupancy = Occupancy(torch.arange(len(columns)), columns, torch.ones(len(columns)))
    return frames, occupancy.to(device)


# --- A model of any smaller size, by merging and refining its Gaussians.
#
# After section 4 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and
# restructuring for low-resourced languages". The tree and the transitions stay, and so the graph.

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


# --- Shrinking a trained system, as for a small device.


class Clustering:
    """The order in which a system's Gaussians merge, from which any size can be cut.

    >>> clustering = combo.Clustering(combo.load("exp/systems/sat"), criterion="entropy")
    >>> clustering.cut(5000).save("small")
    """

    @one_thread()
    def __init__(self, system: System, criterion: str = "entropy") -> None:
        """``criterion`` is ``entropy``, ``kl``, ``bayes`` or ``wlml``."""
        require(isinstance(system, System), "A fusion cannot be restructured. Give one system.")
        self._system, self._orders = system, cluster_model(system.model, criterion)

    @one_thread()
    def cut(
        self,
        gaussians: int,
        refinement: str | None = "vem",
        cuts: Iterable["Cut"] | None = None,
        seed: int = 0,
        **settings: int,
    ) -> System:
        """A system of at most so many ``gaussians``, which shares the first one's other parts.

        Args:
            refinement: ``vem``, ``mcgmm``, ``mchmm`` or ``None``.
            cuts: The transcribed speech on which ``mchmm`` trains.
            seed: Of the frames that ``mcgmm`` draws.
            settings: ``vem_iterations``, ``mcgmm_iterations``, ``samples``, ``mchmm_iterations``.
        """
        require(isinstance(gaussians, Integral), f"gaussians={gaussians!r} is no whole number.")
        check_refinement(refinement, cuts is not None, "cuts")
        require(seed >= 0, "seed must not be negative.")
        large, config = self._system, RefinementConfig(**settings)
        without_speech = refinement if cuts is None else None
        model = shrink(large.model, self._orders, gaussians, without_speech, config, seed)
        if cuts is not None:
            data = replace(large.batches(cuts).data, batch_frames=BATCH_FRAMES)
            known = (model.front_end, large.vocabulary, model.hmm.inventory, large.engine())
            trainer = Trainer(data, *known, TrainingConfig(), seed)
            model = refit(trainer, model, data, config.mchmm_iterations)
        parts: dict[str, Any] = {**arguments(large), "model": model}
        small = System(**parts)
        small.search = large.search
        return small


def restructure(
    system: System,
    gaussians: int,
    criterion: str = "entropy",
    refinement: str | None = "vem",
    cuts: Iterable["Cut"] | None = None,
    seed: int = 0,
    **settings: int,
) -> System:
    """``system`` with at most so many ``gaussians``. See :class:`Clustering` for the rest."""
    return Clustering(system, criterion).cut(gaussians, refinement, cuts, seed, **settings)
