"""From trained models to systems that are tuned on dev, scored on dev and test, and saved.

:class:`Evaluator` does that for single models and for each kind of combination. It decodes through
a ``decoding.Tuner`` and enters the results on the ``Scoreboard``. Methods call it only through the
``Experiment``, where its operations are described for them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple, cast

from combo.checkpoints.results_schema import MismatchEntry, ModelEntry
from combo.common.progress import Cost, Costed
from combo.common.storage import arguments
from combo.corpus.loading import Corpus
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.cache import Lineage, Task
from combo.experiment.decoding import Effort, Lattices, Tuner
from combo.experiment.results import cost_entry, record
from combo.experiment.scoreboard import Hypotheses, Scoreboard
from combo.experiment.selection import GridPoint, Trial, choose, climb, try_ends_first
from combo.experiment.tuning import rates_of_models
from combo.experiment.units import Units
from combo.fusion.fusions import Fusion
from combo.fusion.systems import CrossAdapted, FusedSystem, try_fusions
from combo.papers.word_graph import Mismatch, WordGraphSystem, phones_of, rank_mismatches
from combo.papers.word_graph_discrete import DiscreteMixtures
from combo.system.decoder import Decoding, Transcripts
from combo.system.model import AcousticModel
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.system import System
from combo.system.tuning import warn_if_on_edge

Settings = Mapping[str, Any]  # What tells one candidate from the others, for the results.


class Evaluated(NamedTuple):
    """A tuned system, and what the results say of it.

    Attributes:
        transcribe: It returns the words of any split, by cached stages on the cached features.
    """

    system: Recogniser
    transcribe: Callable[[str], Costed[Hypotheses]]
    description: ModelEntry


@dataclass(frozen=True)
class _Tuned:
    """A tuned system, which decodes a split when it is asked to, or reads that from the cache.

    Attributes:
        supervision: It returns the words of a split to adapt to, or None for a first pass.
    """

    tuner: Tuner
    name: str
    system: System
    supervision: Callable[[str], Transcripts | None]

    def decoding(self, split: str) -> Costed[Decoding]:
        """Return the adapted data, and its lattices before any rescoring."""
        model, settings = self.system.model, self.system.config
        return self.tuner.stages.decode(self.name, model, settings, split, self.supervision(split))

    def lattices(self, split: str) -> Lattices:
        return self.tuner.rescored(self.name, split, self.system, self.decoding(split))

    def hypotheses(self, split: str) -> Costed[Hypotheses]:
        lattices = self.lattices(split)
        return Costed(self.system.read(lattices.value), lattices.cost)


def choose_units(
    tuner: Tuner, candidates: Sequence[Units], scoreboard: Scoreboard, model: AcousticModel
) -> int:
    """Return the index of the words or subwords with which ``model`` is best on dev."""
    if len(candidates) == 1:
        return 0

    def rate_of(index: int) -> float:
        in_units = tuner.in_units(candidates[index])
        in_units = in_units.with_purpose("Trying words and pieces of words on dev")
        return in_units.tuned(f"units_{index}", model)[1]

    trials = [
        Trial(index, rate, {"units": candidates[index].name})
        for index, rate in try_ends_first(len(candidates), rate_of).items()
    ]
    return choose(scoreboard, "units", trials)


@dataclass
class Evaluator:
    """The evaluation of a run's systems, in one way of decoding.

    Attributes:
        make_tuner: It is called once, with the first model that is to be decoded. That model can
            therefore choose the units of all the systems.
        models: The single models that have been evaluated, by name.
        evaluated: All the systems that have been evaluated, by name.
    """

    corpus: Corpus
    scoreboard: Scoreboard
    lineage: Lineage
    make_tuner: Callable[[AcousticModel], Tuner]
    models: dict[str, AcousticModel] = field(default_factory=dict)
    evaluated: dict[str, Evaluated] = field(default_factory=dict)
    _tuner: Tuner | None = field(default=None, init=False)

    def tuner_for(self, model: AcousticModel) -> Tuner:
        """Return the tuner, which is made when it is first needed."""
        if self._tuner is None:
            self._tuner = self.make_tuner(model)
        return self._tuner

    def variant(self, change: Callable[[Tuner], Tuner]) -> "Evaluator":
        """Return an evaluator with a changed tuner, and the same units, scoreboard and models."""
        return replace(self, make_tuner=lambda model: change(self.tuner_for(model)))

    def evaluate(self, name: str, model: AcousticModel, effort: Effort) -> System:
        """Tune, score and save a single model."""
        tuner = self.tuner_for(model).with_effort(effort, name, model)
        self.models[name] = model
        tuned = _tune(tuner, name, model)
        system = tuned.system
        description: ModelEntry = {
            **self._describe([model]),
            "states": model.tree.num_states,
            "graph_states": system.graph.num_states,
            "graph_arcs": len(system.graph.arcs),
            "acoustic_scale": round(system.config.pruning.acoustic_scale, 5),
        }
        self._enter_lattices(tuner, name, system, tuned.lattices, description)
        return system

    def enter(self, name: str, evaluated: Evaluated) -> None:
        """Score a tuned system on the scoreboard's splits, and save it."""
        self.evaluated[name] = evaluated
        decoded = {split: evaluated.transcribe(split) for split in self.scoreboard.splits}
        self.scoreboard.enter(name, evaluated.system, decoded, evaluated.description)

    def choose_by_rescoring(
        self,
        name: str,
        base: AcousticModel,
        models: Sequence[AcousticModel],
        settings: Sequence[Settings] | None,
    ) -> AcousticModel:
        """Return the one of ``models`` that rescores the dev lattices of ``base`` best."""
        tuner = self.tuner_for(base)
        dev = tuner.stages.features.precomputed("dev", *(model.front_end for model in models))
        system, _ = tuner.with_effort("rough", name, base).tuned(name, base)
        rates = tuner.stages.cache.run(
            Task(f"{name}-choice"),
            rates_of_models,
            models,
            lattices=tuner.stages.aligned_dev(name, base, system.config),
            dev=dev,
            reader=system.reader,
            target=tuner.target,
            tuning=tuner.tuning,
        ).value
        all_settings = [None] * len(models) if settings is None else settings
        return choose(self.scoreboard, name, list(map(Trial, models, rates, all_settings)))

    def choose_by_search(
        self, name: str, models: Sequence[AcousticModel], settings: Sequence[Settings]
    ) -> AcousticModel:
        """Return the one of ``models`` that decodes dev best."""
        rates = [self._dev_rate(name, model) for model in models]
        return choose(self.scoreboard, name, list(map(Trial, models, rates, settings)))

    def choose_by_climbing(
        self,
        name: str,
        axes: Sequence[Sequence[float]],
        model_at: Callable[[GridPoint], AcousticModel],
        settings_of: Callable[[AcousticModel], Settings],
    ) -> GridPoint:
        """Return the point of a grid whose model decodes dev best, of those that a climb tries."""
        trials = []

        def rate_at(point: GridPoint) -> float:
            model = model_at(point)
            settings = settings_of(model)
            rate = self._dev_rate("_".join([name, *map(str, settings.values())]), model)
            trials.append(Trial(point, rate, settings))
            return rate

        climb(axes, rate_at)
        return choose(self.scoreboard, name, trials)

    def fuse(self, name: str, names: Sequence[str], fusions: Sequence[Fusion]) -> FusedSystem:
        """Evaluate the best fusion of some systems. It costs all their decodes, and the fusing."""
        tuner, members = self._tune_members(names)
        systems = [member.system for member in members]
        dev = [member.lattices("dev").value for member in members]
        inputs = (fusions, systems, dev, tuner.target, tuner.tuning.protect_cer)
        rates = tuner.stages.cache.run(Task(f"{name}-rates"), try_fusions, *inputs).value
        trials = [Trial(fusion, rate, arguments(fusion)) for fusion, rate in rates]
        fusion = choose(self.scoreboard, name, trials)
        fused = FusedSystem(systems, fusion)

        def transcribe(split: str) -> Costed[Hypotheses]:
            inputs = [member.lattices(split) for member in members]
            start = Cost.clock()
            hypotheses = fused.read([lattices.value for lattices in inputs])
            return Costed(hypotheses, sum((lattices.cost for lattices in inputs), start.elapsed()))

        description: ModelEntry = {
            **self._describe([system.model for system in systems]),
            "members": list(names),
            "fusion": type(fusion).__name__,
            **cast(ModelEntry, arguments(fusion)),
        }
        self.enter(name, Evaluated(fused, transcribe, description))
        return fused

    def unite_word_graphs(
        self,
        name: str,
        names: Sequence[str],
        rescorers: Sequence[str],
        best_shares: Sequence[float],
    ) -> WordGraphSystem:
        """Evaluate the union of some systems' word graphs, rescored by the ``rescorers``."""
        tuner, members = self._tune_members(names)
        systems = [member.system for member in members]
        indices = [names.index(rescorer) for rescorer in rescorers]
        best_rescorer = self.scoreboard.best(rescorers)

        def second_pass(union: WordGraphSystem, split: str) -> Lattices:
            decodings = [member.decoding(split) for member in members]
            task = tuner.stages.task(name, split, "union")
            inputs = [decoding.value for decoding in decodings]
            stage = tuner.stages.cache.run(task, union.second_pass, inputs)
            return Costed(stage.value, sum((decoding.cost for decoding in decodings), stage.cost))

        trials = []
        for best_share in best_shares:
            shares = [best_share if rescorer == best_rescorer else 1.0 for rescorer in rescorers]
            union = WordGraphSystem(systems, indices, systems[0].weights, shares)
            weights, rate = tuner.weights(name, union.reader, second_pass(union, "dev"))
            trials.append(Trial((union, weights), rate, {"shares": union.shares}))
        if len(trials) == 1:
            union, weights = trials[0].candidate
        else:
            union, weights = choose(self.scoreboard, name, trials)

        tuned = WordGraphSystem(systems, indices, weights, union.shares)
        description: ModelEntry = {
            **self._describe([system.model for system in systems]),
            "members": list(names),
            "judges": list(rescorers),
        }
        # The union is an input of its stages, so they are reused only with its untuned weights.
        self._enter_lattices(tuner, name, tuned, partial(second_pass, union), description)
        return tuned

    def cross_adapt(self, name: str, model: AcousticModel, teacher_name: str) -> CrossAdapted:
        """Evaluate ``model``, adapted to the words that an evaluated system has recognised."""
        tuner, (teacher,) = self._tune_members([teacher_name])

        def supervision(split: str) -> Transcripts:
            hypotheses = teacher.hypotheses(split).value
            return {utterance: words.text.split() for utterance, words in hypotheses.items()}

        pupil = _tune(tuner, name, model, cache(supervision))

        def transcribe(split: str) -> Costed[Hypotheses]:
            hypotheses = pupil.hypotheses(split)
            return Costed(hypotheses.value, hypotheses.cost + teacher.decoding(split).cost)

        system = CrossAdapted([pupil.system, teacher.system])
        description = self._describe([model, teacher.system.model])
        description["adapts_to"] = teacher_name
        self.enter(name, Evaluated(system, transcribe, description))
        return system

    def mismatches(self, names: Sequence[str]) -> list[Mismatch]:
        """Record and return the phoneme mismatch rate of each pair on dev, from the highest."""
        phones = {}
        for name in names:  # Only one system's lattices are in memory at a time.
            tuner, (tuned,) = self._tune_members([name])
            vocabulary, inventory = tuner.stages.vocabulary, self.models[name].hmm.inventory
            phones[name] = phones_of(tuned.hypotheses("dev").value, vocabulary, inventory)
        mismatches = rank_mismatches(phones)
        entries = {
            f"{first}+{second}": MismatchEntry(rate=round(rate, 3), rank=rank)
            for rank, (first, second, rate) in enumerate(mismatches, 1)
        }
        record(self.scoreboard.out, mismatch=entries)
        return mismatches

    def _dev_rate(self, name: str, model: AcousticModel) -> float:
        return self.tuner_for(model).tuned(name, model)[1]

    def _tune_members(self, names: Sequence[str]) -> tuple[Tuner, list[_Tuned]]:
        """Tune evaluated models in this evaluator's way, which mostly reads the cache."""
        tuner = self.tuner_for(self.models[names[0]])
        return tuner, [_tune(tuner, name, self.models[name]) for name in names]

    def _enter_lattices(
        self,
        tuner: Tuner,
        name: str,
        system: LatticeRecogniser,
        lattices_of: Callable[[str], Lattices],
        description: ModelEntry,
    ) -> None:
        """Enter a system whose words are the best paths of each split's lattices."""
        weights = system.weights
        warn_if_on_edge(name, weights, tuner.tuning)

        def transcribe(split: str) -> Costed[Hypotheses]:
            lattices = lattices_of(split)
            return Costed(system.read(lattices.value), lattices.cost)

        with_weights: ModelEntry = {
            **description,
            "lm_weight": weights.lm_weight,
            "insertion_penalty": weights.insertion_penalty,
        }
        self.enter(name, Evaluated(system, transcribe, with_weights))

    def _describe(self, models: Sequence[AcousticModel]) -> ModelEntry:
        """Return what the results say of any system, whether it has one model or several."""
        tuner = self.tuner_for(models[0])
        mixtures = [
            module
            for model in models
            for module in model.emissions.modules()
            if isinstance(module, GaussianMixtures | DiscreteMixtures)
        ]
        return {
            "corpus": tuner.config.corpus.name,
            "synthetic_speech": self.corpus.synthetic,
            "engine": tuner.stages.engine.name,
            "units": tuner.units.name,
            "gaussians": sum(len(module.component_states) for module in mixtures),
            "training": cost_entry(self.lineage.cost(*models)),
        }


def _tune(
    tuner: Tuner,
    name: str,
    model: AcousticModel,
    supervision: Callable[[str], Transcripts | None] = lambda split: None,
) -> _Tuned:
    system, _ = tuner.tuned(name, model, supervision("dev"))
    return _Tuned(tuner, name, system, supervision)
