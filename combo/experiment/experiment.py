"""What a method is given: a corpus, cached training, and evaluation."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

from combo.common.device import choose_device
from combo.common.errors import require
from combo.common.storage import fingerprint
from combo.corpus.audio import audio_fingerprints, speaker_of
from combo.corpus.faults import abridge
from combo.corpus.loading import Corpus, load_corpus
from combo.experiment.cache import Cache, Cost, Stage
from combo.experiment.config import ExperimentConfig
from combo.experiment.evaluation import Evaluator
from combo.experiment.results import read_results, record
from combo.features.dataset import Dataset, write_archive
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.search.engine import choose_engine
from combo.system.model import AcousticModel
from combo.system.system import System, load
from combo.training.adaptation import train_warper
from combo.training.sequence import SupervisedData
from combo.training.supervision import GraphMaker, LatticeMaker
from combo.training.trainer import Trainer

Value = TypeVar("Value")


class Experiment:
    def __init__(self, config: ExperimentConfig) -> None:
        self.config, self.out = config, Path(config.out).expanduser()
        self.device = choose_device(config.device)
        engine = choose_engine(config.search, self.device)
        self.cache = Cache(self.out / "cache", self._record_cost, self.device)
        read_results(self.out)  # refuses a file that could not be added to, before any work
        initial = None if config.init is None else load(config.init, self.device)
        self.initial = None if initial is None else initial.model  # the model to fine-tune, if any
        self.corpus = corpus = self._corpus(initial)
        inventory = self._inventory()
        vocabulary = Vocabulary.build(corpus.lexicon, inventory)
        self.front_end = self._front_end()
        features = {split: self._features(split) for split in ("train", "dev", "test")}
        self.evaluator = Evaluator(
            config, self.out, corpus, vocabulary, features, self.cache, engine
        )

        data = features["train"].value
        self.trainer = Trainer(
            data, self.front_end, vocabulary, inventory, engine, config.training, config.seed
        )
        transcripts = [" ".join(utterance.words) for utterance in data.utterances]
        spoken = sorted({word for utterance in data.utterances for word in utterance.words})
        pronunciations = [corpus.lexicon.get(word) for word in spoken]
        settings = (inventory, engine.name, config.training, config.seed)
        self._trainer_key = fingerprint(
            features["train"].key, transcripts, pronunciations, settings
        )

    def train(self, name: str, stage: Callable[..., Value], *inputs: Any) -> Value:
        """``stage(trainer, *inputs)``, or its result from an earlier run.

        An input that is a :class:`Stage` is passed as its value, and known by its key.
        """
        keys = [each.key if isinstance(each, Stage) else each for each in inputs]
        values = [each.value if isinstance(each, Stage) else each for each in inputs]
        depends = (self._trainer_key, stage.__module__, stage.__qualname__, keys)
        return self.cache.value(name, depends, lambda: stage(self.trainer, *values)).value

    def supervise(self, name: str, maker: LatticeMaker | GraphMaker) -> Stage[SupervisedData]:
        """The training data with the references and competitors that ``maker`` gives it."""
        trainer, model = self.trainer, maker.aligner.model
        pruning = maker.pruning if isinstance(maker, LatticeMaker) else None
        return self.cache.files(
            name,
            (self._trainer_key, model, trainer.vocabulary, maker.weak_lm, pruning),
            lambda folder: SupervisedData.write(folder, trainer.adapted(model), maker),
            lambda folder: SupervisedData.open(folder, trainer.data),
        )

    def evaluate(self, name: str, model: AcousticModel) -> System:
        """Tune a system on dev, score it on dev and test, and save it as ``systems/NAME``."""
        return self.evaluator.evaluate(name, model)

    def headline(self, method: str, baseline: str, results: list[str]) -> None:
        """Record a method's baseline, and the one of its systems that is best on dev."""
        best = min(results, key=lambda name: self.evaluator.systems[name]["dev"]["errors"])
        record(self.out, methods={method: {"baseline": baseline, "result": best}})

    def _corpus(self, initial: System | None) -> Corpus:
        if initial is None:
            return load_corpus(self.config.corpus)
        corpus = replace(self.config.corpus, sample_rate=initial.model.front_end.sample_rate)
        return load_corpus(corpus, initial.vocabulary.lexicon(initial.model.hmm.inventory))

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
            return self.initial.front_end.with_layers()
        front_end = FrontEnd(self.config.features, self.corpus.sample_rate).to(self.device)
        if self.config.features.vtln:
            extractor, seed = front_end.extractor, self.config.seed
            front_end.warper = self.cache.value(
                "vtln",
                (extractor, self._audio_key("train"), seed),
                lambda: train_warper(self.corpus.train, extractor, seed),
            ).value
        return front_end

    def _audio_key(self, split: str) -> str:
        cuts = getattr(self.corpus, split)
        return fingerprint([(cut.id, speaker_of(cut)) for cut in cuts], audio_fingerprints(cuts))

    def _features(self, split: str) -> Stage[Dataset]:
        cuts = list(getattr(self.corpus, split))
        return self.cache.files(
            f"{split}-features",
            (self.front_end, self._audio_key(split)),
            lambda folder: write_archive(folder, cuts, self.front_end),
            lambda folder: Dataset.open(folder, cuts, self.device),
        )

    def _record_cost(self, name: str, cost: Cost) -> None:
        record(self.out, stages={name: asdict(cost)})
