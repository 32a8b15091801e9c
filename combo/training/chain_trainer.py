"""The training of a hybrid's network by lattice-free MMI, as in Kaldi's chain recipes.

``chain_examples`` cuts the speech into batches of chunks, ``chain_loss`` scores the network's
outputs for a batch, and ``chain_updater`` changes its weights. This module runs those in rounds of
updates. All that is random in an update follows from its number, so a killed run resumes exactly.
"""

import copy
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from statistics import fmean

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import distributed
from combo.common.device import evaluating
from combo.common.errors import require
from combo.common.parallel import all_threads
from combo.common.progress import track
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig
from combo.features.extraction import with_live_features
from combo.system.model import AcousticModel
from combo.training.chain_examples import ChunkFrames, Chunks, Examples, spec_augment
from combo.training.chain_loss import ChainLosses, Denominator, Numerators, chain_losses
from combo.training.chain_updater import ChainUpdater
from combo.training.network_trainer import Figures, History, NetworkTrainer
from combo.training.trainer import Aligned, Trainer

log = logging.getLogger(__name__)

_UPDATES_PER_ROUND = 100
_HELD_OUT_BATCHES = 4  # these are scored after each round
_BATCH_NORM_BATCHES = 30  # batch normalisation takes its last statistics from these
# The updates from which the time of training is estimated. Earlier ones are slow, as memory is
# allocated, and on a GPU as kernels are compiled and recorded.
_TIMED_UPDATES = {"cpu": range(3, 11), "cuda": range(60, 100)}


@all_threads()
def train_network(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    loss: LossConfig,
    masks: MaskConfig,
    config: ChainTrainerConfig,
    report: Callable[[History], None],
) -> tuple[dict[str, Tensor], History]:
    """Train a copy of the model's network on the phones of ``aligned``. This is a stage of a run.

    Args:
        trainer: The training speech.
        model: The model whose emissions are the untrained network.
        aligned: The best paths of the training speech, which give the numerators.
        loss: The settings of the criterion.
        masks: The settings of SpecAugment.
        config: The settings of the updates, with epochs, batch and learning rate filled in.
        report: This is given the history after every round.

    Returns:
        The state dict of the model's ``trained_parts``, and the figures of each round.
    """
    chain = ChainTrainer.of_copy(trainer, model, aligned, loss, masks, config)
    with torch.random.fork_rng([]):
        chain.train(report)
        chain.take_average()
    return dict(chain.updater.parts.state_dict()), chain.history


@all_threads()
@torch.enable_grad()
def time_epoch(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    loss: LossConfig,
    masks: MaskConfig,
    config: ChainTrainerConfig,
) -> float:
    """Return the seconds that an epoch would take, from a few updates that are then forgotten."""
    chain = ChainTrainer.of_copy(trainer, model, aligned, loss, masks, replace(config, epochs=1))
    timed = _TIMED_UPDATES[model.device.type]
    times = [time.perf_counter()]
    with torch.random.fork_rng([]):
        for sums in chain.updates(2 * timed.stop):
            sums.cpu()  # this waits for a GPU
            times.append(time.perf_counter())
    seconds = [later - earlier for earlier, later in pairwise(times)]
    return len(chain.batches) * fmean(seconds[timed.start :] or seconds)


class ChainTrainer(NetworkTrainer):
    """The training of the network of ``examples.model``, which is changed in place.

    Args:
        examples: The training speech, with its numerators and the graph of the denominator.
        loss: The settings of the criterion.
        masks: The settings of SpecAugment.
        config: The settings of the updates, with epochs, batch and learning rate filled in.
        seed: The seed of the batches, the masks and the dropout.
        batches: The batch of each update, in place of the epochs that ``config`` asks for.
        tuned: The parts of the extractors that are trained, if they are not trained whole.
    """

    updater: ChainUpdater

    def __init__(
        self,
        examples: Examples,
        loss: LossConfig,
        masks: MaskConfig,
        config: ChainTrainerConfig,
        seed: int,
        batches: Sequence[Chunks] | None = None,
        tuned: Sequence[nn.Module] = (),
    ) -> None:
        assert config.epochs and config.batch_seconds and config.learning_rate
        model = examples.model
        all_epochs, self._held_out = examples.batches(config, config.epochs, seed)
        self.batches = all_epochs if batches is None else batches
        require(self.batches, "The utterances, or method.descent.chunk_seconds, are too short.")
        super().__init__(ChainUpdater(model, config, len(self.batches), tuned))
        self.examples = examples
        self._loss_config = loss
        self._masks = masks
        self._seed = seed
        self._epochs = config.epochs
        self._peak_rate = config.learning_rate
        states = model.tree.num_states
        self._denominator = Denominator(examples.graph, states, loss.leak, model.device)
        frames_per_batch = config.batch_seconds / model.front_end.frame_shift
        self._steps_per_batch = frames_per_batch / model.subsampling
        self._chunk_frames = ChunkFrames(model, examples.data)
        self._running: tuple[Iterator[Tensor], _Estimate] | None = None

    @staticmethod
    def of_copy(
        trainer: Trainer,
        model: AcousticModel,
        aligned: Aligned,
        loss: LossConfig,
        masks: MaskConfig,
        config: ChainTrainerConfig,
    ) -> "ChainTrainer":
        """Prepare the training of a copy of ``model`` on the speech of ``trainer``."""
        model, data = copy.deepcopy(model), trainer.data
        if config.extractor_rate:
            data = with_live_features(data, model.front_end)
        examples = Examples.of(model, data, aligned.alignments, loss)
        return ChainTrainer(examples, loss, masks, config, trainer.seed)

    def updates(self, count: int) -> Iterator[Tensor]:
        """Make the next ``count`` updates, or all that are left. None of them waits for a GPU.

        Yields:
            For each update, this process's sums of the MMI loss, the cross-entropy and the steps.
        """
        first = self.updater.updates_made
        shares = [_share_of(chunks) for chunks in self.batches[first : first + count]]
        inputs = self._chunk_frames.in_order([chunks for chunks, _ in shares])
        for (chunks, weight), frames in zip(shares, inputs, strict=True):
            frames = self._augmented(frames, self.updater.updates_made + 1)
            numerators = self.examples.numerators(chunks)
            sums = self.updater.replayer(self._backward, weight, frames, *numerators)
            self.updater.step()
            yield sums

    def train_round(self) -> Figures:
        device = self.examples.model.device
        if self._running is None:
            # All rounds draw on one stream, so that batches are prepared ahead across their ends.
            left = len(self.batches) - self.updater.updates_made
            self._running = (
                iter(track(self.updates(left), "Network", left)),
                _Estimate(left, device),
            )
        updates, estimate = self._running
        sums = torch.zeros(3, device=device)
        for update_sums in islice(updates, _UPDATES_PER_ROUND):
            sums += update_sums
            estimate.count_update()
        if self.is_finished():
            next(updates, None)  # this ends the stream, and its progress bar
        figures = self._figures(sums)
        losses = f"{figures['training_mmi']:.3f} in training"
        if self._held_out:
            losses += f", {figures['held_out_mmi']:.3f} held out"
        log.info("Epoch %.2f: MMI loss %s. %s to go.", figures["epoch"], losses, estimate.left())
        return figures

    def is_finished(self) -> bool:
        return self.updater.updates_made == len(self.batches)

    @torch.no_grad()
    def take_average(self) -> None:
        """Take the average of the weights, and let batch normalisation's statistics follow it."""
        self.updater.take_average()
        last_batches = self._chunk_frames.in_order(self.batches[-_BATCH_NORM_BATCHES:])
        for number, frames in enumerate(last_batches):
            self.updater.outputs(self._augmented(frames, number))

    def _backward(self, weight: float, frames: Tensor, *numerators: Tensor) -> Tensor:
        total, *sums = self._losses(frames, Numerators(*numerators))
        self.updater.backward(total * (weight / self._steps_per_batch))
        return weight * torch.stack(sums)

    def _losses(self, frames: Tensor, numerators: Numerators) -> ChainLosses:
        scores, logits = self.updater.outputs(frames)
        return chain_losses(scores, logits, numerators, self._denominator, self._loss_config)

    def _figures(self, training_sums: Tensor) -> Figures:
        """Return the mean losses of a step, in the round that has just ended and held out."""
        number = self.updater.updates_made
        figures = {
            "epoch": self._epochs * number / len(self.batches),
            "learning_rate": self._peak_rate * self.updater.rate_share(number),
            **_mean_losses("training", training_sums),
        }
        require(
            math.isfinite(figures["training_mmi"]),
            "The network's training diverged, or no chunk has a step for each of its phones. "
            "Lower method.descent.learning_rate, or the subsampling.",
        )
        if self._held_out:
            figures |= _mean_losses("held_out", self._held_out_sums())
        return figures

    @torch.no_grad()
    def _held_out_sums(self) -> Tensor:
        sums = []
        with evaluating(self.updater.parts):
            for chunks, weight in map(_share_of, self._held_out[:_HELD_OUT_BATCHES]):
                frames = self._chunk_frames.frames(chunks)
                losses = self._losses(frames, self.examples.numerators(chunks))
                sums.append(weight * torch.stack(losses[1:]))
        return torch.stack(sums).sum(0)

    def _augmented(self, frames: Tensor, number: int) -> Tensor:
        """Return the frames with the masks of update ``number``, and seed its dropout."""
        front_end = self.examples.model.front_end
        random = np.random.default_rng([self._seed, number, distributed.rank])
        dropout_seed = int(random.integers(2**62))
        if front_end.device.type == "cpu":
            # Seeding every device is slow while CUDA is not in use.
            torch.default_generator.manual_seed(dropout_seed)
        else:
            torch.manual_seed(dropout_seed)
        widths = [extractor.dimension for extractor in front_end.extractors]
        if sum(widths) != front_end.dimension:  # the front end's layers have mixed the features
            widths = [front_end.dimension]
        return spec_augment(frames, widths, front_end.frame_shift, self._masks, random)


def _share_of(chunks: Chunks) -> tuple[Chunks, float]:
    """Return this process's chunks of a batch, and the weight of their loss.

    A process that gets none must still take part in adding up the gradients, so it runs the first
    chunk with a weight of zero.
    """
    share = chunks.part(distributed.share())
    if len(share.firsts):
        return share, 1.0
    return chunks.part(slice(1)), 0.0


def _mean_losses(prefix: str, sums: Tensor) -> Figures:
    distributed.all_reduce([sums])
    mmi, cross_entropy = (sums[:2] / sums[2]).tolist()
    return {f"{prefix}_mmi": mmi, f"{prefix}_cross_entropy": cross_entropy}


class _Estimate:
    """An estimate of how long the updates that are left will take, from the time of those made."""

    def __init__(self, updates: int, device: torch.device) -> None:
        self._updates = updates
        self._made = 0
        self._timed = _TIMED_UPDATES[device.type]
        self._start = time.perf_counter()

    def count_update(self) -> None:
        self._made += 1
        if self._made == self._timed.start:
            self._start = time.perf_counter()
        if self._made == self._timed.stop:
            log.info("The network's %d updates will take about %s.", self._updates, self.left())

    def left(self) -> str:
        """Return the time that is left, in words."""
        timed_updates = max(self._made - self._timed.start, 1)
        seconds_per_update = (time.perf_counter() - self._start) / timed_updates
        seconds_left = seconds_per_update * (self._updates - self._made)
        hours, minutes = divmod(math.ceil(seconds_left / 60), 60)
        return f"{hours} h {minutes} min" if hours else f"{minutes} min"
