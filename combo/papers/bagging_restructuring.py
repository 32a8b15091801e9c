"""Model restructuring: a model of any smaller size, by merging its Gaussians and refining them.

This is section 4 of the paper that ``bagging.py`` cites. ``bagging_merging`` clusters the
Gaussians, and one of three refinements then moves them closer to the large model:

- ``vem`` is variational EM (section 4.2.1), in :func:`variational_em`.
- ``mcgmm`` is EM on frames drawn from the large model (section 4.2.2), in :func:`monte_carlo_em`.
- ``mchmm`` is EM on transcribed speech (section 4.2.3), in :func:`refit`. It alone needs speech.

:func:`restructure` and :class:`Clustering` do this for any trained system of Gaussians, as for a
small device. The tree and the transitions stay, and so does the decoding graph.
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
from combo.config.papers import RefinementConfig, check_refinement
from combo.config.training import GaussianConfig, TrainingConfig
from combo.emissions.base import Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mllr import RegressionTree
from combo.emissions.streams import Streams, StreamStatistics, gaussian_streams
from combo.features.dataset import BATCH_FRAMES, Dataset
from combo.papers.bagging_merging import (
    MergeOrder,
    Shares,
    cluster,
    mixture_weights,
    require_size,
    select_components,
)
from combo.system.fmllr import speaker_independent_emissions, with_speaker_independent_emissions
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.training.trainer import Fit, Trainer

if TYPE_CHECKING:
    from lhotse.cut import Cut

_SHARE_THRESHOLD = 1e-8  # Smaller shares are dropped, which keeps their matrix sparse.
_BLOCK_PAIRS = 200_000  # pairs of a large and a small component, in the states scored at once
_BLOCK_SAMPLES = 100_000  # frames that one thread draws at a time
_SAMPLED_FLOORS = GaussianConfig(variance_floor=1e-12, weight_floor=1e-10)

# A merge order for each stream of the emissions, and then the same for any source.
MergeOrders = Sequence[Sequence[MergeOrder]]


def restructure(
    system: System,
    gaussians: int,
    criterion: str = "entropy",
    refinement: str | None = "vem",
    cuts: Iterable["Cut"] | None = None,
    seed: int = 0,
    **settings: int,
) -> System:
    """Return a copy of ``system`` with at most so many ``gaussians``.

    :class:`Clustering` explains the other arguments, and is faster for several sizes.
    """
    return Clustering(system, criterion).cut(gaussians, refinement, cuts, seed, **settings)


class Clustering:
    """The order in which a system's Gaussians merge, from which any size can be cut.

    For example::

        clustering = combo.Clustering(combo.load("exp/systems/sat"), criterion="entropy")
        clustering.cut(5000).save("small")

    Args:
        system: One system of Gaussians, which may have several streams. It is not changed.
        criterion: The cost of a merge: ``entropy``, ``kl``, ``bayes`` or ``wlml``.
    """

    @one_thread()
    def __init__(self, system: System, criterion: str = "entropy") -> None:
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
        """Return a smaller system, which shares all its other parts with the large one.

        Args:
            gaussians: The most that it may have, over all streams. Each state needs at least one.
            refinement: ``vem``, ``mcgmm``, ``mchmm`` or ``None``.
            cuts: The transcribed speech on which ``mchmm`` trains.
            seed: The seed of the frames that ``mcgmm`` draws.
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
            fixed_parts = (model.front_end, large.vocabulary, model.hmm.inventory, large.engine())
            trainer = Trainer(data, *fixed_parts, TrainingConfig(), seed)
            model = refit(trainer, model, data, config.mchmm_iterations)
        parts: dict[str, Any] = {**arguments(large), "model": model}
        small = System(**parts)
        small.search = large.search
        return small


def count_gaussians(model: AcousticModel) -> int:
    """Return the number of Gaussians in all the streams of the model's emissions."""
    return sum(len(stream.means) for stream in _streams(model.emissions))


def cluster_model(
    model: AcousticModel, criterion: str, state_weights: np.ndarray | None = None
) -> MergeOrders:
    """Return the merge orders from which :func:`shrink` cuts any size. See :func:`cluster`."""
    models = [model] if model.source is None else [model, model.source]
    return [
        [cluster(stream, criterion, state_weights) for stream in _streams(part.emissions)]
        for part in models
    ]


def shrink(
    model: AcousticModel,
    orders: MergeOrders,
    gaussians: int,
    refinement: str | None,
    config: RefinementConfig,
    seed: int,
) -> AcousticModel:
    """Return ``model`` with at most so many ``gaussians``, refined by ``vem``, ``mcgmm`` or None.

    A source shrinks in the same way. The speaker-independent Gaussians and the classes of MLLR go
    with the components that they stand for.
    """

    def shrink_stream(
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

    def shrink_model(large: AcousticModel, stream_orders: Sequence[MergeOrder]) -> AcousticModel:
        streams = _streams(large.emissions)
        shrunk = map(shrink_stream, streams, stream_orders, _stream_sizes(streams, gaussians))
        small_streams, shares = zip(*shrunk, strict=True)
        small = large.replace(emissions=_with_streams(large.emissions, small_streams))
        if mllr := large.adaptation(Mllr):
            first, *later = map(_merged_classes, mllr.trees, streams, small_streams, shares)
            small = small.with_adaptation(Mllr(first, later))
        # With a source, the speaker-independent Gaussians stand for the components of that.
        independent = speaker_independent_emissions(large) if large.source is None else None
        if independent:
            pooled = list(map(Shares.pool, shares, _streams(independent), small_streams))
            small = with_speaker_independent_emissions(small, _with_streams(independent, pooled))
        return small

    small = shrink_model(model, orders[0])
    if model.source is None:
        return small
    return small.retrained(shrink_model(model.source, orders[1]), lambda same: same)


def variational_em(
    large: GaussianMixtures, small: GaussianMixtures, iterations: int
) -> GaussianMixtures:
    """Refine ``small`` towards ``large``, which has the same states, by Eqs. 14 to 16.

    No iteration lowers the bound of :func:`variational_shares`.
    """
    for _ in range(iterations):
        shares, _ = variational_shares(large, small)
        small = shares.pool(large, small)
    return small


@torch.no_grad()
def variational_shares(large: GaussianMixtures, small: GaussianMixtures) -> tuple[Shares, float]:
    """Take the E-step of variational EM.

    Returns:
        The shares of Eq. 14, and the lower bound that they give on the expected log-likelihood of
        ``small`` under ``large``, as a mean over the states.
    """
    # The exponent of Eq. 14, log weight - KL, is a small component's expected weighted log-density
    # under a large one, up to a constant. That is its natural parameters times the other's moments.
    device = large.means.device
    means, log_variances = small.means.double(), small.log_variances.double()
    precisions = (-log_variances).exp()
    normalisers = (log_variances + means.square() * precisions + math.log(2 * math.pi)).sum(1)
    constants = mixture_weights(small).log() - normalisers / 2
    natural = torch.cat([means * precisions, -precisions / 2, constants[:, None]], dim=1)
    moments, weights = large.moments(), mixture_weights(large)

    def share(states: list[int]) -> tuple[Tensor, ...]:
        sources, is_source = _padded_components(large, np.array(states))
        targets, is_target = _padded_components(small, np.array(states))
        expected = moments[sources] @ natural[targets].transpose(1, 2)  # (states, large, small)
        expected = expected.masked_fill(~is_target[:, None], -math.inf)
        totals = expected.logsumexp(2)
        shares = (expected - totals[..., None]).exp() * is_source[..., None]
        state, source, target = (shares > _SHARE_THRESHOLD).nonzero(as_tuple=True)
        bound = (totals * weights[sources] * is_source).sum().to(device)[None]
        return sources[state, source], targets[state, target], shares[state, source, target], bound

    # States of like size go together, so that there is little padding.
    pairs = large.sizes * small.sizes
    by_size = np.argsort(pairs, kind="stable").tolist()
    blocks = pack(by_size, lambda state: pairs[state], _BLOCK_PAIRS)
    *columns, bounds = map(torch.cat, zip(*parallel_map(share, blocks, "Sharing"), strict=True))
    return Shares(*columns), float(bounds.sum()) / large.num_states


def _padded_components(model: GaussianMixtures, states: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return the components of each of ``states`` in a row, and which entries are not padding."""
    columns = np.arange(model.sizes[states].max())
    is_real = columns < model.sizes[states, None]
    components = model.splits[states, None] + columns * is_real
    device = model.means.device
    return torch.from_numpy(components).to(device), torch.from_numpy(is_real).to(device)


@torch.no_grad()
def monte_carlo_em(
    large: GaussianMixtures, small: GaussianMixtures, iterations: int, samples: int, seed: int
) -> GaussianMixtures:
    """Refine ``small`` by EM on frames that are drawn from the same states of ``large`` (Eq. 18).

    A state gets about ``samples`` frames for each of its Gaussians in ``small``. States are
    independent, so only a few states' frames are ever in memory.
    """

    def refine(states: list[int]) -> GaussianMixtures:
        source, model = _of_states(large, states), _of_states(small, states)
        frames, occupancy = draw_frames(source, samples * model.sizes, (seed, states[0]))
        for _ in range(iterations):
            statistics = model.new_statistics()
            model.accumulate(statistics, frames, occupancy)
            model = model.update(statistics, _SAMPLED_FLOORS)
        return model

    blocks = pack(
        range(small.num_states), lambda state: samples * small.sizes[state], _BLOCK_SAMPLES
    )
    parts = list(parallel_map(refine, blocks, "Sampling"))
    return GaussianMixtures(
        small.sizes,
        torch.cat([part.means for part in parts]),
        torch.cat([part.log_variances for part in parts]),
        torch.cat([part.weight_logits for part in parts]),
    )


def _of_states(model: GaussianMixtures, states: list[int]) -> GaussianMixtures:
    """Return the model of just these consecutive states."""
    return select_components(
        model, np.arange(model.splits[states[0]], model.splits[states[-1] + 1])
    )


@torch.no_grad()
def draw_frames(
    model: GaussianMixtures, counts: np.ndarray, seed: tuple[int, ...]
) -> tuple[Tensor, Occupancy]:
    """Draw ``counts[s]`` frames from each state ``s``, rounded up to an even number.

    Components are chosen at even steps through their weights, and frames come in pairs on either
    side of a mean. Both keep the distribution, and take most of the noise out of its moments.

    Returns:
        The frames, (frames, dimension), and the state of each.
    """
    random, device = np.random.default_rng(seed), model.means.device
    pairs = (counts + 1) // 2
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


def refit(trainer: Trainer, model: AcousticModel, data: Dataset, iterations: int) -> AcousticModel:
    """Refine ``model`` by ``mchmm`` (Eq. 19), which aligns ``data`` and updates the Gaussians.

    ``data`` must already have any speaker transforms. A source and the speaker-independent
    Gaussians are refined too.
    """
    floors = trainer.config.gaussians

    def train(start: AcousticModel) -> Fit:
        fit = Fit(start, data, [])
        for _ in range(iterations):
            fit = trainer.align(fit.model, data)
            emissions = _update_streams(fit.model.emissions, _accumulate(fit), floors)
            fit = replace(fit, model=fit.model.replace(emissions=emissions))
        return fit

    fit = train(model.ml_model())
    source = fit.model
    independent = speaker_independent_emissions(source)
    if independent:
        independent = _update_streams(independent, _accumulate(fit, unadapted=True), floors)
        source = with_speaker_independent_emissions(source, independent)
    return model.retrained(source, lambda start: train(start).model)


@torch.no_grad()
def _accumulate(fit: Fit, unadapted: bool = False) -> StreamStatistics:
    """Return the statistics of each stream.

    With ``unadapted``, the posteriors of the components come from the adapted frames, and the
    moments from the frames before fMLLR.
    """
    model, streams = fit.model, gaussian_streams(fit.model.emissions)

    def add(total: StreamStatistics, index: int) -> None:
        batch, occupancy = fit.data[index], fit.alignments[index].occupancy(fit.data.device)
        frames = model.frames(batch).values
        counted = model.front_end(batch).values if unadapted else frames
        for (columns, stream), part in zip(streams, total.parts, strict=True):
            part.add(counted[:, columns], stream.posteriors(frames[:, columns], occupancy)[0])

    def zeros() -> StreamStatistics:
        return StreamStatistics([stream.new_statistics() for _, stream in streams])

    return parallel_sum(add, zeros, range(len(fit.data)), "Statistics")


def _update_streams(
    emissions: nn.Module, sums: StreamStatistics, floors: GaussianConfig
) -> nn.Module:
    pairs = zip(_streams(emissions), sums.parts, strict=True)
    return _with_streams(emissions, [stream.update(part, floors) for stream, part in pairs])


def _streams(emissions: nn.Module) -> list[GaussianMixtures]:
    return [stream for _, stream in gaussian_streams(emissions)]


def _with_streams(emissions: nn.Module, streams: Sequence[GaussianMixtures]) -> nn.Module:
    """Return other Gaussians, joined as those of ``emissions`` are."""
    if isinstance(emissions, Streams):
        return Streams(streams, emissions.widths, emissions.weights)
    return streams[0]


def _stream_sizes(streams: Sequence[GaussianMixtures], total: int) -> list[int]:
    """Share out ``total`` Gaussians: one for each state, and the rest in proportion to size."""
    states = streams[0].num_states
    require_size(total, states * len(streams))
    # Rounding the running sum, and not each stream's part, makes the parts add up.
    extra = np.cumsum([0, *(len(stream.means) - states for stream in streams)])
    spare = min(total - states * len(streams), extra[-1])
    return (states + np.diff(extra * spare // max(extra[-1], 1))).tolist()


def _merged_classes(
    tree: RegressionTree, large: GaussianMixtures, small: GaussianMixtures, shares: Shares
) -> RegressionTree:
    """Put each Gaussian of ``small`` in the regression class from which it has most weight."""
    masses = np.zeros((len(small.means), len(tree.parents)))
    sources, targets = shares.sources.cpu().numpy(), shares.targets.cpu().numpy()
    np.add.at(masses, (targets, tree.leaves[sources]), shares.masses(large).cpu().numpy())
    return RegressionTree(tree.parents, masses.argmax(1))
