"""One recogniser, and its checkpoint."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from combo.common import storage
from combo.common.device import choose_device
from combo.common.errors import require
from combo.corpus.faults import abridge, report
from combo.corpus.loading import cuts_from_audio
from combo.corpus.words import Speller
from combo.emissions.config import MllrConfig
from combo.graphs.grammar import Grammar
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis
from combo.search.config import Pruning, SearchConfig
from combo.search.engine import Engine, choose_engine
from combo.search.lattice import Weights
from combo.search.rescoring import rescore
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.batches import Batches
from combo.system.config import DecodeConfig, FmllrConfig
from combo.system.decoder import Decoder
from combo.system.foreign import ForeignModule
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader

if TYPE_CHECKING:
    from lhotse.cut import Cut

for _config in (DecodeConfig, FmllrConfig, MllrConfig, Pruning):
    storage.storable(_config)

_CHECKPOINT = "system.json"


@storage.storable
class System(nn.Module):
    """An acoustic model with its lexicon, graph and decoding settings. Get one from :func:`load`.

    >>> system = combo.load("exp/systems/sat")
    >>> system.transcribe("call.wav").text
    """

    def __init__(
        self,
        model: AcousticModel,
        vocabulary: Vocabulary,
        graph: Graph,
        weak_lm: Grammar,
        config: DecodeConfig,
        weights: Weights,
        rescoring_lm: Grammar | None = None,
    ) -> None:
        super().__init__()
        self.model, self.vocabulary, self.graph, self.weak_lm = model, vocabulary, graph, weak_lm
        self.config, self.weights, self.rescoring_lm = config, weights, rescoring_lm
        self.search = SearchConfig()  # belongs to the machine, so it is not saved
        for helper in (model.unadapted, model.guide):
            if helper is not None:
                helper.requires_grad_(False)

    @property
    def num_states(self) -> int:
        """The tied states, for each of which the emissions give a score."""
        return self.model.tree.num_states

    @property
    def dimension(self) -> int:
        """The size of the frames that the emissions are given."""
        return self.model.guiding().gaussians.means.shape[1]

    @property
    def emissions(self) -> nn.Module:
        """The module from (frames, dimension) to log-likelihoods, (frames, num_states)."""
        return self.model.emissions

    def with_emissions(self, emissions: nn.Module) -> "System":
        """A system with this one's front end and graph, and any module as its emissions."""
        model = self.model.succeeded_by(emissions.to(self.model.device))
        # The guide is frozen, and must be no part of a module that goes on training.
        return self._replace(
            model=model.replace(guide=copy.deepcopy(model.guide), regression_tree=None)
        )

    def transcribe(self, audio: str | PathLike[str], nbest: int = 1) -> Hypothesis:
        """The ``text`` and timed ``words`` of one audio file.

        With ``nbest`` above one, ``alternatives`` holds the next best sentences.
        """
        require(not Path(audio).is_dir(), f"{audio} is a folder. Give one audio file.")
        (hypothesis,) = self.transcribe_cuts(cuts_from_audio(Path(audio)), nbest).values()
        return hypothesis

    def transcribe_cuts(
        self, cuts: Iterable["Cut"], nbest: int = 1, supervision: Mapping[str, str] | None = None
    ) -> dict[str, Hypothesis]:
        """Transcribe lhotse cuts, by id. A speaker's cuts are normalised and adapted together.

        ``supervision`` is another recogniser's text for each cut, to adapt to in place of a
        first pass.
        """
        require(nbest >= 1, "nbest must be at least 1.")
        cuts, model, words = list(cuts), self.model, None
        if supervision is not None:
            adapts = model.unadapted is not None or model.regression_tree is not None
            require(adapts, "This system does not adapt to speakers, so it takes no supervision.")
            missing = [cut.id for cut in cuts if cut.id not in supervision]
            require(not missing, f"The supervision lacks some utterances: {abridge(missing)}")
            words = self._spelt(supervision)
        decoder = Decoder(model, self.vocabulary, self.graph, self.config, self.engine(), words)
        features = Batches(cuts, model)
        with _evaluating(self):
            lattices = decoder.lattices(features.data)
        if self.rescoring_lm is not None:
            lattices = {name: rescore(each, self.rescoring_lm) for name, each in lattices.items()}
        reader = LatticeReader(self.vocabulary, model.front_end.extractor.frame_shift)
        return {cut.id: reader.hypothesis(lattices[cut.id], self.weights, nbest) for cut in cuts}

    def batches(self, cuts: Iterable["Cut"], max_frames: int = 3000) -> Batches:
        """Transcribed cuts as batches for a loss. Iterate the result once for each epoch.

        For a speaker-adapted system, each speaker's transform is estimated here.
        """
        cuts = list(cuts)
        bare = [cut.id for cut in cuts if all(part.text is None for part in cut.supervisions)]
        require(not bare, f"Some cuts have no transcript to train on: {abridge(bare)}")
        batches = Batches(cuts, self.model)
        words = self._spelt({each.id: " ".join(each.words) for each in batches.data.utterances})
        spoken = {word for each in words.values() for word in each}
        report(
            "Words that the lexicon lacks, and that count as spoken noise",
            sorted(spoken - set(self.vocabulary.words)),
        )
        aligner = Aligner(self.model.guiding(), self.vocabulary, self.engine(), BEST_PATH)
        data = aligner.adapted(batches.data.with_transcripts(words), self.config.fmllr)
        batches.data = replace(data, batch_frames=max_frames)
        return batches

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a checkpoint that can be moved and loaded alone. Other files in ``folder`` stay."""
        stored, emissions = self, self.emissions
        if not storage.is_storable(emissions):
            foreign = ForeignModule(type(emissions).__name__, dict(emissions.state_dict()))
            stored = self._replace(model=self.model.replace(emissions=foreign))
        storage.save(stored, Path(folder).expanduser() / _CHECKPOINT)

    def engine(self) -> Engine:
        return choose_engine(self.search, self.model.device)

    def _spelt(self, texts: Mapping[str, str]) -> dict[str, list[str]]:
        speller = Speller(self.vocabulary.real_words)
        return {name: speller.words(text) for name, text in texts.items()}

    def _replace(self, **changes: Any) -> "System":
        system = System(**storage.arguments(self) | changes)
        system.search = self.search
        return system


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Turn off dropout and the like for a while."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def load(
    checkpoint: str | PathLike[str],
    device: str | torch.device = "auto",
    engine: str = "auto",
    emissions: nn.Module | None = None,
) -> System:
    """Open a checkpoint folder on ``device``, to search with the ``k2`` or ``native`` engine.

    A system saved with a module of your own needs such a module as ``emissions``, to load into.
    """
    path = Path(checkpoint).expanduser() / _CHECKPOINT
    target, search = choose_device(device), SearchConfig(engine)
    require(path.is_file(), f"{checkpoint} is not a checkpoint: {path} does not exist.")
    system = storage.load(path)
    require(isinstance(system, System), f"{path} does not hold a system.")
    if isinstance(system.emissions, ForeignModule):
        system.model.emissions = system.emissions.fill(emissions, checkpoint)
    else:
        require(emissions is None, f"{checkpoint} has emissions of its own. See with_emissions.")
    system.search = search
    return system.to(target)
