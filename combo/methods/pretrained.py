"""Gaussians on a layer of a pretrained speech encoder, against MFCC and against both together."""

from dataclasses import replace

import torch

from combo.config import training
from combo.config.methods import PretrainedConfig
from combo.config.training import LdaConfig
from combo.emissions.streams import Streams
from combo.experiment.experiment import Experiment
from combo.experiment.networks import probed_encoder
from combo.features.encoder import Encoder
from combo.methods import baseline
from combo.methods.discriminative import discriminative
from combo.papers.feature_bootstrap import combine_streams, train_stream
from combo.system.model import AcousticModel
from combo.training.stages import train_lda, with_mllr
from combo.training.trainer import align_training_data


def run(experiment: Experiment, config: PretrainedConfig) -> None:
    """Probe the layers on the alignments of MFCC triphones, and train on the best of them."""
    model = encoder_gaussians(experiment, config)
    start_name, start = baseline.starting_model(experiment, config, config.start)
    experiment.evaluate(start_name, start)

    def adapted(model: AcousticModel) -> AcousticModel:
        return with_mllr(model, config.mllr_classes) if config.mllr_classes else model

    systems = {"encoder": model}
    if (criterion := config.criterion) != "none":
        trained = discriminative(experiment, config, model, criterion, prefix="encoder_")
        systems[f"encoder_{criterion}"] = trained
    if config.mllr_classes:
        systems |= {f"{name}_mllr": adapted(each) for name, each in systems.items()}
    if config.mfcc_weight:
        systems["combined"] = adapted(with_mfcc(experiment, config, model))
    for name, each in systems.items():
        experiment.evaluate(name, each)
    experiment.headline("pretrained", start_name, list(systems))


def encoder_gaussians(experiment: Experiment, config: PretrainedConfig) -> AcousticModel:
    """A small model of the encoder's frames aligns for a larger one."""

    def triphones() -> AcousticModel:
        return baseline.starting_model(experiment, config, "triphone")[1]

    encoder = probed_encoder(experiment, "encoder", config.encoder, triphones)
    usual_states, _ = training.tied_model(config.final, experiment.trainer.hours)
    states = config.final.states or round(config.state_factor * usual_states)
    model = on_encoder(experiment, "aligning", encoder, triphones(), config.aligning)
    return on_encoder(experiment, "final", encoder, model, replace(config.final, states=states))


def on_encoder(
    experiment: Experiment, name: str, encoder: Encoder, previous: AcousticModel, config: LdaConfig
) -> AcousticModel:
    """A new LDA, tree and Gaussians, from the alignments of ``previous``."""
    features, tree = experiment.front_end.reading(encoder), experiment.config.tree
    scale = encoder.score_scale * LdaConfig.dimension / config.dimension
    return experiment.train(
        f"{name}-lda", train_lda, previous, config, tree, features, score_scale=scale
    )


def with_mfcc(
    experiment: Experiment, config: PretrainedConfig, model: AcousticModel
) -> AcousticModel:
    """``model``, and a stream of MFCC on its tree."""
    aligned = experiment.train("encoder-alignment", align_training_data, model, True)
    mfcc = experiment.train(
        "mfcc-stream",
        train_stream,
        model,
        aligned,
        experiment.front_end,
        config.lda,
        config.retraining,
    )
    both = combine_streams([model, mfcc])
    # The scores of MFCC need none of the scale that the whole model has for the encoder's.
    shares = [1 - config.mfcc_weight, config.mfcc_weight / model.score_scale]
    weights = torch.tensor(shares, device=model.device).repeat(model.tree.num_states, 1)
    streams = both.emissions
    assert isinstance(streams, Streams)
    return both.replace(emissions=Streams(streams.streams, streams.widths, weights))
