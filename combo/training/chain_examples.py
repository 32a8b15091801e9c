"""The training speech as a network gets it: chunks of frames, each with its numerator."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import budget, upload
from combo.common.parallel import parallel_map
from combo.common.ragged import rows_of, splits_of
from combo.config.chain import DescentConfig, LossConfig, MaskConfig
from combo.features.dataset import Dataset
from combo.system.alignment import Alignment, by_utterance
from combo.system.model import AcousticModel
from combo.training.chain_graph import PhoneGraph, phone_graph
from combo.training.chain_loss import Numerators, Reference

# --- Utterances cut into chunks, in batches of a few shapes, which need no padding.
#
# A batch has chunks of one length, which is that of a bucket, and each bucket has one number of
# chunks. So a GPU can record the update of each shape once, and replay it.

_JITTER = 0.25  # of a chunk, by which each cut moves from one epoch to the next
_FEWEST_STEPS = 2
_BUCKET_RATIO = 2**0.25  # of each bucket's length to the next shorter one's


class Chunks(NamedTuple):
    utterances: np.ndarray  # by their places
    firsts: np.ndarray  # frames
    length: int  # in frames, of a whole number of steps

    def part(self, chosen: slice) -> "Chunks":
        return Chunks(self.utterances[chosen], self.firsts[chosen], self.length)

    def times(self, subsampling: int) -> np.ndarray:
        """The frame in the middle of each step, and first of the step before the chunk."""
        return (
            self.firsts[:, None]
            + np.arange(-subsampling, self.length, subsampling)
            + subsampling // 2
        )


def epoch_of_chunks(
    lengths: np.ndarray,
    chunk_frames: float,
    batch_frames: float,
    subsampling: int,
    random: np.random.Generator,
) -> list[Chunks]:
    """Cut utterances of these ``lengths`` anew, and return their batches in a random order.

    Each chunk takes the length of the nearest bucket that its utterance can hold. So, as in Kaldi,
    neighbours overlap a little or leave a small gap.
    """
    owners, firsts, sizes = _cut(lengths, chunk_frames, random)
    # A chunk leaves a few frames of its utterance spare, so that its steps can fall on any frames.
    most_steps = (lengths[owners] + 1) // subsampling - 1
    steps = np.minimum(math.sqrt(_BUCKET_RATIO) * sizes / subsampling, most_steps).astype(np.int64)
    longest_first = np.lexsort((random.random(len(steps)), -steps))
    waiting = longest_first[steps[longest_first] >= _FEWEST_STEPS]

    batches, waiting_steps = [], steps[waiting]
    while len(waiting):
        count, bucket = _next_shape(waiting_steps, batch_frames / subsampling)
        chosen, waiting, waiting_steps = waiting[:count], waiting[count:], waiting_steps[count:]
        length = bucket * subsampling
        spare = sizes[chosen] - length
        shifts = random.integers(np.minimum(spare, 0), np.maximum(spare, 0) + 1)
        starts = (firsts[chosen] + shifts).clip(0, lengths[owners[chosen]] - length)
        batches.append(Chunks(owners[chosen], starts, length))
    return [batches[index] for index in random.permutation(len(batches))]


def _cut(
    lengths: np.ndarray, chunk_frames: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the utterance, the first frame and the size of pieces that cover the utterances."""
    counts = np.ceil(lengths / chunk_frames).astype(np.int64)
    splits = splits_of(counts)
    owners = rows_of(splits)
    places = np.arange(len(owners)) - splits[owners]
    moved = places + (places > 0) * random.uniform(-_JITTER, _JITTER, len(places))
    firsts = (moved * lengths[owners] / counts[owners]).astype(np.int64)
    ends = np.where(places + 1 < counts[owners], np.roll(firsts, -1), lengths[owners])
    return owners, firsts, ends - firsts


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
        if bucket == _FEWEST_STEPS:
            break
        bucket = _bucket_within(bucket - 1)
    count = int(np.count_nonzero(_BUCKET_RATIO**2 * steps >= steps[0]))
    return count, _bucket_within(steps[count - 1])


def _bucket_within(steps: int) -> int:
    """Return the longest bucket that has at most so many steps."""
    buckets = np.rint(_FEWEST_STEPS * _BUCKET_RATIO ** np.arange(80))
    return int(buckets[buckets <= steps][-1])


# --- The training speech as a network gets it: chunks of frames, each with its numerator.

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.01, 40  # of the transcripts
_CHUNK_SECONDS = 2.5
_LIVE_CHUNK_SECONDS = 15.0  # since an extractor that is trained runs on a chunk's whole utterance


@dataclass(frozen=True)
class Examples:
    model: AcousticModel
    data: Dataset  # of the utterances that align
    graph: PhoneGraph
    references: Sequence[Reference]

    @staticmethod
    def of(
        model: AcousticModel, data: Dataset, alignments: Sequence[Alignment], config: LossConfig
    ) -> "Examples":
        """``alignments`` are the best paths of the model's source."""
        hmm, paths = model.ml_model().hmm, by_utterance(alignments, data)
        data = replace(data.only([key for key in paths if len(paths[key].frames)]), spool=None)
        phones, bounds = [], []
        for utterance in data.utterances:
            transitions = paths[utterance.id].transitions
            firsts = np.flatnonzero(hmm.begins_phone[transitions])
            phones.append(hmm.transitions.phone[transitions[firsts]])
            bounds.append(np.append(firsts, utterance.length))
        graph, states = phone_graph(phones, model.tree, config.histories)
        tolerance = round(config.tolerance / model.front_end.frame_shift)
        references = [Reference.of(graph, *p, tolerance) for p in zip(states, bounds, strict=True)]
        return Examples(model, data, graph, references)

    def batches(
        self, config: DescentConfig, epochs: float, seed: int
    ) -> tuple[list[Chunks], list[Chunks]]:
        """Those of all the epochs of training, and those that are held out.

        Utterances are held out by their words, and so at all their speeds.
        """
        random, shift = np.random.default_rng(seed), self.model.front_end.frame_shift
        texts = sorted({each.words for each in self.data.utterances})
        count = min(int(_HELD_OUT_SHARE * len(texts)), _MOST_HELD_OUT)
        held_out = {texts[index] for index in random.permutation(len(texts))[:count]}
        is_held_out = np.array([each.words in held_out for each in self.data.utterances])
        lengths = np.array([each.length for each in self.data.utterances])
        usual = _LIVE_CHUNK_SECONDS if config.extractor_rate else _CHUNK_SECONDS
        assert config.batch_seconds is not None
        sizes = ((config.chunk_seconds or usual) / shift, config.batch_seconds / shift)

        def epoch(chosen: np.ndarray) -> list[Chunks]:
            return epoch_of_chunks(lengths * chosen, *sizes, self.model.subsampling, random)

        checks, training = epoch(is_held_out), []
        for done in range(math.ceil(epochs)):
            batches = epoch(~is_held_out)
            training += batches[: math.ceil((epochs - done) * len(batches))]
        return training, checks

    def numerators(self, chunks: Chunks) -> Numerators:
        references = [self.references[place] for place in chunks.utterances]
        times = chunks.times(self.model.subsampling)
        return Numerators.of(self.graph, references, times, self.data.device)


class ChunkFrames:
    """Gives the frames of chunks, (chunks, frames, values), on the device of the data.

    A GPU holds all the frames if they fit half of its budget. Otherwise the host's threads make
    them ahead of their turn. A CPU, or an extractor that is trained, makes a batch when it is due.
    """

    def __init__(self, model: AcousticModel, data: Dataset) -> None:
        self._model, self._data, self._device = model, data, data.device
        self._firsts = splits_of([utterance.length for utterance in data.utterances])
        self._resident: Tensor | None = None
        if data.device.type != "cuda" or data.live:
            return
        with budget(data.device) as room:
            fits = 4 * data.num_frames * model.dimension <= room // 2
        if fits:
            self._resident = self._all_frames()
        else:
            front_end_alone = model.replace(emissions=nn.Identity(), source=None)
            self._model = copy.deepcopy(front_end_alone).cpu()
            self._data = replace(data, device=torch.device("cpu"))

    def frames(self, chunks: Chunks) -> Tensor:
        if self._resident is not None:
            return _cut_out(self._resident, self._firsts[chunks.utterances], chunks)
        return upload(self._read(chunks), self._device)

    def in_order(self, batches: Sequence[Chunks]) -> Iterator[Tensor]:
        """Yield the frames of each batch."""
        if self._data.device == self._device:
            return map(self.frames, batches)
        return (upload(made, self._device) for made in parallel_map(self._read, batches, "Frames"))

    @torch.no_grad()
    def _all_frames(self) -> Tensor:
        values = torch.empty(self._data.num_frames, self._model.dimension, device=self._device)
        sizes = [sum(utterance.length for utterance in group) for group in self._data.groups]
        for index, part in enumerate(values.split(sizes)):
            part.copy_(self._model.frames(self._data[index]).values)
        return values

    def _read(self, chunks: Chunks) -> Tensor:
        places, owners = np.unique(chunks.utterances, return_inverse=True)
        utterances = [self._data.utterances[place] for place in places]
        batch = replace(self._data, utterances=utterances, batch_frames=2**62)[0]
        frames = self._model.frames(batch)
        return _cut_out(frames.values, frames.splits[owners], chunks)


def _cut_out(values: Tensor, starts: np.ndarray, chunks: Chunks) -> Tensor:
    """``starts`` has the row of ``values`` at which each chunk's utterance starts."""
    rows = (starts + chunks.firsts)[:, None] + np.arange(chunks.length)
    return values.index_select(0, upload(rows.ravel(), values.device)).unflatten(0, rows.shape)


# --- Park et al., "SpecAugment": bands and stretches of a chunk are set to the mean, which is zero.


def masked(
    frames: Tensor,
    widths: Sequence[int],
    frame_shift: float,
    config: MaskConfig,
    random: np.random.Generator,
) -> Tensor:
    """``frames`` is (chunks, frames, values). Each feature, of ``widths``, loses a band."""
    count, length, _ = frames.shape
    bands = [_gaps(np.ones(count), width, config.band * width, random) for width in widths]
    longest = min(config.longest / frame_shift, length / 2)
    gaps = _gaps(random.poisson(2 * config.time * length / longest, count), length, longest, random)
    for lost in (np.concatenate(bands, axis=1)[:, None], gaps[:, :, None]):
        frames = frames * upload(~lost, frames.device)
    return frames


def _gaps(counts: np.ndarray, size: int, longest: float, random: np.random.Generator) -> np.ndarray:
    """For each row, which of ``size`` places lie in any of its ``counts`` random runs."""
    shape = (int(counts.max()), len(counts), 1)
    lengths = random.uniform(0, longest, shape) * (np.arange(shape[0])[:, None] < counts)[..., None]
    firsts, places = random.uniform(0, size - lengths), np.arange(size) + 0.5
    return np.logical_or.reduce((firsts <= places) & (places < firsts + lengths))
