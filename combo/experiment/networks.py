"""A network's training in a run: each epoch is a stage, and is logged for TensorBoard."""

import logging
from pathlib import Path

from tensorboardX import SummaryWriter

from combo.common.files import atomic_folder
from combo.experiment.experiment import Experiment
from combo.experiment.results import record
from combo.features.front_end import FrontEnd
from combo.features.network import TandemNetwork
from combo.training.classifier import train_epoch, untrained
from combo.training.config import NetworkConfig
from combo.training.frame_targets import FrameTargets

log = logging.getLogger(__name__)


def train_network(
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
        _write_curves(experiment.out / "tensorboard" / name, progress.history)
    description = {
        "inputs": size * (2 * config.context + 1),
        "classes": len(targets.phones),
        "parameters": sum(each.numel() for each in progress.best.parameters()),
        "epochs": progress.history,
        "chosen": progress.best_epoch,
    }
    record(experiment.out, networks={name: description})
    return progress.best.cut_at_bottleneck() if config.bottleneck else progress.best


def _write_curves(folder: Path, history: list[dict[str, float]]) -> None:
    """Replace the log, so that a resumed run shows each epoch once."""
    with atomic_folder(folder) as temporary, SummaryWriter(str(temporary)) as writer:
        for epoch, figures in enumerate(history, 1):
            for tag, value in figures.items():
                writer.add_scalar(tag, value, epoch)
