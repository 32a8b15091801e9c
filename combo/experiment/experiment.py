"""What a method is given: a corpus, cached training, and evaluation."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from combo.common.device import choose_device
from combo.common.storage import fingerprint
from combo.corpus.arpa import read_arpa
from combo.corpus.audio import audio_fingerprints
from combo.corpus.loading import load_corpus
from combo.experiment.cache import Cache, Stage
from combo.experiment.config import ExperimentConfig
from combo.experiment.results import read_results, record, references, score_split
from combo.features.dataset import Dataset, write_archive
from combo.features.front_end import FrontEnd
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.search.engine import choose_engine
from combo.search.lattice import Lattice
from combo.search.rescoring import rescore
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader
from combo.system.system import System
from combo.training.trainer import Trainer

log = logging.getLogger(__name__)


class Experiment:
    def __init__(self, config: ExperimentConfig) -> None:
        self.config, self.out = config, Path(config.out)
        self.device = choose_device(config.device)
        self.engine = choose_engine(config.search, self.device)
        read_results(self.out)  # refuses a file that could not be added to, before any work
        self.corpus = corpus = load_corpus(config.corpus)
        inventory = phone_inventory(corpus.lexicon)
        self.vocabulary = Vocabulary.build(corpus.lexicon, inventory)
        self.grammar = Grammar.build(corpus.language_model, self.vocabulary, config.decode_unknown)
        self.rescoring_lm = read_grammar(config.rescore_lm, self.vocabulary, config.corpus.encoding)
        self.front_end = FrontEnd(config.features, corpus.sample_rate).to(self.device)
        self.cache = Cache(self.out / "cache")
        self.features = {split: self._features(split) for split in ("train", "dev", "test")}
        self.systems: dict[str, dict[str, Any]] = {}  # the figures of this run

        data = self.features["train"].value
        self.trainer = Trainer(
            data,
            self.front_end,
            self.vocabulary,
            inventory,
            self.engine,
            config.training,
            config.seed,
        )
        transcripts = [" ".join(utterance.words) for utterance in data.utterances]
        spoken = sorted({word for utterance in data.utterances for word in utterance.words})
        self._trainer_key = fingerprint(
            [
                self.features["train"].key,
                transcripts,
                [corpus.lexicon.get(word) for word in spoken],
            ],
            [inventory, self.engine.name, config.training, config.seed],
        )

    def train(self, name: str, stage: Callable[..., AcousticModel], *inputs: Any) -> AcousticModel:
        """``stage(trainer, *inputs)``, or its result from an earlier run."""
        depends = (self._trainer_key, stage.__module__, stage.__qualname__, inputs)
        trained = self.cache.value(name, depends, lambda: stage(self.trainer, *inputs))
        self._record_cost(name, trained)
        return trained.value.to(self.device)

    def evaluate(self, name: str, model: AcousticModel) -> System:
        """Tune a system on dev, score it on dev and test, and save it as ``systems/NAME``."""
        config, folder = self.config, self.out / "systems" / name
        compiler = GraphCompiler(self.vocabulary, model.hmm, model.tree)
        graph = self.cache.value(
            f"{name}-graph", (compiler, self.grammar), lambda: compiler.decoding_graph(self.grammar)
        )
        self._record_cost(f"{name}-graph", graph)
        decoded = {split: self._lattices(name, model, graph, split) for split in ("dev", "test")}
        reader = LatticeReader(self.vocabulary, self.front_end.extractor.frame_shift)
        dev = references(self.corpus.dev)
        weights = self.cache.value(
            f"{name}-weights",
            (decoded["dev"].key, dev, config.tuning),
            lambda: reader.tune(decoded["dev"].value, dev, **asdict(config.tuning)),
        )
        self._record_cost(f"{name}-weights", weights)
        system = System(
            model, self.vocabulary, graph.value, config.decode, weights.value, self.rescoring_lm
        )
        system.save(folder)

        figures = self.systems[name] = {}
        for split, lattices in decoded.items():
            best = {
                key: reader.hypothesis(each, weights.value) for key, each in lattices.value.items()
            }
            cuts = getattr(self.corpus, split)
            figures[split] = score_split(folder, split, cuts, best, lattices.cost)
            log.info("%s on %s: %.2f%% WER", name, split, figures[split]["wer"])
        description = {
            "corpus": config.corpus.name,
            "synthetic_speech": self.corpus.synthetic,
            "engine": self.engine.name,
            "states": model.tree.num_states,
            "gaussians": len(model.emissions.means),
            "graph_states": graph.value.num_states,
            "graph_arcs": len(graph.value.arcs),
            **asdict(weights.value),
        }
        record(self.out, systems={name: figures}, models={name: description})
        return system

    def _features(self, split: str) -> Stage[Dataset]:
        cuts = list(getattr(self.corpus, split))
        labels = [(cut.id, cut.supervisions[0].speaker) for cut in cuts]
        stage = self.cache.files(
            f"{split}-features",
            (self.front_end, labels, audio_fingerprints(cuts)),
            lambda folder: write_archive(folder, cuts, self.front_end),
            lambda folder: Dataset.open(folder, cuts, self.device),
        )
        self._record_cost(f"{split}-features", stage)
        return stage

    def _lattices(
        self, name: str, model: AcousticModel, graph: Stage[Graph], split: str
    ) -> Stage[dict[str, Lattice]]:
        data, settings = self.features[split], self.config.decode
        decoder = Decoder(model, graph.value, settings, self.engine)
        used = settings.pruning if model.unadapted is None else settings
        inputs = (model, graph.key, data.key, used, self.engine.name)
        stage = self.cache.value(
            f"{name}-{split}-lattices", inputs, lambda: decoder.lattices(data.value)
        )
        if (lm := self.rescoring_lm) is None:
            return stage
        rescored = {key: rescore(lattice, lm) for key, lattice in stage.value.items()}
        return Stage(rescored, fingerprint(stage.key, lm), stage.cost)

    def _record_cost(self, name: str, stage: Stage[Any]) -> None:
        record(self.out, stages={name: asdict(stage.cost)})


def read_grammar(path: str | None, vocabulary: Vocabulary, encoding: str | None) -> Grammar | None:
    """The ARPA model at ``path``, if there is a path."""
    if path is None:
        return None
    return Grammar.build(read_arpa(Path(path), vocabulary.real_words, encoding), vocabulary)
