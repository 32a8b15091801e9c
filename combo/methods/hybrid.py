"""A hybrid of HMMs and a network, trained by lattice-free MMI: Kaldi's chain model.

It follows Povey et al., "Purely sequence-trained neural networks for ASR based on lattice-free
MMI". A Gaussian system aligns the speech for a tree of biphones, and may adapt the network's inputs
to each speaker. The best network can then be combined with others, as in the other methods.

Where a function takes ``perturbed``, that is the view of the experiment whose training speech has
copies at other speeds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from combo.common.errors import require
from combo.common.targets import build_target
from combo.config.chain import (
    BATCH_SECONDS,
    gpu_batch_seconds,
    rate_factor,
    usual_passes,
    usual_states,
)
from combo.config.decoding import Pruning
from combo.config.features import TUNED
from combo.config.methods import HybridConfig
from combo.emissions.base import Decodable, Emissions, subsampling_of
from combo.emissions.streams import UtteranceStreams
from combo.emissions.tdnn import FactorisedTdnn
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.networks import (
    adapted_to_transcripts,
    align_for_hybrid,
    cache_lower_layers,
    fine_tune_hybrid,
    train_hybrid,
)
from combo.features.encoder import Encoder, encoder_named, encoders_of
from combo.features.frames import Frames
from combo.features.front_end import Feature, FrontEnd
from combo.features.mfcc import Filterbank
from combo.fusion.fusions import FUSIONS
from combo.methods import baseline
from combo.methods.letters import try_letters, wants_letters
from combo.methods.word_graph import UNEQUAL_SHARES
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel, combine_with_network
from combo.training.chain_graph import (
    chain_hmm,
    has_biphones,
    tie_biphones,
    train_biphone_gaussians,
)
from combo.training.lda_mllt import standardised

_SPEEDS = [0.9, 1.1]
_LEARNING_RATE = 4e-3
_FINE_TUNING_RATE = 1e-3
_SCORE_SCALE = 1 / Pruning.acoustic_scale  # With this, a search weighs the scores as training did.
_TRIAL_FRAMES = 60  # A new network is tried on so many frames.

# These settings mean nothing for a network that is only trained further.
_KEYS_OF_A_NEW_NETWORK = (
    "inputs",
    "adaptation_passes",
    "fbank_bins",
    "states",
    "network",
    "module",
    "map",
)

# Dev chooses among these for the combinations.
_GAUSSIAN_SHARES = (0.05, 0.1, 0.2)
_FUSIONS = ("letter_vote", "consensus", "frame_wer")


def run(experiment: Experiment, config: HybridConfig) -> None:
    """Train a network on each group of inputs, or go on training that of ``init``."""
    initial, ends_with_letters = experiment.initial, wants_letters(experiment, config)
    is_new = initial is None or isinstance(initial.emissions, Emissions)
    config = with_defaults(experiment, config, is_new)
    perturbed = experiment.at_speeds(config.speeds or [])
    if initial is None or is_new:
        start_name, start = baseline.starting_model(experiment, config, config.start)
        experiment.evaluate(start_name, start)
        models = untrained_models(experiment, perturbed, config, start)
    else:
        _check_fine_tuning(initial, config)
        _prepare_encoders(experiment, config, [initial.front_end])
        start_name = "init"
        experiment.evaluate(start_name, initial)
        models = {"hybrid": initial}
    for name, model in models.items():
        trained = train_hybrid(perturbed, name, model, config.loss, config.masks, config.descent)
        experiment.evaluate(name, trained)
    networks = list(models)
    if config.fine_tune:
        networks = _try_tuned_encoders(experiment, perturbed, config, networks)
    if ends_with_letters:
        experiment, networks = try_letters(experiment, config.letters, networks)
    experiment.headline("hybrid", start_name, networks)
    if config.combinations:
        _combine(experiment, perturbed, config.combinations, networks, start_name)


def with_defaults(
    experiment: Experiment, config: HybridConfig, is_new: bool = True
) -> HybridConfig:
    """Fill in the usual speeds, epochs, batch and learning rate, where those are not set.

    Only a new network of combo's own gets a GPU's larger batch, which is known to suit it.
    """
    descent, hours = config.descent, experiment.hours
    speeds = config.speeds
    if speeds is None:
        speeds = [] if experiment.config.corpus.speeds else _SPEEDS
    copies = 1 + len(speeds)
    epochs = descent.epochs or usual_passes(hours) / copies

    is_usual_network = is_new and not config.module and not descent.extractor_rate
    if descent.batch_seconds:
        batch_seconds = descent.batch_seconds
    elif experiment.device.type == "cuda" and is_usual_network:
        batch_seconds = gpu_batch_seconds(3600 * hours * epochs * copies)
    else:
        batch_seconds = BATCH_SECONDS

    usual_rate = _LEARNING_RATE * rate_factor(batch_seconds) if is_new else _FINE_TUNING_RATE
    rate = descent.learning_rate or usual_rate
    descent = replace(descent, epochs=epochs, batch_seconds=batch_seconds, learning_rate=rate)
    return replace(config, speeds=speeds, descent=descent)


def untrained_models(
    experiment: Experiment,
    perturbed: Experiment,
    config: HybridConfig,
    start: AcousticModel,
    encoders: Sequence[Encoder] = (),
) -> dict[str, AcousticModel]:
    """Return a model with a new network for each group of inputs, by name, all on one tree.

    Args:
        start: The Gaussian model that aligns for them, and adapts their inputs.
        encoders: These stand for the features of their names, even if they have been fine-tuned.
    """
    source = start.ml_model()
    front_ends = [_inputs(experiment, config, source, group, encoders) for group in config.inputs]
    _prepare_encoders(experiment, config, front_ends)
    # The tree needs the network's frame rate, and the network needs the size of the tree.
    subsampling = subsampling_of(build_network(experiment, config, front_ends[0], outputs=2))
    tree = perturbed.train(
        Task.training("tree", of="hybrid"),
        tie_biphones,
        source,
        align_for_hybrid(perturbed, source),
        subsampling,
        config.states or usual_states(experiment.hours),
        experiment.config.tree,
    )
    models: dict[str, AcousticModel] = {}
    for group, front_end in zip(config.inputs, front_ends, strict=True):
        name = f"hybrid_{group}" if models else "hybrid"
        in_training = adapted_to_transcripts(perturbed, front_end)
        scaled = perturbed.train(Task(f"{name}-scale"), standardised, in_training)
        models[name] = AcousticModel(
            front_end.with_layers(*scaled.layers),
            chain_hmm(source.hmm),
            tree,
            build_network(experiment, config, front_end, tree.num_states),
            source=source,
            score_scale=_SCORE_SCALE,
        )
    return models


def build_network(
    experiment: Experiment, config: HybridConfig, front_end: FrontEnd, outputs: int
) -> nn.Module:
    """Return the TDNN or the user's module with seeded random weights, once it has been tried."""
    sizes = {"inputs": front_end.dimension, "outputs": outputs}
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(experiment.config.seed)
        if config.module:
            network = build_target("method.module", config.module, **sizes)
        else:
            network = FactorisedTdnn(**sizes, **config.network.arguments(experiment.hours))
    require(isinstance(network, nn.Module), "method.module must make a torch.nn.Module.")
    frames = Frames(torch.zeros(_TRIAL_FRAMES, front_end.dimension), np.array([_TRIAL_FRAMES]))
    with torch.no_grad():
        width = Decodable(network.eval(), frames).scores().values.shape[1]
    require(width == outputs, f"method.module gives {width} scores a step, for outputs={outputs}.")
    return network.to(experiment.device)


def _inputs(
    experiment: Experiment,
    config: HybridConfig,
    source: AcousticModel,
    group: str,
    encoders: Sequence[Encoder],
) -> FrontEnd:
    """Return the front end of a group of features such as ``adapted+fbank``."""
    base = experiment.front_end

    def feature(name: str) -> Feature:
        if encoder := encoder_named(name, encoders):
            return encoder
        if name == "adapted":
            return experiment.first_pass("first_pass", source, config.adaptation_passes)
        if name == "fbank":
            return Filterbank(base.config.mfcc, base.sample_rate, config.fbank_bins)
        return baseline.front_end(experiment, config, name).extractors[0]

    return base.reading(*map(feature, group.split("+")))


def _prepare_encoders(
    experiment: Experiment, config: HybridConfig, front_ends: Sequence[FrontEnd]
) -> None:
    """Let the lower layers of any encoders that will be fine-tuned run only once."""
    if config.fine_tune:
        encoders = [encoder for front_end in front_ends for encoder in encoders_of(front_end)]
        require(encoders, "method.fine_tune needs an encoder among the inputs of a network.")
        cache_lower_layers(experiment, encoders, config.fine_tuning)


def _try_tuned_encoders(
    experiment: Experiment, perturbed: Experiment, config: HybridConfig, networks: list[str]
) -> list[str]:
    """Fine-tune the best network that reads an encoder, and put it in its place if it gains."""
    models, tuning = experiment.models, config.fine_tuning
    frozen = experiment.best([name for name in networks if encoders_of(models[name].front_end)])
    name, copies = frozen + TUNED, 1 + len(config.speeds or [])
    descent = replace(
        config.descent,
        epochs=tuning.epochs / copies,
        batch_seconds=BATCH_SECONDS,
        learning_rate=_FINE_TUNING_RATE,
    )
    tuned = fine_tune_hybrid(
        perturbed, name, models[frozen], config.loss, config.masks, descent, tuning
    )
    experiment.evaluate(name, tuned)
    if not experiment.greedy_selection(frozen, min_gain=None).offer(name):
        return networks
    return [name if network == frozen else network for network in networks]


def _check_fine_tuning(initial: AcousticModel, config: HybridConfig) -> None:
    is_one_network = not initial.adaptations and not isinstance(initial.emissions, UtteranceStreams)
    require(
        is_one_network and has_biphones(initial),
        "method=hybrid needs an init with Gaussians, or with one network of method=hybrid.",
    )
    for key in _KEYS_OF_A_NEW_NETWORK:
        is_default = getattr(config, key) == getattr(HybridConfig(), key)
        require(is_default, f"method.{key} cannot be set with an init that has a network.")


def _combine(
    experiment: Experiment,
    perturbed: Experiment,
    combinations: Sequence[str],
    networks: Sequence[str],
    start: str,
) -> None:
    """Combine the best of the evaluated ``networks`` with others, in one search or on lattices.

    Its partner on lattices is the second best network if there is one, or else ``start``.
    """
    best, *others = experiment.ranked(networks)
    pair = [best, others[0] if others else start]
    combined = []
    if "streams" in combinations:
        with_gaussians = _with_gaussians(experiment, perturbed, experiment.models[best])
        experiment.evaluate("streams_gaussians", with_gaussians)
        combined.append("streams_gaussians")
    if "streams" in combinations and others:
        models = [experiment.models[name] for name in (best, *others)]
        equal_shares = [1 / len(models)] * len(models)
        experiment.evaluate("streams_networks", combine_with_network(models, equal_shares))
        combined.append("streams_networks")
    if "union" in combinations:
        experiment.in_two_passes().unite_word_graphs("union", pair, best_shares=UNEQUAL_SHARES)
        combined.append("union")
    if "fusion" in combinations:
        fusions = [fusion for name in _FUSIONS for fusion in FUSIONS[name].candidates()]
        experiment.fuse("fusion", experiment.ranked(pair), fusions)
        combined.append("fusion")
    experiment.headline("hybrid_combined", best, combined)


def _with_gaussians(
    experiment: Experiment, perturbed: Experiment, network: AcousticModel
) -> AcousticModel:
    """Return ``network`` beside Gaussians on its tree, which get the share that is best on dev."""
    source = network.ml_model()
    mixtures = perturbed.train(
        Task("hybrid-gaussians", "Training Gaussians on the tree of hybrid"),
        train_biphone_gaussians,
        source,
        align_for_hybrid(perturbed, source),
        network.subsampling,
        network.tree,
    )
    # The Gaussians read adapted frames, and share the network's first pass if it has one.
    features = network.front_end.extractors
    first_passes = [feature for feature in features if isinstance(feature, FirstPass)]
    if not first_passes:
        first_passes = [experiment.first_pass("first_pass", source, adaptation_passes=1)]
    gaussians = network.replace(
        front_end=source.front_end.reading(*first_passes),
        emissions=mixtures,
        score_scale=source.score_scale,
    )
    models = [
        combine_with_network([network, gaussians], [1 - share, share]) for share in _GAUSSIAN_SHARES
    ]
    settings = [{"share": share} for share in _GAUSSIAN_SHARES]
    return experiment.choose_by_search("streams_gaussians", models, settings)
