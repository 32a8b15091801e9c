"""From a trained model to a tuned, scored and saved system."""

import copy
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from combo.common.progress import Cost, Costed
from combo.common.storage import arguments
from combo.config.decoding import Pruning
from combo.config.training import ExperimentConfig
from combo.corpus.loading import Corpus
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.cache import Lineage
from combo.experiment.data import Units
from combo.experiment.results import record, references
from combo.experiment.scoreboard import Scoreboard
from combo.experiment.tuning import (
    Decodes,
    Lattices,
    Target,
    Tuner,
    rates_of_fusions,
    rates_of_models,
    warn_if_on_edge,
)
from combo.fusion.fusions import Fusion
from combo.fusion.systems import CrossAdapted, FusedSystem
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary
from combo.language.ngram import NgramModel
from combo.papers.word_graph import WordGraphSystem
from combo.papers.word_graph_discrete import DiscreteMixtures
from combo.scoring.errors import Mismatch, phones_of, ranked
from combo.scoring.hypotheses import Hypothesis
from combo.system.decoder import Decoding, Transcripts
from combo.system.model import AcousticModel
from combo.system.recogniser import LatticeRecogniser
from combo.system.rescoring import LetterLm, WordLm, read_rescoring_lm
from combo.system.system import System

log = logging.getLogger(__name__)

# --- From a trained model to a tuned, scored and saved system.

SPLITS = ("dev", "test")

_FAR_AHEAD = 0.75  # the ratio of two error rates
_NARROW = Pruning(beam=10.0, lattice_beam=4.0, max_active=1000)


class DecodedSystem(NamedTuple):
    """A tuned system, and its lattices by split: before any rescoring, and after."""

    system: System
    decodings: dict[str, Costed[Decoding]]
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
        self.config, self.corpus, self.units, self.cache = config, corpus, units, decodes.cache
        self.scoreboard, self.out, self._lineage = scoreboard, scoreboard.out, lineage
        self.target = Target(references(corpus.dev), scoreboard.rate, corpus.spelling)
        spoken = [units.vocabulary.encode(words) for words in references(corpus.train).values()]
        self.weak_lm = decodes.grammar.weakened(spoken)
        rescoring_lm = self._rescoring_lm(units.vocabulary)
        self.tuner = Tuner(
            decodes, self.weak_lm, rescoring_lm, config.decode, config.tuning, self.target
        ).pruned()
        self.models: dict[str, AcousticModel] = {}  # that were evaluated, by name

    @property
    def decodes(self) -> Decodes:
        return self.tuner.decodes

    @property
    def vocabulary(self) -> Vocabulary:
        return self.decodes.vocabulary

    @property
    def systems(self) -> dict[str, dict[str, Any]]:
        """The figures of this run, by system and split."""
        return self.scoreboard.figures

    def in_units(self, units: Units) -> "Evaluator":
        """One whose graphs are made of other units."""
        if units is self.units:
            return self
        grammar = Grammar.build(units.model, units.vocabulary, self.config.decode_unknown)
        decodes = replace(self.decodes, vocabulary=units.vocabulary, grammar=grammar)
        rescoring_lm = self._rescoring_lm(units.vocabulary)
        other = self._with(replace(self.tuner, decodes=decodes, rescoring_lm=rescoring_lm))
        other.units = units
        return other

    def in_best_units(self, candidates: Iterable[Units], model: AcousticModel) -> "Evaluator":
        """One in the units with which ``model`` is best on dev. ``candidates`` get ever finer.

        Those between the first and the last are left out if one of these is far ahead.
        """
        units = list(candidates)
        if len(units) == 1:
            return self.in_units(units[0])

        def rate(place: int) -> float:
            return self.in_units(units[place]).dev_error_rate(f"units_{place}", model)

        rates = {place: rate(place) for place in (0, len(units) - 1)}
        if min(rates.values()) >= _FAR_AHEAD * max(rates.values()):
            rates |= {place: rate(place) for place in range(1, len(units) - 1)}
        tried = sorted(rates)
        names = [{"units": units[place].name} for place in tried]
        best = self.best_of("units", [rates[place] for place in tried], names)
        return self.in_units(units[tried[best]])

    def in_two_passes(self, order: int | None = None) -> "Evaluator":
        """One that rescores with the whole LM, after the usual search or one of a lower order."""
        decodes = self.decodes
        if order is not None:
            shorter = NgramModel(self.units.model.ngrams[: order + self.units.extra_orders])
            grammar = Grammar.build(shorter, self.vocabulary, self.config.decode_unknown)
            decodes = replace(decodes, grammar=grammar)
        rescoring_lm = self.tuner.rescoring_lm or self.decodes.grammar
        return self._with(replace(self.tuner, decodes=decodes, rescoring_lm=rescoring_lm))

    def rough(self) -> "Evaluator":
        """One that keeps the usual acoustic scale, unless dev wants quite another."""
        return self._with(replace(self.tuner, is_rough=True))

    def hurried(self, name: str, model: AcousticModel) -> "Evaluator":
        """One that searches once and narrowly, unless the beams are set or the graph is small."""
        settings, graph = self.tuner.settings, self.decodes.graph(name, model)
        if settings.pruning != Pruning() or graph.num_states <= settings.pruning.max_active:
            return self
        once = replace(self.tuner.config, acoustic_scale=False)
        narrow = replace(settings, pruning=_NARROW)
        return self._with(replace(self.tuner, settings=narrow, config=once))

    def with_vocabulary(self, vocabulary: Vocabulary, inventory: Sequence[str]) -> "Evaluator":
        """One whose graphs have other probabilities for the same words and pronunciations."""
        vocabulary = vocabulary.with_subwords(self.vocabulary.subwords, inventory)
        return self._with(replace(self.tuner, decodes=replace(self.decodes, vocabulary=vocabulary)))

    def with_letter_lm(self, letter_lm: LetterLm) -> "Evaluator":
        """One whose systems rescore their lattices with it."""
        return self._with(replace(self.tuner, letter_lm=letter_lm))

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
    ) -> DecodedSystem:
        """Of ``model``, or else of the one that was evaluated. ``supervision`` is by split."""
        model, words = model or self.models[name], supervision or {}
        system, _ = self.tuner.tuned(name, model, words.get("dev"))
        decodings = {
            split: self.decodes.decode(name, model, system.config, split, words.get(split))
            for split in SPLITS
        }
        lattices = {s: self.tuner.rescored(f"{name}-{s}", system, decodings[s]) for s in SPLITS}
        return DecodedSystem(system, decodings, lattices)

    def enter(
        self,
        name: str,
        system: LatticeRecogniser,
        lattices: Mapping[str, Lattices],
        description: Mapping[str, Any],
    ) -> None:
        warn_if_on_edge(name, system.weights, self.config.tuning)
        outputs = {split: (system.read(each.value), each.cost) for split, each in lattices.items()}
        self.scoreboard.enter(name, system, outputs, {**description, **asdict(system.weights)})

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
        system, _ = self.rough().tuner.tuned(name, base)
        rates = self.cache.run(
            f"{name}-choice",
            rates_of_models,
            models,
            lattices=self.decodes.aligned_dev(name, base, system.config),
            dev=dev,
            reader=system.reader,
            target=self.target,
            tuning=self.config.tuning,
        ).value
        return models[self.best_of(name, rates, settings)]

    def choose_by_search(
        self, name: str, models: Sequence[AcousticModel], settings: Sequence[Any]
    ) -> AcousticModel:
        """The same for models that can share no lattices: each decodes dev."""
        rates = [self.dev_error_rate(name, model) for model in models]
        return models[self.best_of(name, rates, settings)]

    def best_of(self, name: str, rates: Sequence[float], settings: Sequence[Any] | None) -> int:
        """Record a choice on dev, and return its place."""
        best = rates.index(min(rates))
        choice = f"iteration {best}" if settings is None else _in_words(settings[best])
        figures = f"{rates[best]:.2f}% {self.target.rate.upper()}, of {len(rates)} that were tried"
        log.info("%s: dev chooses %s, with %s.", name, choice.removeprefix(f"{name}="), figures)
        entry = {f"dev_{self.target.rate}": rates, "chosen": best}
        if settings is None:
            record(self.out, iterations={name: entry})
        else:
            record(self.out, sweeps={name: {"settings": settings, **entry}})
        return best

    def dev_error_rate(self, name: str, model: AcousticModel) -> float:
        return self.tuner.tuned(name, model)[1]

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

    def _with(self, tuner: Tuner) -> "Evaluator":
        """One that shares this one's scoreboard and models."""
        other = copy.copy(self)
        other.tuner = tuner.pruned()
        return other

    def _rescoring_lm(self, vocabulary: Vocabulary) -> Grammar | WordLm | None:
        return read_rescoring_lm(self.config.rescore_lm, vocabulary, self.config.corpus.encoding)


def _in_words(settings: Any) -> str:
    if not isinstance(settings, Mapping):
        return str(settings)
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "the defaults"


# --- From evaluated systems to a tuned, scored and saved combination of them.

UNEQUAL_SHARES = (1.0, 2.0, 4.0)  # to try where one member of a union may be far the better


def evaluate_fusion(
    evaluator: Evaluator, name: str, names: Sequence[str], candidates: Sequence[Fusion]
) -> FusedSystem:
    """The first member is the base. The cost is that of all decodes, and of fusing."""
    members = [evaluator.decoded(member) for member in names]
    systems = [member.system for member in members]
    lattices = {split: [member.lattices[split].value for member in members] for split in SPLITS}
    rates = evaluator.cache.run(
        f"{name}-rates", rates_of_fusions, candidates, systems, lattices["dev"], evaluator.target
    ).value
    fusion = candidates[evaluator.best_of(name, rates, [arguments(each) for each in candidates])]
    fused, outputs = FusedSystem(systems, fusion), {}
    for split in SPLITS:
        start, hypotheses = Cost.clock(), fused.read(lattices[split])
        costs = [member.lattices[split].cost for member in members]
        outputs[split] = (hypotheses, sum(costs, start.elapsed()))
    description = evaluator.describe(*(system.model for system in systems))
    description |= {"members": names, "fusion": type(fusion).__name__, **arguments(fusion)}
    evaluator.scoreboard.enter(name, fused, outputs, description)
    return fused


def evaluate_word_graphs(
    evaluator: Evaluator,
    name: str,
    names: Sequence[str],
    rescorers: Sequence[str],
    best_shares: Sequence[float] = (1.0,),
) -> WordGraphSystem:
    """The union of the members' word graphs, rescored by those that are ``rescorers``.

    The best rescorer counts as so many of the others: the one of ``best_shares`` that dev prefers.
    """
    members = [evaluator.decoded(member) for member in names]
    systems, places = [each.system for each in members], [names.index(each) for each in rescorers]
    best = min(rescorers, key=evaluator.scoreboard.dev_errors)

    def union(best_share: float) -> WordGraphSystem:
        shares = [best_share if each == best else 1.0 for each in rescorers]
        return WordGraphSystem(systems, places, systems[0].weights, shares)

    def second_pass(system: WordGraphSystem, split: str) -> Lattices:
        decodings = [member.decodings[split] for member in members]
        stage = evaluator.cache.run(
            f"{name}-{split}-union", system.second_pass, [each.value for each in decodings]
        )
        return Costed(stage.value, sum((each.cost for each in decodings), stage.cost))

    unions, chosen = [union(share) for share in best_shares], 0
    tuned = [evaluator.tuner.weights(name, u.reader, second_pass(u, "dev")) for u in unions]
    if len(unions) > 1:
        settings = [{"shares": each.shares} for each in unions]
        chosen = evaluator.best_of(name, [rate for _, rate in tuned], settings)
    system = unions[chosen]
    lattices = {split: second_pass(system, split) for split in SPLITS}
    system.weights, _ = tuned[chosen]
    description = evaluator.describe(*(each.model for each in systems))
    evaluator.enter(name, system, lattices, description | {"members": names, "judges": rescorers})
    return system


def evaluate_cross_adaptation(
    evaluator: Evaluator, name: str, model: AcousticModel, teacher_name: str
) -> CrossAdapted:
    """``model``, adapted to the words of an evaluated system."""
    teacher = evaluator.decoded(teacher_name)
    words = {
        split: {key: each.text.split() for key, each in teacher.hypotheses(split).items()}
        for split in SPLITS
    }
    pupil = evaluator.decoded(name, model, words)
    outputs = {
        split: (
            pupil.hypotheses(split),
            pupil.decodings[split].cost + teacher.decodings[split].cost,
        )
        for split in SPLITS
    }
    system = CrossAdapted([pupil.system, teacher.system])
    description = evaluator.describe(model, teacher.system.model) | {"adapts_to": teacher_name}
    evaluator.scoreboard.enter(name, system, outputs, description)
    return system


def record_mismatches(evaluator: Evaluator, names: Sequence[str]) -> list[Mismatch]:
    """The phoneme mismatch rate of each pair on dev, with its rank from the highest."""
    phones = {}
    for name in names:
        decoded, inventory = evaluator.decoded(name), evaluator.models[name].hmm.inventory
        phones[name] = phones_of(decoded.hypotheses("dev"), evaluator.vocabulary, inventory)
    pairs = enumerate(mismatches := ranked(phones), 1)
    entries = {f"{a}+{b}": {"rate": round(rate, 3), "rank": rank} for rank, (a, b, rate) in pairs}
    record(evaluator.out, mismatch=entries)
    return mismatches
