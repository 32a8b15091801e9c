"""Moving a small model's Gaussians closer to a large model's, with no speech.

After sections 4.2.1 and 4.2.2 of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with
bootstrap and restructuring for low-resourced languages". Both models have the same states.
"""

import math

import numpy as np
import torch
from torch import Tensor

from combo.common.parallel import parallel_map
from combo.common.ragged import pack, rows_of, splits_of
from combo.emissions.base import Occupancy
from combo.emissions.config import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.papers.bagging.merging import Shares, mixture_weights, select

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
