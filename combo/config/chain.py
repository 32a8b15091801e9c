"""Settings of a hybrid network and its training. Those left as null follow the hours of speech."""

import math
from dataclasses import dataclass
from typing import Any

from combo.common.errors import require

BATCH_SECONDS, _LARGEST_BATCH_SECONDS = 50.0, 200.0


@dataclass
class TdnnConfig:
    width: int | None = None
    bottleneck: int | None = None  # null is 3/16 of the width
    depth: int | None = None  # factorised layers
    dropout: float = 0.2  # at its peak, half way through training
    subsampling: int = 3  # frames for each step

    def __post_init__(self) -> None:
        sizes = (self.width, self.bottleneck, self.depth, self.subsampling)
        require(
            all(size is None or size > 0 for size in sizes) and 0 <= self.dropout <= 0.5,
            "method.network: sizes must be above 0, and dropout from 0 to 0.5.",
        )

    def arguments(self, hours: float) -> dict[str, Any]:
        """Of a ``FactorisedTdnn``. Five hours give twelve layers of 512."""
        width = self.width or 64 * min(max(round(8 * (hours / 5) ** 0.25), 4), 24)
        depth = self.depth or min(max(round(8 + 2.5 * math.log(hours)), 6), 16)
        bottleneck = self.bottleneck or math.ceil(3 * width / 16)
        require(2 * bottleneck <= width, f"method.network.bottleneck is over half of {width}.")
        return vars(self) | {"width": width, "bottleneck": bottleneck, "depth": depth}


@dataclass
class LossConfig:
    tolerance: float = 0.05  # seconds by which a phone may start early or end late
    histories: int = 2000  # of three phones, in the denominator. All others have two
    leak: float = 0.1  # the weight with which a path may jump to any state at any step
    boost: float = 0.0  # what a competitor gains for each step in a wrong state
    cross_entropy: float = 0.1  # the weight of that regulariser
    output_l2: float = 5e-5  # and of half the squared scores

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(value >= 0, f"method.loss.{name} must not be negative.")


@dataclass
class MaskConfig:
    """SpecAugment."""

    band: float = 0.3  # the most of each feature's values that a chunk loses
    time: float = 0.1  # the share of frames that are lost, on average
    longest: float = 0.15  # seconds of one gap

    def __post_init__(self) -> None:
        require(
            0 <= self.band <= 1 and 0 <= self.time < 1 and self.longest > 0,
            "method.masks: band and time must be from 0 to 1, and longest above 0.",
        )


@dataclass
class DescentConfig:
    epochs: float | None = None  # passes over the speech at all its speeds
    chunk_seconds: float | None = None  # null is 2.5, or 15 while an extractor is trained
    batch_seconds: float | None = None  # over all processes; null is 50, and up to 200 on a GPU
    optimiser: str = "muon"  # or adam
    learning_rate: float | None = None  # at its peak; null follows the batch, from 0.004
    extractor_rate: float = 0.0  # of a pretrained encoder's weights; zero keeps them frozen
    weight_decay: float = 0.1
    averaged: float = 0.15  # the last share of the updates, whose weights are averaged
    precision: str = "auto"  # or mixed, or float32

    def __post_init__(self) -> None:
        for name in ("epochs", "chunk_seconds", "batch_seconds", "learning_rate"):
            value = getattr(self, name)
            require(value is None or value > 0, f"method.descent.{name} must be above 0.")
        require(
            min(self.extractor_rate, self.weight_decay) >= 0 and 0 <= self.averaged <= 1,
            "method.descent: extractor_rate and weight_decay must not be negative, and averaged "
            "must be from 0 to 1.",
        )
        require(self.optimiser in ("muon", "adam"), "method.descent.optimiser is muon or adam.")
        require(
            self.precision in ("auto", "mixed", "float32"),
            "method.descent.precision is auto, mixed or float32.",
        )


def usual_states(hours: float) -> int:
    return min(round(520 * hours**0.5), 6000)


def usual_passes(hours: float) -> float:
    """Over the speech, counting each speed as one. Five hours get 37."""
    return min(max(60 * hours**-0.3, 12), 90)


def gpu_batch_seconds(training_seconds: float) -> float:
    """Return the batch that keeps a GPU busy, and still leaves so much training 2,000 updates."""
    return float(min(max(round(training_seconds / 2000), BATCH_SECONDS), _LARGEST_BATCH_SECONDS))


def rate_factor(batch_seconds: float) -> float:
    """Return what the usual learning rate is multiplied by: the root of the batch's growth."""
    return math.sqrt(min(max(batch_seconds, BATCH_SECONDS), _LARGEST_BATCH_SECONDS) / BATCH_SECONDS)
