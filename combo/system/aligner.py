"""Forced alignment of transcripts.

:class:`Aligner` compiles the graph of each transcript and searches it, as Kaldi's
``compile-train-graphs`` and ``gmm-align-compiled`` do. :class:`ConvertingAligner` takes the place
of ``convert-ali``, for a model that cannot align yet and has HMMs or a frame rate of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from combo.common.device import memory_budget
from combo.common.errors import require
from combo.common.parallel import threads_for
from combo.common.ragged import splits_of
from combo.config.decoding import DecodeConfig, Pruning
from combo.emissions.base import Decodable
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.graphs.compiler import GraphCompiler, TranscriptGraphs
from combo.graphs.fsa import Graph
from combo.graphs.vocabulary import POSITIONS, Vocabulary
from combo.search.engine import Engine, search_with_retry
from combo.search.lattice import Trellis
from combo.system.alignment import Alignment, search_batches
from combo.system.model import AcousticModel

# Kaldi's usual beams for alignment. With no lattice beam, only the best path is kept.
BEST_PATH = Pruning(10.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=40.0)

# In a converted alignment, a step pays this for a phone that the source has at none of its frames.
_WRONG_PHONE_COST = 3.0


@dataclass(frozen=True)
class Aligner:
    """A model, with all else that it needs to align transcripts to their audio.

    Attributes:
        pruning: With a lattice beam of zero, alignments are best paths (Viterbi). With a wider one,
            they are the posteriors of states (Baum-Welch).
        phone_lm: A phone bigram that scores paths in place of the probabilities of pronunciations
            and of silence.
    """

    model: AcousticModel
    vocabulary: Vocabulary
    engine: Engine
    pruning: Pruning
    phone_lm: np.ndarray | None = None

    def search(self, batch: Batch) -> list[tuple[Graph, Trellis] | None]:
        """Return the graph and the trellis of each utterance, or None if it does not align."""
        with memory_budget(self.model.device):  # threads take turns to run the front end on a GPU
            decodable = self.model.decodable(batch)
        return self.search_on(batch, decodable)

    def search_on(self, batch: Batch, decodable: Decodable) -> list[tuple[Graph, Trellis] | None]:
        """Search the graph of each transcript with the scores of ``decodable``."""
        return search_with_retry(self.engine, self.graphs(batch), decodable, self.pruning)

    def graphs(self, batch: Batch) -> list[Graph]:
        """Return the graph of each transcript, with the HMMs' present transition probabilities.

        If the batch has a cache, the graphs are compiled only once for each tree.
        """
        hmm, tree = self.model.hmm, self.model.tree
        compiler = GraphCompiler(self.vocabulary, hmm, tree)
        transcripts = tuple(utterance.words for utterance in batch.utterances)
        if batch.frame_cache is None or self.phone_lm is not None:
            return compiler.training_graphs(transcripts, self.phone_lm)
        key = (self.vocabulary, repr(hmm.config), transcripts)
        compile_graphs = partial(TranscriptGraphs.of, compiler, transcripts)
        arrays = batch.frame_cache.get(tree, key, compile_graphs, at_once=True)
        return TranscriptGraphs(*arrays).scored(hmm)

    def align_batch(self, batch: Batch) -> Alignment:
        """Return the alignment of one batch, in the model's steps."""
        splits = splits_of(self.model.steps(batch))
        return Alignment.from_search(self.search(batch), splits, self.pruning)

    def align(self, data: Dataset) -> Sequence[Alignment]:
        """Return an alignment for each batch of ``data``.

        Raises:
            ComboError: If the model subsamples its frames.
        """
        require(self.model.subsampling == 1, "This needs a model that scores every frame.")
        batch_frames = self.engine.batch_frames(None, data.device)
        # An engine with no batch size of its own searches on the host, which uses all its threads.
        threads = threads_for(data.device) if batch_frames else None
        return search_batches(self.align_batch, data, batch_frames, "Aligning", threads)

    def adapted(self, data: Dataset, config: DecodeConfig) -> Dataset:
        """Return transcribed ``data`` with the speakers' transforms that the model trains under."""

        def align(model: AcousticModel, data: Dataset) -> Sequence[Alignment]:
            return replace(self, model=model).align(data)

        for adaptation in self.model.adaptations:
            data = adaptation.for_training(adaptation.target(self.model), data, align, config)
        return data


@dataclass(frozen=True)
class ConvertingAligner(Aligner):
    """An aligner that converts the alignment of the model's source to the model's own states.

    The result is the path through the model's graph that keeps closest to the source's. It takes a
    search to find it, since a short phone may have to borrow steps from its neighbours.
    """

    def search(self, batch: Batch) -> list[tuple[Graph, Trellis] | None]:
        """Return the converted path of each utterance, or None if either search fails."""
        source = Aligner(self.model.ml_model(), self.vocabulary, self.engine, self.pruning)
        alignment = source.align_batch(batch)
        results = self.search_on(batch, Decodable.of(self._closeness(batch, alignment)))
        is_aligned = np.isin(batch.splits[:-1], alignment.frames)
        return [
            result if aligned else None for result, aligned in zip(results, is_aligned, strict=True)
        ]

    def _closeness(self, batch: Batch, alignment: Alignment) -> Frames:
        """Return how well each tied state fits the source's alignment, (steps, tied states).

        A state fits if it belongs to the aligned phone, and lies equally far through it.
        """
        hmm, steps = self.model.ml_model().hmm, self.model.steps(batch)
        step_of_frame = np.concatenate(
            [
                first + np.arange(length) // self.model.subsampling
                for first, length in zip(steps.cumsum() - steps, batch.lengths, strict=True)
            ]
        )
        aligned_steps = step_of_frame[alignment.frames]
        frames_per_step = np.bincount(aligned_steps, minlength=steps.sum()).clip(1)
        phone_shares = np.zeros((steps.sum(), len(hmm.inventory)), np.float32)
        phones = hmm.transitions.phone[alignment.transitions] // POSITIONS
        np.add.at(phone_shares, (aligned_steps, phones), 1 / frames_per_step[aligned_steps])
        frame_progress = _progress_in_phones(hmm.begins_phone[alignment.transitions])
        progress = (
            np.bincount(aligned_steps, frame_progress, len(frames_per_step)) / frames_per_step
        )

        phones_of_states, progress_of_states = self._states()
        scores = np.log(phone_shares @ phones_of_states + np.exp(-_WRONG_PHONE_COST))
        scores -= np.abs(progress[:, None] - progress_of_states)
        values = torch.from_numpy(scores / self.pruning.acoustic_scale).float()
        return Frames(values.to(self.model.device), steps)

    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which tied states each base phone has, and how far through its phone each lies.

        The first is (base phones, tied states), of zeros and ones. The second runs from 0 to 1.
        """
        hmm, tree = self.model.hmm, self.model.tree
        roots, states = replace(tree, roots=tree.roots.reshape(-1, 1)).states_by_phone()
        phones, distributions = np.divmod(roots, tree.roots.shape[1])
        members = np.zeros((len(hmm.inventory), tree.num_states), np.float32)
        members[phones, states] = 1
        progress = np.zeros(tree.num_states)
        progress[states] = (distributions + 0.5) / (tree.roots >= 0).sum(1)[phones]
        return members, progress


def _progress_in_phones(begins_phone: np.ndarray) -> np.ndarray:
    """Return how far through its phone each frame is, from 0 to 1.

    >>> _progress_in_phones(np.array([True, False, True])).tolist()
    [0.25, 0.75, 0.5]
    """
    first_frames, phone_of_frame = np.flatnonzero(begins_phone), begins_phone.cumsum() - 1
    elapsed = np.arange(len(begins_phone)) - first_frames[phone_of_frame]
    return (elapsed + 0.5) / np.bincount(phone_of_frame)[phone_of_frame]
