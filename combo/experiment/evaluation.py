"""From a trained model to a tuned, scored and saved system."""

import copy
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from combo.common.storage import fingerprint
from combo.corpus.arpa import NgramModel
from combo.corpus.loading import Corpus
from combo.emissions.discrete import DiscreteMixtures
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.cache import Stage
from combo.experiment.config import ExperimentConfig
from combo.experiment.decodes import Decodes
from combo.experiment.lineage import Lineage
from combo.experiment.results import record, references
from combo.experiment.scoreboard import Scoreboard
from combo.experiment.tuning import Target, tune
from combo.experiment.units import Units
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis
from combo.search.config import Pruning
from combo.search.lattice import Lattice, Weights
from combo.system.config import DecodeConfig
from combo.system.decoder import Heard, Transcripts
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader
from combo.system.recogniser import LatticeRecogniser
from combo.system.rescoring import read_rescoring_lm
from combo.system.system import System

log = logging.getLogger(__name__)

SPLITS = ("dev", "test")

_CLOSE_SCALES = 1.2  # the ratio within which a search already suits the LM weight that dev wants
_SCALES_TRIED = 3

Lattices = Stage[Mapping[str, Lattice]]  # by utterance id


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
        units: Units,
        decodes: Decodes,
        scoreboard: Scoreboard,
        lineage: Lineage,
    ) -> None:
        """``units`` are those of training, and ``decodes`` has their vocabulary and grammar."""
        self.config, self.corpus, self.units, self.decodes = config, corpus, units, decodes
        self.scoreboard, self.out, self._lineage = scoreboard, scoreboard.out, lineage
        self.vocabulary, self.cache = decodes.vocabulary, decodes.cache
        self.target = Target(references(corpus.dev), scoreboard.rate, corpus.spelling)
        spoken = [self.vocabulary.encode(words) for words in references(corpus.train).values()]
        self.weak_lm = decodes.grammar.weakened(spoken)
        self.rescoring_lm = self._read_rescoring_lm()
        self.models: dict[str, AcousticModel] = {}  # that were evaluated, by name

    @property
    def systems(self) -> dict[str, dict[str, Any]]:
        """The figures of this run, by system and split."""
        return self.scoreboard.figures

    def in_units(self, units: Units) -> "Evaluator":
        """One whose graphs are made of other units."""
        if units is self.units:
            return self
        other = copy.copy(self)
        grammar = Grammar.build(units.model, units.vocabulary, self.config.decode_unknown)
        other.units, other.vocabulary = units, units.vocabulary
        other.decodes = replace(self.decodes, vocabulary=units.vocabulary, grammar=grammar)
        other.rescoring_lm = other._read_rescoring_lm()
        return other

    def in_best_units(self, candidates: Iterable[Units], model: AcousticModel) -> "Evaluator":
        """One in the units with which ``model`` is best on dev."""
        evaluators = [self.in_units(units) for units in candidates]
        if len(evaluators) == 1:
            return evaluators[0]
        rates = [each.dev_error_rate(f"units_{n}", model) for n, each in enumerate(evaluators)]
        names = [{"units": each.units.name} for each in evaluators]
        best = evaluators[self.best_of("units", rates, names)]
        log.info("Recognising %s.", best.units.name)
        return best

    def in_two_passes(self, order: int) -> "Evaluator":
        """One that searches with the LM's lowest orders, and rescores with all of them."""
        shorter, other = NgramModel(self.units.model.ngrams[:order]), copy.copy(self)
        grammar = Grammar.build(shorter, self.vocabulary, self.config.decode_unknown)
        other.decodes = replace(self.decodes, grammar=grammar)
        other.rescoring_lm = self.rescoring_lm or self.decodes.grammar
        return other

    def with_vocabulary(self, vocabulary: Vocabulary, inventory: Sequence[str]) -> "Evaluator":
        """One whose graphs have other probabilities for the same words and pronunciations."""
        other, vocabulary = (
            copy.copy(self),
            vocabulary.with_subwords(self.vocabulary.subwords, inventory),
        )
        other.vocabulary, other.decodes = vocabulary, replace(self.decodes, vocabulary=vocabulary)
        return other

    def evaluate(self, name: str, model: AcousticModel) -> System:
        self.models[name] = model
        system, _, lattices = self.decoded(name)
        graph, scale = system.graph, system.config.pruning.acoustic_scale
        sizes = {"graph_states": graph.num_states, "graph_arcs": len(graph.arcs)}
        description = self.describe(model) | {"states": model.tree.num_states} | sizes
        self.enter(name, system, lattices, description | {"acoustic_scale": round(scale, 5)})
        return system

    def decoded(
        self,
        name: str,
        model: AcousticModel | None = None,
        supervision: Mapping[str, Transcripts] | None = None,
    ) -> Decoded:
        """Of ``model``, or else of the one that was evaluated. ``supervision`` is by split."""
        model, words = model or self.models[name], supervision or {}
        system, _ = self._fitted(name, model, words.get("dev"))
        heard = {s: self.decodes.heard(name, model, system.config, s, words.get(s)) for s in SPLITS}
        lattices = {split: self._rescored(system, stage) for split, stage in heard.items()}
        return Decoded(system, heard, lattices)

    def untuned(self, name: str, model: AcousticModel) -> System:
        """A system with the settings and weights of the default search."""
        graph, settings = self.decodes.graph(name, model).value, self.config.decode
        weights = Weights(1 / settings.pruning.acoustic_scale)
        parts = (model, self.vocabulary, graph, self.weak_lm, settings, weights)
        return System(*parts, grammar=self.decodes.grammar)

    def tuned(self, name: str, reader: LatticeReader, dev: Lattices) -> tuple[Weights, float]:
        """The best weights, and their error rate."""
        inputs = (dev.key, self.target, self.config.tuning)
        stage = self.cache.value(f"{name}-tuning", inputs, lambda: self._tune(reader, dev.value))
        return stage.value[0], stage.value[1]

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
        system, _ = self._fitted(name, base)
        lattices, reader = self.decodes.aligned_dev(name, base, system.config), system.reader

        def error_rates() -> list[float]:
            return [self._tune(reader, lattices.value.rescored(each, dev))[1] for each in models]

        inputs = (lattices.key, models, self.target, self.config.tuning)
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
        entry = {f"dev_{self.target.rate}": rates, "chosen": best}
        if settings is None:
            record(self.out, iterations={name: entry})
        else:
            record(self.out, sweeps={name: {"settings": settings, **entry}})
        return best

    def dev_error_rate(self, name: str, model: AcousticModel) -> float:
        return self._fitted(name, model)[1]

    def describe(self, *models: AcousticModel) -> dict[str, Any]:
        """What ``results.json`` says of any system, whether it has one model or several."""
        parts = [part for model in models for part in model.emissions.modules()]
        counted = (GaussianMixtures, DiscreteMixtures)
        return {
            "corpus": self.config.corpus.name,
            "synthetic_speech": self.corpus.synthetic,
            "engine": self.decodes.engine.name,
            "units": self.units.name,
            "gaussians": sum(len(each.owners) for each in parts if isinstance(each, counted)),
            "training": asdict(self._lineage.cost(*models)),
        }

    def _fitted(
        self, name: str, model: AcousticModel, supervision: Transcripts | None = None
    ) -> tuple[System, float]:
        """The system whose search and weights suit dev, and its error rate there.

        A search prunes by its own acoustic scale. If dev wants quite another LM weight, the best
        paths under that one were often pruned, so dev is searched again to match.
        """
        is_free = self.config.tuning.acoustic_scale
        is_free &= self.config.decode.pruning.acoustic_scale == Pruning.acoustic_scale
        best: tuple[System, float] | None = None
        settings = self.config.decode
        for _ in range(_SCALES_TRIED if is_free else 1):
            system = self.untuned(name, model)
            system.config, system.rescoring_lm = settings, self.rescoring_lm
            heard = self.decodes.heard(name, model, settings, "dev", supervision)
            system.weights, rate = self.tuned(name, system.reader, self._rescored(system, heard))
            if best is not None and rate >= best[1]:
                break
            best, scale = (system, rate), 1 / system.weights.lm_weight
            if 1 / _CLOSE_SCALES <= scale / settings.pruning.acoustic_scale <= _CLOSE_SCALES:
                break
            settings = _at_scale(self.config.decode, model, scale)
        assert best is not None
        return best

    def _tune(
        self, reader: LatticeReader, lattices: Mapping[str, Lattice]
    ) -> tuple[Weights, float]:
        grid = self.config.tuning
        axes = (grid.lm_weights, grid.insertion_penalties)
        return tune(reader, lattices, self.target, *axes, grid.widen)

    def _read_rescoring_lm(self) -> Any:
        path, encoding = self.config.rescore_lm, self.config.corpus.encoding
        return read_rescoring_lm(path, self.vocabulary, encoding)

    def _rescored(self, system: System, heard: Stage[Heard]) -> Lattices:
        key = (
            heard.key
            if system.rescoring_lm is None
            else fingerprint(heard.key, system.rescoring_lm)
        )
        lattices = {name: system.rescored(each) for name, each in heard.value.lattices.items()}
        return Stage(lattices, key, heard.cost)


def _at_scale(settings: DecodeConfig, model: AcousticModel, scale: float) -> DecodeConfig:
    return replace(settings, pruning=replace(settings.pruning, acoustic_scale=scale))
