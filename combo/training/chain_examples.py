"""The training speech as the hybrid's network gets it: chunks of frames, each with its numerator.

These are Kaldi's chain egs, but none is written to disk: the utterances are cut anew for each
epoch. :class:`Examples` plans the batches and makes their numerators, :class:`ChunkFrames` reads
their frames, and :func:`spec_augment` applies SpecAugment.

A batch has chunks of one length, which is that of a bucket, so it needs no padding. Each bucket has
one number of chunks, so a GPU can record the update of each shape once, and replay it.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import memory_budget, upload
from combo.common.parallel import parallel_map
from combo.common.ragged import rows_of, splits_of
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig
from combo.features.dataset import Dataset
from combo.system.alignment import Alignment, by_utterance
from combo.system.model import AcousticModel
from combo.training.chain_graph import DenominatorGraph, denominator_graph
from combo.training.chain_loss import Numerators, Reference

_CHUNK_SECONDS = 2.5
_LIVE_CHUNK_SECONDS = 15.0  # longer, since an extractor that is trained runs on whole utterances
_JITTER = 0.25  # the share of a chunk by which each cut may move, from one epoch to the next
_MIN_STEPS = 2  # in a chunk
_BUCKET_RATIO = 2**0.25  # of each bucket's length to the next shorter one's

# This share of the distinct transcripts is held out to check the loss, up to a limit.
_HELD_OUT_SHARE = 0.01
_MAX_HELD_OUT = 40


class Chunks(NamedTuple):
    """A batch of chunks of one length."""

    utterances: np.ndarray  # the index of each chunk's utterance
    firsts: np.ndarray  # the first frame of each, in its utterance
    length: int  # in frames, which make a whole number of steps

    def part(self, selection: slice) -> "Chunks":
        """Return a batch of some of the chunks."""
        return Chunks(self.utterances[selection], self.firsts[selection], self.length)

    def times(self, subsampling: int) -> np.ndarray:
        """Return the frame in the middle of each step, (chunks, steps + 1).

        The first column is for the step before the chunk.

        >>> Chunks(np.array([0]), firsts=np.array([10]), length=6).times(subsampling=3).tolist()
        [[8, 11, 14]]
        """
        step_starts = np.arange(-subsampling, self.length, subsampling)
        return self.firsts[:, None] + step_starts + subsampling // 2


@dataclass(frozen=True)
class Examples:
    """The utterances that a network is trained on, with their paths through the denominator.

    Attributes:
        model: The model whose network is trained.
        data: The utterances that align.
        graph: The denominator graph, which is estimated from their phones.
        references: The path of each utterance, and when it may be in each state of that.
        weights: The weight of each frame of each utterance, which is its weight in the alignment.
    """

    model: AcousticModel
    data: Dataset
    graph: DenominatorGraph
    references: Sequence[Reference]
    weights: Sequence[np.ndarray]

    @staticmethod
    def of(
        model: AcousticModel, data: Dataset, alignments: Sequence[Alignment], config: LossConfig
    ) -> "Examples":
        """Prepare the examples. ``alignments`` are the best paths of the model's source."""
        hmm, paths = model.ml_model().hmm, by_utterance(alignments, data)
        data = replace(
            data.subset([key for key in paths if len(paths[key].frames)]), frame_cache=None
        )
        phones, bounds = [], []
        for utterance in data.utterances:
            transitions = paths[utterance.id].transitions
            firsts = np.flatnonzero(hmm.begins_phone[transitions])
            phones.append(hmm.transitions.phone[transitions[firsts]])
            bounds.append(np.append(firsts, utterance.length))
        graph, states = denominator_graph(phones, model.tree, config.histories)
        tolerance = round(config.tolerance / model.front_end.frame_shift)
        references = [
            Reference.of(graph, path, phone_bounds, tolerance)
            for path, phone_bounds in zip(states, bounds, strict=True)
        ]
        weights = [paths[utterance.id].weights.copy() for utterance in data.utterances]
        return Examples(model, data, graph, references, weights)

    def batches(
        self, config: ChainTrainerConfig, epochs: float, seed: int
    ) -> tuple[list[Chunks], list[Chunks]]:
        """Return the batches of all the epochs of training, and the batches that are held out.

        Utterances are held out by their words, and so at all their speeds. ``epochs`` may be
        fractional.
        """
        random, shift = np.random.default_rng(seed), self.model.front_end.frame_shift
        texts = sorted({utterance.words for utterance in self.data.utterances})
        count = min(int(_HELD_OUT_SHARE * len(texts)), _MAX_HELD_OUT)
        held_out = {texts[index] for index in random.permutation(len(texts))[:count]}
        is_held_out = np.array([utterance.words in held_out for utterance in self.data.utterances])
        lengths = np.array([utterance.length for utterance in self.data.utterances])
        default_seconds = _LIVE_CHUNK_SECONDS if config.extractor_rate else _CHUNK_SECONDS
        assert config.batch_seconds is not None
        sizes = ((config.chunk_seconds or default_seconds) / shift, config.batch_seconds / shift)

        def epoch(is_used: np.ndarray) -> list[Chunks]:
            return epoch_of_chunks(lengths * is_used, *sizes, self.model.subsampling, random)

        validation, training = epoch(is_held_out), []
        for epochs_done in range(math.ceil(epochs)):
            batches = epoch(~is_held_out)
            training += batches[: math.ceil((epochs - epochs_done) * len(batches))]
        return training, validation

    def numerators(self, chunks: Chunks) -> Numerators:
        """Return the numerator of each chunk, on the device of the data."""
        references = [self.references[index] for index in chunks.utterances]
        times = chunks.times(self.model.subsampling)
        steps = zip(chunks.utterances, times[:, 1:], strict=True)
        weights = np.stack([self.weights[index][frames] for index, frames in steps])
        return Numerators.of(self.graph, references, times, self.data.device, weights)


def epoch_of_chunks(
    lengths: np.ndarray,
    chunk_frames: float,
    batch_frames: float,
    subsampling: int,
    random: np.random.Generator,
) -> list[Chunks]:
    """Cut utterances into chunks anew, and return their batches in a random order.

    Each chunk takes the length of the nearest bucket that its utterance can hold. So, as in Kaldi,
    neighbours overlap a little or leave a small gap.

    Args:
        lengths: The frames of each utterance. One of length zero gives no chunk.
        chunk_frames: The length that chunks aim for.
        batch_frames: The frames that a batch aims for.
        subsampling: The frames in a step.
    """
    utterances, firsts, sizes = _cut(lengths, chunk_frames, random)
    # A chunk leaves a few frames of its utterance spare, so that its steps can fall on any frames.
    max_steps = (lengths[utterances] + 1) // subsampling - 1
    steps = np.minimum(math.sqrt(_BUCKET_RATIO) * sizes / subsampling, max_steps).astype(np.int64)
    longest_first = np.lexsort((random.random(len(steps)), -steps))
    waiting = longest_first[steps[longest_first] >= _MIN_STEPS]

    batches, waiting_steps = [], steps[waiting]
    while len(waiting):
        count, bucket = _next_shape(waiting_steps, batch_frames / subsampling)
        chosen, waiting, waiting_steps = waiting[:count], waiting[count:], waiting_steps[count:]
        length = bucket * subsampling
        spare = sizes[chosen] - length
        shifts = random.integers(np.minimum(spare, 0), np.maximum(spare, 0) + 1)
        starts = (firsts[chosen] + shifts).clip(0, lengths[utterances[chosen]] - length)
        batches.append(Chunks(utterances[chosen], starts, length))
    return [batches[index] for index in random.permutation(len(batches))]


def _cut(
    lengths: np.ndarray, chunk_frames: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the utterance, the first frame and the size of pieces that cover the utterances."""
    counts = np.ceil(lengths / chunk_frames).astype(np.int64)
    splits = splits_of(counts)
    utterances = rows_of(splits)
    positions = np.arange(len(utterances)) - splits[utterances]
    moved = positions + (positions > 0) * random.uniform(-_JITTER, _JITTER, len(positions))
    firsts = (moved * lengths[utterances] / counts[utterances]).astype(np.int64)
    ends = np.where(positions + 1 < counts[utterances], np.roll(firsts, -1), lengths[utterances])
    return utterances, firsts, ends - firsts


def _next_shape(steps: np.ndarray, batch_steps: float) -> tuple[int, int]:
    """Return how many of the waiting chunks make the next batch, and the steps of each.

    ``steps`` are the most that each may have, in falling order. Chunks that are too few to fill a
    batch of their own bucket join the next one. Those that would lose half of their length by that
    make a smaller batch.
    """
    bucket = _bucket_within(steps[0])
    while 2 * bucket > steps[0]:
        count = math.ceil(batch_steps / bucket)
        if count <= len(steps) and steps[count - 1] >= bucket:
            return count, bucket
        if bucket == _MIN_STEPS:
            break
        bucket = _bucket_within(bucket - 1)
    count = int(np.count_nonzero(_BUCKET_RATIO**2 * steps >= steps[0]))
    return count, _bucket_within(steps[count - 1])


def _bucket_within(steps: int) -> int:
    """Return the length of the longest bucket that has at most ``steps`` steps."""
    buckets = np.rint(_MIN_STEPS * _BUCKET_RATIO ** np.arange(80))
    return int(buckets[buckets <= steps][-1])


class ChunkFrames:
    """A source of the frames of chunks, on the device of the data.

    A GPU holds all the frames if they fit half of its budget. Otherwise the host's threads make
    them ahead of their turn. A CPU, or an extractor that is trained, makes a batch when it is due.
    """

    def __init__(self, model: AcousticModel, data: Dataset) -> None:
        self._model, self._data, self._device = model, data, data.device
        self._firsts = splits_of([utterance.length for utterance in data.utterances])
        self._resident: Tensor | None = None
        if data.device.type != "cuda" or data.live:
            return
        with memory_budget(data.device) as room:
            fits = 4 * data.num_frames * model.dimension <= room // 2
        if fits:
            self._resident = self._all_frames()
        else:
            front_end_alone = model.replace(emissions=nn.Identity(), source=None)
            self._model = copy.deepcopy(front_end_alone).cpu()
            self._data = replace(data, device=torch.device("cpu"))

    def frames(self, chunks: Chunks) -> Tensor:
        """Return the frames of one batch, (chunks, frames, values)."""
        if self._resident is not None:
            return _cut_out(self._resident, self._firsts[chunks.utterances], chunks)
        return upload(self._read(chunks), self._device)

    def in_order(self, batches: Sequence[Chunks]) -> Iterator[Tensor]:
        """Yield the frames of each batch."""
        if self._data.device == self._device:
            return map(self.frames, batches)
        return (
            upload(frames, self._device) for frames in parallel_map(self._read, batches, "Frames")
        )

    @torch.no_grad()
    def _all_frames(self) -> Tensor:
        values = torch.empty(self._data.num_frames, self._model.dimension, device=self._device)
        sizes = [sum(utterance.length for utterance in group) for group in self._data.groups]
        for index, part in enumerate(values.split(sizes)):
            part.copy_(self._model.frames(self._data[index]).values)
        return values

    def _read(self, chunks: Chunks) -> Tensor:
        indices, utterance_of_chunk = np.unique(chunks.utterances, return_inverse=True)
        utterances = [self._data.utterances[index] for index in indices]
        batch = replace(self._data, utterances=utterances, batch_frames=2**62)[0]
        frames = self._model.frames(batch)
        return _cut_out(frames.values, frames.splits[utterance_of_chunk], chunks)


def _cut_out(values: Tensor, starts: np.ndarray, chunks: Chunks) -> Tensor:
    """Gather the chunks' frames. Each one's utterance begins at its row of ``starts``."""
    rows = (starts + chunks.firsts)[:, None] + np.arange(chunks.length)
    return values.index_select(0, upload(rows.ravel(), values.device)).unflatten(0, rows.shape)


def spec_augment(
    frames: Tensor,
    widths: Sequence[int],
    frame_shift: float,
    config: MaskConfig,
    random: np.random.Generator,
) -> Tensor:
    """Return ``frames`` with random bands and stretches set to their mean, which is zero.

    This follows Park et al., "SpecAugment".

    Args:
        frames: (chunks, frames, values).
        widths: The number of values in each of the features that lie side by side in a frame. Each
            feature loses a band of its own.
        frame_shift: In seconds.
    """
    count, length, _ = frames.shape
    bands = [_random_runs(np.ones(count), width, config.band * width, random) for width in widths]
    longest = min(config.longest / frame_shift, length / 2)
    gap_counts = random.poisson(2 * config.time * length / longest, count)
    gaps = _random_runs(gap_counts, length, longest, random)
    for is_masked in (np.concatenate(bands, axis=1)[:, None], gaps[:, :, None]):
        frames = frames * upload(~is_masked, frames.device)
    return frames


def _random_runs(
    counts: np.ndarray, size: int, longest: float, random: np.random.Generator
) -> np.ndarray:
    """Return a (rows, size) mask, in which each row has its ``counts`` of random runs."""
    shape = (int(counts.max()), len(counts), 1)
    is_used = np.arange(shape[0])[:, None] < counts
    lengths = random.uniform(0, longest, shape) * is_used[..., None]
    firsts, centres = random.uniform(0, size - lengths), np.arange(size) + 0.5
    return np.logical_or.reduce((firsts <= centres) & (centres < firsts + lengths))
