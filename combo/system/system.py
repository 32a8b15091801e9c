"""One acoustic model with all that it needs to recognise speech."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from combo.common import storage
from combo.common.device import evaluating
from combo.common.errors import ComboError, abridge, report, require
from combo.config.decoding import (
    NETWORK_SCALE,
    DecodeConfig,
    FmllrConfig,
    MllrConfig,
    Pruning,
    SearchConfig,
)
from combo.config.features import MfccConfig
from combo.features.dataset import Batch, Dataset
from combo.features.extraction import precomputed, temporary_dataset, with_live_features
from combo.features.extractor import Extractor
from combo.graphs.compiler import GraphCompiler
from combo.graphs.fsa import Graph
from combo.graphs.grammar import Grammar
from combo.graphs.lm_recovery import recover_grammar
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary
from combo.language.ngram import UNKNOWN
from combo.language.words import Speller
from combo.scoring.hypotheses import Hypothesis
from combo.search.engine import Engine, choose_engine
from combo.search.lattice import Lattice, Weights
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.decoder import Decoder, Decoding
from combo.system.model import AcousticModel, ForeignModule, TiedStates, own_model
from combo.system.reading import LatticeReader, SubwordReader, only_sentences, with_doubts
from combo.system.recogniser import LatticeRecogniser
from combo.system.rescoring import LetterLm, Rescorer, WordLm

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- A dataset as batches for a user's training loop.


@dataclass(frozen=True)
class Batches:
    """Each iteration gives the same batches, in a new random order."""

    data: Dataset

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Batch]:
        for index in torch.randperm(len(self)).tolist():
            yield self.data[index]


# --- One acoustic model with all that it needs to recognise speech.

for _config in (DecodeConfig, FmllrConfig, MllrConfig, Pruning):
    storage.storable(_config)


@storage.storable
class System(LatticeRecogniser):
    """An acoustic model with its lexicon, graph and decoding settings. See ``combo.load``.

    >>> system = combo.load("exp/systems/sat")
    >>> system.transcribe("call.wav").text
    """

    loads_apart = True  # so that fine-tuning one member of a fusion leaves the others as they are

    def __init__(
        self,
        model: AcousticModel,
        vocabulary: Vocabulary,
        graph: Graph,
        weak_lm: Grammar,
        config: DecodeConfig,
        weights: Weights,
        rescoring_lm: Grammar | WordLm | None = None,
        grammar: Grammar | None = None,
        letter_lm: LetterLm | None = None,
    ) -> None:
        """``grammar`` is the one in ``graph``. Checkpoints of format 1 do not hold it."""
        super().__init__()
        self.model, self.vocabulary, self.graph, self.weak_lm = model, vocabulary, graph, weak_lm
        self.config, self.weights, self.rescoring_lm = config, weights, rescoring_lm
        self.grammar, self.letter_lm = grammar, letter_lm
        self.search = SearchConfig()  # belongs to the machine, so it is not saved
        for adaptation in model.adaptations:
            adaptation.requires_grad_(False)
        if model.source is not None:
            for part in (model.source.emissions, *model.source.adaptations):
                part.requires_grad_(False)

    @property
    def num_states(self) -> int:
        """The tied states, for each of which the emissions give a score."""
        return self.model.tree.num_states

    @property
    def dimension(self) -> int:
        """The size of the frames that the emissions are given."""
        return self.model.dimension

    @property
    def sample_rate(self) -> int:
        return self.model.front_end.sample_rate

    @property
    def framing(self) -> MfccConfig:
        """The length and shift of frames, as an extractor is given them."""
        return self.model.front_end.config.mfcc

    @property
    def emissions(self) -> nn.Module:
        """The module from frames to the log-likelihoods of tied states."""
        return self.model.emissions

    def with_emissions(
        self,
        emissions: nn.Module,
        states: TiedStates | None = None,
        features: str | Extractor | None = None,
    ) -> "System":
        """A system with this one's words, and any module as its emissions.

        Args:
            states: HMMs and a tree from ``tie_states``, in place of this system's.
            features: What the module reads in place of this system's frames: ``audio``, ``mfcc``
                or an extractor.
        """
        system = self._replace(model=own_model(self.model, emissions, states, features))
        if states is not None:
            system.grammar = self.grammar or recover_grammar(self.graph, self.compiler)
            if system.grammar is None:
                raise ComboError("This checkpoint lacks its LM. Give it one with combo graph lm=F.")
            system.graph = system.compiler.decoding_graph(system.grammar)
        if states is not None or features is not None or system.model.subsampling > 1:
            # What was tuned for other states, features or steps would not suit these scores.
            pruning = replace(self.config.pruning, acoustic_scale=NETWORK_SCALE)
            system.config = replace(self.config, pruning=pruning)
            system.weights = Weights(1 / NETWORK_SCALE)
        return system

    @property
    def compiler(self) -> GraphCompiler:
        return GraphCompiler(self.vocabulary, self.model.hmm, self.model.tree)

    @property
    def reader(self) -> LatticeReader:
        return SubwordReader.of(self.vocabulary, self.model.front_end.frame_shift)

    @property
    def rescorer(self) -> Rescorer:
        searched = Weights(1 / self.config.pruning.acoustic_scale)
        return Rescorer(self.rescoring_lm, self.letter_lm, self.vocabulary, searched)

    def lattices(
        self, cuts: Iterable["Cut"], supervision: Mapping[str, str] | None = None
    ) -> dict[str, Lattice]:
        cuts = list(cuts)
        lattices = self.decode(cuts, supervision).lattices
        return {cut.id: self.rescored(lattices[cut.id]) for cut in cuts}

    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        if (grammar := self.grammar) is None or not grammar.closed:
            return dict(hypotheses)
        allowed = {
            name: only_sentences(hypothesis, grammar, self.vocabulary)
            for name, hypothesis in hypotheses.items()
        }
        model = self.model.ml_model()
        decoder = Decoder(model, self.vocabulary, self.graph, self.config, self.engine())
        with evaluating(self):
            return with_doubts(allowed, list(cuts), decoder, grammar)

    def rescored(self, lattice: Lattice) -> Lattice:
        """Under the rescoring LM and the model of letters, if there are any."""
        return self.rescorer.rescore(lattice)

    def decode(
        self, cuts: Sequence["Cut"], supervision: Mapping[str, str] | None = None
    ) -> Decoding:
        """Extract, adapt and search."""
        data = self.adapted(cuts, supervision)
        decoder = Decoder(self.model, self.vocabulary, self.graph, self.config, self.engine())
        return Decoding(data, decoder.lattices(data))

    def adapted(
        self, cuts: Sequence["Cut"], supervision: Mapping[str, str] | None = None
    ) -> Dataset:
        """The cuts' features, with their speakers' transforms."""
        model, words = self.model, None
        if supervision is not None:
            require(
                model.adaptations,
                "This system does not adapt to speakers, so it takes no supervision.",
            )
            missing = [cut.id for cut in cuts if cut.id not in supervision]
            require(not missing, f"The supervision lacks some utterances: {abridge(missing)}")
            words = self._spelt(supervision)
        decoder = Decoder(model, self.vocabulary, self.graph, self.config, self.engine(), words)
        with evaluating(self):
            data = precomputed(temporary_dataset(cuts, model.front_end), model.front_end)
            return decoder.adapted(data)

    def batches(self, cuts: Iterable["Cut"], max_frames: int = 3000) -> Batches:
        """Transcribed cuts as batches for a loss. Iterate the result once for each epoch.

        For a speaker-adapted system, each speaker's transform is estimated here. An extractor
        whose parameters need gradients runs on the audio of each batch, whenever that is read.
        """
        cuts = list(cuts)
        bare = [cut.id for cut in cuts if all(part.text is None for part in cut.supervisions)]
        require(not bare, f"Some cuts have no transcript to train on: {abridge(bare)}")
        with evaluating(self):
            data = temporary_dataset(cuts, *self.model.front_ends)
        words = self._spelt({each.id: " ".join(each.words) for each in data.utterances})
        spoken = {word for each in words.values() for word in each}
        report(
            "Words that the lexicon lacks, and that count as spoken noise",
            sorted(
                w for w in spoken if self.vocabulary.encode([w]) == [UNKNOWN_WORD] and w != UNKNOWN
            ),
        )
        aligner = Aligner(self.model.ml_model(), self.vocabulary, self.engine(), BEST_PATH)
        data = aligner.adapted(data.with_transcripts(words), self.config)
        data = with_live_features(data, self.model.front_end)
        return Batches(replace(data, batch_frames=max_frames))

    def _stored(self) -> "System":
        if storage.is_storable(self.emissions):
            return self
        foreign = ForeignModule(type(self.emissions).__name__, dict(self.emissions.state_dict()))
        return self._replace(model=self.model.replace(emissions=foreign))

    def engine(self) -> Engine:
        return choose_engine(self.search, self.model.device)

    def _spelt(self, texts: Mapping[str, str]) -> dict[str, list[str]]:
        speller = Speller(self.vocabulary.real_words, self.vocabulary.spelling)
        return {name: speller.words(text) for name, text in texts.items()}

    def _replace(self, **changes: Any) -> "System":
        system = System(**storage.arguments(self) | changes)
        system.search = self.search
        return system


def single_systems(module: nn.Module) -> list[System]:
    """The one system or the members of a fusion, each before any that makes its features."""
    return [part for part in module.modules() if isinstance(part, System)]
