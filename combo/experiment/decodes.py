"""The graphs, speaker transforms and lattices of dev and test, each a cached stage."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from combo.common.cost import Cost
from combo.common.storage import fingerprint
from combo.experiment.cache import Cache, Stage
from combo.experiment.features import FeatureStore
from combo.features.dataset import Dataset
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.search.engine import Engine
from combo.system.config import DecodeConfig
from combo.system.decoder import Adaptation, Decoder, Heard, Transcripts
from combo.system.model import AcousticModel
from combo.training.discriminative.validation import DevLattices

_NOTHING: Stage[dict[str, Tensor]] = Stage({}, "", Cost())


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
    ) -> Stage[Heard]:
        """Its cost is from the audio, even where several models share features or transforms."""
        decoder, data, inputs, fmllr = self._adapted(name, model, settings, split, supervision)
        mllr = _NOTHING
        if model.regression_tree is not None:
            inputs += [settings.first_pass, settings.mllr]
            mllr = self.cache.value(f"{name}-{split}-mllr", inputs, lambda: decoder.mllr(data))
        adaptation = Adaptation(fmllr.value, mllr.value)
        lattices = self.cache.value(
            f"{name}-{split}-lattices",
            [*inputs, settings.pruning],
            lambda: decoder.lattices(data, adaptation),
        )
        cost = fmllr.cost + mllr.cost + lattices.cost
        return Stage(Heard(data, adaptation, lattices.value), lattices.key, cost)

    def aligned_dev(
        self, name: str, model: AcousticModel, settings: DecodeConfig
    ) -> Stage[DevLattices]:
        """Lattices that other models on the same tree can score. They have no MLLR."""
        decoder, data, inputs, _ = self._adapted(name, model, settings, "dev")
        return self.cache.value(
            f"{name}-dev-alignments",
            [*inputs, settings.pruning],
            lambda: DevLattices.make(decoder, data),
        )

    def _adapted(
        self,
        name: str,
        model: AcousticModel,
        settings: DecodeConfig,
        split: str,
        supervision: Transcripts | None = None,
    ) -> tuple[Decoder, Dataset, list[Any], Stage[dict[str, Tensor]]]:
        """A decoder, the data after any fMLLR, what a search of it depends on, and that stage.

        The stage's cost includes the features, which may hold networks and earlier passes.
        """
        graph, fmllr = self.graph(name, model), _NOTHING
        decoder = Decoder(model, self.vocabulary, graph.value, settings, self.engine, supervision)
        first_use = len(self.cache.uses)
        data = self.features.precomputed(split, model.front_end)
        budget = settings.pruning.max_active  # which widens every pass on a small graph
        inputs = [graph.key, self.features.audio_key(split), self.engine.name, supervision, budget]
        if model.unadapted is not None:
            passes = (settings.first_pass, settings.adaptation_passes, settings.fmllr)
            fmllr = self.cache.value(
                f"{name}-{split}-fmllr",
                [model.guiding(), *inputs, *passes],
                lambda: decoder.adapted(data).transforms,
            )
        fmllr = replace(fmllr, cost=self.cache.cost_of(self.cache.uses[first_use:]))
        return decoder, data.adapted(fmllr.value), [model, *inputs, fmllr.key], fmllr
