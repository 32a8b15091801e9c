"""Povey et al., "Purely sequence-trained neural networks for ASR based on lattice-free MMI"."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from combo.common.errors import require
from combo.common.targets import build
from combo.config.chain import (
    BATCH_SECONDS,
    gpu_batch_seconds,
    rate_factor,
    usual_passes,
    usual_states,
)
from combo.config.decoding import Pruning
from combo.config.methods import HybridConfig
from combo.emissions.base import Decodable, Emissions, subsampling_of
from combo.emissions.streams import UtteranceStreams
from combo.emissions.tdnn import FactorisedTdnn
from combo.experiment.evaluation import UNEQUAL_SHARES, evaluate_word_graphs
from combo.experiment.experiment import Experiment
from combo.experiment.networks import best_paths, first_pass, for_training, trained
from combo.features.frames import Frames
from combo.features.front_end import Feature, FrontEnd
from combo.features.mfcc import Filterbank
from combo.fusion.fusions import FUSIONS
from combo.methods import baseline
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel, in_one_search
from combo.training.chain_graph import has_biphones, step_hmm, tie_biphones, train_biphone_gaussians
from combo.training.projections import standardised

# --- What the papers' combinations add to the best network of ``method=hybrid``.

_GAUSSIAN_SHARES = (0.05, 0.1, 0.2)
_FUSIONS = ("consensus", "frame_wer")


def combine(
    experiment: Experiment,
    perturbed: Experiment,
    ways: Sequence[str],
    networks: Sequence[str],
    start: str,
) -> None:
    """The partner in lattices is the second best network if there is one, or else ``start``."""
    evaluator = experiment.evaluator
    best, *others = sorted(networks, key=evaluator.scoreboard.dev_errors)
    pair, before = [best, (others or [start])[0]], set(evaluator.systems)
    if "streams" in ways:
        network = evaluator.models[best]
        experiment.evaluate("streams_gaussians", with_gaussians(experiment, perturbed, network))
    if "streams" in ways and others:
        models = [evaluator.models[name] for name in (best, *others)]
        experiment.evaluate(
            "streams_networks", in_one_search(models, [1 / len(models)] * len(models))
        )
    if "union" in ways:
        evaluate_word_graphs(evaluator.in_two_passes(), "union", pair, pair, UNEQUAL_SHARES)
    if "fusion" in ways:
        experiment.fuse("fusion", pair, [way for n in _FUSIONS for way in FUSIONS[n].candidates()])
    combined = [name for name in evaluator.systems if name not in before]
    experiment.headline("hybrid_combined", best, combined)


def with_gaussians(
    experiment: Experiment, perturbed: Experiment, network: AcousticModel
) -> AcousticModel:
    """``network`` and Gaussians on its tree, which get the share that is best on dev."""
    source = network.ml_model()
    aligned = best_paths(perturbed, source)
    mixtures = perturbed.train(
        "hybrid-gaussians",
        train_biphone_gaussians,
        source,
        aligned,
        network.subsampling,
        network.tree,
    )
    known = [each for each in network.front_end.extractors if isinstance(each, FirstPass)]
    adapted = known or [first_pass(experiment, source, passes=1)]
    gaussians = network.replace(
        front_end=source.front_end.reading(*adapted),
        emissions=mixtures,
        score_scale=source.score_scale,
    )
    models = [in_one_search([network, gaussians], [1 - s, s]) for s in _GAUSSIAN_SHARES]
    settings = [{"share": share} for share in _GAUSSIAN_SHARES]
    return experiment.evaluator.choose_by_search("streams_gaussians", models, settings)


# --- Povey et al., "Purely sequence-trained neural networks for ASR based on lattice-free MMI".

_SPEEDS = [0.9, 1.1]
_LEARNING_RATE, _FINE_TUNING_RATE = 4e-3, 1e-3
_SCORE_SCALE = 1 / Pruning.acoustic_scale  # so that a search weighs the scores as training did
_OF_A_NEW_NETWORK = (
    "inputs",
    "adaptation_passes",
    "fbank_bins",
    "states",
    "network",
    "module",
    "map",
)


def run(experiment: Experiment, config: HybridConfig) -> None:
    """Train a network on each group of inputs, or go on training that of ``init``."""
    initial = experiment.initial
    is_new = initial is None or isinstance(initial.emissions, Emissions)
    config = completed(experiment, config, is_new)
    perturbed = experiment.at_speeds(config.speeds or [])
    if initial is None or is_new:
        start_name, start = baseline.starting_model(experiment, config, config.start)
        experiment.evaluate(start_name, start)
        models = new_networks(experiment, perturbed, config, start)
    else:
        check_fine_tuning(initial, config)
        experiment.evaluate(start_name := "init", initial)
        models = {"hybrid": initial}
    for name, untrained in models.items():
        model = trained(perturbed, name, untrained, config.loss, config.masks, config.descent)
        experiment.evaluate(name, model)
    experiment.headline("hybrid", start_name, list(models))
    if config.combinations:
        combine(experiment, perturbed, config.combinations, list(models), start_name)


def completed(experiment: Experiment, config: HybridConfig, is_new: bool = True) -> HybridConfig:
    """Fill in the usual speeds, epochs, batch and learning rate, where those are not set.

    Only a new network of combo's own gets a GPU's larger batch, which is known to suit it.
    """
    usual_speeds = [] if experiment.config.corpus.speeds else _SPEEDS
    speeds = usual_speeds if config.speeds is None else config.speeds
    descent, hours = config.descent, experiment.trainer.hours
    epochs = descent.epochs or usual_passes(hours) / (1 + len(speeds))
    batch, is_usual = BATCH_SECONDS, is_new and not (config.module or descent.extractor_rate)
    if experiment.device.type == "cuda" and is_usual:
        batch = gpu_batch_seconds(3600 * hours * epochs * (1 + len(speeds)))
    batch = descent.batch_seconds or batch
    rate = descent.learning_rate or (
        _LEARNING_RATE * rate_factor(batch) if is_new else _FINE_TUNING_RATE
    )
    descent = replace(descent, epochs=epochs, batch_seconds=batch, learning_rate=rate)
    return replace(config, speeds=speeds, descent=descent)


def new_networks(
    experiment: Experiment, perturbed: Experiment, config: HybridConfig, start: AcousticModel
) -> dict[str, AcousticModel]:
    """Untrained models on one tree, by name. ``start`` aligns for them, and adapts their inputs."""
    source, hours = start.ml_model(), experiment.trainer.hours
    front_ends = [inputs(experiment, config, source, group) for group in config.inputs]
    subsampling = subsampling_of(network(experiment, config, front_ends[0], outputs=2))
    aligned, states = best_paths(perturbed, source), config.states or usual_states(hours)
    tree = perturbed.train(
        "hybrid-tree", tie_biphones, source, aligned, subsampling, states, experiment.config.tree
    )
    models: dict[str, AcousticModel] = {}
    for group, front_end in zip(config.inputs, front_ends, strict=True):
        name = f"hybrid_{group}" if models else "hybrid"
        scaled = perturbed.train(f"{name}-scale", standardised, for_training(perturbed, front_end))
        models[name] = AcousticModel(
            front_end.with_layers(*scaled.layers),
            step_hmm(source.hmm),
            tree,
            network(experiment, config, front_end, tree.num_states),
            source=source,
            score_scale=_SCORE_SCALE,
        )
    return models


def inputs(
    experiment: Experiment, config: HybridConfig, source: AcousticModel, group: str
) -> FrontEnd:
    base = experiment.front_end

    def feature(name: str) -> Feature:
        if name == "adapted":
            return first_pass(experiment, source, config.adaptation_passes)
        if name == "fbank":
            return Filterbank(base.config.mfcc, base.sample_rate, config.fbank_bins)
        return baseline.front_end(experiment, config, name).extractors[0]

    return base.reading(*map(feature, group.split("+")))


def network(
    experiment: Experiment, config: HybridConfig, front_end: FrontEnd, outputs: int
) -> nn.Module:
    """With random weights, and checked on a few frames."""
    sizes = {"inputs": front_end.dimension, "outputs": outputs}
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(experiment.config.seed)
        if config.module:
            made = build("method.module", config.module, **sizes)
        else:
            made = FactorisedTdnn(**sizes, **config.network.arguments(experiment.trainer.hours))
    require(isinstance(made, nn.Module), "method.module must make a torch.nn.Module.")
    frames = Frames(torch.zeros(60, front_end.dimension), np.array([60]))
    with torch.no_grad():
        given = Decodable(made.eval(), frames).scores().values.shape[1]
    require(given == outputs, f"method.module gives {given} scores a step, for outputs={outputs}.")
    return made.to(experiment.device)


def check_fine_tuning(initial: AcousticModel, config: HybridConfig) -> None:
    is_single = not (initial.adaptations or isinstance(initial.emissions, UtteranceStreams))
    require(
        is_single and has_biphones(initial),
        "method=hybrid needs an init with Gaussians, or with one network of method=hybrid.",
    )
    for key in _OF_A_NEW_NETWORK:
        is_default = getattr(config, key) == getattr(HybridConfig(), key)
        require(is_default, f"method.{key} cannot be set with an init that has a network.")
