"""From a trained model to a tuned, scored and saved system."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from combo.common.storage import fingerprint
from combo.corpus.arpa import read_arpa
from combo.corpus.loading import Corpus
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.cache import Cache, Stage
from combo.experiment.config import ExperimentConfig
from combo.experiment.features import FeatureStore
from combo.experiment.results import record, references
from combo.experiment.scoreboard import Scoreboard
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights
from combo.search.rescoring import rescore
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader
from combo.system.system import System
from combo.training.validation import DevLattices

log = logging.getLogger(__name__)

_SPLITS = ("dev", "test")


def read_grammar(path: str | None, vocabulary: Vocabulary, encoding: str | None) -> Grammar | None:
    """The ARPA model at ``path``, if there is a path."""
    if path is None:
        return None
    model = read_arpa(Path(path).expanduser(), vocabulary.real_words, encoding)
    return Grammar.build(model, vocabulary)


class Decoded(NamedTuple):
    system: System
    graph_key: str
    lattices: dict[str, Stage[dict[str, Lattice]]]  # by split


class Evaluator:
    def __init__(
        self,
        config: ExperimentConfig,
        out: Path,
        corpus: Corpus,
        vocabulary: Vocabulary,
        features: FeatureStore,
        cache: Cache,
        engine: Engine,
    ) -> None:
        self.config, self.out, self.corpus, self.vocabulary = config, out, corpus, vocabulary
        self.features, self.cache, self.engine = features, cache, engine
        self.grammar = Grammar.build(corpus.language_model, vocabulary, config.decode_unknown)
        spoken = [vocabulary.encode(words) for words in references(corpus.train).values()]
        self.weak_lm = self.grammar.weakened(spoken)
        self.rescoring_lm = read_grammar(config.rescore_lm, vocabulary, config.corpus.encoding)
        self.scoreboard = Scoreboard(out, corpus)
        self._evaluated: dict[str, tuple[AcousticModel, Weights]] = {}

    @property
    def systems(self) -> dict[str, dict[str, Any]]:
        """The figures of this run, by system and split."""
        return self.scoreboard.figures

    def evaluate(self, name: str, model: AcousticModel) -> System:
        graph = self._graph(name, model)
        decoded = {split: self._lattices(name, model, graph, split) for split in _SPLITS}
        weights = self.cache.value(
            f"{name}-weights",
            (decoded["dev"].key, references(self.corpus.dev), self.config.tuning),
            lambda: self._tune(model, decoded["dev"].value)[0],
        ).value
        self._evaluated[name] = (model, weights)
        system, heard = self._system(model, graph.value, weights), {}
        for split, stage in decoded.items():
            best = {
                key: system.reader.hypothesis(each, weights) for key, each in stage.value.items()
            }
            heard[split] = (best, stage.cost)
        description = {
            **self.describe(model),
            "states": model.tree.num_states,
            "graph_states": graph.value.num_states,
            "graph_arcs": len(graph.value.arcs),
            **asdict(weights),
        }
        self.scoreboard.enter(name, system, heard, description)
        return system

    def decoded(self, name: str) -> Decoded:
        """A system that was evaluated, and its lattices."""
        model, weights = self._evaluated[name]
        graph = self._graph(name, model)
        lattices = {split: self._lattices(name, model, graph, split) for split in _SPLITS}
        return Decoded(self._system(model, graph.value, weights), graph.key, lattices)

    def choose(
        self, name: str, base: AcousticModel, models: Sequence[AcousticModel]
    ) -> AcousticModel:
        """The one of ``models`` that rescores ``base``'s dev lattices best; the first, on a tie."""
        graph, front_ends = self._graph(name, base), [each.front_end for each in (base, *models)]
        dev = self.features.precomputed("dev", *front_ends)
        lattices = self.cache.value(
            f"{name}-dev-alignments",
            self._decoding_inputs(base, graph, "dev"),
            lambda: DevLattices.make(self._decoder(base, graph), dev),
        )

        def error_rates() -> list[float]:
            return [self._tune(each, lattices.value.rescored(each, dev))[1] for each in models]

        inputs = (lattices.key, models, references(self.corpus.dev), self.config.tuning)
        rates = self.cache.value(f"{name}-choice", inputs, error_rates).value
        best = rates.index(min(rates))
        log.info("%s on dev, by iteration: %s. Keeping %d.", name, " ".join(map(str, rates)), best)
        record(self.out, iterations={name: {"dev_wer": rates, "chosen": best}})
        return models[best]

    def choose_tree(self, name: str, models: Sequence[AcousticModel]) -> AcousticModel:
        """The same for models that share no tree, and so no lattices: each decodes dev."""
        states, rates = [model.tree.num_states for model in models], []
        for size, model in zip(states, models, strict=True):
            rates.append(self.dev_error_rate(f"{name}_{size}", model))
            log.info("%s with %d states on dev: %.2f%% WER", name, size, rates[-1])
        best = rates.index(min(rates))
        record(self.out, trees={name: {"states": states, "dev_wer": rates, "chosen": best}})
        return models[best]

    def dev_error_rate(self, name: str, model: AcousticModel) -> float:
        lattices = self._lattices(name, model, self._graph(name, model), "dev")
        return self._tune(model, lattices.value)[1]

    def _system(self, model: AcousticModel, graph: Graph, weights: Weights) -> System:
        settings = self.config.decode
        return System(
            model, self.vocabulary, graph, self.weak_lm, settings, weights, self.rescoring_lm
        )

    def describe(self, *models: AcousticModel) -> dict[str, Any]:
        """What ``results.json`` says of any system, whether it has one model or several."""
        parts = [part for model in models for part in model.emissions.modules()]
        return {
            "corpus": self.config.corpus.name,
            "synthetic_speech": self.corpus.synthetic,
            "engine": self.engine.name,
            "gaussians": sum(
                len(each.means) for each in parts if isinstance(each, GaussianMixtures)
            ),
        }

    def _tune(self, model: AcousticModel, lattices: Mapping[str, Lattice]) -> tuple[Weights, float]:
        reader = LatticeReader(self.vocabulary, model.front_end.frame_shift)
        return reader.tune(lattices, references(self.corpus.dev), **asdict(self.config.tuning))

    def _graph(self, name: str, model: AcousticModel) -> Stage[Graph]:
        compiler = GraphCompiler(self.vocabulary, model.hmm, model.tree)
        return self.cache.value(
            f"{name}-graph", (compiler, self.grammar), lambda: compiler.decoding_graph(self.grammar)
        )

    def _decoder(self, model: AcousticModel, graph: Stage[Graph]) -> Decoder:
        return Decoder(model, self.vocabulary, graph.value, self.config.decode, self.engine)

    def _decoding_inputs(self, model: AcousticModel, graph: Stage[Graph], split: str) -> list[Any]:
        settings = self.config.decode
        inputs = [
            model,
            graph.key,
            self.features.audio_key(split),
            self.engine.name,
            settings.pruning,
        ]
        if model.unadapted is not None:
            inputs += [settings.first_pass, settings.adaptation_passes, settings.fmllr]
        if model.regression_tree is not None:
            inputs += [settings.first_pass, settings.mllr]
        return inputs

    def _lattices(
        self, name: str, model: AcousticModel, graph: Stage[Graph], split: str
    ) -> Stage[dict[str, Lattice]]:
        data = self.features.dataset(split, model.front_end)
        stage = self.cache.value(
            f"{name}-{split}-lattices",
            self._decoding_inputs(model, graph, split),
            lambda: self._decoder(model, graph).lattices(data),
        )
        if (lm := self.rescoring_lm) is None:
            return stage
        rescored = {key: rescore(lattice, lm) for key, lattice in stage.value.items()}
        return Stage(rescored, fingerprint(stage.key, lm), stage.cost)
