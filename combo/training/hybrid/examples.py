"""The training speech as a network gets it: chunks of frames, each with its numerator."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import upload
from combo.common.memory import budget
from combo.common.parallel import parallel_map
from combo.common.ragged import splits_of
from combo.features.dataset import Dataset
from combo.system.alignment import Alignment, by_utterance
from combo.system.model import AcousticModel
from combo.training.hybrid.chunks import Chunks, epoch_of_chunks
from combo.training.hybrid.config import DescentConfig, LossConfig
from combo.training.hybrid.numerator import Numerators, Reference
from combo.training.hybrid.phone_graph import PhoneGraph, phone_graph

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
