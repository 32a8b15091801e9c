"""The training speech as a network gets it: chunks of frames, each with its numerator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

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
        sizes = ((config.chunk_seconds or usual) / shift, config.batch_seconds / shift)

        def epoch(chosen: np.ndarray) -> list[Chunks]:
            return epoch_of_chunks(lengths * chosen, *sizes, self.model.subsampling, random)

        checks, training = epoch(is_held_out), []
        for done in range(math.ceil(epochs)):
            batches = epoch(~is_held_out)
            training += batches[: math.ceil((epochs - done) * len(batches))]
        return training, checks

    def frames(self, chunks: Chunks) -> Tensor:
        """(chunks, frames, values)"""
        places, owners = np.unique(chunks.utterances, return_inverse=True)
        utterances = [self.data.utterances[place] for place in places]
        batch = replace(self.data, utterances=utterances, batch_frames=2**62)[0]
        frames = self.model.frames(batch)
        rows = (frames.splits[owners] + chunks.firsts)[:, None] + np.arange(chunks.length)
        chosen = frames.values.index_select(0, torch.from_numpy(rows.ravel()).to(self.data.device))
        return chosen.unflatten(0, rows.shape)

    def numerators(self, chunks: Chunks) -> Numerators:
        references = [self.references[place] for place in chunks.utterances]
        times = chunks.times(self.model.subsampling)
        return Numerators.of(self.graph, references, times, self.data.device)
