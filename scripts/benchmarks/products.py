"""The bare matrix products of the same sizes, which no way of doing the task can avoid."""

import torch

from benchmarks.contender import Inputs, Run, timed

_BLOCKS = (64, 256, 1024, 4096)  # frames at once; the quickest counts


def _products(inputs: Inputs, columns: int, count: int) -> list[Run]:
    powers = torch.from_numpy(inputs.frames).to(inputs.device).repeat(1, 2)
    weights = torch.randn(powers.shape[1], columns, device=inputs.device)

    def run(size: int) -> Run:
        out, blocks = powers.new_empty(size, columns), powers.split(size) * count
        return timed(lambda: [torch.mm(each, weights, out=out[: len(each)]) for each in blocks])[0]

    return [run(size) for size in _BLOCKS]


def scoring(inputs: Inputs) -> list[Run]:
    return _products(inputs, len(inputs.means), 1)


def statistics(inputs: Inputs) -> list[Run]:
    """As if all frames were in one state of the mean size: one product scores, and one adds."""
    states = inputs.aligned_states
    sizes = inputs.gaussian_splits[states + 1] - inputs.gaussian_splits[states]
    return _products(inputs, round(sizes.mean()), 2)
