"""The graphs, speaker transforms and lattices of dev and test, each a cached stage."""

from dataclasses import dataclass, field, replace
from functools import partial

from combo.common.storage import fingerprint
from combo.experiment.cache import Cache, Stage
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
    _last_graph: dict[str, Stage[Graph]] = field(default_factory=dict, init=False)

    def graph(self, name: str, model: AcousticModel) -> Stage[Graph]:
        """The last one is kept open, since most systems share it with the one before."""
        compiler = GraphCompiler(self.vocabulary, model.hmm, model.tree)
        key = fingerprint(model.hmm, model.tree)
        if key not in self._last_graph:
            self._last_graph.clear()
            make = partial(compiler.decoding_graph, self.grammar)
            self._last_graph[key] = self.cache.value(
                f"{name}-graph", (compiler, self.grammar), make
            )
        return self._last_graph[key]

    def heard(
        self,
        name: str,
        model: AcousticModel,
        settings: DecodeConfig,
        split: str,
        supervision: Transcripts | None = None,
    ) -> Stage[Decoding]:
        """Its cost is from the audio, even where several models share features or transforms."""
        decoder, data = self._adapted(name, model, settings, split, supervision)
        lattices = self.cache.value(
            f"{name}-{split}-lattices",
            [model, data.key, settings.pruning],
            lambda: decoder.lattices(data.value),
        )
        return Stage(Decoding(data.value, lattices.value), lattices.key, data.cost + lattices.cost)

    def aligned_dev(
        self, name: str, model: AcousticModel, settings: DecodeConfig
    ) -> Stage[DevLattices]:
        """Lattices that other models on the same tree can score. They have no MLLR."""
        model = model.in_feature_space()
        decoder, data = self._adapted(name, model, settings, "dev")
        return self.cache.value(
            f"{name}-dev-alignments",
            [model, data.key, settings.pruning],
            lambda: DevLattices.make(decoder, data.value),
        )

    def _adapted(
        self,
        name: str,
        model: AcousticModel,
        settings: DecodeConfig,
        split: str,
        supervision: Transcripts | None = None,
    ) -> tuple[Decoder, Stage[Dataset]]:
        """A decoder, and the adapted data, whose key covers the graph and the search too.

        The cost includes the features, which may hold networks and earlier passes.
        """
        graph = self.graph(name, model)
        decoder = Decoder(model, self.vocabulary, graph.value, settings, self.engine, supervision)
        first_use = len(self.cache.uses)
        data = self.features.precomputed(split, model.front_end)
        # Of the last pass's settings, only max_active matters: it widens all on a small graph.
        passes = replace(settings, pruning=Pruning(max_active=settings.pruning.max_active))
        key = fingerprint(graph.key, self.features.audio_key(split), self.engine.name)
        for adaptation in model.adaptations:
            stage = self.cache.value(
                f"{name}-{split}-{adaptation.name}",
                [adaptation.target(model), key, supervision, passes],
                partial(decoder.transforms, adaptation, data),
            )
            data, key = data.adapted(stage.value), stage.key
        return decoder, Stage(data, key, self.cache.cost_of(self.cache.uses[first_use:]))
