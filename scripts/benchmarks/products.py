"""The bare matrix products of the same sizes, which no way of doing the task can avoid."""

import torch

from benchmarks.contender import Inputs, Run, timed

_BLOCKS = (64, 256, 1024, 4096)  # So many frames are taken at once, and the quickest counts.


def _products(inputs: Inputs, columns: int, count: int) -> list[Run]:
    powers = torch.from_numpy(inputs.frames).to(inputs.device).repeat(1, 2)
    weights = torch.randn(powers.shape[1], columns, device=inputs.device)

    def run(size: int) -> Run:
        out, blocks = powers.new_empty(size, columns), powers.split(size) * count
        return timed(lambda: [torch.mm(rows, weights, out=out[: len(rows)]) for rows in blocks])[0]

    return [run(size) for size in _BLOCKS]


def scoring(inputs: Inputs) -> list[Run]:
    return _products(inputs, len(inputs.means), 1)


def statistics(inputs: Inputs) -> list[Run]:
    """Time a product that scores and one that adds, as if for one state of the mean size."""
    states = inputs.aligned_states
    sizes = inputs.gaussian_splits[states + 1] - inputs.gaussian_splits[states]
    return _products(inputs, round(sizes.mean()), 2)
