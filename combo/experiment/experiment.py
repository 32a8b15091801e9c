"""What a method is given: a corpus, cached training, and evaluation."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from combo.checkpoints.loading import load
from combo.checkpoints.runs import find_checkpoint
from combo.common import distributed
from combo.common.device import choose_device
from combo.common.errors import abridge, require
from combo.common.outputs import Outputs
from combo.config.features import PlpConfig
from combo.config.training import ExperimentConfig
from combo.corpus.loading import Corpus, load_corpus
from combo.experiment import scoreboard as corpus_facts
from combo.experiment.cache import Cache, Lineage, Stage
from combo.experiment.data import FeatureStore, Segmentation, UnitChoices
from combo.experiment.evaluation import Evaluator, evaluate_fusion
from combo.experiment.keys import stand_in
from combo.experiment.results import record, record_run, report_outputs, run_outputs
from combo.experiment.scoreboard import WORST_FITS, Scoreboard, list_worst_fits
from combo.experiment.tuning import Decodes
from combo.features.dataset import Spool
from combo.features.front_end import FrontEnd
from combo.features.plp import Plp
from combo.fusion.fusions import Fusion
from combo.fusion.systems import FusedSystem
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import phone_inventory
from combo.search.engine import Engine, choose_engine
from combo.system.fmllr import Fmllr
from combo.system.model import AcousticModel
from combo.system.recogniser import CHECKPOINT
from combo.system.system import System
from combo.training.discriminative import SupervisedData, speaker_transforms, write_competitors
from combo.training.stages import train_warper
from combo.training.supervision import GraphMaker, LatticeMaker
from combo.training.trainer import Trainer, shortfalls

Value = TypeVar("Value")
Inputs = ParamSpec("Inputs")


class Experiment:
    def __init__(self, config: ExperimentConfig) -> None:
        self.config, self.out = config, Path(config.out).expanduser()
        self.device = distributed.join(choose_device(config.device))
        engine = choose_engine(config.search, self.device)
        self._stage_names: Counter[str] = Counter()
        self.outputs = _open_outputs(config)
        stages = Path(config.cache).expanduser() if config.cache else self.out / "cache"
        self.cache = Cache(stages, self._record_stage, self.device)
        self._lineage = Lineage(self.cache)
        initial = None if config.init is None else self._open(config.init)
        self.initial = None if initial is None else initial.model  # the model to fine-tune, if any
        self.corpus = corpus = self._corpus(initial, engine)
        inventory = self._inventory()
        choices = UnitChoices(corpus, config.corpus, inventory)
        self._unit_choices: UnitChoices | None = choices  # until one is chosen
        units = choices.of_training()
        vocabulary = units.vocabulary
        settings = config.features if initial is None else initial.model.front_end.config
        search = replace(config.search, engine=engine.name)
        self.features = features = FeatureStore(corpus, self.cache, search, settings.voice_seconds)
        self.front_end = self._front_end()  # of baseline_feature, without layers
        data = features.dataset("train", self.front_end)
        grammar = Grammar.build(units.model, vocabulary, config.decode_unknown)
        decodes = Decodes(vocabulary, grammar, features, self.cache, engine)
        rate = config.tuning.rate
        if rate == "auto":
            rate = "cer" if choices.are_unspaced else "wer"
        scoreboard = Scoreboard(self.outputs, corpus, record_run(self.out, config), rate)
        self.evaluator = Evaluator(config, corpus, units, decodes, scoreboard, self._lineage)
        self.trainer = Trainer(
            data, self.front_end, vocabulary, inventory, engine, config.training, config.seed
        )
        hours = self.trainer.hours / (1 + len(config.corpus.speeds or []))
        record(self.out, corpora={scoreboard.run: corpus_facts.sizes(corpus, hours)})

    def train(
        self,
        name: str,
        stage: Callable[Concatenate[Trainer, Inputs], Value],
        *inputs: Inputs.args,
        **named_inputs: Inputs.kwargs,
    ) -> Value:
        """``stage(trainer, ...)``, or its result from an earlier run with equal inputs and code.

        The trainer's data has the features of every model and front end among the inputs.
        """
        values, first_use = [*inputs, *named_inputs.values()], len(self.cache.uses)
        made = self.cache.run(name, stage, self.trainer_for(*values), *inputs, **named_inputs)
        self._lineage.add(made, made.value, values, self.cache.uses[first_use:])
        return made.value

    def at_speeds(self, speeds: Sequence[float]) -> "Experiment":
        """The same run, for stages that train on a copy of the speech at each speed too."""
        other = copy.copy(self)
        other.features = self.features.at_speeds(speeds)
        return other

    def finish(self) -> None:
        """Record what limits the run's systems, once the method has made them all."""
        facts: dict[str, Any] = {"mixed_folders": len(self.features.mixed_folders)}
        if (judge := self._judge()) is not None:
            found = self.train("shortfalls", shortfalls, judge)
            list_worst_fits(self.outputs, self.corpus.train, found)
            facts |= corpus_facts.fits(found)
        record(self.out, corpora={self.evaluator.scoreboard.run: facts})

    def _judge(self) -> AcousticModel | None:
        """Return the model that judges the training transcripts: that behind the best system.

        An adapted one comes first, since to any other an unusual voice looks like wrong words.
        """
        models = {name: model.ml_model() for name, model in self.evaluator.models.items()}
        scored = self.evaluator.systems
        names = [name for name in models if name in scored and models[name].subsampling == 1]
        adapted = [name for name in names if models[name].adaptation(Fmllr)]
        return models[self.best(adapted or names)] if names else None

    def trainer_for(self, *readers: Any) -> Trainer:
        """A trainer whose data has the features of the models and front ends among ``readers``."""
        found = [each.front_ends if isinstance(each, AcousticModel) else [each] for each in readers]
        front_ends = [each for own in found for each in own if isinstance(each, FrontEnd)]
        data = self.features.precomputed("train", self.front_end, *front_ends)
        return replace(self.trainer, data=replace(data, spool=Spool(self.cache.folder)))

    def supervise(self, name: str, maker: LatticeMaker | GraphMaker) -> SupervisedData:
        """The training data with the references and competitors that ``maker`` gives it."""
        trainer = self.trainer_for(maker.aligner.model)
        read = partial(SupervisedData.open, data=trainer.data)
        stage = self.cache.files(name, read, write_competitors, trainer, maker)
        self._lineage.add(stage, stage.value.folder, [maker.aligner.model])
        return stage.value

    def share(self, supervised: SupervisedData, model: AcousticModel) -> SupervisedData:
        """The same references and competitors, for ``model``: other features on the same tree."""
        transforms = self.train(
            "stream-transforms", speaker_transforms, model.ml_model(), supervised
        )
        return replace(supervised, data=self.trainer_for(model).data.adapted(transforms))

    def evaluate(self, name: str, model: AcousticModel) -> System:
        """Tune a system on dev, score it on dev and test, and save it as ``systems/NAME``."""
        self.choose_units(model)
        return self.evaluator.evaluate(name, model)

    def choose_units(self, model: AcousticModel) -> None:
        """Let ``model`` choose the units of the run's systems on dev, unless one has done so."""
        if self._unit_choices is not None:
            self.evaluator = self.evaluator.in_best_units(self._unit_choices.candidates(), model)
            self._unit_choices = None

    def fuse(self, name: str, members: Sequence[str], candidates: Sequence[Fusion]) -> FusedSystem:
        """Do the same for the named systems, fused by the candidate that is best on dev."""
        members = sorted(members, key=self.evaluator.scoreboard.dev_errors)
        return evaluate_fusion(self.evaluator, name, members, candidates)

    def best(self, names: Sequence[str]) -> str:
        """The one of these evaluated systems that is best on dev."""
        return self.evaluator.scoreboard.best(names)

    def headline(self, method: str, baseline: str, results: Sequence[str]) -> None:
        """Record a method's baseline, the best of its results, and all systems' differences."""
        self.evaluator.scoreboard.headline(method, baseline, results)

    def borrow(self, checkpoint: str) -> AcousticModel:
        """Another run's model, to decode with this corpus's lexicon and LM."""
        model = self._open(checkpoint).model
        require(
            model.hmm.inventory == self.trainer.inventory
            and model.front_end.frame_shift == self.front_end.frame_shift,
            f"{checkpoint} must have this run's phones and frame rate.",
        )
        return model

    def _open(self, checkpoint: str) -> System:
        self.outputs.also_reading(folder := find_checkpoint(checkpoint))
        system = load(folder, self.device)
        require(isinstance(system, System), f"{checkpoint} is a fusion of systems. Give one.")
        return system

    def _corpus(self, initial: System | None, engine: Engine) -> Corpus:
        segment = Segmentation(
            self.config, self.outputs, self.cache, engine, self.device, self.initial
        )
        if initial is None:
            return load_corpus(self.config.corpus, segment=segment)
        corpus = replace(self.config.corpus, sample_rate=initial.model.front_end.sample_rate)
        lexicon = initial.vocabulary.lexicon(initial.model.hmm.inventory)
        return load_corpus(corpus, lexicon, initial.vocabulary.spelling, segment)

    def _inventory(self) -> list[str]:
        needed = phone_inventory(self.corpus.lexicon)
        if self.initial is None:
            return needed
        unknown = [phone for phone in needed if phone not in self.initial.hmm.inventory]
        require(
            not unknown, f"The lexicon has phones that {self.config.init} lacks: {abridge(unknown)}"
        )
        return self.initial.hmm.inventory

    def _front_end(self) -> FrontEnd:
        if self.initial is not None:
            return self.initial.front_end.reading()
        front_end = FrontEnd(self.config.features, self.corpus.sample_rate).to(self.device)
        if self.config.features.vtln:
            speech, seed = self.features.speech("train"), self.config.seed
            front_end.warper = self.cache.run(
                "vtln", train_warper, speech, front_end.mfcc, seed
            ).value
        if self.config.baseline_feature == "plp":
            mfcc = self.config.features.mfcc
            settings = PlpConfig(mfcc.cepstra, mel_bins=mfcc.mel_bins, lifter=mfcc.lifter)
            return front_end.reading(Plp(settings, mfcc, front_end.sample_rate))
        return front_end

    def _record_stage(self, name: str, stage: Stage[Any]) -> None:
        self._stage_names[name] += 1
        if (count := self._stage_names[name]) > 1:  # as for a first pass inside another
            name = f"{name} ({count})"
        curves = {name: stage.curves} if stage.curves else {}
        record(self.out, stages={name: asdict(stage.cost)}, curves=curves)


def _open_outputs(config: ExperimentConfig) -> Outputs:
    """Raise, before any work, if the run could not write to its folder."""
    is_checkpoint = (Path(config.out).expanduser() / CHECKPOINT).exists()
    require(not is_checkpoint, f"out={config.out} is a checkpoint. Name another folder.")
    outputs = run_outputs(config.out, "train", (), config.overwrite)
    outputs.also_reading(*config.corpus.files(), config.rescore_lm)
    outputs.reserve(WORST_FITS)
    report_outputs(config.out, config.overwrite)
    return outputs


@stand_in.register
def _settings_and_data(experiment: Experiment, _: bool) -> list[Any]:
    """For a user's stage that names the experiment, as one in a notebook may."""
    return [experiment.config, experiment.trainer]
