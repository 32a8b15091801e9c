"""Gaussians on the layers of pretrained speech encoders, against MFCC and against both together.

Each encoder serves as a feature. A probe chooses its layers, and the usual recipe of LDA, a tree
and Gaussians is then trained on all the encoders side by side. They stay frozen, unless fine-tuning
is asked for and gains on dev.
"""

from dataclasses import replace
from functools import partial

import torch

from combo.config import training
from combo.config.features import FineTuningConfig
from combo.config.methods import PretrainedConfig
from combo.config.training import LdaConfig
from combo.emissions.streams import Streams
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.networks import cache_lower_layers, fine_tuned_features, probed_encoder
from combo.features.encoder import Encoder, encoders_of
from combo.features.front_end import FrontEnd
from combo.methods import baseline
from combo.methods.discriminative import train_discriminatively
from combo.methods.letters import try_letters, wants_letters
from combo.papers.feature_bootstrap import combine_streams, train_stream
from combo.system.model import AcousticModel
from combo.training.gmm_stages import train_lda_mllt, with_mllr


def run(experiment: Experiment, config: PretrainedConfig) -> None:
    """Probe the layers on the alignments of MFCC triphones, and train on the best of them."""
    ends_with_letters = wants_letters(experiment, config)
    features = encoder_features(experiment, config)
    if config.fine_tune:
        cache_lower_layers(experiment, encoders_of(features), config.fine_tuning)
    on_encoder = encoder_gaussians(experiment, config, features)
    start_name, start = baseline.starting_model(experiment, config, config.start)
    experiment.evaluate(start_name, start)
    experiment.evaluate("encoder", on_encoder)

    selection = experiment.greedy_selection("encoder", min_gain=None)
    if config.fine_tune:
        tuned = fine_tuned_gaussians(experiment, config, on_encoder, config.fine_tuning)
        experiment.evaluate("encoder_tuned", tuned)
        if selection.offer("encoder_tuned"):
            on_encoder = tuned

    def adapted(model: AcousticModel) -> AcousticModel:
        return with_mllr(model, config.mllr_classes) if config.mllr_classes else model

    name = selection.best
    models = {name: on_encoder}
    if config.criterion != "none":
        models[f"{name}_{config.criterion}"] = train_discriminatively(
            experiment, config, on_encoder, config.criterion, prefix=f"{name}_"
        )
    if config.mllr_classes:
        models |= {f"{name}_mllr": adapted(model) for name, model in models.items()}
    if config.mfcc_weight:
        models["combined"] = adapted(_with_mfcc_stream(experiment, config, on_encoder))
    for name, model in models.items():
        if name not in experiment.models:
            experiment.evaluate(name, model)
    results = list(models)
    if ends_with_letters:
        _, results = try_letters(experiment, config.letters, results)
    experiment.headline("pretrained", start_name, results)


def encoder_features(experiment: Experiment, config: PretrainedConfig) -> FrontEnd:
    """Return the chosen layers of all the encoders, side by side."""
    triphones = partial(_triphones, experiment, config)
    encoders = [
        probed_encoder(experiment, name, settings, triphones)
        for name, settings in config.encoder_settings().items()
    ]
    return experiment.front_end.reading(*encoders)


def encoder_gaussians(
    experiment: Experiment, config: PretrainedConfig, features: FrontEnd
) -> AcousticModel:
    """Train Gaussians on the encoders' features. A small model aligns for the final one."""
    triphones = _triphones(experiment, config)
    aligning = _train_on_encoders(experiment, "aligning", features, triphones, config.aligning)
    final = _final_stage(experiment, config)
    return _train_on_encoders(experiment, "final", features, aligning, final)


def fine_tuned_gaussians(
    experiment: Experiment, config: PretrainedConfig, model: AcousticModel, tuning: FineTuningConfig
) -> AcousticModel:
    """Fine-tune the encoders of ``model`` on its alignments, and train new Gaussians on them."""
    features = fine_tuned_features(experiment, model, tuning)
    return _train_on_encoders(
        experiment, "tuned", features, model, _final_stage(experiment, config)
    )


def _triphones(experiment: Experiment, config: PretrainedConfig) -> AcousticModel:
    return baseline.starting_model(experiment, config, "triphone")[1]


def _final_stage(experiment: Experiment, config: PretrainedConfig) -> LdaConfig:
    """Return the settings of the final model, with its number of tied states."""
    usual_states, _ = training.tied_model_size(config.final, experiment.hours)
    states = config.final.states or round(config.state_factor * usual_states)
    return replace(config.final, states=states)


def _train_on_encoders(
    experiment: Experiment,
    name: str,
    features: FrontEnd,
    previous: AcousticModel,
    config: LdaConfig,
) -> AcousticModel:
    """Train a new LDA, tree and Gaussians, from the alignments of ``previous``."""
    task = Task(f"{name}-lda", f"Training the {name} Gaussians on the encoder")
    # Log-likelihoods grow with the dimension, so they are scaled to those of the usual one.
    scale = Encoder.score_scale * LdaConfig.dimension / config.dimension
    return experiment.train(
        task, train_lda_mllt, previous, config, experiment.config.tree, features, score_scale=scale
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
