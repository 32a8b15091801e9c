"""From a dataset to word lattices, with unsupervised speaker adaptation first."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from combo.common.parallel import shared_map
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.search.aligned import AlignedLattice
from combo.search.config import Pruning
from combo.search.engine import Engine, search_with_retry
from combo.search.lattice import Lattice
from combo.search.trellis import Trellis
from combo.search.word_pairs import word_lattice
from combo.system.adaptation.fmllr import adapt
from combo.system.adaptation.mllr import adapted_emissions, mllr_transforms
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import Alignment, search_batches
from combo.system.config import DecodeConfig
from combo.system.model import AcousticModel

Transcripts = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Adaptation:
    """The transforms of a dataset's speakers. Either kind is for all of them, or for none."""

    fmllr: dict[str, Tensor]
    mllr: dict[str, Tensor]


class Heard(NamedTuple):
    """A system's lattices by utterance id, and what it takes to score the same speech again."""

    data: Dataset
    adaptation: Adaptation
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

    def lattices(self, data: Dataset, adaptation: Adaptation) -> dict[str, Lattice]:
        """A lattice for every utterance, by id."""
        data = data.adapted(adaptation.fmllr)
        if data.device.type != "cpu" and not adaptation.mllr:  # which keeps speakers together
            data = data.by_length()

        def decode(index: int) -> dict[str, Lattice]:
            batch = data[index]
            pairs = zip(batch.utterances, self.decode_batch(batch, adaptation.mllr), strict=True)
            return {utterance.id: aligned.lattice for utterance, aligned in pairs}

        batches = shared_map(decode, range(len(data)), "Decoding")
        return {name: lattice for batch in batches for name, lattice in batch.items()}

    def adaptation(self, data: Dataset) -> Adaptation:
        data = self.adapted(data)
        return Adaptation(data.transforms, self.mllr(data))

    def mllr(self, data: Dataset) -> dict[str, Tensor]:
        """Each speaker's MLLR transforms, if the model uses them. ``data`` has any of fMLLR."""
        if (tree := self.model.regression_tree) is None:
            return {}
        alignments = self._first_pass(self.model, data)
        return mllr_transforms(self.model, tree, data, alignments, self.config.mllr)

    def adapted(self, data: Dataset) -> Dataset:
        """``data`` with fMLLR transforms, if the model uses them.

        Of several streams, only the first searches. All then adapt to what it heard last.
        """
        if self.model.unadapted is None:
            return data
        scout, settings, adapted = self.model.first_stream(), self.config.fmllr, data
        alignments = self._first_pass(scout, data)
        for _ in range(self.config.adaptation_passes - 1):
            adapted = adapt(scout, adapted, alignments, settings)
            alignments = self._first_pass(scout, adapted)
        start = adapted if scout.dimension == self.model.dimension else data
        return adapt(self.model.guiding(), start, alignments, settings)

    def decode_batch(
        self, batch: Batch, mllr: Mapping[str, Tensor] | None = None
    ) -> Iterator[AlignedLattice]:
        """The last pass, with each speaker's MLLR transforms if there are any."""
        pruning = self.config.pruning
        for emissions, frames in adapted_emissions(self.model, batch, mllr):
            for result in self._search(emissions, frames, pruning):
                if result is None:
                    yield AlignedLattice.empty()
                else:
                    yield self.lattice(*result, pruning)

    def lattice(self, graph: Graph, trellis: Trellis, pruning: Pruning) -> AlignedLattice:
        """An arc is a unit of the vocabulary, or else a phone."""
        hmm = self.model.hmm
        if self.by_phones:
            return word_lattice(trellis, graph, hmm.begins_phone, pruning)
        pieces = None if self.vocabulary.subwords is None else hmm.begins_phone
        return word_lattice(trellis, graph, hmm.begins_word, pruning, pieces)

    def recognise(self, model: AcousticModel, batch: Batch, pruning: Pruning) -> Alignment:
        """The states that a search puts at each frame."""
        results = self._search(model.emissions_for(batch), model.frames(batch), pruning)
        return Alignment.from_search(results, batch.splits, pruning)

    def _first_pass(self, model: AcousticModel, data: Dataset) -> list[Alignment]:
        if self.supervision is not None:
            aligner = Aligner(model, self.vocabulary, self.engine, BEST_PATH)
            return aligner.align(data.with_transcripts(self.supervision))
        search = partial(self.recognise, model, pruning=self.config.first_pass)
        return search_batches(search, data, "First pass")

    def _search(
        self, emissions: nn.Module, frames: Frames, pruning: Pruning
    ) -> list[tuple[Graph, Trellis] | None]:
        if self.graph.num_states <= self.config.pruning.max_active:
            # A small graph has few rival paths, so its best one strays further behind the leader.
            # It can afford the wider beam, since even all its states are within the budget.
            beams = {"beam": 2 * pruning.beam, "retry_beam": 2 * pruning.retry_beam}
            pruning = replace(pruning, max_active=self.config.pruning.max_active, **beams)
        graphs = [self.graph] * len(frames.lengths)
        return search_with_retry(
            self.engine, graphs, emissions, frames, pruning, allow_partial=True
        )
