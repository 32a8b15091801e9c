"""Which encoders ``method=best`` has time for, how many of their layers, and their fine-tuning.

An encoder's time is reckoned before its weights are downloaded: its settings give the arithmetic
of a layer, and one product of matrices measures the device. All times are seconds on the clock.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from combo.common.device import Precision
from combo.common.parallel import all_threads
from combo.config.best import AUTO_ENCODER, BestConfig
from combo.config.features import EncoderConfig
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.features.encoder import encoders_of
from combo.features.encoder_families import depth_of, empty_network
from combo.features.encoder_files import read_settings

log = logging.getLogger(__name__)

# With auto, the small encoder always serves. The large one joins it if there is time to reach the
# layer at which it does best.
_SMALL_ENCODER, _SMALL_NAME = EncoderConfig.model, "whisper_base"
_LARGE_ENCODER, _LARGE_DEPTH = "facebook/w2v-bert-2.0", 16

# These are the shares of the run's time that the features and their fine-tuning may take.
_FEATURES_SHARE, _FINE_TUNING_SHARE = 0.4, 0.25
_MIN_DEPTH = 4  # However short the time, the probe may choose among so many layers.
_PASSES_IN_AN_UPDATE = 3  # A forward pass, and a backward one that may take twice as long.

_EFFICIENCY = 0.6  # An encoder does its arithmetic at this share of the speed of one product.
_TIMED_ROWS = {"cpu": 512, "cuda": 8192}
_TIMED_WIDTH, _TIMED_SECONDS = 1024, 0.2


class EncoderSize(NamedTuple):
    """How many layers of an encoder may run, and the operations of each for a second of audio."""

    depth: int
    operations: float

    @staticmethod
    def of(config: EncoderConfig) -> "EncoderSize":
        """Return the size of an encoder, of which this reads only the settings."""
        settings = read_settings(config.model)
        depth = depth_of(settings, config.model)
        depth = min(max(config.layers, default=config.max_layer or depth), depth)
        return EncoderSize(depth, empty_network(settings, config.model).operations())


class EncoderPlan(NamedTuple):
    """What there is time for.

    Attributes:
        config: The run's settings, with the chosen encoders and any limit on their layers.
        seconds: The most time that their features of the corpus should take.
        fine_tunes: Whether the part ``fine_tuning`` is tried.
    """

    config: BestConfig
    seconds: float = 0.0
    fine_tunes: bool = False


def plan_encoders(experiment: Experiment, config: BestConfig) -> EncoderPlan:
    """Choose the encoders if they are left open, and fit their layers to ``method.minutes``."""
    if not config.encoder_names:
        return EncoderPlan(config)
    device, corpus = experiment.device, experiment.corpus
    speed = experiment.compute(
        Task("encoder-speed"), _operations_per_second, device, device.type, config.encoder.precision
    )
    training_audio = 3600 * experiment.hours
    audio = training_audio + sum(cut.duration for cut in [*corpus.dev, *corpus.test])
    probed_audio = min(60 * config.encoder.probe_minutes, training_audio)
    seconds = 60 * config.minutes
    allowance = _FEATURES_SHARE * seconds * speed / (audio + probed_audio)

    if config.encoder.model == AUTO_ENCODER:
        config = _with_chosen_encoders(config, allowance)
    sizes = _sizes(config)
    limit = max(deepest_within(sizes, allowance), _MIN_DEPTH)
    inherited = experiment.initial is not None and encoders_of(experiment.initial.front_end)
    if limit < max(size.depth for size in sizes) and not config.encoder.layers and not inherited:
        log.info("method.minutes=%g leaves time for %d layers.", config.minutes, limit)
        config = replace(config, encoder=replace(config.encoder, max_layer=limit))
        sizes = _sizes(config)

    fine_tunes = {"pretrained", "fine_tuning"} <= set(config.parts)
    tuning = config.fine_tuning.for_device(device.type)
    tuned_audio = _PASSES_IN_AN_UPDATE * tuning.epochs * training_audio + audio
    tuning_seconds = operations(sizes, tuning.layers) * tuned_audio / speed
    if fine_tunes and tuning_seconds > _FINE_TUNING_SHARE * seconds:
        log.info("method.minutes=%g leaves no time for: fine_tuning.", config.minutes)
        fine_tunes = False
    return EncoderPlan(config, operations(sizes) * audio / speed, fine_tunes)


def operations(sizes: Sequence[EncoderSize], layers: int | None = None) -> float:
    """Return the operations for a second of audio, in at most so many layers of each encoder."""
    return sum(size.operations * min(size.depth, layers or size.depth) for size in sizes)


def deepest_within(sizes: Sequence[EncoderSize], allowance: float) -> int:
    """Return the most layers of each encoder that take at most ``allowance`` operations.

    >>> deepest_within([EncoderSize(24, 10.0), EncoderSize(6, 1.0)], allowance=100.0)
    9
    """
    depths = range(1, max(size.depth for size in sizes) + 1)
    return max((depth for depth in depths if operations(sizes, depth) <= allowance), default=0)


def _sizes(config: BestConfig) -> list[EncoderSize]:
    return list(map(EncoderSize.of, config.pretrained_settings().encoder_settings().values()))


def _with_chosen_encoders(config: BestConfig, allowance: float) -> BestConfig:
    """Return the settings with the encoders that ``auto`` stands for."""
    chosen = replace(
        config,
        encoder=replace(config.encoder, model=_LARGE_ENCODER),
        encoders={_SMALL_NAME: _SMALL_ENCODER, **config.encoders},
    )
    if deepest_within(_sizes(chosen), allowance) < _LARGE_DEPTH:
        chosen = replace(config, encoder=replace(config.encoder, model=_SMALL_ENCODER))
    models = [encoder.model for encoder in chosen.pretrained_settings().encoder_settings().values()]
    log.info("There is time for these encoders: %s.", ", ".join(models))
    return chosen


@all_threads()
def _operations_per_second(device: torch.device, kind: str, precision: str) -> float:
    """Measure how fast an encoder computes. ``kind`` is the device's, which its key lacks."""
    dtype, rows = Precision.of(precision, device).dtype, _TIMED_ROWS[kind]
    frames = torch.ones(rows, _TIMED_WIDTH, dtype=dtype, device=device)
    matrix = torch.ones(4 * _TIMED_WIDTH, _TIMED_WIDTH, dtype=dtype, device=device)

    def multiply() -> None:
        (frames @ matrix.T)[0, 0].item()  # Reading a value waits for a GPU.

    multiply()  # The first product is slow, as its kernel is chosen.
    products, start = 0, time.perf_counter()
    while (seconds := time.perf_counter() - start) < _TIMED_SECONDS:
        multiply()
        products += 1
    return _EFFICIENCY * products * 2 * rows * matrix.numel() / seconds
