"""One recogniser, and its checkpoint."""

import tempfile
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import nn

from combo.common import storage
from combo.common.device import choose_device
from combo.common.errors import require
from combo.corpus.loading import cuts_from_audio
from combo.features.dataset import Dataset, write_archive
from combo.graphs.grammar import Grammar
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis
from combo.search.config import Pruning, SearchConfig
from combo.search.engine import choose_engine
from combo.search.lattice import Weights
from combo.search.rescoring import rescore
from combo.system.config import DecodeConfig, FmllrConfig
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader

if TYPE_CHECKING:
    from lhotse.cut import Cut

for _config in (DecodeConfig, FmllrConfig, Pruning):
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
        config: DecodeConfig,
        weights: Weights,
        rescoring_lm: Grammar | None = None,
    ) -> None:
        super().__init__()
        self.model, self.vocabulary, self.graph = model, vocabulary, graph
        self.config, self.weights, self.rescoring_lm = config, weights, rescoring_lm
        self.search = SearchConfig()  # belongs to the machine, so it is not saved

    def transcribe(self, audio: str | PathLike[str], nbest: int = 1) -> Hypothesis:
        """The ``text`` and timed ``words`` of one audio file.

        With ``nbest`` above one, ``alternatives`` holds the next best sentences.
        """
        require(not Path(audio).is_dir(), f"{audio} is a folder. Give one audio file.")
        (hypothesis,) = self.transcribe_cuts(cuts_from_audio(Path(audio)), nbest).values()
        return hypothesis

    def transcribe_cuts(self, cuts: Iterable["Cut"], nbest: int = 1) -> dict[str, Hypothesis]:
        """Transcribe lhotse cuts, by id. A speaker's cuts are normalised and adapted together."""
        require(nbest >= 1, "nbest must be at least 1.")
        cuts, model = list(cuts), self.model
        require(len({cut.id for cut in cuts}) == len(cuts), "Some of the cuts have the same id.")
        decoder = Decoder(model, self.graph, self.config, choose_engine(self.search, model.device))
        with tempfile.TemporaryDirectory(prefix="combo-") as folder:
            write_archive(Path(folder), cuts, model.front_end)
            lattices = decoder.lattices(Dataset.open(Path(folder), cuts, model.device))
        reader = LatticeReader(self.vocabulary, model.front_end.extractor.frame_shift)
        hypotheses = {}
        for cut in cuts:
            lattice = lattices[cut.id]
            if self.rescoring_lm is not None:
                lattice = rescore(lattice, self.rescoring_lm)
            hypotheses[cut.id] = reader.hypothesis(lattice, self.weights, nbest)
        return hypotheses

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a checkpoint that can be moved and loaded alone. Other files in ``folder`` stay."""
        storage.save(self, Path(folder) / _CHECKPOINT)


def load(
    checkpoint: str | PathLike[str], device: str | torch.device = "auto", engine: str = "auto"
) -> System:
    """Open a checkpoint folder on ``device``, to search with the ``k2`` or ``native`` engine."""
    path = Path(checkpoint) / _CHECKPOINT
    target, search = choose_device(device), SearchConfig(engine)
    require(path.is_file(), f"{checkpoint} is not a checkpoint: {path} does not exist.")
    system = storage.load(path)
    require(isinstance(system, System), f"{path} does not hold a system.")
    system.search = search
    return system.to(target)
