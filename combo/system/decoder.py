"""From a dataset to word lattices, with unsupervised speaker adaptation first."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from torch import Tensor, nn

from combo.common.parallel import parallel_map
from combo.emissions.regression import transform_means
from combo.features.dataset import Batch, Dataset
from combo.features.extraction import precomputed
from combo.features.frames import Frames
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.search.aligned import AlignedLattice
from combo.search.config import Pruning
from combo.search.engine import Engine, search_with_retry
from combo.search.lattice import Lattice
from combo.search.trellis import Trellis
from combo.search.word_pairs import word_lattice
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import Alignment
from combo.system.config import DecodeConfig
from combo.system.fmllr import adapt
from combo.system.mllr import mllr_transforms
from combo.system.model import AcousticModel

Transcripts = Mapping[str, Sequence[str]]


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

    def lattices(self, data: Dataset) -> dict[str, Lattice]:
        """A lattice for every utterance, by id."""
        data, mllr = self.adapted(precomputed(data, self.model.front_end)), {}
        if (tree := self.model.regression_tree) is not None:
            alignments = self._first_pass(self.model, data)
            mllr = mllr_transforms(self.model, tree, data, alignments, self.config.mllr)

        def decode(index: int) -> dict[str, Lattice]:
            batch = data[index]
            pairs = zip(batch.utterances, self.decode_batch(batch, mllr), strict=True)
            return {utterance.id: aligned.lattice for utterance, aligned in pairs}

        batches = parallel_map(decode, range(len(data)), "Decoding")
        return {name: lattice for batch in batches for name, lattice in batch.items()}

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
        model, pruning = self.model, self.config.pruning
        frames = model.frames(batch)
        for speaker, places in batch.speakers() if mllr else [("", range(len(frames.lengths)))]:
            emissions = model.emissions_for(batch)
            if mllr and model.regression_tree is not None:
                emissions = transform_means(model.gaussians, model.regression_tree, mllr[speaker])
            for result in self._search(emissions, frames.select(list(places)), pruning):
                if result is None:
                    yield AlignedLattice.empty()
                else:
                    yield word_lattice(result[1], result[0], model.hmm, pruning)

    def _first_pass(self, model: AcousticModel, data: Dataset) -> list[Alignment]:
        if self.supervision is not None:
            aligner = Aligner(model, self.vocabulary, self.engine, BEST_PATH)
            return aligner.align(data.with_transcripts(self.supervision))

        def recognise(index: int) -> Alignment:
            batch, pruning = data[index], self.config.first_pass
            results = self._search(model.emissions_for(batch), model.frames(batch), pruning)
            return Alignment.from_search(results, batch.splits, pruning)

        return list(parallel_map(recognise, range(len(data)), "First pass"))

    def _search(
        self, emissions: nn.Module, frames: Frames, pruning: Pruning
    ) -> list[tuple[Graph, Trellis] | None]:
        if self.graph.num_states <= pruning.max_active:
            # A small graph has few rival paths, so its best one strays further behind the leader.
            # It can afford the wider beam, since even all its states are within the budget.
            pruning = replace(pruning, beam=2 * pruning.beam, retry_beam=2 * pruning.retry_beam)
        graphs = [self.graph] * len(frames.lengths)
        return search_with_retry(
            self.engine, graphs, emissions, frames, pruning, allow_partial=True
        )
