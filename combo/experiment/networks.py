"""Frame classifiers in a run. A network's epochs are stages, and are logged for TensorBoard."""

import glob
import logging

from tensorboardX import SummaryWriter

from combo.common import distributed
from combo.common.outputs import Outputs
from combo.corpus.pieces import is_long
from combo.experiment.experiment import Experiment
from combo.experiment.results import record
from combo.features.front_end import FrontEnd
from combo.papers.exponential.training import frame_accuracies
from combo.papers.tandem.classifier import train_epoch, untrained
from combo.papers.tandem.config import NetworkConfig
from combo.papers.tandem.frame_targets import FrameTargets
from combo.papers.tandem.network import TandemNetwork
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned

log = logging.getLogger(__name__)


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
