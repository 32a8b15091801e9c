"""The graphs, speaker transforms and lattices of dev and test, each a cached stage."""

from dataclasses import dataclass, field, replace

from combo.common.cost import Cost, Costed
from combo.common.storage import fingerprint
from combo.experiment.cache import Cache
from combo.experiment.features import FeatureStore
from combo.features.dataset import Dataset
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.search.config import Pruning
from combo.search.engine import Engine
from combo.system.config import DecodeConfig
from combo.system.decoder import Decoder, Decoding, Transcripts
from combo.system.model import AcousticModel
from combo.training.discriminative.validation import DevLattices


@dataclass(frozen=True)
class Decodes:
    vocabulary: Vocabulary
    grammar: Grammar
    features: FeatureStore
    cache: Cache
    engine: Engine
    _last_graph: dict[str, Graph] = field(default_factory=dict, init=False)

    def graph(self, name: str, model: AcousticModel) -> Graph:
        """The last one is kept open, since most systems share it with the one before."""
        compiler = GraphCompiler(self.vocabulary, model.hmm, model.tree)
        key = fingerprint(model.hmm, model.tree)
        if key not in self._last_graph:
            self._last_graph.clear()
            self._last_graph[key] = self.cache.run(
                f"{name}-graph", compiler.decoding_graph, self.grammar
            ).value
        return self._last_graph[key]

    def decode(
        self,
        name: str,
        model: AcousticModel,
        settings: DecodeConfig,
        split: str,
        supervision: Transcripts | None = None,
    ) -> Costed[Decoding]:
        """Its cost is from the audio, even where several models share features or transforms."""
        decoder = self._decoder(name, model, settings)
        data, cost = self._adapted(name, replace(decoder, supervision=supervision), split)
        lattices = self.cache.run(f"{name}-{split}-lattices", decoder.lattices, data)
        return Costed(Decoding(data, lattices.value), cost + lattices.cost)

    def aligned_dev(self, name: str, model: AcousticModel, settings: DecodeConfig) -> DevLattices:
        """Lattices that other models on the same tree can score. They have no MLLR."""
        decoder = self._decoder(name, model.in_feature_space(), settings)
        data, _ = self._adapted(name, decoder, "dev")
        return self.cache.run(f"{name}-dev-alignments", DevLattices.make, decoder, data).value

    def _decoder(self, name: str, model: AcousticModel, settings: DecodeConfig) -> Decoder:
        return Decoder(model, self.vocabulary, self.graph(name, model), settings, self.engine)

    def _adapted(self, name: str, decoder: Decoder, split: str) -> tuple[Dataset, Cost]:
        """The cost includes the features, which may hold networks and earlier passes."""
        model, first_use = decoder.model, len(self.cache.uses)
        data = self.features.precomputed(split, model.front_end)
        # A stage gets only what its transforms depend on, so that systems and beams share them.
        # Of the last pass's settings that is max_active, which widens all on a small graph.
        last_pass = Pruning(max_active=decoder.config.pruning.max_active)
        settings = replace(decoder.config, pruning=last_pass)
        for adaptation in model.adaptations:
            adapter = replace(decoder, model=adaptation.target(model), config=settings)
            stage = f"{name}-{split}-{adaptation.name}"
            data = data.adapted(self.cache.run(stage, adapter.transforms, adaptation, data).value)
        return data, self.cache.cost_of(self.cache.uses[first_use:])
