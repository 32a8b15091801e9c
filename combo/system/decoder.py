"""From a dataset to word lattices, with unsupervised speaker adaptation first."""

from dataclasses import dataclass

from combo.common.parallel import parallel_map
from combo.features.dataset import Batch, Dataset
from combo.graphs.graph import Graph
from combo.search.config import Pruning
from combo.search.engine import Engine, search_with_retry
from combo.search.lattice import Lattice
from combo.search.trellis import Trellis
from combo.search.word_pairs import word_lattice
from combo.system.alignment import Alignment
from combo.system.config import DecodeConfig
from combo.system.fmllr import adapt
from combo.system.model import AcousticModel


@dataclass(frozen=True)
class Decoder:
    model: AcousticModel
    graph: Graph
    config: DecodeConfig
    engine: Engine

    def lattices(self, data: Dataset) -> dict[str, Lattice]:
        """A lattice for every utterance, by id. Transcripts are never read."""
        if self.model.unadapted is not None:
            for _ in range(self.config.adaptation_passes):
                data = self._adapted(data)

        def decode(index: int) -> dict[str, Lattice]:
            batch, pruning = data[index], self.config.pruning
            lattices = {utterance.id: Lattice.empty() for utterance in batch.utterances}
            for utterance, result in zip(
                batch.utterances, self._search(batch, pruning), strict=True
            ):
                if result is not None:
                    graph, trellis = result
                    lattices[utterance.id] = word_lattice(trellis, graph, self.model.hmm, pruning)
            return lattices

        batches = parallel_map(decode, range(len(data)), "Decoding")
        return {name: lattice for batch in batches for name, lattice in batch.items()}

    def _adapted(self, data: Dataset) -> Dataset:
        def recognise(index: int) -> Alignment:
            batch, pruning = data[index], self.config.first_pass
            return Alignment.from_search(
                self._search(batch, pruning), batch.cepstra.splits, pruning
            )

        alignments = list(parallel_map(recognise, range(len(data)), "First pass"))
        return adapt(self.model, data, alignments, self.config.fmllr)

    def _search(self, batch: Batch, pruning: Pruning) -> list[tuple[Graph, Trellis] | None]:
        graphs = [self.graph] * len(batch.utterances)
        emissions, frames = self.model.emissions_for(batch), self.model.frames(batch)
        return search_with_retry(
            self.engine, graphs, emissions, frames, pruning, allow_partial=True
        )
