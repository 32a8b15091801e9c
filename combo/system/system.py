"""A system: one acoustic model, with all else that it needs to recognise speech.

In Kaldi's terms it is a model directory, its ``graph`` directory, and the LM weight and insertion
penalty that scored best on dev, all in one ``nn.Module``.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import nn

from combo.audio.pieces import Pieces
from combo.common import storage
from combo.common.device import evaluating
from combo.common.errors import ComboError, abridge, require
from combo.common.storable import is_storable, storable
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
from combo.graphs.format1_lm import recover_grammar
from combo.graphs.fsa import Graph
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis
from combo.search.engine import Engine, choose_engine
from combo.search.lattice import Lattice, Weights
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.decoder import Decoder, Decoding, Transcripts
from combo.system.frame_values import FrameValues, emission_scores, joined_values, search_posteriors
from combo.system.lattice_reader import LatticeReader, SubwordReader
from combo.system.model import AcousticModel, ForeignModule, TiedStates, with_user_emissions
from combo.system.recogniser import LatticeRecogniser
from combo.system.rescoring import LetterLm, Rescorer, WordLm
from combo.system.transcribed import listed_cuts, spelt, transcripts_of
from combo.system.transcript_alignment import Timing, align_transcripts
from combo.system.tuning import DevSet, Tuning, search_grid, search_scales, warn_if_on_edge
from combo.system.verification import restrict_to_grammar, with_gop_confidences

if TYPE_CHECKING:
    from lhotse import MonoCut
    from lhotse.cut import Cut

# A checkpoint carries its decoding settings.
for _config in (DecodeConfig, FmllrConfig, MllrConfig, Pruning):
    storable(_config)


@storable
class System(LatticeRecogniser):
    """An acoustic model with its lexicon, decoding graph and decoding settings.

    ``combo train`` makes systems, and ``combo.load`` opens them. To recognise speech, see
    :meth:`transcribe` and :meth:`transcribe_cuts`. To train one further, see :meth:`batches` and
    ``combo.MMILoss``, and to put a model of your own in it, :meth:`with_emissions`.

    Example::

        system = combo.load("exp/systems/sat")
        print(system.transcribe("call.wav").text)

    Args:
        model: The front end, HMMs, tree and emissions. Its adaptations and its source are frozen.
        vocabulary: The words or subwords, with their pronunciations.
        graph: The decoding graph, which Kaldi calls HCLG.
        weak_lm: The unigram from which sequence training gets its competitors.
        config: The beams, and the settings of speaker adaptation.
        weights: The LM weight and the insertion penalty.
        rescoring_lm: An n-gram whose scores replace the graph's in each lattice.
        grammar: The LM that is in ``graph``. Checkpoints of format 1 do not hold it.
        letter_lm: A recurrent LM of letters, which is interpolated with the n-gram.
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
        """Return the number of tied states, for each of which the emissions give a score."""
        return self.model.tree.num_states

    @property
    def dimension(self) -> int:
        """Return the number of values in each frame that the emissions are given."""
        return self.model.dimension

    @property
    def sample_rate(self) -> int:
        """Return the rate in hertz to which all audio is resampled."""
        return self.model.front_end.sample_rate

    @property
    def framing(self) -> MfccConfig:
        """Return the length and shift of frames, in the form that an extractor is given them."""
        return self.model.front_end.config.mfcc

    @property
    def emissions(self) -> nn.Module:
        """Return the module that gives the log-likelihoods of the tied states at each frame."""
        return self.model.emissions

    def with_emissions(
        self,
        emissions: nn.Module,
        states: TiedStates | None = None,
        features: str | Extractor | None = None,
    ) -> "System":
        """Return a system with this one's words and LM, and any module as its emissions.

        This system's Gaussians stay beside the module, frozen, to align transcripts and adapt to
        speakers. Nothing that was tuned for the old emissions is kept: the module gets an acoustic
        scale of 0.1, an LM weight of 10 and no insertion penalty, which is how the lattice-free
        loss trains it. After training, :meth:`tune` finds better weights.

        On this system's states, its scores are multiplied by ``model.score_scale`` as the old ones
        were, so that a loss made of either system suits it. On new states, that factor is one.

        Args:
            emissions: A module from (frames, dimension) to (frames, tied states), or an
                ``UtteranceEmissions``. It is moved to this system's device, and is not copied.
            states: HMMs and a tree from ``tie_states``, in place of this system's. The decoding
                graph is then compiled again.
            features: What the module reads in place of this system's frames: ``"audio"``,
                ``"mfcc"``, or an extractor made with :attr:`framing` and :attr:`sample_rate`.

        Returns:
            A new system. This one keeps its own emissions.

        Raises:
            ComboError: If ``states`` has other phones, or ``features`` is unknown, is framed
                otherwise, or has the name of another feature. Also if the graph must be compiled
                again, and the checkpoint lacks its LM.

        Example::

            network = torch.nn.Linear(system.dimension, system.num_states)
            hybrid = system.with_emissions(network)
            loss = combo.MMILoss(hybrid, lattice_free=True)
        """
        system = self._replace(model=with_user_emissions(self.model, emissions, states, features))
        if states is not None:
            system.grammar = self.grammar or recover_grammar(self.graph, self.compiler)
            if system.grammar is None:
                raise ComboError("This checkpoint lacks its LM. Give it one with combo graph lm=F.")
            system.graph = system.compiler.decoding_graph(system.grammar)
        # What was tuned for other emissions would not suit these scores.
        pruning = replace(self.config.pruning, acoustic_scale=NETWORK_SCALE)
        system.config = replace(self.config, pruning=pruning)
        system.weights = Weights(1 / NETWORK_SCALE)
        return system

    @property
    def compiler(self) -> GraphCompiler:
        """Return the compiler of graphs for this system's lexicon, HMMs and tree."""
        return GraphCompiler(self.vocabulary, self.model.hmm, self.model.tree)

    @property
    def reader(self) -> LatticeReader:
        """Return the reader that turns this system's lattices into timed words."""
        return SubwordReader.of(self.vocabulary, self.model.front_end.frame_shift)

    @property
    def rescorer(self) -> Rescorer:
        """Return the rescorer that applies ``rescoring_lm`` and ``letter_lm``."""
        searched = Weights(1 / self.config.pruning.acoustic_scale)
        return Rescorer(self.rescoring_lm, self.letter_lm, self.vocabulary, searched)

    def lattices(
        self, cuts: Iterable["Cut"], supervision: Mapping[str, str] | None = None
    ) -> dict[str, Lattice]:
        """Decode cuts, and return their lattices by id, after any rescoring."""
        cuts = list(cuts)
        lattices = self.decode(cuts, supervision).lattices
        return {cut.id: self.rescored(lattices[cut.id]) for cut in cuts}

    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        """Empty each hypothesis that a closed grammar rejects, and check the others' sounds."""
        grammar = self.grammar
        if grammar is None or not grammar.closed:
            return dict(hypotheses)
        allowed = {
            cut_id: restrict_to_grammar(hypothesis, grammar, self.vocabulary)
            for cut_id, hypothesis in hypotheses.items()
        }
        decoder = self._decoder(self.model.ml_model())
        with evaluating(self):
            return with_gop_confidences(allowed, list(cuts), decoder, grammar)

    def rescored(self, lattice: Lattice) -> Lattice:
        """Rescore a lattice from :meth:`decode` with any ``rescoring_lm`` and ``letter_lm``."""
        return self.rescorer.rescore(lattice)

    def decode(
        self, cuts: Sequence["Cut"], supervision: Mapping[str, str] | None = None
    ) -> Decoding:
        """Extract the features of cuts, adapt to their speakers, and search the graph.

        Args:
            cuts: Each is decoded whole, however long it is.
            supervision: As for :meth:`adapted`.

        Returns:
            The adapted ``data``, and the ``lattices`` by id, before any rescoring.

        Raises:
            ComboError: If ``supervision`` lacks a cut, or is given to a system that does not adapt.
        """
        data = self.adapted(cuts, supervision)
        return Decoding(data, self._decoder(self.model).lattices(data))

    def adapted(
        self, cuts: Sequence["Cut"], supervision: Mapping[str, str] | None = None
    ) -> Dataset:
        """Extract the features of cuts, and estimate their speakers' transforms.

        Args:
            cuts: Any transcripts that they have are ignored.
            supervision: Another recogniser's text for each cut, by id, to adapt to in place of a
                first pass.

        Returns:
            A dataset of the features, with the transforms of each of the model's adaptations.

        Raises:
            ComboError: If ``supervision`` lacks a cut, or is given to a system that does not adapt.
        """
        model, words = self.model, None
        if supervision is not None:
            require(
                model.adaptations,
                "This system does not adapt to speakers, so it takes no supervision.",
            )
            missing = [cut.id for cut in cuts if cut.id not in supervision]
            require(not missing, f"The supervision lacks some utterances: {abridge(missing)}")
            words = spelt(supervision, self.vocabulary)
        decoder = self._decoder(model, words)
        with evaluating(self):
            data = precomputed(temporary_dataset(cuts, model.front_end), model.front_end)
            return decoder.adapted(data)

    def batches(self, cuts: Iterable["Cut"], max_frames: int = 3000) -> "Batches":
        """Make transcribed cuts into batches for ``combo.MMILoss`` or ``combo.MPELoss``.

        Features are extracted here, once, and so are the transforms of a speaker-adapted system. An
        extractor whose parameters need gradients runs on the audio of a batch whenever that is
        read. Words that the lexicon lacks are reported, and count as spoken noise.

        Args:
            cuts: lhotse cuts whose supervisions have text.
            max_frames: The size of a batch, in frames. A longer cut makes a batch of its own.

        Returns:
            An iterable to go through once for each epoch. Each time, it gives the same batches in a
            new random order.

        Raises:
            ComboError: If a cut has no transcript.

        Example::

            batches = system.batches(cuts)
            for epoch in range(2):
                for batch in batches:
                    optimiser.zero_grad()
                    loss(batch).backward()
                    optimiser.step()
        """
        cuts = listed_cuts(cuts)
        words = transcripts_of(cuts, self.vocabulary, "to train on")
        with evaluating(self):
            data = temporary_dataset(cuts, *self.model.front_ends)
        self.vocabulary.report_unknown(word for transcript in words.values() for word in transcript)
        aligner = Aligner(self.model.ml_model(), self.vocabulary, self.engine(), BEST_PATH)
        data = aligner.adapted(data.with_transcripts(words), self.config)
        data = with_live_features(data, self.model.front_end)
        return Batches(replace(data, batch_frames=max_frames))

    def search_dev(self, dev: DevSet, supervision: Mapping[str, str] | None = None) -> "Retuning":
        """Decode dev with the present settings, and find the best ones. The system stays as it is.

        Features and speakers' transforms are made once, since no acoustic scale changes them.

        Args:
            supervision: As for :meth:`adapted`.
        """
        data, present = self.adapted(dev.cuts, supervision), self.config.pruning
        searches: dict[float, DevSearch] = {}  # by acoustic scale

        def searched(pruning: Pruning) -> DevSearch:
            if pruning.acoustic_scale not in searches:
                system = self._replace(config=replace(self.config, pruning=pruning))
                decoding = Decoding(data, system._decoder(system.model).lattices(data))
                lattices = system.rescorer.rescore_all(decoding.lattices)
                searches[pruning.acoustic_scale] = DevSearch(system, decoding, lattices)
            return searches[pruning.acoustic_scale]

        def best_weights(pruning: Pruning) -> tuple[Weights, float]:
            return search_grid(self.reader, searched(pruning).lattices, dev.target, dev.config)

        first = present
        if dev.config.acoustic_scale:  # A run starts from the default, whatever was tuned before.
            first = replace(present, acoustic_scale=Pruning.acoustic_scale)
        choice = search_scales(best_weights, first, dev.config)
        warn_if_on_edge("Tuning", choice.weights, dev.config)
        best = searched(choice.pruning)
        tuned = best.system._replace(weights=choice.weights)
        return Retuning(searched(present), best._replace(system=tuned))

    def adopt(self, retuning: "Retuning", dev: DevSet) -> Tuning:
        """Take the settings that :meth:`search_dev` has found, and return what they gain."""
        before, after = retuning
        chosen = {"acoustic_scale": after.system.config.pruning.acoustic_scale}
        chosen |= asdict(after.system.weights)
        tuning = self._tuning(dev, before.hypotheses(), after.hypotheses(), chosen)
        self.config, self.weights = after.system.config, after.system.weights
        return tuning

    def _tune(self, dev: DevSet) -> Tuning:
        return self.adopt(self.search_dev(dev), dev)

    def _align(self, cuts: Sequence["MonoCut"]) -> dict[str, Timing]:
        model = self.model.ml_model()
        return align_transcripts(cuts, model, self.vocabulary, self.engine(), self.config)

    def _frame_scores(self, cuts: Sequence[Pieces]) -> list[FrameValues]:
        rows = {}
        # The gaps are adapted to apart, so that the speech scores as it does in transcribing.
        for pieces in filter(None, _speech_and_gaps(cuts)):
            data = self.adapted(pieces)
            with evaluating(self), torch.no_grad():
                for name, scores in emission_scores(self.model, data):
                    rows[name] = scores.float().cpu()
        return [joined_values(self.model, cut, rows, "states") for cut in cuts]

    def _posteriors(self, cuts: Sequence[Pieces], of: str) -> list[FrameValues]:
        speech, gaps = _speech_and_gaps(cuts)
        decoder, scale, rows = self._decoder(self.model), 1 / self.weights.lm_weight, {}
        with evaluating(self):
            if speech:
                rows.update(search_posteriors(decoder, self.adapted(speech), scale, of))
            if gaps:  # The decoding graph would find words in these, so they get one of a pause.
                decoder = replace(decoder, graph=self.compiler.training_graphs([[]])[0])
                rows.update(search_posteriors(decoder, self.adapted(gaps), scale, of))
        return [joined_values(self.model, cut, rows, of) for cut in cuts]

    def engine(self) -> Engine:
        """Return the search engine that ``search`` chooses for the system's device."""
        return choose_engine(self.search, self.model.device)

    def _decoder(self, model: AcousticModel, supervision: Transcripts | None = None) -> Decoder:
        return Decoder(model, self.vocabulary, self.graph, self.config, self.engine(), supervision)

    def _stored(self) -> "System":
        """Return the system with a stand-in for its emissions, if their class is not storable."""
        if is_storable(self.emissions):
            return self
        foreign = ForeignModule(type(self.emissions).__name__, dict(self.emissions.state_dict()))
        return self._replace(model=self.model.replace(emissions=foreign))

    def _replace(self, **changes: Any) -> "System":
        system = System(**storage.arguments(self) | changes)
        system.search = self.search
        return system


def _speech_and_gaps(cuts: Sequence[Pieces]) -> tuple[list["Cut"], list["Cut"]]:
    """Return the pieces of speech of all the cuts, and those of the rest of their audio."""
    speech = [piece for cut in cuts for piece in cut.pieces]
    return speech, [gap for cut in cuts for gap in cut.gaps]


class DevSearch(NamedTuple):
    """A system with certain settings, its search of dev, and the lattices after any rescoring."""

    system: System
    decoding: Decoding
    lattices: Mapping[str, Lattice]

    def hypotheses(self) -> dict[str, Hypothesis]:
        """Return the best path of each lattice under the system's weights, by id."""
        return self.system.read(self.lattices)


class Retuning(NamedTuple):
    """A system's searches of dev: with the settings that it has, and with the best ones."""

    before: DevSearch
    after: DevSearch


@dataclass(frozen=True)
class Batches:
    """A dataset for a user's training loop. Each iteration gives its batches in a new order."""

    data: Dataset

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Batch]:
        for index in torch.randperm(len(self)).tolist():
            yield self.data[index]


def single_systems(module: nn.Module) -> list[System]:
    """Return the one system or a fusion's members, each before any that makes its features."""
    return [part for part in module.modules() if isinstance(part, System)]


def require_one_system(system: object, caller: str) -> None:
    """Raise a ``ComboError`` that names ``caller``, unless ``system`` is a single ``System``."""
    require(
        isinstance(system, System),
        f"{caller} needs one system, such as a member of a fusion, and not "
        f"a {type(system).__name__}.",
    )
