"""Choosing the layers of a pretrained encoder, and the directions in them that are worth keeping.

One pass of the encoder over a sample of aligned speech gives all its layers. Each is reduced by an
LDA of the tied states, and a second LDA joins any of those. A choice of layers is judged by how
many held-out frames a linear classifier then puts in the right state, less a cost for its depth.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.device import upload
from combo.common.errors import require
from combo.common.parallel import distributed_map, parallel_sum, threads_for
from combo.config.features import EncoderConfig
from combo.features.dataset import Dataset
from combo.features.encoder import Encoder
from combo.system.model import AcousticModel
from combo.training.lda_mllt import lda_matrix
from combo.training.trainer import Fit, Trainer

_HELD_OUT = 6  # One utterance in this many scores the layers.
_BATCH_FRAMES = 2000  # A batch is small, since each frame has the outputs of all layers.
_STRIDE = 2  # One frame in this many is used, since an encoder's own are 20 ms apart.
# A covariance is shrunk so far towards its diagonal, since the frames are few for its size.
_SHRINKAGE = 0.25
_LEAST_GAIN = 0.5  # One more layer must gain so many points, as less may be chance.
_LARGEST_HALF = torch.finfo(torch.float16).max

Labelled = tuple[Tensor, Tensor]  # Frames, and their tied states.


class Probe(NamedTuple):
    """What the probe has found. Accuracies are percentages of the held-out frames of speech.

    Attributes:
        layers: The chosen layers.
        projection: The LDA of those layers side by side, (dimension, layers * width).
        accuracies: That of each layer alone, or only that of them all if they were named.
        accuracy: That of the chosen layers together.
    """

    layers: list[int]
    projection: Tensor
    accuracies: list[float]
    accuracy: float


def probe_layers(
    trainer: Trainer, model: AcousticModel, encoder: Encoder, config: EncoderConfig
) -> Probe:
    """Choose among the layers of an encoder, and estimate their LDA. This is a stage of a run.

    Args:
        model: Its maximum-likelihood model aligns the sample, and its tied states are the classes.
        encoder: It gives the candidate layers side by side, with no projection.
        config: If it names layers, they are all taken.
    """
    fitted, held_out = (
        _Sample(trainer.align(model.ml_model(), part, best_path=True), encoder)
        for part in _parts(trainer, config.probe_minutes)
    )
    count, width = len(encoder.layers), encoder.network.width
    by_layer = fitted.moments(lambda frames: frames.view(-1, count, width), count, width)
    first_ldas = torch.stack([by_layer.lda(layer, config.dimension) for layer in range(count)])

    def reduce(frames: Tensor) -> Tensor:
        return torch.einsum("tlw,ldw->tld", frames.view(-1, count, width), first_ldas).flatten(1)

    size = first_ldas.shape[1]
    reduced = fitted.moments(lambda frames: reduce(frames)[:, None], 1, count * size)
    held_out_frames, held_out_states = held_out.speech(reduce)

    @cache
    def joined(layers: tuple[int, ...]) -> tuple[Tensor, float]:
        """Return the LDA of these layers, and its accuracy."""
        places = [encoder.layers.index(layer) for layer in layers]
        columns = upload(np.add.outer(size * np.array(places), range(size)).ravel(), model.device)
        moments = reduced.of_columns(columns)
        if len(layers) == 1:
            second_lda = torch.eye(size, device=model.device)
        else:
            second_lda = moments.lda(0, config.dimension)
        accuracy = moments.accuracy(second_lda, held_out_frames[:, columns], held_out_states)
        return second_lda @ torch.block_diag(*first_ldas[places]), accuracy

    if config.layers:
        projection, accuracy = joined(tuple(config.layers))
        return Probe(list(config.layers), projection, [accuracy], accuracy)
    chosen = choose_layers(encoder.layers, lambda layers: joined(layers)[1], config)
    projection, accuracy = joined(chosen)
    accuracies = [joined((layer,))[1] for layer in encoder.layers]
    return Probe(list(chosen), projection, accuracies, accuracy)


def choose_layers(
    candidates: Sequence[int], accuracy: Callable[[tuple[int, ...]], float], config: EncoderConfig
) -> tuple[int, ...]:
    """Add the layer that is worth most, and so on while that gains enough.

    A choice costs by its highest layer alone, since all those below it must run in any case.
    """

    def worth(layers: tuple[int, ...]) -> float:
        return accuracy(layers) - config.depth_cost * math.log2(max(layers))

    chosen: tuple[int, ...] = ()
    while len(chosen) < min(config.most_layers, len(candidates)):
        larger = (tuple(sorted([*chosen, layer])) for layer in candidates if layer not in chosen)
        best = max(larger, key=worth)
        if chosen and worth(best) < worth(chosen) + _LEAST_GAIN:
            break
        chosen = best
    return chosen


def _parts(trainer: Trainer, minutes: float) -> tuple[Dataset, Dataset]:
    """Return random utterances to fit on, and others to score on, of ``minutes`` in all."""
    data = replace(trainer.data, batch_frames=_BATCH_FRAMES)
    require(len(data.utterances) > 1, "An encoder needs at least two training utterances.")
    order = np.random.default_rng(trainer.seed).permutation(len(data.utterances))
    seconds = np.cumsum([data.utterances[i].length for i in order]) * trainer.front_end.frame_shift
    count = max((seconds <= 60 * minutes).sum(), _HELD_OUT)
    ids = [data.utterances[i].id for i in order[:count]]
    held_out = set(ids[::_HELD_OUT])
    return data.subset(set(ids) - held_out), data.subset(held_out)


@dataclass
class _Moments:
    """The statistics for an LDA of each of several blocks of a frame."""

    counts: Tensor  # (states,)
    sums: Tensor  # (blocks, states, width)
    scatter: Tensor  # (blocks, width, width)

    def of_columns(self, columns: Tensor) -> "_Moments":
        """Return the statistics of only these values of each block."""
        scatter = self.scatter[:, columns][:, :, columns]
        return _Moments(self.counts, self.sums[:, :, columns], scatter)

    def lda(self, block: int, dimension: int) -> Tensor:
        """Return the LDA of one block, (dimension, width)."""
        sums, scatter = self.sums[block], self.scatter[block]
        spread = scatter.diag() - sums.sum(0).square() / self.counts.sum()
        shrunk = scatter + _SHRINKAGE * spread.diag()
        return lda_matrix(self.counts, sums, shrunk, dimension).float()

    def accuracy(self, lda: Tensor, frames: Tensor, states: Tensor) -> float:
        """Return the percentage of frames that an LDA of the first block puts in the right state.

        The classifier has a Gaussian for each state, with the unit covariance that LDA leaves.
        """
        means = (self.sums[0] / self.counts.clamp(min=1)[:, None]).float() @ lda.T
        biases = self.counts.log().float() - means.square().sum(1) / 2
        correct = (torch.addmm(biases, frames @ lda.T, means.T).argmax(1) == states).sum().item()
        return round(100 * correct / max(len(states), 1), 2)


@dataclass(frozen=True, eq=False)
class _Sample:
    """Aligned speech, whose encoded frames are kept on disk so that the encoder runs only once."""

    fit: Fit
    encoder: Encoder

    def moments(self, blocks_of: Callable[[Tensor], Tensor], blocks: int, width: int) -> _Moments:
        """Return the statistics of the (frames, blocks, width) that ``blocks_of`` makes."""
        states, device = self.fit.model.tree.num_states, self.fit.data.device

        def add(total: _Moments, index: int) -> None:
            frames, labels = self._labelled(index, silence_weight=1.0)
            frames = blocks_of(frames).transpose(0, 1)
            total.counts.index_add_(0, labels, torch.ones_like(labels).double())
            total.sums.index_add_(1, labels, frames.double())
            total.scatter += frames.transpose(1, 2) @ frames

        def zeros() -> _Moments:
            shapes = [(states,), (blocks, states, width), (blocks, width, width)]
            return _Moments(*(torch.zeros(shape, device=device).double() for shape in shapes))

        return parallel_sum(add, zeros, range(len(self.fit.data)), "Probing layers")

    def speech(self, reduce: Callable[[Tensor], Tensor]) -> Labelled:
        """Return all the frames that are not silence, as ``reduce`` leaves them."""

        def of_batch(index: int) -> Labelled:
            frames, labels = self._labelled(index, silence_weight=0.0)
            return reduce(frames), labels

        batches, threads = range(len(self.fit.data)), threads_for(self.fit.data.device)
        parts = list(distributed_map(of_batch, batches, "Scoring layers", threads))
        return torch.cat([frames for frames, _ in parts]), torch.cat(
            [labels for _, labels in parts]
        )

    def _labelled(self, index: int, silence_weight: float) -> Labelled:
        """Return the encoder's outputs at some aligned frames of one batch."""
        data = self.fit.data
        alignment = self.fit.alignments[index].weight_silence(self.fit.model.hmm, silence_weight)
        occupancy = alignment.where(alignment.frames % _STRIDE == 0).occupancy(data.device)

        def encode() -> list[np.ndarray]:
            frames = self.encoder(data[index].audio).values[occupancy.frames]
            return [frames.clamp(-_LARGEST_HALF, _LARGEST_HALF).half().cpu().numpy()]

        if data.frame_cache is None or not len(alignment.frames):
            (frames,) = encode()
        else:
            (frames,) = data.frame_cache.get(self, (index, silence_weight), encode, at_once=True)
        return upload(frames, data.device).float(), occupancy.columns
