"""From a trained model to a tuned, scored and saved system."""

import copy
import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from combo.common.storage import fingerprint
from combo.corpus.arpa import NgramModel, read_arpa
from combo.corpus.loading import Corpus
from combo.emissions.discrete import DiscreteMixtures
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.cache import Stage
from combo.experiment.config import ExperimentConfig
from combo.experiment.decodes import Decodes
from combo.experiment.lineage import Lineage
from combo.experiment.results import record, references
from combo.experiment.scoreboard import Scoreboard
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis
from combo.search.lattice import Lattice, Weights
from combo.search.rescoring import rescore
from combo.system.decoder import Heard, Transcripts
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader
from combo.system.recogniser import LatticeRecogniser
from combo.system.system import System

log = logging.getLogger(__name__)

SPLITS = ("dev", "test")

Lattices = Stage[Mapping[str, Lattice]]  # by utterance id


def read_grammar(path: str | None, vocabulary: Vocabulary, encoding: str | None) -> Grammar | None:
    """The ARPA model at ``path``, if there is a path."""
    if path is None:
        return None
    model = read_arpa(Path(path).expanduser(), vocabulary.real_words, encoding)
    return Grammar.build(model, vocabulary)


class Decoded(NamedTuple):
    """A tuned system, and by split what it heard: before any rescoring, and after."""

    system: System
    heard: dict[str, Stage[Heard]]
    lattices: dict[str, Lattices]

    def hypotheses(self, split: str) -> dict[str, Hypothesis]:
        return self.system.read(self.lattices[split].value)


class Evaluator:
    def __init__(
        self,
        config: ExperimentConfig,
        corpus: Corpus,
        decodes: Decodes,
        scoreboard: Scoreboard,
        lineage: Lineage,
    ) -> None:
        self.config, self.corpus, self.decodes = config, corpus, decodes
        self.scoreboard, self.out, self._lineage = scoreboard, scoreboard.out, lineage
        self.vocabulary, self.cache = decodes.vocabulary, decodes.cache
        spoken = [self.vocabulary.encode(words) for words in references(corpus.train).values()]
        self.weak_lm = decodes.grammar.weakened(spoken)
        self.rescoring_lm = read_grammar(config.rescore_lm, self.vocabulary, config.corpus.encoding)
        self.models: dict[str, AcousticModel] = {}  # that were evaluated, by name

    @property
    def systems(self) -> dict[str, dict[str, Any]]:
        """The figures of this run, by system and split."""
        return self.scoreboard.figures

    def in_two_passes(self, order: int) -> "Evaluator":
        """One that searches with the LM's lowest orders, and rescores with all of them."""
        shorter, other = NgramModel(self.corpus.language_model.ngrams[:order]), copy.copy(self)
        grammar = Grammar.build(shorter, self.vocabulary, self.config.decode_unknown)
        other.decodes = replace(self.decodes, grammar=grammar)
        other.rescoring_lm = self.rescoring_lm or self.decodes.grammar
        return other

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Evaluator":
        """One whose graphs have other probabilities for the same words and pronunciations."""
        other = copy.copy(self)
        other.vocabulary, other.decodes = vocabulary, replace(self.decodes, vocabulary=vocabulary)
        return other

    def evaluate(self, name: str, model: AcousticModel) -> System:
        self.models[name] = model
        system, _, lattices = self.decoded(name)
        graph = system.graph
        sizes = {"graph_states": graph.num_states, "graph_arcs": len(graph.arcs)}
        description = self.describe(model) | {"states": model.tree.num_states} | sizes
        self.enter(name, system, lattices, description)
        return system

    def decoded(
        self,
        name: str,
        model: AcousticModel | None = None,
        supervision: Mapping[str, Transcripts] | None = None,
    ) -> Decoded:
        """Of ``model``, or else of the one that was evaluated. ``supervision`` is by split."""
        model, words = model or self.models[name], supervision or {}
        heard = {s: self.decodes.heard(name, model, s, words.get(s)) for s in SPLITS}
        lattices = {split: self._rescored(stage) for split, stage in heard.items()}
        weights = self.tuned(name, self._reader(model), lattices["dev"])
        system = self.untuned(name, model)
        system.weights, system.rescoring_lm = weights, self.rescoring_lm
        return Decoded(system, heard, lattices)

    def untuned(self, name: str, model: AcousticModel) -> System:
        """A system with the weights of its search, which owes nothing to dev."""
        graph, settings = self.decodes.graph(name, model).value, self.config.decode
        weights = Weights(1 / settings.pruning.acoustic_scale)
        return System(model, self.vocabulary, graph, self.weak_lm, settings, weights)

    def tuned(self, name: str, reader: LatticeReader, dev: Lattices) -> Weights:
        inputs = (dev.key, references(self.corpus.dev), self.config.tuning)
        stage = self.cache.value(
            f"{name}-weights", inputs, lambda: self._tune(reader, dev.value)[0]
        )
        return stage.value

    def enter(
        self,
        name: str,
        system: LatticeRecogniser,
        lattices: Mapping[str, Lattices],
        description: Mapping[str, Any],
    ) -> None:
        heard = {split: (system.read(each.value), each.cost) for split, each in lattices.items()}
        self.scoreboard.enter(name, system, heard, {**description, **asdict(system.weights)})

    def choose(
        self,
        name: str,
        base: AcousticModel,
        models: Sequence[AcousticModel],
        settings: Sequence[Any] | None = None,
    ) -> AcousticModel:
        """The one of ``models`` that rescores ``base``'s dev lattices best; the first, on a tie.

        They are iterations, unless each has its ``settings``.
        """
        dev = self.decodes.features.precomputed("dev", *(each.front_end for each in models))
        lattices, reader = self.decodes.aligned_dev(name, base), self._reader(base)

        def error_rates() -> list[float]:
            return [self._tune(reader, lattices.value.rescored(each, dev))[1] for each in models]

        inputs = (lattices.key, models, references(self.corpus.dev), self.config.tuning)
        rates = self.cache.value(f"{name}-choice", inputs, error_rates).value
        return models[self.best_of(name, rates, settings)]

    def choose_tree(self, name: str, models: Sequence[AcousticModel]) -> AcousticModel:
        """The same for models that share no tree, and so no lattices: each decodes dev."""
        states = [model.tree.num_states for model in models]
        rates = [self.dev_error_rate(f"{name}_{m.tree.num_states}", m) for m in models]
        return models[self.best_of(name, rates, [{"states": size} for size in states])]

    def best_of(self, name: str, rates: Sequence[float], settings: Sequence[Any] | None) -> int:
        """Record a choice on dev, and return its place."""
        best = rates.index(min(rates))
        log.info("%s on dev: %s. Keeping number %d.", name, " ".join(map(str, rates)), best)
        entry = {"dev_wer": rates, "chosen": best}
        if settings is None:
            record(self.out, iterations={name: entry})
        else:
            record(self.out, sweeps={name: {"settings": settings, **entry}})
        return best

    def dev_error_rate(self, name: str, model: AcousticModel) -> float:
        lattices = self._rescored(self.decodes.heard(name, model, "dev"))
        return self._tune(self._reader(model), lattices.value)[1]

    def describe(self, *models: AcousticModel) -> dict[str, Any]:
        """What ``results.json`` says of any system, whether it has one model or several."""
        parts = [part for model in models for part in model.emissions.modules()]
        counted = (GaussianMixtures, DiscreteMixtures)
        return {
            "corpus": self.config.corpus.name,
            "synthetic_speech": self.corpus.synthetic,
            "engine": self.decodes.engine.name,
            "gaussians": sum(len(each.owners) for each in parts if isinstance(each, counted)),
            "training": asdict(self._lineage.cost(*models)),
        }

    def _reader(self, model: AcousticModel) -> LatticeReader:
        return LatticeReader(self.vocabulary.words, model.front_end.frame_shift)

    def _tune(
        self, reader: LatticeReader, lattices: Mapping[str, Lattice]
    ) -> tuple[Weights, float]:
        return reader.tune(lattices, references(self.corpus.dev), **asdict(self.config.tuning))

    def _rescored(self, heard: Stage[Heard]) -> Lattices:
        if (lm := self.rescoring_lm) is None:
            return Stage(heard.value.lattices, heard.key, heard.cost)
        rescored = {key: rescore(lattice, lm) for key, lattice in heard.value.lattices.items()}
        return Stage(rescored, fingerprint(heard.key, lm), heard.cost)
