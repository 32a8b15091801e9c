"""Forced alignment of transcripts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from combo.common.errors import require
from combo.common.memory import budget
from combo.common.ragged import splits_of
from combo.common.threads import threads_for
from combo.emissions.decodable import Decodable
from combo.features.dataset import Batch, Dataset
from combo.graphs.compiler import GraphCompiler
from combo.graphs.graph import Graph
from combo.graphs.transcript_graphs import TranscriptGraphs
from combo.graphs.vocabulary import Vocabulary
from combo.search.config import Pruning
from combo.search.engine import Engine, search_with_retry
from combo.search.trellis import Trellis
from combo.system.alignment import Alignment, search_batches
from combo.system.config import DecodeConfig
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
        with budget(self.model.device):  # the front end's turn
            decodable = self.model.decodable(batch)
        return self.search_on(batch, decodable)

    def search_on(self, batch: Batch, decodable: Decodable) -> list[tuple[Graph, Trellis] | None]:
        return search_with_retry(self.engine, self.graphs(batch), decodable, self.pruning)

    def graphs(self, batch: Batch) -> list[Graph]:
        """Return the graph of each transcript. A spool keeps them for as long as the tree lasts."""
        hmm, tree = self.model.hmm, self.model.tree
        compiler = GraphCompiler(self.vocabulary, hmm, tree)
        transcripts = tuple(utterance.words for utterance in batch.utterances)
        if batch.spool is None or self.phone_lm is not None:
            return compiler.training_graphs(transcripts, self.phone_lm)
        key = (self.vocabulary, repr(hmm.config), transcripts)
        compile_them = partial(TranscriptGraphs.of, compiler, transcripts)
        return TranscriptGraphs(*batch.spool.get(tree, key, compile_them, at_once=True)).scored(hmm)

    def align_batch(self, batch: Batch) -> Alignment:
        splits = splits_of(self.model.steps(batch))
        return Alignment.from_search(self.search(batch), splits, self.pruning)

    def align(self, data: Dataset) -> Sequence[Alignment]:
        require(self.model.subsampling == 1, "This needs a model that scores every frame.")
        batch_frames = self.engine.batch_frames(None, data.device)
        threads = threads_for(data.device) if batch_frames else None  # or else the host searches
        return search_batches(self.align_batch, data, batch_frames, "Aligning", threads)

    def adapted(self, data: Dataset, config: DecodeConfig) -> Dataset:
        """``data`` with the transforms under which the model is trained, from its transcripts."""

        def align(model: AcousticModel, data: Dataset) -> Sequence[Alignment]:
            return replace(self, model=model).align(data)

        for adaptation in self.model.adaptations:
            data = adaptation.for_training(adaptation.target(self.model), data, align, config)
        return data
