"""Frame classifiers in a run. A network's epochs are stages, and are logged for TensorBoard."""

import copy
import glob
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from tensorboardX import SummaryWriter

from combo.audio.samples import is_long
from combo.common import distributed
from combo.common.errors import require
from combo.common.outputs import Outputs
from combo.config.chain import DescentConfig, LossConfig, MaskConfig
from combo.config.features import EncoderConfig
from combo.config.papers import NetworkConfig
from combo.experiment.experiment import Experiment
from combo.experiment.keys import stand_in
from combo.experiment.results import record
from combo.features import encoder_files
from combo.features.encoder import Encoder, without_path
from combo.features.encoder_families import depth_of
from combo.features.front_end import Feature, FrontEnd
from combo.papers.exponential import frame_accuracies
from combo.papers.tandem import FrameTargets, TandemNetwork, train_epoch, untrained
from combo.system.first_pass import FirstPass, KnownPass
from combo.system.model import AcousticModel
from combo.training.chain_trainer import History, time_epoch, train_network
from combo.training.optimisers import trained_parts
from combo.training.projections import probe_layers
from combo.training.trainer import Aligned, align_training_data

log = logging.getLogger(__name__)

# --- Frame classifiers in a run. A network's epochs are stages, and are logged for TensorBoard.


def train_frame_classifier(
    experiment: Experiment,
    name: str,
    inputs: FrontEnd,
    targets: FrameTargets,
    config: NetworkConfig,
) -> TandemNetwork:
    """The network on ``inputs`` that is best on the cross set. A rerun resumes by epochs."""
    size = inputs(experiment.trainer_for(inputs).data[0]).values.shape[1]
    progress = untrained(size, targets, config, experiment.config.seed)
    while not progress.is_finished(config):
        stage = f"{name}-{len(progress.history) + 1}-epoch"
        progress = experiment.train(stage, train_epoch, inputs, targets, progress, config)
        log.info(
            "Frame accuracy: %(training_accuracy).1f%% in training, "
            "%(cross_accuracy).1f%% on the cross set",
            progress.history[-1],
        )
        if distributed.is_leader():
            write_curves(experiment.outputs, name, progress.history)
    description = {
        "inputs": size * (2 * config.context + 1),
        "classes": len(targets.phones),
        "parameters": sum(each.numel() for each in progress.best.parameters()),
        "epochs": progress.history,
        "chosen": progress.best_epoch,
    }
    record(experiment.out, networks={name: description})
    return progress.best


def record_frame_accuracy(
    experiment: Experiment, name: str, model: AcousticModel, aligned: Aligned, posteriors: FrontEnd
) -> None:
    """Of phone posteriors, against ``model``'s forced alignments. A wide gap shows a leak."""
    if all(map(is_long, experiment.corpus.dev)):  # whose pieces have no transcripts to align
        return
    features, trainer = experiment.features, experiment.trainer_for(posteriors)
    dev = features.precomputed("dev", posteriors).with_transcripts(features.transcripts("dev"))
    found = experiment.cache.run(
        f"{name}-accuracy",
        frame_accuracies,
        trainer.aligner(model, best_path=True),
        posteriors,
        train=trainer.data,
        aligned=aligned,
        dev=dev.only([each.id for each in dev.utterances if each.words]),
    )
    log.info("Frame accuracy: %(train).1f%% on train, %(dev).1f%% on dev", found.value)
    record(experiment.out, frame_accuracy={name: found.value})


def write_curves(outputs: Outputs, name: str, history: list[dict[str, float]]) -> None:
    """Replace the log, so that a resumed run shows each epoch once."""
    with (
        outputs.staging([f"tensorboard/{glob.escape(name)}/*"]) as folder,
        SummaryWriter(str(folder / "tensorboard" / name)) as writer,
    ):
        for epoch, figures in enumerate(history, 1):
            for tag, value in figures.items():
                writer.add_scalar(tag, value, epoch)


# --- Hybrid networks in a run: their speech, and their training as a stage that TensorBoard shows.


def best_paths(experiment: Experiment, source: AcousticModel) -> Aligned:
    return experiment.train("hybrid-alignment", align_training_data, source, best_path=True)


def first_pass(experiment: Experiment, source: AcousticModel, passes: int) -> FirstPass:
    """The frames of ``source``, adapted to each speaker by so many searches."""
    system = experiment.evaluator.tuner.untuned("first_pass", source)
    system.config = replace(system.config, adaptation_passes=passes)
    return FirstPass(system)


def for_training(experiment: Experiment, front_end: FrontEnd) -> FrontEnd:
    """With speakers adapted to their transcripts, in place of any first pass.

    That spares the searches, and keeps the language model and the beams out of the stages' keys.
    """

    def known(feature: Feature) -> Feature:
        if not isinstance(feature, FirstPass):
            return feature
        model = feature.system.model.in_feature_space()
        return KnownPass(model, best_paths(experiment, model.ml_model()).transforms)

    return front_end.reading(*map(known, front_end.extractors)).with_layers(*front_end.layers)


def trained(
    experiment: Experiment,
    name: str,
    model: AcousticModel,
    loss: LossConfig,
    masks: MaskConfig,
    config: DescentConfig,
) -> AcousticModel:
    """A copy of ``model``, whose network has learnt the phones that its source aligns."""
    weights, history = experiment.train(
        f"{name}-network",
        train_network,
        model.replace(front_end=for_training(experiment, model.front_end)),
        best_paths(experiment, model.ml_model()),
        loss,
        masks,
        config,
        report := _Board(experiment.outputs, name),
    )
    report(history)  # for a network that was in the cache
    model = copy.deepcopy(model)
    trained_parts(model, config).load_state_dict(weights)
    parameters = sum(each.numel() for each in model.emissions.parameters())
    curves = {key: [round(each[key], 6) for each in history] for key in history[0] if "mmi" in key}
    description = {"parameters": parameters, "epochs": config.epochs}
    record(experiment.out, hybrids={name: description}, curves={name: curves})
    return model


def seconds_per_epoch(
    experiment: Experiment,
    model: AcousticModel,
    loss: LossConfig,
    masks: MaskConfig,
    config: DescentConfig,
) -> float:
    """Of training ``model`` on this machine, as it was first measured."""
    learner = model.replace(front_end=for_training(experiment, model.front_end))
    aligned = best_paths(experiment, model.ml_model())
    return experiment.train("hybrid-pace", time_epoch, learner, aligned, loss, masks, config)


@dataclass(frozen=True)
class _Board:
    outputs: Outputs
    name: str

    def __call__(self, history: History) -> None:
        if distributed.is_leader():
            write_curves(self.outputs, self.name, history)


@stand_in.register
def _no_part_of_a_key(board: _Board, _: bool) -> list[Any]:
    return []


# --- A pretrained encoder as a feature of a run.


def _open(experiment: Experiment, name: str, config: EncoderConfig) -> Encoder:
    """With all the layers that the probe may choose from."""
    depth = depth_of(encoder_files.read_settings(config.model), config.model)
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
