"""From trained models to systems that are tuned on dev, scored on dev and test, and saved.

:class:`Evaluator` does that for single models and for each kind of combination. It decodes through
a ``decoding.Tuner`` and enters the results on the ``Scoreboard``. Methods call it only through the
``Experiment``, where its operations are described for them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from combo.experiment.tuning import rates_of_fusions, rates_of_models
from combo.experiment.units import UnitChoices
from combo.fusion.fusions import Fusion
from combo.fusion.systems import CrossAdapted, FusedSystem
from combo.papers.word_graph import Mismatch, WordGraphSystem, phones_of, rank_mismatches
from combo.papers.word_graph_discrete import DiscreteMixtures
from combo.system.decoder import Decoding, Transcripts
from combo.system.model import AcousticModel
from combo.system.recogniser import LatticeRecogniser
from combo.system.system import System
from combo.system.tuning import warn_if_on_edge

_SPLITS = ("dev", "test")

Settings = Mapping[str, Any]  # What tells one candidate from the others, for the results.


class _Decoded(NamedTuple):
    """A tuned system, and its lattices by split: before any rescoring, and after."""

    system: System
    decodings: dict[str, Costed[Decoding]]
    lattices: dict[str, Lattices]

    def hypotheses(self, split: str) -> Hypotheses:
        return self.system.read(self.lattices[split].value)


def choose_units(
    tuner: Tuner, choices: UnitChoices, scoreboard: Scoreboard, model: AcousticModel
) -> Tuner:
    """Return ``tuner`` in the words or subwords with which ``model`` is best on dev."""
    candidates = list(choices.candidates())
    if len(candidates) == 1:
        return tuner.in_units(candidates[0])

    def rate_of(index: int) -> float:
        in_units = tuner.in_units(candidates[index])
        in_units = in_units.with_purpose("Trying words and pieces of words on dev")
        return in_units.tuned(f"units_{index}", model)[1]

    trials = [
        Trial(candidates[index], rate, {"units": candidates[index].name})
        for index, rate in try_ends_first(len(candidates), rate_of).items()
    ]
    return tuner.in_units(choose(scoreboard, "units", trials))


@dataclass
class Evaluator:
    """The evaluation of a run's systems, in one way of decoding.

    Attributes:
        make_tuner: It is called once, with the first model that is to be decoded. That model can
            therefore choose the units of all the systems.
        models: The single models that have been evaluated, by name.
    """

    corpus: Corpus
    scoreboard: Scoreboard
    lineage: Lineage
    make_tuner: Callable[[AcousticModel], Tuner]
    models: dict[str, AcousticModel] = field(default_factory=dict)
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
        system, _, lattices = _decode(tuner, name, model)
        description: ModelEntry = {
            **self._describe([model]),
            "states": model.tree.num_states,
            "graph_states": system.graph.num_states,
            "graph_arcs": len(system.graph.arcs),
            "acoustic_scale": round(system.config.pruning.acoustic_scale, 5),
        }
        self._enter_lattices(tuner, name, system, lattices, description)
        return system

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
        tuner, members = self._decode_members(names)
        systems = [member.system for member in members]
        lattices = {
            split: [member.lattices[split].value for member in members] for split in _SPLITS
        }
        rates = tuner.stages.cache.run(
            Task(f"{name}-rates"), rates_of_fusions, fusions, systems, lattices["dev"], tuner.target
        ).value
        trials = list(map(Trial, fusions, rates, map(arguments, fusions)))
        fusion = choose(self.scoreboard, name, trials)

        fused, decoded = FusedSystem(systems, fusion), {}
        for split in _SPLITS:
            start = Cost.clock()
            hypotheses: Hypotheses = fused.read(lattices[split])
            cost = sum((member.lattices[split].cost for member in members), start.elapsed())
            decoded[split] = Costed(hypotheses, cost)
        description: ModelEntry = {
            **self._describe([system.model for system in systems]),
            "members": list(names),
            "fusion": type(fusion).__name__,
            **cast(ModelEntry, arguments(fusion)),
        }
        self.scoreboard.enter(name, fused, decoded, description)
        return fused

    def unite_word_graphs(
        self,
        name: str,
        names: Sequence[str],
        rescorers: Sequence[str],
        best_shares: Sequence[float],
    ) -> WordGraphSystem:
        """Evaluate the union of some systems' word graphs, rescored by the ``rescorers``."""
        tuner, members = self._decode_members(names)
        systems = [member.system for member in members]
        indices = [names.index(rescorer) for rescorer in rescorers]
        best_rescorer = self.scoreboard.best(rescorers)

        def second_pass(union: WordGraphSystem, split: str) -> Lattices:
            decodings = [member.decodings[split] for member in members]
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

        # The union is an input of these stages, so they are reused only with its untuned weights.
        lattices = {split: second_pass(union, split) for split in _SPLITS}
        union.weights = weights
        description: ModelEntry = {
            **self._describe([system.model for system in systems]),
            "members": list(names),
            "judges": list(rescorers),
        }
        self._enter_lattices(tuner, name, union, lattices, description)
        return union

    def cross_adapt(self, name: str, model: AcousticModel, teacher_name: str) -> CrossAdapted:
        """Evaluate ``model``, adapted to the words that an evaluated system has recognised."""
        tuner, (teacher,) = self._decode_members([teacher_name])
        supervision = {}
        for split in _SPLITS:
            supervision[split] = {
                utterance: hypothesis.text.split()
                for utterance, hypothesis in teacher.hypotheses(split).items()
            }
        pupil = _decode(tuner, name, model, supervision)
        decoded = {}
        for split in _SPLITS:
            cost = pupil.decodings[split].cost + teacher.decodings[split].cost
            decoded[split] = Costed(pupil.hypotheses(split), cost)
        system = CrossAdapted([pupil.system, teacher.system])
        description = self._describe([model, teacher.system.model])
        description["adapts_to"] = teacher_name
        self.scoreboard.enter(name, system, decoded, description)
        return system

    def mismatches(self, names: Sequence[str]) -> list[Mismatch]:
        """Record and return the phoneme mismatch rate of each pair on dev, from the highest."""
        phones = {}
        for name in names:  # Only one system's lattices are in memory at a time.
            tuner, (decoded,) = self._decode_members([name])
            vocabulary, inventory = tuner.stages.vocabulary, self.models[name].hmm.inventory
            phones[name] = phones_of(decoded.hypotheses("dev"), vocabulary, inventory)
        mismatches = rank_mismatches(phones)
        entries = {
            f"{first}+{second}": MismatchEntry(rate=round(rate, 3), rank=rank)
            for rank, (first, second, rate) in enumerate(mismatches, 1)
        }
        record(self.scoreboard.out, mismatch=entries)
        return mismatches

    def _dev_rate(self, name: str, model: AcousticModel) -> float:
        return self.tuner_for(model).tuned(name, model)[1]

    def _decode_members(self, names: Sequence[str]) -> tuple[Tuner, list[_Decoded]]:
        """Decode evaluated models in this evaluator's way, which mostly reads the cache."""
        tuner = self.tuner_for(self.models[names[0]])
        return tuner, [_decode(tuner, name, self.models[name]) for name in names]

    def _enter_lattices(
        self,
        tuner: Tuner,
        name: str,
        system: LatticeRecogniser,
        lattices: Mapping[str, Lattices],
        description: ModelEntry,
    ) -> None:
        """Enter a system whose words are the best paths of these lattices, by split."""
        weights = system.weights
        warn_if_on_edge(name, weights, tuner.tuning)
        decoded: dict[str, Costed[Hypotheses]] = {
            split: Costed(system.read(of_split.value), of_split.cost)
            for split, of_split in lattices.items()
        }
        with_weights: ModelEntry = {
            **description,
            "lm_weight": weights.lm_weight,
            "insertion_penalty": weights.insertion_penalty,
        }
        self.scoreboard.enter(name, system, decoded, with_weights)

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


def _decode(
    tuner: Tuner,
    name: str,
    model: AcousticModel,
    supervision: Mapping[str, Transcripts] | None = None,
) -> _Decoded:
    """Tune a model and decode both splits. ``supervision`` has the words to adapt to, by split."""
    supervision = supervision or {}
    system, _ = tuner.tuned(name, model, supervision.get("dev"))
    decodings = {
        split: tuner.stages.decode(name, model, system.config, split, supervision.get(split))
        for split in _SPLITS
    }
    lattices = {split: tuner.rescored(name, split, system, decodings[split]) for split in _SPLITS}
    return _Decoded(system, decodings, lattices)
