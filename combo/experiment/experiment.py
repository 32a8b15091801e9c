"""The experiment: all that a method is given, and all that it needs to call.

A method is what ``run.sh`` is in a Kaldi recipe, and :class:`Experiment` is its ``steps/``. The
other modules of this package do the work behind it.
"""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from combo.checkpoints.loading import load
from combo.checkpoints.results_schema import Rate, SplitFigures
from combo.checkpoints.runs import find_checkpoint
from combo.common import distributed
from combo.common.device import choose_device
from combo.common.errors import ComboError, abridge, require
from combo.common.journal import Curves
from combo.common.outputs import Outputs
from combo.common.progress import Cost
from combo.config.features import PlpConfig
from combo.config.resolved import ResolvedConfig
from combo.config.training import ExperimentConfig
from combo.corpus.loading import Corpus, load_corpus
from combo.experiment.cache import Cache, Lineage, Stage, Task
from combo.experiment.combining import Combiner
from combo.experiment.data import FeatureStore, Label, Segmentation
from combo.experiment.decoding import Effort, Tuner
from combo.experiment.evaluation import Evaluator, Settings, choose_units
from combo.experiment.housekeeping import prune_stages
from combo.experiment.keys import stand_in
from combo.experiment.results import (
    WORST_FITS,
    cost_entry,
    record,
    record_run,
    references,
    report_outputs,
    run_outputs,
)
from combo.experiment.scoreboard import Hypotheses, Scoreboard
from combo.experiment.selection import GreedySelection, GridPoint
from combo.experiment.tensorboard import TensorBoardLog
from combo.experiment.units import UnitChoices
from combo.features.dataset import FrameCache
from combo.features.front_end import FrontEnd
from combo.features.plp import Plp
from combo.fusion.fusions import Fusion
from combo.fusion.systems import CrossAdapted, FusedSystem
from combo.graphs.ctc import CtcHmm
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.papers.word_graph import Mismatch, WordGraphSystem
from combo.search.engine import Engine, choose_engine
from combo.system.aligner import Aligner
from combo.system.first_pass import FirstPass
from combo.system.fmllr import Fmllr
from combo.system.model import AcousticModel
from combo.system.rescoring import LetterLm
from combo.system.saving import CHECKPOINT
from combo.system.system import System
from combo.system.tuning import Target
from combo.training.ebw_fmpe import SupervisedData, speaker_transforms, write_competitors
from combo.training.gmm_stages import train_vtln
from combo.training.mmi_mpe_supervision import GraphMaker, LatticeMaker
from combo.training.trainer import Aligned, Trainer, align_training_data, transcript_gops

_ALIGNING = "Aligning the training speech"

Value = TypeVar("Value")
Inputs = ParamSpec("Inputs")


class Experiment:
    """One run on one corpus. It caches what a method trains, and scores what the method evaluates.

    ==========================  ==================================================================
    To train                    ``train``, ``compute``, ``align``, ``supervise``, ``first_pass``
    To evaluate a model         ``evaluate``, ``evaluate_series``
    To choose on dev            ``best``, ``choose_by_rescoring``, ``choose_by_search``,
                                ``choose_by_climbing``, ``greedy_selection``
    To combine systems          ``fuse``, ``unite_word_graphs``, ``cross_adapt``, ``combiner``
    To report                   ``headline``, ``log_curves``
    To train or decode another  ``at_speeds``, ``in_two_passes``, ``with_pronunciations`` and
    way                         ``with_letter_lm`` give a view of the same run
    ==========================  ==================================================================

    A system is known by the name under which it was evaluated. Where the corpus allows subwords,
    the first model that decodes dev chooses the units of all the run's systems.

    Args:
        resolved: The run's settings, which are saved in ``out``. Without them, the run has no
            config file and no TensorBoard log.

    Attributes:
        config: The settings that all methods share.
        out: The run's folder.
        run_id: What the results call the run.
        initial: The model of the ``init`` checkpoint, or None to train from a flat start.
        front_end: The baseline's feature, without any layers.
        trainer: The training data with that feature, and the loops that train on it.
        weak_lm: A unigram of the training words, for the competitors of sequence training.
    """

    def __init__(self, config: ExperimentConfig, resolved: ResolvedConfig | None = None) -> None:
        self.config = config
        self.out = Path(config.out).expanduser()
        self.device = distributed.join(choose_device(config.device))
        engine = choose_engine(config.search, self.device)
        self.outputs = _open_outputs(config, resolved)
        self._tensorboard = TensorBoardLog(self.out, resolved)
        self._stage_names: Counter[str] = Counter()
        self._first_choices: dict[str, Any] = {}
        self._round_prefix = ""  # It keeps the curves of a round apart from those of the others.
        cache_folder = Path(config.cache).expanduser() if config.cache else self.out / "cache"
        self.cache = Cache(cache_folder, self._record_stage, self.device, self._watch_stage)
        self._lineage = Lineage(self.cache)
        try:
            self._prepare(engine, resolved)
        except BaseException:
            self.close()
            raise

    def _prepare(self, engine: Engine, resolved: ResolvedConfig | None) -> None:
        """Load the corpus, make the baseline's features, and enter the run in its folder."""
        config = self.config
        initial = None if config.init is None else self._open_system(config.init)
        self.initial = None if initial is None else initial.model
        self.corpus = corpus = self._load_corpus(initial, engine)
        choices = UnitChoices(corpus, config.corpus, self._phone_inventory())

        feature_config = config.features if initial is None else initial.model.front_end.config
        search = replace(config.search, engine=engine.name)
        self.features = FeatureStore(corpus, self.cache, search, feature_config.voice_seconds)
        self.front_end = self._baseline_front_end()
        self.trainer = self._new_trainer(choices, engine)

        if resolved is not None and distributed.is_leader():
            self.outputs.write(resolved.file_name, resolved.to_yaml())
        self._tensorboard.open()
        self.run_id = record_run(self.out, config, None if resolved is None else resolved.name)
        rate = _tuned_rate(config, choices)
        self._scoreboard = Scoreboard(self.outputs, corpus, self.run_id, rate, self._tensorboard)
        self._scoreboard.record_corpus(self.hours / (1 + len(config.corpus.speeds or [])))
        self._prepare_decoding(choices)

    def _new_trainer(self, choices: UnitChoices, engine: Engine) -> Trainer:
        data = self.features.dataset("train", self.front_end)
        vocabulary, inventory = choices.for_training().vocabulary, self._phone_inventory()
        training, seed = self.config.training, self.config.seed
        return Trainer(data, self.front_end, vocabulary, inventory, engine, training, seed)

    def _prepare_decoding(self, choices: UnitChoices) -> None:
        corpus, units, engine = self.corpus, choices.for_training(), self.trainer.engine
        target = Target(references(corpus.dev), self.rate, corpus.spelling)
        transcripts = self.features.transcripts("train").values()
        tuner = Tuner.build(
            self.config, units, self.features, self.cache, engine, target, transcripts
        )
        self.weak_lm = tuner.weak_lm
        self._combiner = Combiner(
            corpus, self.outputs, self._scoreboard, tuner, choices, self.device
        )

        def in_best_units(model: AcousticModel) -> Tuner:
            candidates = list(choices.candidates())
            choose = partial(choose_units, tuner, candidates, self._scoreboard, model)
            # The labels change the text much, so the first round chooses anew for all the rounds.
            index = self.once("units of rounds", choose) if self._round_prefix else choose()
            return tuner.in_units(candidates[index])

        self._evaluator = Evaluator(corpus, self._scoreboard, self._lineage, in_best_units)

    @property
    def hours(self) -> float:
        """Return the hours of training speech, with any copies that ``corpus.speeds`` asks for."""
        return self.trainer.hours

    @property
    def vocabulary(self) -> Vocabulary:
        """Return the words and pronunciations in which the training transcripts are aligned."""
        return self.trainer.vocabulary

    @property
    def models(self) -> Mapping[str, AcousticModel]:
        """Return the single models that have been evaluated, by name."""
        return self._evaluator.models

    @property
    def figures(self) -> Mapping[str, Mapping[str, SplitFigures]]:
        """Return the errors and decoding times of all evaluated systems, by name and split."""
        return self._scoreboard.figures

    @property
    def rate(self) -> Rate:
        """Return the error rate by which every choice on dev is made."""
        return self._scoreboard.rate

    @property
    def result(self) -> str:
        """Return the name of the best result that a headline has, or else of the best system."""
        return self._scoreboard.result()

    @property
    def leader(self) -> str:
        """Return :attr:`result`, or the name of a baseline which that has not beaten on dev."""
        return self._scoreboard.leader()

    # Training

    def train(
        self,
        name: Task | str,
        stage: Callable[Concatenate[Trainer, Inputs], Value],
        *inputs: Inputs.args,
        **named_inputs: Inputs.kwargs,
    ) -> Value:
        """Return ``stage(trainer, ...)``, or its cached result for equal inputs and code.

        The result must be storable. The trainer's data has the features of every model and front
        end among the inputs.

        Args:
            name: The stage's name, which the log gives as "Training NAME". A ``Task`` has a
                description of its own.
        """
        values, first_use = [*inputs, *named_inputs.values()], len(self.cache.uses)
        result = self.cache.run(name, stage, self.trainer_for(*values), *inputs, **named_inputs)
        self._lineage.add(result, result.value, values, self.cache.uses[first_use:])
        return result.value

    def compute(
        self,
        name: Task | str,
        stage: Callable[Inputs, Value],
        *inputs: Inputs.args,
        **named_inputs: Inputs.kwargs,
    ) -> Value:
        """Return ``stage(...)``, cached as in :meth:`train`, for a stage that needs no trainer."""
        return self.cache.run(name, stage, *inputs, **named_inputs).value

    def once(self, name: str, choose: Callable[[], Value]) -> Value:
        """Return what ``choose`` gave when the run first made the choice ``name``.

        The rounds of self-training run a method again. They keep such a choice, as of an encoder's
        layers, so that its features are not extracted again.
        """
        if name not in self._first_choices:
            self._first_choices[name] = choose()
        return self._first_choices[name]

    def align(self, name: str, model: AcousticModel, best_path: bool = False) -> Aligned:
        """Adapt to the training speakers and align their speech, as the stage ``NAME-alignment``.

        Args:
            model: Its maximum-likelihood model does the aligning.
            best_path: Whether to take the Viterbi path even if the run trains by Baum-Welch.
        """
        task = Task(f"{name}-alignment", _ALIGNING)
        return self.train(task, align_training_data, model, best_path)

    def aligner(self, model: AcousticModel) -> Aligner:
        """Return what finds the Viterbi path of ``model`` through a transcript."""
        return self.trainer.aligner(model, best_path=True)

    def supervise(self, name: str, maker: LatticeMaker | GraphMaker) -> SupervisedData:
        """Return the training data with the references and competitors that ``maker`` gives it."""
        trainer = self.trainer_for(maker.aligner.model)
        task = Task(name, "Finding what the training speech is mistaken for")
        read = partial(SupervisedData.open, data=trainer.data)
        stage = self.cache.files(task, read, write_competitors, trainer, maker)
        self._lineage.add(stage, stage.value.folder, [maker.aligner.model])
        return stage.value

    def share_supervision(self, supervised: SupervisedData, model: AcousticModel) -> SupervisedData:
        """Return the same references and competitors, for other features on the same tree."""
        task = Task("stream-transforms", _ALIGNING)
        transforms = self.train(task, speaker_transforms, model.ml_model(), supervised)
        return replace(supervised, data=self.trainer_for(model).data.adapted(transforms))

    def first_pass(
        self, name: str, model: AcousticModel, adaptation_passes: int | None = None
    ) -> FirstPass:
        """Return the frames of ``model``, adapted to each speaker by a search, as a feature.

        The search has the run's settings and is not tuned. ``name`` names its graph's stage.
        """
        system = self._evaluator.tuner_for(model).untuned(name, model)
        if adaptation_passes is not None:
            system.config = replace(system.config, adaptation_passes=adaptation_passes)
        return FirstPass(system)

    def trainer_for(self, *readers: Any) -> Trainer:
        """Return a trainer with the features of the models and front ends among ``readers``."""
        front_ends = [self.front_end]
        for reader in readers:
            if isinstance(reader, AcousticModel):
                front_ends += reader.front_ends
            elif isinstance(reader, FrontEnd):
                front_ends.append(reader)
        data = self.features.precomputed("train", *front_ends)
        return replace(self.trainer, data=replace(data, frame_cache=FrameCache(self.cache.folder)))

    def borrow(self, checkpoint: str) -> AcousticModel:
        """Return another run's model, to be decoded with this corpus's lexicon and LM."""
        model = self._open_system(checkpoint).model
        require(
            model.hmm.inventory == self.trainer.inventory
            and model.front_end.frame_shift == self.front_end.frame_shift,
            f"{checkpoint} must have this run's phones and frame rate.",
        )
        return model

    # Evaluating

    def evaluate(self, name: str, model: AcousticModel, effort: Effort = "full") -> System:
        """Tune a system on dev, score it on dev and test, and save it as ``systems/NAME``.

        Args:
            effort: With ``full``, dev is searched again until the acoustic scale suits the model.
                ``rough`` keeps the usual scale unless dev wants quite another. ``quick`` searches
                once with narrow beams, for a model that is only a step on the way.
        """
        return self._evaluator.evaluate(name, model, effort)

    def evaluate_series(
        self, models: Mapping[str, AcousticModel], efforts: Mapping[str, Effort] | None = None
    ) -> None:
        """Evaluate, in order, the models that lead up to a final one, and then that one.

        The final model is the one that matters, so the units are chosen for it.

        Args:
            efforts: The effort for each name, where it is not ``full``.
        """
        *_, final = models.values()
        self._evaluator.tuner_for(final)
        for name, model in models.items():
            self.evaluate(name, model, (efforts or {}).get(name, "full"))

    def transcribe(self, name: str, split: str) -> Hypotheses:
        """Return the words that an evaluated system finds in each piece of a split, by id."""
        return self._evaluator.evaluated[name].transcribe(split).value

    def adopt(self, name: str, round_: "Experiment") -> None:
        """Score the :attr:`leader` of a view from :meth:`with_labels`, and save it as ``name``."""
        self._evaluator.enter(name, round_._evaluator.evaluated[round_.leader])

    def headline(self, method: str, baseline: str, results: Sequence[str]) -> None:
        """Put the best of ``results`` in the report, and compare all systems with ``baseline``."""
        self._scoreboard.headline(method, baseline, results)

    def log_curves(self, name: str, curves: Mapping[str, Sequence[float]]) -> None:
        """Give TensorBoard some curves by measure, each from its start. It skips what it has."""
        self._tensorboard.add_curves(self._round_prefix + name, curves)

    def training_cost(self, model: AcousticModel) -> Cost:
        """Return the cost of all the stages that led to a model."""
        return self._lineage.cost(model)

    def total_cost(self) -> Cost:
        """Return the cost of all the run's stages so far, whether it made or reused them."""
        return self.cache.total_cost()

    # Choosing on dev, where the first candidate wins a tie

    def dev_errors(self, name: str) -> int:
        """Return an evaluated system's errors on dev: of words, or of characters if so tuned."""
        return self._scoreboard.dev_errors(name)

    def best(self, names: Sequence[str]) -> str:
        """Return the one of these evaluated systems that is best on dev."""
        return self._scoreboard.best(names)

    def ranked(self, names: Iterable[str]) -> list[str]:
        """Return these evaluated systems in order, from the best on dev."""
        return sorted(names, key=self.dev_errors)

    def choose_by_rescoring(
        self,
        name: str,
        base: AcousticModel,
        models: Sequence[AcousticModel],
        settings: Sequence[Settings] | None = None,
    ) -> AcousticModel:
        """Return the one of ``models`` that best rescores the dev lattices of ``base``.

        This costs one search, but all the models must have the tree of ``base``.

        Args:
            settings: What the results give for each model. Without them, the models are taken for
                iterations of training.
        """
        return self._evaluator.choose_by_rescoring(name, base, models, settings)

    def choose_by_search(
        self, name: str, models: Sequence[AcousticModel], settings: Sequence[Settings]
    ) -> AcousticModel:
        """Return the one of ``models`` that is best when each makes its own search of dev."""
        return self._evaluator.choose_by_search(name, models, settings)

    def choose_by_climbing(
        self,
        name: str,
        axes: Sequence[Sequence[float]],
        model_at: Callable[[GridPoint], AcousticModel],
        settings_of: Callable[[AcousticModel], Settings],
    ) -> GridPoint:
        """Return the best point of a grid of factors, by hill climbing from those nearest to one.

        Args:
            axes: The factors to try for each setting. The cheaper ones to change come first.
            model_at: It trains the model of a point, which has one factor from each axis.
            settings_of: It returns what the results give for such a model.
        """
        return self._evaluator.choose_by_climbing(name, axes, model_at, settings_of)

    def greedy_selection(self, start: str, min_gain: float | None) -> GreedySelection:
        """Begin a series of changes to the system ``start``, each kept only if it gains enough."""
        return GreedySelection(self._scoreboard, start, min_gain)

    # Combining evaluated systems. Each combination is tuned, scored and saved like a single one.

    def fuse(self, name: str, members: Sequence[str], candidates: Sequence[Fusion]) -> FusedSystem:
        """Fuse the members' outputs, by the one of ``candidates`` that is best on dev.

        The first member is the base to which the others are aligned. It is usually the best one:
        see :meth:`ranked`. Under ``tuning.protect_cer``, dev passes over a candidate that raises
        the CER, and if all do, a vote on letters takes their place.
        """
        return self._evaluator.fuse(name, members, candidates)

    def unite_word_graphs(
        self,
        name: str,
        members: Sequence[str],
        rescorers: Sequence[str] | None = None,
        best_shares: Sequence[float] = (1.0,),
    ) -> WordGraphSystem:
        """Rescore the union of the members' word graphs. Call this on :meth:`in_two_passes`.

        Args:
            rescorers: The members whose models score the union. By default all do.
            best_shares: How many times as much as each other rescorer the best one may count.
                Dev chooses among them.
        """
        return self._evaluator.unite_word_graphs(name, members, rescorers or members, best_shares)

    def cross_adapt(self, name: str, model: AcousticModel, teacher: str) -> CrossAdapted:
        """Decode with ``model``, adapted to the words that the system ``teacher`` recognises."""
        return self._evaluator.cross_adapt(name, model, teacher)

    def combiner(self) -> Combiner:
        """Return what evaluates and combines recognisers that were made outside this run."""
        return self._combiner

    def mismatches(self, names: Sequence[str]) -> list[Mismatch]:
        """Record and return how often each pair's phones differ on dev, from the most often."""
        return self._evaluator.mismatches(names)

    # Views. Each shares the cache, the systems and the results of this run, and leaves it as it is.

    def at_speeds(self, speeds: Sequence[float]) -> "Experiment":
        """Return a view whose stages also train on a copy of the speech at each of these speeds."""
        view = copy.copy(self)
        view.features = self.features.at_speeds(speeds)
        return view

    def in_two_passes(self, first_order: int | None = None) -> "Experiment":
        """Return a view whose systems rescore their lattices with the whole LM.

        Args:
            first_order: The order of the LM that makes the lattices, if it is to be lower.
        """
        return self._decoding_by(lambda tuner: tuner.in_two_passes(first_order))

    def with_pronunciations(self, vocabulary: Vocabulary) -> "Experiment":
        """Return a view whose graphs have these probabilities of pronunciations and pauses."""
        inventory = self.trainer.inventory
        return self._decoding_by(lambda tuner: tuner.with_pronunciations(vocabulary, inventory))

    def with_letter_lm(self, letter_lm: LetterLm) -> "Experiment":
        """Return a view whose systems rescore their lattices with a language model of letters."""
        return self._decoding_by(lambda tuner: replace(tuner, letter_lm=letter_lm))

    def with_labels(
        self, name: str, corpus: Corpus, labels: Mapping[str, Mapping[str, Label]]
    ) -> "Experiment":
        """Return a view that also trains on model-labelled speech, for a round of self-training.

        Unlike the other views, it starts with no systems. It scores its own on dev alone, records
        them in ``rounds/NAME``, and saves none: see :meth:`adopt`.

        Args:
            corpus: This run's corpus, with the labels' words in its lexicon and LM.
            labels: The label of each piece to train on, by split and id.
        """
        view = copy.copy(self)
        view.out, view._round_prefix = self.out / "rounds" / name, f"{name}-"
        view.corpus, view.features = corpus, self.features.with_labels(labels)
        choices = UnitChoices(corpus, self.config.corpus, self.trainer.inventory)
        view.trainer = view._new_trainer(choices, self.trainer.engine)
        view._scoreboard = self._scoreboard.for_round(view.out)
        view._prepare_decoding(choices)
        return view

    # The end of a run, which the command calls after the method.

    def finish(self) -> None:
        """Record what limits the run's systems, and list the transcripts that may be wrong."""
        mixed_folders = len(self.features.mixed_folders)
        fits = None
        if (model := self._model_for_transcripts()) is not None:
            task = Task("shortfalls", "Checking the transcripts against the speech")
            fits = self.train(task, transcript_gops, model)
        self._scoreboard.record_doubts(mixed_folders, fits)
        if self.figures:
            self._tensorboard.add_result(self.figures[self.result])

    def close(self) -> None:
        """Let the cache be pruned, and end the TensorBoard log. No stage may follow this."""
        self.cache.release()
        self._tensorboard.close()

    def prune_cache(self, max_bytes: float) -> None:
        """Cut this run's stages down to a size, once every process has released the cache."""
        prune_stages(self.cache.folder, set(self.cache.uses), max_bytes)

    def _decoding_by(self, change: Callable[[Tuner], Tuner]) -> "Experiment":
        view = copy.copy(self)
        view._evaluator = self._evaluator.variant(change)
        return view

    def _model_for_transcripts(self) -> AcousticModel | None:
        """Return the model that checks the training transcripts: that behind the best system.

        An adapted one comes first, since to any other an unusual voice looks like wrong words.
        """
        models = {name: model.ml_model() for name, model in self.models.items()}
        names = [name for name in models if name in self.figures and models[name].subsampling == 1]
        adapted = [name for name in names if models[name].adaptation(Fmllr)]
        return models[self.best(adapted or names)] if names else None

    def _open_system(self, checkpoint: str) -> System:
        folder = find_checkpoint(checkpoint)
        self.outputs.also_reading(folder)
        system = load(folder, self.device)
        if not isinstance(system, System):
            raise ComboError(f"{checkpoint} is a fusion of systems, or Whisper. Give one system.")
        require(
            not isinstance(system.model.hmm, CtcHmm),
            f"{checkpoint} is a CTC model, which has no HMMs to train. It can be a teacher, or a "
            "member in method=combine.",
        )
        return system

    def _load_corpus(self, initial: System | None, engine: Engine) -> Corpus:
        """Load the corpus. With ``init``, it takes that system's rate, lexicon and spelling."""
        segment = Segmentation(
            self.config, self.outputs, self.cache, engine, self.device, self.initial
        )
        if initial is None:
            return load_corpus(self.config.corpus, segment=segment)
        config = replace(self.config.corpus, sample_rate=initial.model.front_end.sample_rate)
        lexicon = initial.vocabulary.lexicon(initial.model.hmm.inventory)
        return load_corpus(config, lexicon, initial.vocabulary.spelling, segment)

    def _phone_inventory(self) -> list[str]:
        needed = phone_inventory(self.corpus.lexicon)
        if self.initial is None:
            return needed
        unknown = [phone for phone in needed if phone not in self.initial.hmm.inventory]
        require(
            not unknown, f"The lexicon has phones that {self.config.init} lacks: {abridge(unknown)}"
        )
        return self.initial.hmm.inventory

    def _baseline_front_end(self) -> FrontEnd:
        if self.initial is not None:
            return self.initial.front_end.reading()
        front_end = FrontEnd(self.config.features, self.corpus.sample_rate).to(self.device)
        if self.config.features.vtln:
            speech, seed = self.features.speech("train"), self.config.seed
            front_end.warper = self.compute("vtln", train_vtln, speech, front_end.mfcc, seed)
        if self.config.baseline_feature == "plp":
            mfcc = self.config.features.mfcc
            plp = PlpConfig(mfcc.cepstra, mel_bins=mfcc.mel_bins, lifter=mfcc.lifter)
            return front_end.reading(Plp(plp, mfcc, front_end.sample_rate))
        return front_end

    def _record_stage(self, name: str, stage: Stage[Any]) -> None:
        numbered = self._numbered(name)
        self._stage_names[name] += 1
        curves = {numbered: stage.curves} if stage.curves else {}
        record(self.out, stages={numbered: cost_entry(stage.cost)}, curves=curves)
        self.log_curves(numbered, stage.curves)

    def _watch_stage(self, name: str, curves: Curves) -> None:
        self.log_curves(self._numbered(name), curves)

    def _numbered(self, name: str) -> str:
        """Return the next stage's name in the results. A name may serve for several stages."""
        earlier = self._stage_names[name]
        return f"{name} ({earlier + 1})" if earlier else name


@stand_in.register
def _settings_and_data(experiment: Experiment, _: bool) -> list[Any]:
    """Stand for the experiment in the key of a user's stage that names it, as in a notebook."""
    return [experiment.config, experiment.trainer]


def _open_outputs(config: ExperimentConfig, resolved: ResolvedConfig | None) -> Outputs:
    """Return the run's outputs, or raise before any work if it could not write to its folder."""
    is_checkpoint = (Path(config.out).expanduser() / CHECKPOINT).exists()
    require(not is_checkpoint, f"out={config.out} is a checkpoint. Name another folder.")
    outputs = run_outputs(config.out, "train", (), config.overwrite)
    outputs.also_reading(*config.corpus.files(), config.rescore_lm)
    outputs.reserve(WORST_FITS)
    if resolved is not None:
        outputs.reserve(resolved.file_name)
    report_outputs(config.out, config.overwrite)
    return outputs


def _tuned_rate(config: ExperimentConfig, choices: UnitChoices) -> Rate:
    if config.tuning.rate == "auto":
        return "cer" if choices.are_unspaced else "wer"
    return cast(Rate, config.tuning.rate)
