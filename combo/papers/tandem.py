"""The tandem front end, and Gaussians on it.

After Plahl, Schlüter and Ney, "Improved acoustic feature combination for LVCSR by neural networks".
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import distributed
from combo.common.device import Precision
from combo.common.errors import require
from combo.common.parallel import all_threads
from combo.common.progress import track
from combo.common.storage import storable
from combo.config import training
from combo.config.papers import NetworkConfig
from combo.config.training import LdaConfig, PcaConfig, TreeConfig
from combo.features.dataset import Dataset
from combo.features.frames import Deltas, Frames, Projection, transform_utterances
from combo.features.front_end import FrontEnd
from combo.system.alignment import by_utterance
from combo.system.model import AcousticModel
from combo.training.initialisation import retie
from combo.training.projections import estimate_pca, update_stc
from combo.training.trainer import Aligned, Fit, Trainer

# --- The tandem network: a classifier of frames in context, as a layer of the front end.

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "gelu": nn.functional.gelu,
    "sigmoid": torch.sigmoid,
    "tanh": torch.tanh,
    "linear": nn.Identity(),
}
_CPU_BLOCK, _GPU_BLOCK = 1024, 65536  # frames at once


@storable
class Dense(nn.Module):
    def __init__(self, weight: Tensor, bias: Tensor, activation: str) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.detach().clone())  # (outputs, inputs)
        self.bias, self.activation = nn.Parameter(bias.detach().clone()), activation

    def forward(self, values: Tensor) -> Tensor:
        return ACTIVATIONS[self.activation](nn.functional.linear(values, self.weight, self.bias))


@storable
class TandemNetwork(nn.Module):
    """Layers over each frame and ``context`` neighbours on either side.

    It gives log posteriors, or else the last layer's outputs, as where it was cut at a bottleneck.
    """

    is_costly = True

    def __init__(self, context: int, layers: Iterable[Dense], log_posteriors: bool = True) -> None:
        super().__init__()
        self.context, self.layers = context, nn.ModuleList(layers)
        self.log_posteriors = log_posteriors

    @staticmethod
    def untrained(
        context: int, sizes: list[int], activations: list[str], random: torch.Generator
    ) -> "TandemNetwork":
        """``sizes`` runs from the inputs, context included, to the classes."""
        layers = []
        for (inputs, outputs), activation in zip(pairwise(sizes), activations, strict=True):
            weight = torch.randn(outputs, inputs, generator=random) / math.sqrt(inputs)
            layers.append(Dense(weight, torch.zeros(outputs), activation))
        return TandemNetwork(context, layers)

    def cut_at_bottleneck(self) -> "TandemNetwork":
        """The network without its output layer."""
        *kept, _ = self.layers
        return TandemNetwork(self.context, kept, log_posteriors=False)  # type: ignore[arg-type]

    def outputs(self, windows: Tensor, dropout: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The last layer's values for spliced frames. Only training passes a ``dropout``."""
        for layer in self.layers:
            windows = layer(windows)
            if dropout is not None and layer.activation != "linear":
                windows = dropout(windows)
        return windows

    def forward(self, frames: Frames) -> Frames:
        block = _CPU_BLOCK if frames.values.device.type == "cpu" else _GPU_BLOCK
        rows = frames.neighbours(self.context).split(block)
        values = (self.outputs(frames.spliced(neighbours)) for neighbours in rows)
        return frames.with_values(
            torch.cat([each.log_softmax(1) if self.log_posteriors else each for each in values])
        )


# --- The tandem front end, and Gaussians on it.
#
# After Plahl, Schlüter and Ney, "Improved acoustic feature combination for LVCSR by neural
# networks".


def with_derivatives(features: FrontEnd) -> FrontEnd:
    """Cepstra, their deltas, and the second delta of the first: 33 values from 16."""
    size = sum(extractor.dimension for extractor in features.extractors)
    return features.then(Deltas()).columns(0, 2 * size + 1)


def principal_components(trainer: Trainer, features: FrontEnd, variance: float) -> FrontEnd:
    """``features`` without the weak directions in which two views of one spectrum differ.

    An LDA would scale those up, and they tell the training speakers' states apart far better
    than anyone else's.
    """
    config = PcaConfig(variance, max_dimension=features.dimension)
    return features.then(estimate_pca(trainer.data, features, config))


def join_features(
    trainer: Trainer, lda: FrontEnd, inputs: FrontEnd, network: TandemNetwork, config: PcaConfig
) -> FrontEnd:
    """The ``lda`` features, and beside them the principal components of the network's outputs."""
    outputs = inputs.then(network)
    return FrontEnd.beside([lda, outputs.then(estimate_pca(trainer.data, outputs, config))])


def train_on_features(
    trainer: Trainer,
    previous: AcousticModel,
    aligned: Aligned,
    features: FrontEnd,
    config: LdaConfig,
    tree: TreeConfig,
) -> AcousticModel:
    """A new tree and Gaussians on ``features`` as they are, but for a semi-tied covariance."""
    states, gaussians = training.tied_model(config, trainer.hours)
    identity = Projection(torch.eye(features(trainer.data[0]).values.shape[1]))
    fit = Fit(previous, trainer.data, aligned.alignments)
    fit = retie(trainer, fit, features.then(identity), states, tree)
    return trainer.run_em(fit, config, gaussians, update_stc, config.stc_updates).model


# --- Frames with a class each, streamed in shuffled minibatches.

_SHUFFLED_FRAMES = 600_000  # in memory at once; a network learns a much smaller group by heart


@storable
@dataclass(frozen=True)
class FrameTargets:
    training: dict[str, np.ndarray]  # the class of each frame, by utterance id
    cross: dict[str, np.ndarray]  # held out
    phones: np.ndarray  # the base phone of each class


def frame_targets(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, kind: str, cross_share: float
) -> FrameTargets:
    """The tied states or base phones of a forced alignment. What did not align is left out."""
    phones = model.tree.base_phones()
    classes = (phones if kind == "phones" else np.arange(len(phones))).astype(np.int32)
    parts = by_utterance(aligned.alignments, trainer.data)
    found = {name: classes[part.states] for name, part in parts.items() if len(part.states)}
    require(len(found) > 1, "A network needs at least two training utterances that align.")
    names = np.random.default_rng(trainer.seed).permutation(list(found)).tolist()
    held = min(max(round(cross_share * len(names)), 1), len(names) - 1)
    return FrameTargets(
        {name: found[name] for name in names[held:]},
        {name: found[name] for name in names[:held]},
        np.arange(len(model.hmm.inventory)) if kind == "phones" else phones,
    )


@dataclass(frozen=True)
class Minibatches:
    """Utterances are drawn in random groups, and the frames of one group are shuffled together."""

    data: Dataset
    inputs: FrontEnd
    targets: dict[str, np.ndarray]
    context: int
    size: int  # in frames
    seed: Sequence[int]
    distortion: float = 0.0

    def __len__(self) -> int:
        return -(-sum(map(len, self.targets.values())) // self.size)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Spliced frames, and their classes: this process's share of each minibatch."""
        random, own = np.random.default_rng(self.seed), distributed.share()
        utterances = self.data.only(self.targets).utterances
        shuffled = [utterances[index] for index in random.permutation(len(utterances))]
        groups = -(-sum(utterance.length for utterance in shuffled) // _SHUFFLED_FRAMES)
        for group in range(groups):
            data = replace(self.data, utterances=shuffled[group::groups])
            frames = self._frames(data, random)
            classes = np.concatenate([self.targets[each.id] for each in data.utterances])
            order = torch.from_numpy(random.permutation(len(classes))).to(data.device)
            rows = frames.neighbours(self.context)[order].split(self.size)
            labels = torch.from_numpy(classes).to(data.device).long()[order].split(self.size)
            for neighbours, wanted in zip(rows, labels, strict=True):
                yield frames.spliced(neighbours[own]), wanted[own]

    def _frames(self, data: Dataset, random: np.random.Generator) -> Frames:
        parts = []
        for index in range(len(data)):
            frames = self.inputs(data[index])
            if self.distortion:
                size = frames.values.shape[1]
                noise = random.standard_normal((len(frames.lengths), size, size + 1), np.float32)
                maps = (
                    torch.eye(size, size + 1)
                    + torch.from_numpy(noise) * self.distortion / size**0.5
                )
                frames = transform_utterances(frames, maps.to(data.device))
            parts.append(frames.values)
        return Frames(torch.cat(parts), np.array([each.length for each in data.utterances]))


# --- Training the tandem network by cross-entropy, one epoch at a time so that each can be kept.

_WARM_UP = 0.05  # of all steps


@storable
@dataclass(frozen=True)
class Progress:
    """All that training needs to go on after an epoch."""

    network: TandemNetwork
    best: TandemNetwork  # so far, on the cross set
    optimiser: list[dict[str, Tensor]]  # the state of each parameter
    history: list[dict[str, float]]  # the figures of each epoch

    @property
    def best_epoch(self) -> int:
        """Counted from zero."""
        losses = [figures["cross_loss"] for figures in self.history]
        return losses.index(min(losses))

    def is_finished(self, config: NetworkConfig) -> bool:
        done = len(self.history)
        return done >= config.epochs or (done > 0 and done - 1 - self.best_epoch >= config.patience)


def untrained(inputs: int, targets: FrameTargets, config: NetworkConfig, seed: int) -> Progress:
    """Before the first epoch, for frames of ``inputs`` values."""
    linear = [size for size in (config.bottleneck, len(targets.phones)) if size]
    network = TandemNetwork.untrained(
        config.context,
        [inputs * (2 * config.context + 1), *[config.width] * config.depth, *linear],
        [config.activation] * config.depth + ["linear"] * len(linear),
        torch.Generator().manual_seed(seed),
    )
    return Progress(network, network, [], [])


@all_threads()
def train_epoch(
    trainer: Trainer,
    inputs: FrontEnd,
    targets: FrameTargets,
    before: Progress,
    config: NetworkConfig,
) -> Progress:
    """One more pass over the training frames, and a check on the cross set."""
    data, epoch = trainer.data, len(before.history)
    network = copy.deepcopy(before.network).to(data.device)
    optimiser = _optimiser(network, before.optimiser, config)
    settings = (config.context, config.batch_frames, (trainer.seed, epoch))
    training = Minibatches(data, inputs, targets.training, *settings, config.distortion)
    figures = _descend(network, optimiser, training, epoch, config)
    figures |= _cross_figures(network, Minibatches(data, inputs, targets.cross, *settings), targets)
    require(
        math.isfinite(figures["cross_loss"]),
        "The network's training diverged. Lower method.network.learning_rate.",
    )
    is_best = all(figures["cross_loss"] < earlier["cross_loss"] for earlier in before.history)
    best, states = network if is_best else before.best, optimiser.state_dict()["state"]
    return Progress(network, best, list(states.values()), [*before.history, figures])


@torch.enable_grad()
def _descend(
    network: TandemNetwork,
    optimiser: torch.optim.Optimizer,
    batches: Minibatches,
    epoch: int,
    config: NetworkConfig,
) -> dict[str, float]:
    """The rate warms up, and then falls along a cosine to the end of the last epoch allowed."""
    precision = Precision.of(config.precision, batches.data.device)
    dropout = _dropout(config, batches.seed, precision) if config.dropout else None
    sums, scaler = torch.zeros(2, device=precision.device), precision.scaler()
    for step, (frames, classes) in enumerate(track(batches, f"Epoch {epoch + 1}", len(batches)), 1):
        done = (epoch + step / len(batches)) / config.epochs
        share = min(done / _WARM_UP, (1 + math.cos(math.pi * done)) / 2)
        optimiser.param_groups[0]["lr"] = config.learning_rate * share
        with precision.autocast():
            scores = network.outputs(frames, dropout)
        losses = nn.functional.cross_entropy(scores.float(), classes, reduction="sum")
        optimiser.zero_grad()
        scaler.scale(losses / config.batch_frames).backward()
        distributed.add_up([each.grad for each in network.parameters() if each.grad is not None])
        scaler.step(optimiser)
        scaler.update()
        scores = scores.detach()
        is_right = scores.gather(1, classes[:, None])[:, 0] == scores.amax(1)
        sums += torch.stack([losses.detach(), is_right.sum()])
    distributed.add_up([sums])
    loss, accuracy = (sums / sum(map(len, batches.targets.values()))).tolist()
    return {"training_loss": loss, "training_accuracy": 100 * accuracy}


def _dropout(
    config: NetworkConfig, seed: Sequence[int], precision: Precision
) -> Callable[[Tensor], Tensor]:
    """Masks are stretches of one long random one, since a CPU draws random numbers slowly."""
    random, size = np.random.default_rng([*seed, 1]), config.batch_frames * config.width
    kept = torch.from_numpy(random.random(4 * size, np.float32) >= config.dropout)
    masks = (kept / (1 - config.dropout)).to(precision.device, precision.dtype)

    def drop(values: Tensor) -> Tensor:
        first = int(random.integers(3 * size))
        rows = masks[first : first + size].view(-1, config.width)
        return values * rows[distributed.share()][: len(values)]

    return drop


def _optimiser(
    network: nn.Module, states: list[dict[str, Tensor]], config: NetworkConfig
) -> torch.optim.Optimizer:
    options: dict[str, Any] = {"fused": True} if torch.__version__ >= "2.4" else {}
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=config.weight_decay, **options)
    restored = {"state": dict(enumerate(copy.deepcopy(states)))}
    optimiser.load_state_dict(optimiser.state_dict() | restored)
    return optimiser


@torch.no_grad()
def _cross_figures(
    network: TandemNetwork, batches: Iterable[tuple[Tensor, Tensor]], targets: FrameTargets
) -> dict[str, float]:
    """The loss, and the percentages of frames whose best class, or its phone, is right."""
    rows = []
    for frames, classes in batches:
        scores, phones = network.outputs(frames), classes.new_tensor(targets.phones)
        best = scores.argmax(1)
        losses = nn.functional.cross_entropy(scores, classes, reduction="none")
        right = [100.0 * (best == classes), 100.0 * (phones[best] == phones[classes])]
        rows.append(torch.stack([losses, *right, torch.ones_like(losses)]).double().sum(1))
    distributed.add_up([totals := torch.stack(rows).sum(0)])
    *sums, count = totals.tolist()
    names = ("cross_loss", "cross_accuracy", "cross_phone_accuracy")
    return {name: total / count for name, total in zip(names, sums, strict=True)}
