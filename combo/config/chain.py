"""The settings of a hybrid network and of its lattice-free MMI, which Kaldi calls chain training.

A size that is left as null follows the hours of training speech, by the functions at the end.
"""

import math
from dataclasses import dataclass
from typing import Any

from combo.common.errors import require
from combo.config.settings import Settings, setting

BATCH_SECONDS = 50.0  # the usual batch, for which the usual learning rate is meant
_LARGEST_BATCH_SECONDS = 200.0


@dataclass
class TdnnConfig(Settings):
    """The sizes of a factorised TDNN."""

    key_prefix = "method.network."

    width: int | None = setting(
        None,
        "Each layer has this many units. With null, that follows the hours of speech, and five "
        "hours get 512.",
        at_least=1,
    )
    bottleneck: int | None = setting(
        None,
        "Each layer is factorised through this many units, which may be at most half the width. "
        "With null, it is 3/16 of the width.",
        at_least=1,
    )
    depth: int | None = setting(
        None,
        "The network has this many factorised layers. With null, that follows the hours of speech, "
        "and five hours get 12.",
        at_least=1,
    )
    dropout: float = setting(
        0.2,
        "Dropout reaches this strength at its peak, half way through training.",
        at_least=0,
        at_most=0.5,
    )
    subsampling: int = setting(
        3, "The network gives one step of scores for this many frames.", at_least=1
    )

    def arguments(self, hours: float) -> dict[str, Any]:
        """Return the sizes of a ``FactorisedTdnn`` for so many hours, with none left open.

        >>> TdnnConfig().arguments(hours=5)
        {'width': 512, 'bottleneck': 96, 'depth': 12, 'dropout': 0.2, 'subsampling': 3}
        """
        width = self.width or 64 * _clip(round(8 * (hours / 5) ** 0.25), 4, 24)
        depth = self.depth or _clip(round(8 + 2.5 * math.log(hours)), 6, 16)
        bottleneck = self.bottleneck or math.ceil(3 * width / 16)
        require(2 * bottleneck <= width, f"method.network.bottleneck is over half of {width}.")
        return vars(self) | {"width": width, "bottleneck": bottleneck, "depth": depth}


@dataclass
class LossConfig(Settings):
    """The lattice-free MMI loss and its regularisers."""

    key_prefix = "method.loss."

    tolerance: float = setting(
        0.05,
        "In the numerator, a phone may start this many seconds before its aligned time, or end so "
        "much after it.",
        at_least=0,
    )
    histories: int = setting(
        2000,
        "The denominator's phone n-gram has this many histories of three phones. All others have "
        "two.",
        at_least=0,
    )
    leak: float = setting(
        0.1,
        "In the denominator, a path may jump to any state at any step with this weight, as in "
        "Kaldi's leaky HMM.",
        at_least=0,
    )
    boost: float = setting(
        0.0,
        "A competing path's log score gains this much for each step in a wrong state.",
        at_least=0,
    )
    cross_entropy: float = setting(
        0.1, "The cross-entropy regulariser has this weight in the loss.", at_least=0
    )
    output_l2: float = setting(
        5e-5,
        "Half the sum of the network's squared scores has this weight in the loss.",
        at_least=0,
    )


@dataclass
class MaskConfig(Settings):
    """The masks of SpecAugment."""

    key_prefix = "method.masks."

    band: float = setting(
        0.3,
        "Each chunk loses one band of each feature, which has at most this share of its values.",
        at_least=0,
        at_most=1,
    )
    time: float = setting(
        0.1, "On average, this share of the frames is masked.", at_least=0, below=1
    )
    longest: float = setting(0.15, "One gap in time lasts at most this many seconds.", above=0)


@dataclass
class ChainTrainerConfig(Settings):
    """The batches, the optimiser and the schedule that train a hybrid network."""

    key_prefix = "method.descent."

    epochs: float | None = setting(
        None,
        "Training makes this many passes over the speech at all its speeds, and may stop within "
        "one. With null, that is 20 x hours^-0.3 for three speeds, and more for fewer.",
        above=0,
    )
    chunk_seconds: float | None = setting(
        None,
        "Utterances are cut into chunks of about this many seconds. With null, that is 2.5, or 15 "
        "while an extractor is trained.",
        above=0,
    )
    batch_seconds: float | None = setting(
        None,
        "A batch has this many seconds of speech, over all processes. With null, that is 50, and "
        "up to 200 on a GPU.",
        above=0,
    )
    optimiser: str = setting(
        "muon",
        "This optimiser trains the hidden matrices. Adam trains all other weights.",
        choices=("muon", "adam"),
    )
    learning_rate: float | None = setting(
        None,
        "This is the learning rate at its peak. With null, it is 0.004, and grows with the root of "
        "a batch over 50 seconds, up to 0.008. A network from init gets 0.001.",
        above=0,
    )
    extractor_rate: float = setting(
        0.0,
        "All the weights of an encoder, or of an extractor of your own, learn at this rate from "
        "the first update. Zero keeps them frozen.",
        at_least=0,
    )
    weight_decay: float = setting(
        0.1, "Each update shrinks the weights by this share, times the learning rate.", at_least=0
    )
    averaged: float = setting(
        0.15,
        "The final weights are the average over this last share of the updates.",
        at_least=0,
        at_most=1,
    )
    precision: str = setting(
        "auto",
        "The network is trained in this arithmetic. With auto, it is mixed on CUDA and on a CPU "
        "that has bfloat16.",
        choices=("auto", "mixed", "float32"),
    )


def usual_states(hours: float) -> int:
    """Return the number of tied states that suits so many hours of speech."""
    return min(round(520 * hours**0.5), 6000)


def usual_passes(hours: float) -> float:
    """Return how often to pass over the speech, counting each speed as one. Five hours get 37."""
    return _clip(60 * hours**-0.3, 12, 90)


def gpu_batch_seconds(training_seconds: float) -> float:
    """Return the batch that keeps a GPU busy, and still leaves so much training 2,000 updates."""
    return float(_clip(round(training_seconds / 2000), BATCH_SECONDS, _LARGEST_BATCH_SECONDS))


def rate_factor(batch_seconds: float) -> float:
    """Return what the usual learning rate is multiplied by: the root of the batch's growth."""
    return math.sqrt(_clip(batch_seconds, BATCH_SECONDS, _LARGEST_BATCH_SECONDS) / BATCH_SECONDS)


def _clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)
