"""Gaussians on a layer of a pretrained speech encoder, against MFCC and against both together.

The encoder stays frozen and serves as a feature. A probe chooses its layer, and the usual recipe of
LDA, a tree and Gaussians is then trained on that.
"""

from dataclasses import replace

import torch

from combo.config import training
from combo.config.methods import PretrainedConfig
from combo.config.training import LdaConfig
from combo.emissions.streams import Streams
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.networks import probed_encoder
from combo.features.encoder import Encoder
from combo.methods import baseline
from combo.methods.discriminative import train_discriminatively
from combo.papers.feature_bootstrap import combine_streams, train_stream
from combo.system.model import AcousticModel
from combo.training.gmm_stages import train_lda_mllt, with_mllr


def run(experiment: Experiment, config: PretrainedConfig) -> None:
    """Probe the layers on the alignments of MFCC triphones, and train on the best of them."""
    on_encoder = encoder_gaussians(experiment, config)
    start_name, start = baseline.starting_model(experiment, config, config.start)
    experiment.evaluate(start_name, start)

    def adapted(model: AcousticModel) -> AcousticModel:
        return with_mllr(model, config.mllr_classes) if config.mllr_classes else model

    models = {"encoder": on_encoder}
    if config.criterion != "none":
        models[f"encoder_{config.criterion}"] = train_discriminatively(
            experiment, config, on_encoder, config.criterion, prefix="encoder_"
        )
    if config.mllr_classes:
        models |= {f"{name}_mllr": adapted(model) for name, model in models.items()}
    if config.mfcc_weight:
        models["combined"] = adapted(_with_mfcc_stream(experiment, config, on_encoder))
    for name, model in models.items():
        experiment.evaluate(name, model)
    experiment.headline("pretrained", start_name, list(models))


def encoder_gaussians(experiment: Experiment, config: PretrainedConfig) -> AcousticModel:
    """Train Gaussians on the encoder's best layer. A small model aligns for the final one."""

    def triphones() -> AcousticModel:
        return baseline.starting_model(experiment, config, "triphone")[1]

    encoder = probed_encoder(experiment, "encoder", config.encoder, triphones)
    aligning = _train_on_encoder(experiment, "aligning", encoder, triphones(), config.aligning)
    usual_states, _ = training.tied_model_size(config.final, experiment.hours)
    states = config.final.states or round(config.state_factor * usual_states)
    final = replace(config.final, states=states)
    return _train_on_encoder(experiment, "final", encoder, aligning, final)


def _train_on_encoder(
    experiment: Experiment, name: str, encoder: Encoder, previous: AcousticModel, config: LdaConfig
) -> AcousticModel:
    """Train a new LDA, tree and Gaussians, from the alignments of ``previous``."""
    task = Task(f"{name}-lda", f"Training the {name} Gaussians on the encoder")
    features, tree = experiment.front_end.reading(encoder), experiment.config.tree
    # Log-likelihoods grow with the dimension, so they are scaled to those of the usual one.
    scale = encoder.score_scale * LdaConfig.dimension / config.dimension
    return experiment.train(
        task, train_lda_mllt, previous, config, tree, features, score_scale=scale
    )


def _with_mfcc_stream(
    experiment: Experiment, config: PretrainedConfig, model: AcousticModel
) -> AcousticModel:
    """Return ``model`` with a second stream, of MFCC on its tree."""
    aligned = experiment.align("encoder", model, best_path=True)
    mfcc = experiment.train(
        Task.training("stream", of="mfcc"),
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
