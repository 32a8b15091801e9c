"""The fine-tuning of pretrained encoders, for Gaussians or together with a hybrid's network.

:func:`tune_for_gaussians` trains the encoders to tell the aligned states of each frame, and new
Gaussians are then estimated on them. :func:`tune_with_network` goes on with a hybrid's lattice-free
MMI, whose gradient then reaches the encoders. Both are stages of a run, and return only the weights
that they changed.
"""

import copy
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import distributed
from combo.common.device import Precision
from combo.common.errors import require
from combo.common.parallel import all_threads
from combo.common.progress import track
from combo.common.ragged import pack
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig
from combo.config.features import FineTuningConfig
from combo.features.dataset import Dataset, Utterance
from combo.features.encoder import encoders_of
from combo.features.encoder_tuning import TunedLayers
from combo.features.extraction import with_live_features
from combo.features.front_end import FrontEnd
from combo.system.alignment import UtteranceAlignments, by_utterance
from combo.system.model import AcousticModel
from combo.training.chain_examples import Examples
from combo.training.chain_trainer import ChainTrainer
from combo.training.gmm_initialisation import state_statistics
from combo.training.network_trainer import Figures, History, NetworkTrainer, Updater
from combo.training.trainer import Aligned, Trainer

log = logging.getLogger(__name__)

_BATCH_SECONDS = 20.0  # for each process
_UPDATES_PER_ROUND = 200
_WARM_UP = 0.1  # the share of the updates in which the learning rate rises
_MAX_GRADIENT_NORM = 1.0
_CLASSIFIER_RATE = 1e-3
# The first classifier's log-likelihoods are scaled by this, as its Gaussians are too sure.
_CLASSIFIER_SCALE = 0.5

Changes = dict[str, dict[str, Tensor]]  # The changed weights of each encoder, by its name.


@all_threads()
def tune_for_gaussians(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    config: FineTuningConfig,
    report: Callable[[History], None],
) -> tuple[Changes, History]:
    """Fine-tune the encoders of a model by the cross-entropy of its aligned states.

    A linear classifier reads the model's own frames, through its LDA, and is dropped afterwards.

    Args:
        trainer: The training speech.
        model: Gaussians on frames that LDA has made of one or more encoders.
        aligned: The model's best paths through the training speech.
        config: The settings, as ``FineTuningConfig.for_device`` fills them in.
        report: This is given the history after every round.

    Returns:
        The weights that were changed, and the figures of each round.
    """
    classifier = _gaussian_classifier(model, trainer.data, aligned)
    front_end = copy.deepcopy(model.front_end)
    tuned = _tuned_layers(front_end, config, trainer.seed)
    data = with_live_features(replace(trainer.data, frame_cache=None), front_end)
    paths = by_utterance(aligned.alignments, trainer.data)
    utterances = [utterance for utterance in data.utterances if len(paths[utterance.id].frames)]
    batches = _batches(utterances, front_end.frame_shift, config.epochs, trainer.seed)
    frame_trainer = _FrameTrainer(front_end, tuned, classifier, data, paths, batches, config)
    frame_trainer.train(report)
    return _changes(tuned), frame_trainer.history


@all_threads()
def tune_with_network(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    loss: LossConfig,
    masks: MaskConfig,
    descent: ChainTrainerConfig,
    config: FineTuningConfig,
    report: Callable[[History], None],
) -> tuple[dict[str, Tensor], Changes, History]:
    """Go on training a hybrid's network, and fine-tune its encoders with it.

    Args:
        descent: The settings of the network's updates, with epochs, batch and rate filled in.
        config: The encoders' settings, as ``FineTuningConfig.for_device`` fills them in.

    Returns:
        The network's state dict, the encoders' changed weights, and the figures of each round.
    """
    assert config.learning_rate
    model = copy.deepcopy(model)
    tuned = _tuned_layers(model.front_end, config, trainer.seed)
    data = with_live_features(trainer.data, model.front_end)
    examples = Examples.of(model, data, aligned.alignments, loss)
    descent = replace(descent, extractor_rate=config.learning_rate)
    chain = ChainTrainer(examples, loss, masks, descent, trainer.seed, tuned=list(tuned.values()))
    with torch.random.fork_rng([]):
        chain.train(report)
        chain.take_average()
    return dict(model.emissions.state_dict()), _changes(tuned), chain.history


def _tuned_layers(
    front_end: FrontEnd, config: FineTuningConfig, seed: int
) -> dict[str, TunedLayers]:
    """Open the top layers of each encoder of ``front_end`` to training."""
    return {
        encoder.name: TunedLayers(encoder, config.layers, config.rank or 0, seed)
        for encoder in encoders_of(front_end)
    }


def _changes(tuned: dict[str, TunedLayers]) -> Changes:
    return {name: layers.changed_weights() for name, layers in tuned.items()}


@torch.no_grad()
def _gaussian_classifier(model: AcousticModel, data: Dataset, aligned: Aligned) -> nn.Linear:
    """Return the classifier of one Gaussian for each state, with the unit covariance of LDA."""
    states, dimension = model.tree.num_states, model.dimension
    statistics = state_statistics(model.front_end, data, aligned.alignments, states)
    counts = statistics.occupancy.clamp(min=1)
    means = statistics.moments[:, :dimension] / counts[:, None]
    classifier = nn.Linear(dimension, states, device=data.device)
    classifier.weight.copy_(_CLASSIFIER_SCALE * means)
    classifier.bias.copy_(counts.log() - _CLASSIFIER_SCALE * means.square().sum(1) / 2)
    return classifier


def _batches(
    utterances: Sequence[Utterance], frame_shift: float, epochs: float, seed: int
) -> list[list[Utterance]]:
    """Return this process's batch for each update. ``epochs`` may be fractional."""
    random, batches = np.random.default_rng(seed), []
    for epochs_done in range(math.ceil(epochs)):
        shuffled = [utterances[index] for index in random.permutation(len(utterances))]
        epoch = pack(shuffled, lambda utterance: utterance.length * frame_shift, _BATCH_SECONDS)
        batches += epoch[: math.ceil((epochs - epochs_done) * len(epoch))]
    # All processes make the same number of updates, so a few batches may be used once more.
    count = distributed.size * math.ceil(len(batches) / distributed.size)
    return [batches[index % len(batches)] for index in range(count)][distributed.share()]


class _FrameTrainer(NetworkTrainer):
    """One update of the encoders and the classifier for each batch of whole utterances."""

    def __init__(
        self,
        front_end: FrontEnd,
        tuned: dict[str, TunedLayers],
        classifier: nn.Linear,
        data: Dataset,
        paths: UtteranceAlignments,
        batches: Sequence[list[Utterance]],
        config: FineTuningConfig,
    ) -> None:
        self._front_end, self._classifier = front_end, classifier
        self._data, self._paths, self._batches = data, paths, batches
        self._epochs = config.epochs
        layers = nn.ModuleList(tuned.values())
        groups: list[dict[str, Any]] = [
            {"params": list(layers.parameters()), "lr": config.learning_rate},
            {"params": list(classifier.parameters()), "lr": _CLASSIFIER_RATE},
        ]
        optimiser = torch.optim.Adam(groups, betas=(0.9, 0.98))
        weights = nn.ModuleList([layers, classifier])
        precision = Precision.of("float32", data.device)  # The encoders choose their own.
        super().__init__(
            Updater(weights, [optimiser], self._rate_share, precision, _MAX_GRADIENT_NORM)
        )

    def train_round(self) -> Figures:
        first = self.updater.updates_made
        batches = self._batches[first : first + _UPDATES_PER_ROUND]
        total = torch.zeros((), device=self._data.device)
        for utterances in track(batches, "Fine-tuning", len(batches)):
            loss = self._loss(utterances) / distributed.size
            self.updater.backward(loss)
            self.updater.step()
            total += loss.detach()
        distributed.all_reduce([total])
        mean = total.item() / len(batches)
        require(
            math.isfinite(mean),
            "The encoder's fine-tuning diverged. Lower method.fine_tuning.learning_rate.",
        )
        epoch = self._epochs * self.updater.updates_made / len(self._batches)
        log.info("Epoch %.2f of %g: cross-entropy %.3f.", epoch, self._epochs, mean)
        return {"epoch": epoch, "training_cross_entropy": mean}

    def is_finished(self) -> bool:
        return self.updater.updates_made == len(self._batches)

    def _rate_share(self, number: int) -> float:
        """Return the share of the peak rate at an update. It warms up, and then falls in a line."""
        updates = len(self._batches)
        return min(number / math.ceil(_WARM_UP * updates), 1 - (number - 1) / updates)

    def _loss(self, utterances: list[Utterance]) -> Tensor:
        """Return the mean cross-entropy of these utterances' frames, each by its weight."""
        batch = replace(self._data, utterances=utterances, batch_frames=2**62)[0]
        path = self._paths.joined(utterances).occupancy(self._data.device)
        logits = self._classifier(self._front_end(batch).values[path.frames])
        losses = nn.functional.cross_entropy(logits, path.columns, reduction="none")
        return (losses * path.weights).mean()
