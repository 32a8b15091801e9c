"""Training the tandem network by cross-entropy, one epoch at a time so that each can be kept."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import distributed
from combo.common.errors import require
from combo.common.precision import Precision
from combo.common.progress import track
from combo.common.storage import storable
from combo.common.threads import all_threads
from combo.features.front_end import FrontEnd
from combo.papers.tandem.config import NetworkConfig
from combo.papers.tandem.frame_targets import FrameTargets, Minibatches
from combo.papers.tandem.network import TandemNetwork
from combo.training.trainer import Trainer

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
