"""What a single system and a fusion of several both offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from torch import nn

from combo.common import storage
from combo.common.errors import require
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.pieces import at_pauses, by_origin, is_long
from combo.corpus.steady import is_steady
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis, joined
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights
from combo.system.reading import LatticeReader

if TYPE_CHECKING:
    from lhotse.cut import Cut

CHECKPOINT = "system.json"


class Recogniser(nn.Module, ABC):
    vocabulary: Vocabulary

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
        first pass. Without it, a cut of many minutes is decoded in pieces. Silence or steady noise
        has no words.
        """
        require(nbest >= 1, "nbest must be at least 1.")
        cuts = list(cuts)
        pieces = [at_pauses(c) if is_long(c) and supervision is None else [c] for c in cuts]
        hypotheses = {each.id: Hypothesis(()) for own in pieces for each in own}
        if lively := [each for own in pieces for each in own if not is_steady(each)]:
            hypotheses |= self._transcribe(lively, nbest, supervision)
        return {
            cut.id: joined(
                [hypotheses[p.id] for p in own], [p.start - cut.start for p in own], nbest
            )
            for cut, own in zip(cuts, pieces, strict=True)
        }

    @abstractmethod
    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        """The same, with each cut whole."""

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a checkpoint that can be moved and loaded alone. Other files in ``folder`` stay."""
        storage.save(self._stored(), Path(folder).expanduser() / CHECKPOINT)

    def _stored(self) -> "Recogniser":
        return self


def rejoined(hypotheses: Mapping[str, Hypothesis]) -> dict[str, Hypothesis]:
    """Those of whole cuts, from those of ``in_pieces`` of them."""
    wholes = by_origin(hypotheses).items()
    return {name: joined(list(own.values()), list(own), nbest=1) for name, own in wholes}


class LatticeRecogniser(Recogniser):
    """One whose words are the best path of a lattice."""

    weights: Weights

    @property
    @abstractmethod
    def reader(self) -> LatticeReader: ...

    @abstractmethod
    def engine(self) -> Engine: ...

    @abstractmethod
    def lattices(
        self, cuts: Iterable["Cut"], supervision: Mapping[str, str] | None = None
    ) -> dict[str, Lattice]:
        """The word lattices from which :meth:`transcribe_cuts` reads, in the order of ``cuts``."""

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        return self.read(self.lattices(cuts, supervision), nbest)

    def read(self, lattices: Mapping[str, Lattice], nbest: int = 1) -> dict[str, Hypothesis]:
        in_words, reader = self.reader.in_words(lattices.values(), repeat(self.weights))
        paths = self.engine().best_paths(in_words, self.weights)
        return {
            name: reader.along(path, lattice, self.weights, nbest)
            for name, lattice, path in zip(lattices, in_words, paths, strict=True)
        }
