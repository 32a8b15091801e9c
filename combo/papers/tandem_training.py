"""The training of the tandem network by cross-entropy, as in section 2.2 of its paper.

Each frame's class comes from a forced alignment. A few utterances are held out as the cross set,
which chooses the epoch to keep and stops the training once it no longer gains.
"""

import copy
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import distributed
from combo.common.device import Precision
from combo.common.errors import require
from combo.common.parallel import all_threads
from combo.common.progress import track
from combo.common.storable import storable
from combo.config.papers import FrameNetworkConfig
from combo.features.dataset import Dataset
from combo.features.frames import Frames, transform_utterances
from combo.features.front_end import FrontEnd
from combo.papers.tandem import TandemNetwork
from combo.system.alignment import by_utterance
from combo.system.model import AcousticModel
from combo.training.network_trainer import Figures, History, NetworkTrainer, Updater
from combo.training.trainer import Aligned, Trainer

log = logging.getLogger(__name__)

# The frames that are shuffled together in memory. A network learns a much smaller group by heart.
_SHUFFLED_FRAMES = 600_000
_WARM_UP = 0.05  # the share of the updates in which the learning rate rises


@storable
@dataclass(frozen=True)
class FrameTargets:
    """The class of each frame of the training speech.

    Attributes:
        training: The classes of each utterance that is trained on, by its id.
        cross: The same for the utterances of the cross set.
        phones: The base phone of each class.
    """

    training: dict[str, np.ndarray]
    cross: dict[str, np.ndarray]
    phones: np.ndarray


def frame_targets(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, kind: str, cross_share: float
) -> FrameTargets:
    """Return the classes of a forced alignment. An utterance that did not align is left out.

    Args:
        trainer: The training speech.
        model: The model that made the alignment.
        aligned: Its best paths.
        kind: The classes are base phones if this is ``phones``, and otherwise tied states.
        cross_share: The share of the utterances that make the cross set.
    """
    phone_of_state = model.tree.base_phones()
    if kind == "phones":
        class_of_state, phone_of_class = phone_of_state, np.arange(len(model.hmm.inventory))
    else:
        class_of_state, phone_of_class = np.arange(len(phone_of_state)), phone_of_state
    class_of_state = class_of_state.astype(np.int32)
    classes = {
        name: class_of_state[alignment.states]
        for name, alignment in by_utterance(aligned.alignments, trainer.data).items()
        if len(alignment.states)
    }
    require(len(classes) > 1, "A network needs at least two training utterances that align.")
    names = np.random.default_rng(trainer.seed).permutation(list(classes)).tolist()
    cross_size = min(max(round(cross_share * len(names)), 1), len(names) - 1)
    return FrameTargets(
        training={name: classes[name] for name in names[cross_size:]},
        cross={name: classes[name] for name in names[:cross_size]},
        phones=phone_of_class,
    )


@all_threads()
def train_classifier(
    trainer: Trainer,
    inputs: FrontEnd,
    targets: FrameTargets,
    config: FrameNetworkConfig,
    report: Callable[[History], None],
) -> tuple[TandemNetwork, History]:
    """Train a network on the frames of ``inputs``. This is a stage of a run.

    Returns:
        The network of the epoch that is best on the cross set, and the figures of each epoch.
        ``report`` is given those so far after every epoch.
    """
    classifier = _ClassifierTrainer(trainer.data, inputs, targets, config, trainer.seed)
    classifier.train(report)
    return classifier.best, classifier.history


def best_epoch(history: History) -> int:
    """Return the epoch with the lowest loss on the cross set, counted from zero."""
    losses = [figures["cross_loss"] for figures in history]
    return losses.index(min(losses))


@dataclass(frozen=True)
class Minibatches:
    """An epoch of frames. Utterances are drawn in random groups, whose frames are then shuffled.

    Attributes:
        data: The speech.
        inputs: The front end that makes the network's input frames.
        targets: The classes of the utterances that take part, by id.
        context: The neighbours on either side that are spliced to each frame.
        size: The frames of a minibatch, over all processes.
        seed: The seed of the order and of the distortions.
        distortion: The size of the random affine map that each utterance gets, which makes it
            sound as if from another speaker.
    """

    data: Dataset
    inputs: FrontEnd
    targets: dict[str, np.ndarray]
    context: int
    size: int
    seed: Sequence[int]
    distortion: float = 0.0

    @property
    def num_frames(self) -> int:
        return sum(len(classes) for classes in self.targets.values())

    def __len__(self) -> int:
        """Return the number of minibatches, but for a short one at the end of each group."""
        return math.ceil(self.num_frames / self.size)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the spliced frames and the classes of this process's share of each minibatch."""
        random, share = np.random.default_rng(self.seed), distributed.share()
        utterances = self.data.subset(self.targets).utterances
        shuffled = [utterances[index] for index in random.permutation(len(utterances))]
        groups = math.ceil(sum(utterance.length for utterance in shuffled) / _SHUFFLED_FRAMES)
        for group in range(groups):
            data = replace(self.data, utterances=shuffled[group::groups])
            frames = self._frames(data, random)
            classes = np.concatenate([self.targets[utterance.id] for utterance in data.utterances])
            order = torch.from_numpy(random.permutation(len(classes))).to(data.device)
            windows = frames.neighbours(self.context)[order].split(self.size)
            labels = torch.from_numpy(classes).to(data.device).long()[order].split(self.size)
            for batch_windows, batch_labels in zip(windows, labels, strict=True):
                yield frames.spliced(batch_windows[share]), batch_labels[share]

    def _frames(self, data: Dataset, random: np.random.Generator) -> Frames:
        batches = []
        for index in range(len(data)):
            frames = self.inputs(data[index])
            if self.distortion:
                frames = self._distorted(frames, random)
            batches.append(frames.values)
        lengths = np.array([utterance.length for utterance in data.utterances])
        return Frames(torch.cat(batches), lengths)

    def _distorted(self, frames: Frames, random: np.random.Generator) -> Frames:
        size = frames.values.shape[1]
        noise = random.standard_normal((len(frames.lengths), size, size + 1), np.float32)
        maps = torch.eye(size, size + 1) + torch.from_numpy(noise) * self.distortion / size**0.5
        return transform_utterances(frames, maps.to(frames.values.device))


class _ClassifierTrainer(NetworkTrainer):
    """A round is an epoch, and ends with a check on the cross set."""

    def __init__(
        self,
        data: Dataset,
        inputs: FrontEnd,
        targets: FrameTargets,
        config: FrameNetworkConfig,
        seed: int,
    ) -> None:
        self._config = config
        self._seed = seed
        self._phone_of_class = targets.phones
        self._training = Minibatches(
            data,
            inputs,
            targets.training,
            config.context,
            config.batch_frames,
            [seed],
            config.distortion,
        )
        self._cross = replace(self._training, targets=targets.cross, distortion=0.0)
        self._updates = config.epochs * len(self._training)
        dimension = inputs(data[0]).values.shape[1]
        self._network = _untrained(dimension, len(targets.phones), config, seed).to(data.device)
        self.best = copy.deepcopy(self._network)

        options: dict[str, Any] = {"fused": True} if torch.__version__ >= "2.4" else {}
        optimiser = torch.optim.AdamW(
            self._network.parameters(),
            config.learning_rate,
            weight_decay=config.weight_decay,
            **options,
        )
        precision = Precision.of(config.precision, data.device)
        super().__init__(Updater(self._network, [optimiser], self._rate_share, precision))

    def _rate_share(self, number: int) -> float:
        """Return the share of the peak rate: a warm-up, and a cosine to the last epoch allowed."""
        progress = min(number / self._updates, 1.0)
        return min(progress / _WARM_UP, (1 + math.cos(math.pi * progress)) / 2)

    def train_round(self) -> Figures:
        seed = (self._seed, len(self.history))
        figures = self._train_epoch(replace(self._training, seed=seed))
        figures |= self._cross_figures(replace(self._cross, seed=seed))
        require(
            math.isfinite(figures["cross_loss"]),
            "The network's training diverged. Lower method.network.learning_rate.",
        )
        if best_epoch([*self.history, figures]) == len(self.history):
            self.best.load_state_dict(self._network.state_dict())
        log.info(
            "Epoch %d: frame accuracy is %.1f%% in training, and %.1f%% on the cross set.",
            len(self.history) + 1,
            figures["training_accuracy"],
            figures["cross_accuracy"],
        )
        return figures

    def is_finished(self) -> bool:
        if not self.history:
            return False
        epochs_with_no_gain = len(self.history) - 1 - best_epoch(self.history)
        has_stalled = epochs_with_no_gain >= self._config.patience
        return has_stalled or len(self.history) >= self._config.epochs

    def state(self) -> dict[str, Any]:
        return super().state() | {"best": dict(self.best.state_dict())}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.best.load_state_dict(state["best"])

    def _train_epoch(self, batches: Minibatches) -> Figures:
        config, precision = self._config, self.updater.precision
        dropout = _dropout(config, batches.seed, precision) if config.dropout else None
        sums = torch.zeros(2, device=precision.device)
        for frames, classes in track(batches, f"Epoch {len(self.history) + 1}", len(batches)):
            with precision.autocast():
                scores = self._network.outputs(frames, dropout)
            loss = nn.functional.cross_entropy(scores.float(), classes, reduction="sum")
            self.updater.backward(loss / config.batch_frames)
            self.updater.step()
            scores = scores.detach()
            is_right = scores.gather(1, classes[:, None])[:, 0] == scores.amax(1)
            sums += torch.stack([loss.detach(), is_right.sum()])
        distributed.all_reduce([sums])
        mean_loss, accuracy = (sums / batches.num_frames).tolist()
        return {"training_loss": mean_loss, "training_accuracy": 100 * accuracy}

    @torch.no_grad()
    def _cross_figures(self, batches: Minibatches) -> Figures:
        """Return the loss, and how often the best class of a frame, or its phone, is right."""
        phones = torch.as_tensor(self._phone_of_class, device=batches.data.device)
        sums = torch.zeros(3, dtype=torch.float64, device=batches.data.device)
        for frames, classes in batches:
            scores = self._network.outputs(frames)
            best_classes = scores.argmax(1)
            losses = nn.functional.cross_entropy(scores, classes, reduction="none")
            class_is_right = best_classes == classes
            phone_is_right = phones[best_classes] == phones[classes]
            sums += torch.stack([losses, class_is_right, phone_is_right]).double().sum(1)
        distributed.all_reduce([sums])
        mean_loss, accuracy, phone_accuracy = (sums / batches.num_frames).tolist()
        return {
            "cross_loss": mean_loss,
            "cross_accuracy": 100 * accuracy,
            "cross_phone_accuracy": 100 * phone_accuracy,
        }


def _untrained(
    dimension: int, classes: int, config: FrameNetworkConfig, seed: int
) -> TandemNetwork:
    """Return a random network for input frames of ``dimension`` values."""
    spliced_size = dimension * (2 * config.context + 1)
    linear_sizes = [config.bottleneck, classes] if config.bottleneck else [classes]
    return TandemNetwork.untrained(
        config.context,
        sizes=[spliced_size] + [config.width] * config.depth + linear_sizes,
        activations=[config.activation] * config.depth + ["linear"] * len(linear_sizes),
        random=torch.Generator().manual_seed(seed),
    )


def _dropout(
    config: FrameNetworkConfig, seed: Sequence[int], precision: Precision
) -> Callable[[Tensor], Tensor]:
    """Return a dropout whose masks are stretches of one long one, as a CPU draws numbers slowly."""
    random = np.random.default_rng([*seed, 1])
    size = config.batch_frames * config.width
    is_kept = torch.from_numpy(random.random(4 * size, np.float32) >= config.dropout)
    long_mask = (is_kept / (1 - config.dropout)).to(precision.device, precision.dtype)

    def drop(values: Tensor) -> Tensor:
        start = int(random.integers(3 * size))
        mask = long_mask[start : start + size].view(-1, config.width)
        return values * mask[distributed.share()][: len(values)]

    return drop
