"""Model sizes from the hours of training speech.

Five hours give the sizes of Kaldi's mini_librispeech recipe: 2,000 states and 15,000 Gaussians.
"""

from combo.training.config import TriphoneConfig


def monophone_gaussians(hours: float) -> int:
    return min(round(1400 * hours**0.7), 1000)


def tied_model(config: TriphoneConfig, hours: float, share: float = 1.0) -> tuple[int, int]:
    """The tied states and Gaussians that are configured, or else a share of the usual ones."""
    states = min(870 * hours**0.5, 7000) * share**0.5
    gaussians = config.gaussians or round(min(4670 * hours**0.7, 150_000) * share)
    return config.states or min(round(states), gaussians), gaussians


def offset_gaussians(hours: float) -> int:
    """Of feature-space training. The papers use 1,024 for hundreds of hours."""
    return max(2, min(round(100 * hours**0.6), 1024))
