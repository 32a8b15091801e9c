"""Neural networks in a run: frame classifiers, hybrid networks and pretrained encoders.

The training itself lies in ``papers.tandem_training`` and ``training.chain_trainer``. The functions
here run it as cached stages, record it in the results, and write its curves for TensorBoard.
"""

import copy
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from combo.audio.pieces import is_long
from combo.checkpoints.results_schema import EncoderEntry, HybridEntry, NetworkEntry
from combo.common.errors import require
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig
from combo.config.features import EncoderConfig, FineTuningConfig
from combo.config.papers import FrameNetworkConfig
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.keys import stand_in
from combo.experiment.results import record
from combo.features import encoder_files
from combo.features.dataset import FrameCache
from combo.features.encoder import Encoder, encoder_named, encoders_of, without_path
from combo.features.encoder_families import depth_of
from combo.features.front_end import Feature, FrontEnd
from combo.papers.exponential import frame_accuracies
from combo.papers.tandem import TandemNetwork
from combo.papers.tandem_training import FrameTargets, best_epoch, train_classifier
from combo.system.first_pass import FirstPass, KnownPass
from combo.system.model import AcousticModel
from combo.training.chain_trainer import time_epoch, train_network
from combo.training.chain_updater import trained_parts
from combo.training.encoder_trainer import Changes, tune_for_gaussians, tune_with_network
from combo.training.layer_probe import Probe, probe_layers
from combo.training.network_trainer import History
from combo.training.trainer import Aligned

log = logging.getLogger(__name__)


def train_frame_classifier(
    experiment: Experiment,
    name: str,
    inputs: FrontEnd,
    targets: FrameTargets,
    config: FrameNetworkConfig,
) -> TandemNetwork:
    """Train a network on ``inputs``, and return it at the epoch that is best on the cross set."""
    write_curves = _CurveWriter(experiment, name)
    task = Task.training("classifier", of=name)
    network, history = experiment.train(
        task, train_classifier, inputs, targets, config, write_curves
    )
    write_curves(history)  # A stage that was in the cache has not written them.
    entry = NetworkEntry(
        inputs=network.num_inputs,
        classes=len(targets.phones),
        parameters=sum(parameter.numel() for parameter in network.parameters()),
        epochs=history,
        chosen=best_epoch(history),
    )
    record(experiment.out, networks={name: entry})
    return network


def record_frame_accuracy(
    experiment: Experiment, name: str, model: AcousticModel, aligned: Aligned, posteriors: FrontEnd
) -> None:
    """Record how often phone posteriors agree with the forced alignments of ``model``.

    A wide gap between train and dev shows that the training transcripts have leaked into them.
    """
    if all(map(is_long, experiment.corpus.dev)):  # Their pieces have no transcripts to align.
        return
    features, trainer = experiment.features, experiment.trainer_for(posteriors)
    dev = features.precomputed("dev", posteriors).with_transcripts(features.transcripts("dev"))
    accuracies = experiment.compute(
        Task(f"{name}-accuracy"),
        frame_accuracies,
        experiment.aligner(model),
        posteriors,
        train=trainer.data,
        aligned=aligned,
        dev=dev.subset([utterance.id for utterance in dev.utterances if utterance.words]),
    )
    log.info("Frame accuracy: %(train).1f%% on train, %(dev).1f%% on dev", accuracies)
    record(experiment.out, frame_accuracy={name: accuracies})


def align_for_hybrid(experiment: Experiment, source: AcousticModel) -> Aligned:
    """Return the Viterbi alignments from which a hybrid gets its tree and its supervision."""
    return experiment.align("hybrid", source, best_path=True)


def adapted_to_transcripts(experiment: Experiment, front_end: FrontEnd) -> FrontEnd:
    """Return a front end for training, which adapts to the transcripts in place of a first pass.

    That spares the searches, and keeps the language model and the beams out of the stages' keys.
    """

    def without_search(feature: Feature) -> Feature:
        if not isinstance(feature, FirstPass):
            return feature
        model = feature.system.model.in_feature_space()
        return KnownPass(model, align_for_hybrid(experiment, model.ml_model()).transforms)

    features = map(without_search, front_end.extractors)
    return front_end.reading(*features).with_layers(*front_end.layers)


def train_hybrid(
    experiment: Experiment,
    name: str,
    model: AcousticModel,
    loss: LossConfig,
    masks: MaskConfig,
    config: ChainTrainerConfig,
) -> AcousticModel:
    """Return a copy of ``model`` whose network has learnt the phones that its source aligns."""
    write_curves = _CurveWriter(experiment, name)
    weights, history = experiment.train(
        Task.training("network", of=name),
        train_network,
        model.replace(front_end=adapted_to_transcripts(experiment, model.front_end)),
        align_for_hybrid(experiment, model.ml_model()),
        loss,
        masks,
        config,
        write_curves,
    )
    write_curves(history)  # A stage that was in the cache has not written them.
    model = _copy_to_train(model, config)
    trained_parts(model, config).load_state_dict(weights)
    _record_hybrid(experiment, name, model, config, history)
    return model


def fine_tune_hybrid(
    experiment: Experiment,
    name: str,
    model: AcousticModel,
    loss: LossConfig,
    masks: MaskConfig,
    descent: ChainTrainerConfig,
    config: FineTuningConfig,
) -> AcousticModel:
    """Return a copy of a trained hybrid, whose network and encoders have gone on together."""
    write_curves = _CurveWriter(experiment, name)
    weights, changes, history = experiment.train(
        Task(f"{name}-tuning", f"Fine-tuning the network and the encoders of {name}"),
        tune_with_network,
        model.replace(front_end=adapted_to_transcripts(experiment, model.front_end)),
        align_for_hybrid(experiment, model.ml_model()),
        loss,
        masks,
        descent,
        config.for_device(experiment.device.type),
        write_curves,
    )
    write_curves(history)  # A stage that was in the cache has not written them.
    network = copy.deepcopy(model.emissions)
    network.load_state_dict(weights)
    front_end = _with_tuned_encoders(model.front_end, changes).with_layers(*model.front_end.layers)
    model = model.replace(front_end=front_end, emissions=network)
    _record_hybrid(experiment, name, model, descent, history)
    return model


def _copy_to_train(model: AcousticModel, config: ChainTrainerConfig) -> AcousticModel:
    """Return a model that shares no part which ``config`` trains. A frozen encoder is shared."""
    if config.extractor_rate:
        return copy.deepcopy(model)
    return model.replace(emissions=copy.deepcopy(model.emissions))


def _record_hybrid(
    experiment: Experiment,
    name: str,
    model: AcousticModel,
    config: ChainTrainerConfig,
    history: History,
) -> None:
    parameters = sum(parameter.numel() for parameter in model.emissions.parameters())
    curves = {
        measure: [round(figures[measure], 6) for figures in history]
        for measure in history[0]
        if "mmi" in measure
    }
    entry = HybridEntry(parameters=parameters, epochs=config.epochs)
    record(experiment.out, hybrids={name: entry}, curves={name: curves})


def seconds_per_epoch(
    experiment: Experiment,
    model: AcousticModel,
    loss: LossConfig,
    masks: MaskConfig,
    config: ChainTrainerConfig,
) -> float:
    """Return how long an epoch of :func:`train_hybrid` takes, as it was first measured."""
    learner = model.replace(front_end=adapted_to_transcripts(experiment, model.front_end))
    aligned = align_for_hybrid(experiment, model.ml_model())
    return experiment.train(Task("hybrid-pace"), time_epoch, learner, aligned, loss, masks, config)


def probed_encoder(
    experiment: Experiment,
    name: str,
    config: EncoderConfig,
    train_aligner: Callable[[], AcousticModel],
) -> Encoder:
    """Return a pretrained encoder, reduced to the layers that best tell a model's states apart.

    With ``init``, an encoder of that name in the checkpoint is kept as it is. A run probes once for
    each name.

    Args:
        train_aligner: It returns that model, and is called only once the encoder is known to load.
    """
    inherited = [] if experiment.initial is None else encoders_of(experiment.initial.front_end)
    if encoder := encoder_named(name, inherited):
        requested = replace(config, model=config.model and without_path(config.model))
        require(
            requested in (EncoderConfig(), EncoderConfig(encoder.source)),
            "method.encoder cannot be set with init, whose checkpoint has the encoder.",
        )
        return encoder
    return experiment.once(
        f"{name}-encoder", lambda: _probe(experiment, name, config, train_aligner)
    )


def _probe(
    experiment: Experiment,
    name: str,
    config: EncoderConfig,
    train_aligner: Callable[[], AcousticModel],
) -> Encoder:
    whole = _open_encoder(experiment, name, config)
    task = Task(f"{name}-probe", f"Choosing the layers of {name}")
    probe = Probe(*experiment.train(task, probe_layers, train_aligner(), whole, config))
    message = "Taking layers %s of %s, with a frame accuracy of %.1f%%."
    log.info(message, probe.layers, config.model, probe.accuracy)
    entry = EncoderEntry(model=config.model, layers=probe.layers, accuracies=probe.accuracies)
    record(experiment.out, encoders={name: entry})
    return whole.reduced(probe.layers, probe.projection)


def cache_lower_layers(
    experiment: Experiment, encoders: Iterable[Encoder], config: FineTuningConfig
) -> None:
    """Let the layers that will not be fine-tuned run only once. Call this before any extraction."""
    layers = config.for_device(experiment.device.type).layers
    for encoder in encoders:
        encoder.cache_lower_layers(layers, FrameCache(experiment.cache.folder))


def fine_tuned_features(
    experiment: Experiment, model: AcousticModel, config: FineTuningConfig
) -> FrontEnd:
    """Return the features of some Gaussians, with each encoder tuned to tell their states apart."""
    write_curves = _CurveWriter(experiment, "encoder_tuned")
    changes, history = experiment.train(
        Task("encoder-tuning", "Fine-tuning the encoder"),
        tune_for_gaussians,
        model,
        experiment.align("encoder", model, best_path=True),
        config.for_device(experiment.device.type),
        write_curves,
    )
    write_curves(history)  # A stage that was in the cache has not written them.
    return _with_tuned_encoders(model.front_end, changes)


def _with_tuned_encoders(front_end: FrontEnd, changes: Changes) -> FrontEnd:
    """Return the features of ``front_end``, with these changes to its encoders and no layers."""
    features = (
        feature.tuned(changes[feature.name]) if isinstance(feature, Encoder) else feature
        for feature in front_end.extractors
    )
    return front_end.reading(*features)


def _open_encoder(experiment: Experiment, name: str, config: EncoderConfig) -> Encoder:
    """Load an encoder with all the layers that the probe may choose from."""
    depth = depth_of(encoder_files.read_settings(config.model), config.model)
    layers = config.layers or range(1, min(config.max_layer or depth, depth) + 1)
    framing, rate = experiment.front_end.config.mfcc, experiment.front_end.sample_rate
    is_mixed = config.precision == "auto"
    encoder = Encoder.pretrained(framing, rate, name, config.model, layers, is_mixed)
    return encoder.to(experiment.device)


@dataclass(frozen=True)
class _CurveWriter:
    """A callback that a stage can be given, and that is no part of the stage's key."""

    experiment: Experiment
    name: str

    def __call__(self, history: History) -> None:
        """Log the figures of a network's rounds so far."""
        curves = defaultdict[str, list[float]](list)
        for figures in history:
            for measure, value in figures.items():
                curves[measure].append(value)
        self.experiment.log_curves(self.name, curves)


@stand_in.register
def _no_part_of_a_key(writer: _CurveWriter, _: bool) -> list[Any]:
    return []
