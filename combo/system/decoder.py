"""From a dataset to word lattices, with unsupervised speaker adaptation first."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from combo.common.device import evaluating
from combo.common.parallel import num_workers, one_thread, shared_map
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

Transcripts = Mapping[str, Sequence[str]]

_FEWEST_FRAMES = 1000


class Decoding(NamedTuple):
    """A system's lattices by utterance id, and the adapted data from which they were made."""

    data: Dataset
    lattices: Mapping[str, Lattice]


@dataclass(frozen=True)
class Decoder:
    """The dataset's own transcripts are never read.

    Speakers are adapted to the words of a first pass, or to ``supervision``, which is another
    recogniser's words for each utterance.
    """

    model: AcousticModel
    vocabulary: Vocabulary
    graph: Graph
    config: DecodeConfig
    engine: Engine
    supervision: Transcripts | None = None
    by_phones: bool = False  # an arc of a lattice is a phone, and not a word

    def adapted(self, data: Dataset) -> Dataset:
        """``data`` with its speakers' transforms, for each of the model's adaptations."""
        for adaptation in self.model.adaptations:
            data = data.adapted(self.transforms(adaptation, data))
        return data

    @one_thread()
    def transforms(self, adaptation: Adaptation, data: Dataset) -> Transforms:
        """Those that ``data`` has, and those of one more adaptation."""
        with evaluating(self.model):
            target = adaptation.target(self.model)
            found = adaptation.estimate(target, data, self._first_pass, self.config)
        return data.transforms | {adaptation.name: found}

    def lattices(self, data: Dataset) -> dict[str, Lattice]:
        """A lattice for every utterance of adapted ``data``, by id. Its times are in frames."""
        frames = self._batch_frames(self.model, data)
        if frames and not self.model.adapts_emissions:  # which keeps speakers together
            data = data.by_length(frames)

        def decode(index: int) -> dict[str, Lattice]:
            batch, stride = data[index], self.model.subsampling
            pairs = zip(batch.utterances, self.decode_batch(batch), strict=True)
            return {u.id: _in_frames(aligned.lattice, stride, u.length) for u, aligned in pairs}

        with evaluating(self.model):
            batches = shared_map(decode, range(len(data)), "Decoding")
            return {name: lattice for batch in batches for name, lattice in batch.items()}

    def decode_batch(self, batch: Batch) -> Iterator[AlignedLattice]:
        """The last pass. Times are in the model's steps."""
        pruning = self.config.pruning
        for decodable in self.model.decodables(batch):
            for result in self._search(decodable, pruning):
                yield AlignedLattice.empty() if result is None else self.lattice(*result, pruning)

    def lattice(self, graph: Graph, trellis: Trellis, pruning: Pruning) -> AlignedLattice:
        """An arc is a unit of the vocabulary, or else a phone."""
        hmm = self.model.hmm
        if self.by_phones:
            return word_lattice(trellis, graph, hmm.begins_phone, pruning)
        pieces = None if self.vocabulary.subwords is None else hmm.begins_phone
        return word_lattice(trellis, graph, hmm.begins_word, pruning, pieces)

    def recognise(self, model: AcousticModel, batch: Batch, pruning: Pruning) -> Alignment:
        """The states that a search puts at each frame."""
        results = self._search(model.decodable(batch), pruning)
        return Alignment.from_search(results, splits_of(model.steps(batch)), pruning)

    def _first_pass(self, model: AcousticModel, data: Dataset) -> Sequence[Alignment]:
        if self.supervision is not None:
            aligner = Aligner(model, self.vocabulary, self.engine, BEST_PATH)
            return aligner.align(data.with_transcripts(self.supervision))
        search = partial(self.recognise, model, pruning=self.config.first_pass)
        return search_batches(search, data, self._batch_frames(model, data), "First pass")

    def _batch_frames(self, model: AcousticModel, data: Dataset) -> int | None:
        """Return the size of the batches of like lengths to search, or None for the data's own.

        Where a GPU scores and the host searches, each thread does both for its own batch. So while
        one has its turn on the GPU the others search, if there are batches enough for them all.
        """
        frames = self.engine.batch_frames(self.graph, data.device)
        if frames or data.device.type != "cuda" or model.adapts_emissions:
            return frames
        shared_out = data.num_frames // num_workers()
        return min(max(shared_out, _FEWEST_FRAMES), data.batch_frames)

    def _search(self, decodable: Decodable, pruning: Pruning) -> list[tuple[Graph, Trellis] | None]:
        if self.graph.num_states <= self.config.pruning.max_active:
            # A small graph has few rival paths, so its best one strays further behind the leader.
            # It can afford the wider beam, since even all its states are within the budget.
            beams = {"beam": 2 * pruning.beam, "retry_beam": 2 * pruning.retry_beam}
            pruning = replace(pruning, max_active=self.config.pruning.max_active, **beams)
        graphs = [self.graph] * len(decodable.lengths)
        return search_with_retry(self.engine, graphs, decodable, pruning, allow_partial=True)


def _in_frames(lattice: Lattice, stride: int, length: int) -> Lattice:
    """From times in steps of ``stride`` frames, the last of which may be short."""
    starts, ends = (np.minimum(times * stride, length) for times in (lattice.starts, lattice.ends))
    return replace(lattice, starts=starts, ends=ends)
