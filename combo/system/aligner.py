"""Forced alignment of transcripts."""

from dataclasses import dataclass

import numpy as np

from combo.features.dataset import Batch, Dataset
from combo.graphs.compiler import GraphCompiler
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.search.config import Pruning
from combo.search.engine import Engine, search_with_retry
from combo.search.trellis import Trellis
from combo.system.adaptation.fmllr import adapt
from combo.system.alignment import Alignment, search_batches
from combo.system.config import FmllrConfig
from combo.system.model import AcousticModel

BEST_PATH = Pruning(10.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=40.0)


@dataclass(frozen=True)
class Aligner:
    model: AcousticModel
    vocabulary: Vocabulary
    engine: Engine
    pruning: Pruning
    phone_lm: np.ndarray | None = None  # scores paths in place of the lexicon and silence

    def search(self, batch: Batch) -> list[tuple[Graph, Trellis] | None]:
        compiler = GraphCompiler(self.vocabulary, self.model.hmm, self.model.tree)
        transcripts = [utterance.words for utterance in batch.utterances]
        graphs = compiler.training_graphs(transcripts, self.phone_lm)
        emissions, frames = self.model.emissions_for(batch), self.model.frames(batch)
        return search_with_retry(self.engine, graphs, emissions, frames, self.pruning)

    def align_batch(self, batch: Batch) -> Alignment:
        return Alignment.from_search(self.search(batch), batch.splits, self.pruning)

    def align(self, data: Dataset) -> list[Alignment]:
        return search_batches(self.align_batch, data, "Aligning")

    def adapted(self, data: Dataset, config: FmllrConfig) -> Dataset:
        """``data`` with fMLLR transforms from its transcripts, if the model uses them."""
        for _ in range(2 if self.model.unadapted is not None else 0):
            data = adapt(self.model, data, self.align(data), config)
        return data
