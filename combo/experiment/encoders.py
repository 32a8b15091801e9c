"""A pretrained encoder as a feature of a run."""

import logging
from collections.abc import Callable
from dataclasses import replace

from combo.common.errors import require
from combo.experiment.experiment import Experiment
from combo.experiment.results import record
from combo.features.encoders import hub
from combo.features.encoders.config import EncoderConfig
from combo.features.encoders.encoder import Encoder, without_path
from combo.features.encoders.network import depth_of
from combo.system.model import AcousticModel
from combo.training.probe import probe_layers

log = logging.getLogger(__name__)


def _open(experiment: Experiment, name: str, config: EncoderConfig) -> Encoder:
    """With all the layers that the probe may choose from."""
    depth = depth_of(hub.read_settings(config.model), config.model)
    layers = config.layers or range(1, min(config.max_layer or depth, depth) + 1)
    framing, rate = experiment.front_end.config.mfcc, experiment.front_end.sample_rate
    return Encoder.pretrained(framing, rate, name, config.model, layers).to(experiment.device)


def probed_encoder(
    experiment: Experiment, name: str, config: EncoderConfig, aligner: Callable[[], AcousticModel]
) -> Encoder:
    """The layers that suit the states of a model, reduced.

    ``aligner`` trains that model, and is called only once the encoder is known to load.
    With ``init``, an encoder of that name in the checkpoint is kept as it is.
    """
    known = [] if experiment.initial is None else experiment.initial.front_end.extractors
    for each in known:
        if isinstance(each, Encoder) and each.name == name:
            given = replace(config, model=config.model and without_path(config.model))
            require(
                given in (EncoderConfig(), EncoderConfig(each.source)),
                "method.encoder cannot be set with init, whose checkpoint has the encoder.",
            )
            return each
    whole = _open(experiment, name, config)
    encoder, accuracies = experiment.train(f"{name}-probe", probe_layers, aligner(), whole, config)
    found = {"model": config.model, "layers": encoder.layers, "accuracies": accuracies}
    log.info("Taking layers %(layers)s of %(model)s. Frame accuracy: %(accuracies)s", found)
    record(experiment.out, encoders={name: found})
    return encoder.to(experiment.device)
