"""Decoding dev and test in a run, as Kaldi's ``mkgraph.sh`` and ``decode_fmllr.sh`` do.

:class:`DecodingStages` runs the graph, the speaker transforms and the lattices of a model as cached
stages. :class:`Tuner` repeats those on dev until it has the acoustic scale and the weights that
suit the model. Both are values, and another way to decode is a changed copy of them.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from combo.common.progress import Cost, Costed
from combo.common.storage import fingerprint
from combo.config.decoding import DecodeConfig, Pruning, SearchConfig
from combo.config.training import ExperimentConfig, TuningConfig
from combo.experiment.cache import Cache, Task
from combo.experiment.data import FeatureStore
from combo.experiment.units import Units
from combo.features.dataset import Dataset
from combo.graphs.compiler import GraphCompiler
from combo.graphs.fsa import Graph
from combo.graphs.grammar import Grammar, prune_for_search
from combo.graphs.vocabulary import Vocabulary
from combo.language.ngram import NgramModel
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights
from combo.system.decoder import Decoder, Decoding, Transcripts
from combo.system.lattice_reader import LatticeReader
from combo.system.model import AcousticModel
from combo.system.rescoring import LetterLm, WordLm, read_rescoring_lm
from combo.system.system import System
from combo.system.tuning import Target, search_grid, search_scales
from combo.training.mmi_mpe_supervision import DevLattices

_QUICK_PRUNING = Pruning(beam=10.0, lattice_beam=4.0, max_active=1000)

Lattices = Costed[Mapping[str, Lattice]]  # By utterance id.
Effort = Literal["full", "rough", "quick"]  # See Experiment.evaluate.


@dataclass(frozen=True)
class DecodingStages:
    """The cached stages that decode a split with one vocabulary and grammar.

    In each method, ``name`` is the system's, and goes into the names of the stages.

    Attributes:
        purpose: What the log says of these stages, in place of a description of each.
    """

    vocabulary: Vocabulary
    grammar: Grammar
    features: FeatureStore
    cache: Cache
    engine: Engine
    purpose: str | None = None
    _last_graph: dict[str, Graph] = field(default_factory=dict, init=False)

    def graph(self, name: str, model: AcousticModel) -> Graph:
        """Return a model's decoding graph. The last stays open, as the next often shares it."""
        key = fingerprint(model.hmm, model.tree)
        if key not in self._last_graph:
            self._last_graph.clear()
            compiler = GraphCompiler(self.vocabulary, model.hmm, model.tree)
            task = Task(f"{name}-graph", self.purpose or f"Compiling the decoding graph of {name}")
            stage = self.cache.run(task, compiler.decoding_graph, self.grammar)
            self._last_graph[key] = stage.value
        return self._last_graph[key]

    def decode(
        self,
        name: str,
        model: AcousticModel,
        settings: DecodeConfig,
        split: str,
        supervision: Transcripts | None = None,
    ) -> Costed[Decoding]:
        """Adapt to a split's speakers, and return the adapted data with its lattices.

        The cost is from the audio, even where several models share features or transforms.

        Args:
            supervision: Another system's words to adapt to, in place of a first pass.
        """
        decoder = self._decoder(name, model, settings)
        data, cost = self._adapted(name, replace(decoder, supervision=supervision), split)
        lattices = self.cache.run(self.task(name, split, "lattices"), decoder.lattices, data)
        return Costed(Decoding(data, lattices.value), cost + lattices.cost)

    def aligned_dev(self, name: str, model: AcousticModel, settings: DecodeConfig) -> DevLattices:
        """Return lattices of dev that other models on the same tree can rescore, with no MLLR."""
        decoder = self._decoder(name, model.in_feature_space(), settings)
        data, _ = self._adapted(name, decoder, "dev")
        task = self.task(name, "dev", "alignments")
        return self.cache.run(task, DevLattices.make, decoder, data).value

    def task(self, name: str, split: str, kind: str) -> Task:
        """Return the task of one step in decoding a split."""
        return Task(f"{name}-{split}-{kind}", self.purpose or f"Decoding {split} with {name}")

    def _decoder(self, name: str, model: AcousticModel, settings: DecodeConfig) -> Decoder:
        return Decoder(model, self.vocabulary, self.graph(name, model), settings, self.engine)

    def _adapted(self, name: str, decoder: Decoder, split: str) -> tuple[Dataset, Cost]:
        """Return a split with its speakers' transforms, and the cost of those and its features."""
        model, first_use = decoder.model, len(self.cache.uses)
        data = self.features.precomputed(split, model.front_end)
        # A stage gets only what its transforms depend on, so that systems and beams share them.
        # Of the last pass's settings that is max_active, which widens all beams on a small graph.
        last_pass = Pruning(max_active=decoder.config.pruning.max_active)
        settings = replace(decoder.config, pruning=last_pass)
        for adaptation in model.adaptations:
            adapter = replace(decoder, model=adaptation.target(model), config=settings)
            task = self.task(name, split, adaptation.name)
            data = data.adapted(self.cache.run(task, adapter.transforms, adaptation, data).value)
        return data, self.cache.cost_of(self.cache.uses[first_use:])


@dataclass(frozen=True)
class Tuner:
    """One way to make a system of a model, with the search and the weights that suit dev.

    Attributes:
        units: What the graphs are made of.
        weak_lm: The unigram of the training words, which a system keeps for sequence training.
        settings: The settings of the first search.
        is_rough: Whether dev is searched again only for quite another acoustic scale.
    """

    config: ExperimentConfig
    units: Units
    stages: DecodingStages
    target: Target
    weak_lm: Grammar
    rescoring_lm: Grammar | WordLm | None
    settings: DecodeConfig
    tuning: TuningConfig
    is_rough: bool = False
    letter_lm: LetterLm | None = None

    @staticmethod
    def build(
        config: ExperimentConfig,
        units: Units,
        features: FeatureStore,
        cache: Cache,
        engine: Engine,
        target: Target,
        transcripts: Iterable[Sequence[str]],
    ) -> "Tuner":
        """Return the tuner of a run's settings, given the units and transcripts of training."""
        vocabulary = units.vocabulary
        grammar = Grammar.build(units.model, vocabulary, config.decode_unknown)
        stages = DecodingStages(vocabulary, grammar, features, cache, engine)
        sentences = [vocabulary.encode(words) for words in transcripts]
        weak_lm, rescoring_lm = grammar.weak_unigram(sentences), _rescoring_lm(config, vocabulary)
        tuner = Tuner(
            config, units, stages, target, weak_lm, rescoring_lm, config.decode, config.tuning
        )
        return tuner._pruned()

    def in_units(self, units: Units) -> "Tuner":
        """Return a tuner whose graphs are made of other units."""
        if units is self.units:
            return self
        grammar = Grammar.build(units.model, units.vocabulary, self.config.decode_unknown)
        stages = replace(self.stages, vocabulary=units.vocabulary, grammar=grammar)
        rescoring_lm = _rescoring_lm(self.config, units.vocabulary)
        return replace(self, units=units, stages=stages, rescoring_lm=rescoring_lm)._pruned()

    def in_two_passes(self, order: int | None) -> "Tuner":
        """Return a tuner that rescores with the whole LM, after a search with one of ``order``."""
        stages = self.stages
        if order is not None:
            shorter = NgramModel(self.units.model.ngrams[: order + self.units.extra_orders])
            grammar = Grammar.build(shorter, stages.vocabulary, self.config.decode_unknown)
            stages = replace(stages, grammar=grammar)
        rescoring_lm = self.rescoring_lm or self.stages.grammar
        return replace(self, stages=stages, rescoring_lm=rescoring_lm)._pruned()

    def with_pronunciations(self, vocabulary: Vocabulary, inventory: Sequence[str]) -> "Tuner":
        """Return a tuner whose graphs have the probabilities of ``vocabulary`` for its words."""
        vocabulary = vocabulary.with_subwords(self.stages.vocabulary.subwords, inventory)
        return replace(self, stages=replace(self.stages, vocabulary=vocabulary))

    def with_purpose(self, purpose: str) -> "Tuner":
        """Return a tuner whose decodes the log describes so."""
        return replace(self, stages=replace(self.stages, purpose=purpose))

    def with_effort(self, effort: Effort, name: str, model: AcousticModel) -> "Tuner":
        """Return a tuner that spends this effort on ``model``.

        Beams that the user has set are never narrowed, and nor are those on a small graph.
        """
        if effort == "rough":
            return replace(self, is_rough=True)
        pruning = self.settings.pruning
        if effort == "full" or pruning != Pruning():
            return self
        if self.stages.graph(name, model).num_states <= pruning.max_active:
            return self
        narrow = replace(self.settings, pruning=_QUICK_PRUNING)
        return replace(self, settings=narrow, tuning=replace(self.tuning, acoustic_scale=False))

    def untuned(self, name: str, model: AcousticModel) -> System:
        """Return a system with the settings and weights of the first search, and no rescoring."""
        system = System(
            model,
            self.stages.vocabulary,
            self.stages.graph(name, model),
            self.weak_lm,
            self.settings,
            Weights(1 / self.settings.pruning.acoustic_scale),
            grammar=self.stages.grammar,
        )
        system.search = SearchConfig(self.stages.engine.name)
        return system

    def tuned(
        self, name: str, model: AcousticModel, supervision: Transcripts | None = None
    ) -> tuple[System, float]:
        """Return the best system of a model, and its error rate on dev."""

        def system_with(pruning: Pruning) -> System:
            system = self.untuned(name, model)
            system.config = replace(self.settings, pruning=pruning)
            system.rescoring_lm, system.letter_lm = self.rescoring_lm, self.letter_lm
            return system

        def search(pruning: Pruning) -> tuple[Weights, float]:
            system = system_with(pruning)
            decoding = self.stages.decode(name, model, system.config, "dev", supervision)
            return self.weights(name, system.reader, self.rescored(name, "dev", system, decoding))

        best = search_scales(search, self.settings.pruning, self.tuning, self.is_rough)
        system = system_with(best.pruning)
        system.weights = best.weights
        return system, best.rate

    def weights(self, name: str, reader: LatticeReader, dev: Lattices) -> tuple[Weights, float]:
        """Return the best weights for these lattices of dev, and their error rate."""
        weights, rate = self.stages.cache.run(
            Task(f"{name}-weights"), search_grid, reader, dev.value, self.target, self.tuning
        ).value
        return weights, rate

    def rescored(
        self, name: str, split: str, system: System, decoding: Costed[Decoding]
    ) -> Lattices:
        """Return the lattices that ``system`` reads its words from, given those of its search."""
        rescorer, lattices = system.rescorer, decoding.value.lattices
        if rescorer.letters is None:  # An n-gram is too quick to be worth a stage.
            rescored = {utterance: rescorer.rescore(lattices[utterance]) for utterance in lattices}
            return Costed(rescored, decoding.cost)
        task = self.stages.task(name, split, "rescoring")
        stage = self.stages.cache.run(task, rescorer.rescore_all, lattices)
        return Costed(stage.value, decoding.cost + stage.cost)

    def _pruned(self) -> "Tuner":
        """Prune an LM that is too large for a graph. The whole then rescores, if no other does."""
        whole = self.stages.grammar
        searched = prune_for_search(whole, self.stages.vocabulary)
        if searched is whole:
            return self
        stages = replace(self.stages, grammar=searched)
        return replace(self, stages=stages, rescoring_lm=self.rescoring_lm or whole)


def _rescoring_lm(config: ExperimentConfig, vocabulary: Vocabulary) -> Grammar | WordLm | None:
    return read_rescoring_lm(config.rescore_lm, vocabulary, config.corpus.encoding)
