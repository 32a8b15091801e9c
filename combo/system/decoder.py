"""Decoding: from a dataset to word lattices, with unsupervised speaker adaptation first.

This is Kaldi's ``steps/decode.sh`` or, for a speaker-adapted model, ``steps/decode_fmllr.sh``.
:meth:`Decoder.adapted` makes the narrow first passes that estimate each speaker's transforms, and
:meth:`Decoder.lattices` makes the last pass.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from combo.common.device import evaluating
from combo.common.parallel import distributed_map, num_workers, one_thread
from combo.common.ragged import splits_of
from combo.config.decoding import DecodeConfig, Pruning
from combo.emissions.base import Decodable
from combo.features.dataset import Batch, Dataset, Transforms
from combo.graphs.fsa import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.search.engine import Engine, search_with_retry
from combo.search.lattice import AlignedLattice, Lattice, Trellis
from combo.search.word_lattice import word_lattice
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import Alignment, search_batches
from combo.system.model import AcousticModel, Adaptation

Transcripts = Mapping[str, Sequence[str]]  # the words of each utterance, by id

_MIN_BATCH_FRAMES = 1000  # of a batch that a GPU scores for a search on the host


class Decoding(NamedTuple):
    """A system's lattices by utterance id, and the adapted data from which they were made."""

    data: Dataset
    lattices: Mapping[str, Lattice]


@dataclass(frozen=True)
class Decoder:
    """A model and a decoding graph, with the settings of their search.

    It never reads the dataset's own transcripts.

    Attributes:
        graph: The decoding graph, which Kaldi calls HCLG.
        supervision: Another recogniser's words for each utterance. Speakers are adapted to these,
            or else to the words of a first pass.
        by_phones: Whether each arc of a lattice is a phone, and not a word.
    """

    model: AcousticModel
    vocabulary: Vocabulary
    graph: Graph
    config: DecodeConfig
    engine: Engine
    supervision: Transcripts | None = None
    by_phones: bool = False

    def adapted(self, data: Dataset) -> Dataset:
        """Return ``data`` with its speakers' transforms, for each of the model's adaptations."""
        for adaptation in self.model.adaptations:
            data = data.adapted(self.transforms(adaptation, data))
        return data

    @one_thread()
    def transforms(self, adaptation: Adaptation, data: Dataset) -> Transforms:
        """Estimate one more adaptation, and return its transforms with those that ``data`` has."""
        with evaluating(self.model):
            target = adaptation.target(self.model)
            by_speaker = adaptation.estimate(target, data, self._first_pass, self.config)
        return data.transforms | {adaptation.name: by_speaker}

    def lattices(self, data: Dataset) -> dict[str, Lattice]:
        """Return the lattice of each utterance of adapted ``data``, by id. Times are in frames."""
        frames = self._batch_frames(self.model, data)
        # Speakers with emissions of their own must stay together, and cannot be sorted by length.
        if frames and not self.model.adapts_emissions:
            data = data.by_length(frames)

        def decode(index: int) -> dict[str, Lattice]:
            batch, stride = data[index], self.model.subsampling
            pairs = zip(batch.utterances, self.decode_batch(batch), strict=True)
            return {
                utterance.id: _in_frames(aligned.lattice, stride, utterance.length)
                for utterance, aligned in pairs
            }

        with evaluating(self.model):
            lattices: dict[str, Lattice] = {}
            for decoded in distributed_map(decode, range(len(data)), "Decoding"):
                lattices.update(decoded)
            return lattices

    def decode_batch(self, batch: Batch) -> Iterator[AlignedLattice]:
        """Yield the last pass's lattice of each utterance, with times in the model's steps.

        The lattice is empty if the search finds no path at all.
        """
        pruning = self.config.pruning
        for result in self.trellises(batch):
            yield AlignedLattice.empty() if result is None else self.lattice(*result, pruning)

    def trellises(self, batch: Batch) -> Iterator[tuple[Graph, Trellis] | None]:
        """Yield the graph and the last pass's trellis of each utterance, or None if it has none."""
        for decodable in self.model.decodables(batch):
            yield from self._search(decodable, self.config.pruning)

    def lattice(self, graph: Graph, trellis: Trellis, pruning: Pruning) -> AlignedLattice:
        """Turn a trellis into a lattice whose arcs are units of the vocabulary, or else phones."""
        hmm = self.model.hmm
        if self.by_phones:
            return word_lattice(trellis, graph, hmm.begins_phone, pruning)
        pieces = None if self.vocabulary.subwords is None else hmm.begins_phone
        return word_lattice(trellis, graph, hmm.begins_word, pruning, pieces)

    def decoded_alignment(self, model: AcousticModel, batch: Batch, pruning: Pruning) -> Alignment:
        """Decode ``batch`` with ``model``, and return the states that it finds at each frame."""
        results = self._search(model.decodable(batch), pruning)
        return Alignment.from_search(results, splits_of(model.steps(batch)), pruning)

    def _first_pass(self, model: AcousticModel, data: Dataset) -> Sequence[Alignment]:
        """Return the alignments that speakers are adapted to."""
        if self.supervision is not None:
            aligner = Aligner(model, self.vocabulary, self.engine, BEST_PATH)
            return aligner.align(data.with_transcripts(self.supervision))
        search = partial(self.decoded_alignment, model, pruning=self.config.first_pass)
        return search_batches(search, data, self._batch_frames(model, data), "First pass")

    def _batch_frames(self, model: AcousticModel, data: Dataset) -> int | None:
        """Return the size of the batches of like lengths to search, or None for the data's own.

        Where a GPU scores and the host searches, each thread does both for its own batch. So while
        one has its turn on the GPU the others search, if there are batches enough for them all.
        """
        frames = self.engine.batch_frames(self.graph, data.device)
        if frames or data.device.type != "cuda" or model.adapts_emissions:
            return frames
        frames_per_thread = data.num_frames // num_workers()
        return min(max(frames_per_thread, _MIN_BATCH_FRAMES), data.batch_frames)

    def _search(self, decodable: Decodable, pruning: Pruning) -> list[tuple[Graph, Trellis] | None]:
        if self.graph.num_states <= self.config.pruning.max_active:
            # A small graph has few competing paths, so its best one strays further behind the
            # leader. It can afford a wider beam, since even all its states are within the budget.
            pruning = replace(
                pruning,
                beam=2 * pruning.beam,
                retry_beam=2 * pruning.retry_beam,
                max_active=self.config.pruning.max_active,
            )
        graphs = [self.graph] * len(decodable.lengths)
        return search_with_retry(self.engine, graphs, decodable, pruning, allow_partial=True)


def _in_frames(lattice: Lattice, stride: int, length: int) -> Lattice:
    """Convert a lattice's times from steps of ``stride`` frames, the last of which may be short."""
    starts, ends = (np.minimum(times * stride, length) for times in (lattice.starts, lattice.ends))
    return replace(lattice, starts=starts, ends=ends)
