"""Time the clustering of a large averaged model. The defaults are the paper's 35-hour sizes.

python scripts/benchmark_clustering.py [--criteria entropy kl bayes wlml]
"""

import argparse
import resource
import sys

import numpy as np
import torch

from combo.common.progress import Cost
from combo.emissions.gaussian import GaussianMixtures
from combo.papers.bagging_merging import CRITERIA, cluster

_COPIES = 15  # Each Gaussian has so many, as if from that many subsets.


def averaged_model(gaussians: int, states: int, dimension: int) -> GaussianMixtures:
    """Return states of uneven sizes, whose components are noisy copies of a few."""
    random = np.random.default_rng(0)
    shares = random.lognormal(sigma=0.3, size=states)
    sizes = 1 + random.multinomial(gaussians - states, shares / shares.sum())
    originals = torch.arange(gaussians) // _COPIES
    means = torch.randn(gaussians // _COPIES + 1, dimension)[originals]
    means += 0.3 * torch.randn_like(means)
    return GaussianMixtures(sizes, means, 0.3 * torch.randn_like(means), torch.randn(gaussians))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in [("gaussians", 1_000_000), ("states", 3000), ("dimension", 40)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--target", type=int, default=60_000)
    parser.add_argument("--criteria", nargs="+", choices=CRITERIA, default=list(CRITERIA))
    settings = parser.parse_args()
    torch.manual_seed(0)
    cluster(averaged_model(10, 2, 2), "entropy")  # This compiles the kernels.
    model = averaged_model(settings.gaussians, settings.states, settings.dimension)
    for criterion in settings.criteria:
        start = Cost.clock()
        small, _ = cluster(model, criterion).cut(model, settings.target)
        cost, peak = start.elapsed(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        print(
            f"{criterion}: {len(model.means):,} to {len(small.means):,} Gaussians in "
            f"{cost.wall_seconds:.0f} s ({cost.cpu_seconds:.0f} CPU s), peak {gigabytes:.2f} GB"
        )


if __name__ == "__main__":
    main()
