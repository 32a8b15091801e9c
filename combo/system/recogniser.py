"""What a single system and a fusion of several both offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import repeat
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from torch import nn

from combo.audio.samples import at_pauses, by_origin, is_long, is_steady
from combo.common import storage
from combo.common.errors import Faults, require
from combo.corpus.bare_audio import read_bare_audio
from combo.features.speakers import Speaker, as_one_speaker
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis, joined, shifted
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights
from combo.system.reading import LatticeReader

if TYPE_CHECKING:
    from lhotse.cut import Cut

    from combo.corpus.bare_audio import BareAudio

# --- What is said on both sides of a call.


@dataclass(frozen=True)
class Conversation(Hypothesis):
    """The words of a call, turn after turn. ``sides`` has each speaker's own, by channel."""

    sides: Mapping[int, Hypothesis] = field(default_factory=dict, hash=False)


def hypothesis_of(audio: "BareAudio", found: Mapping[str, Hypothesis], nbest: int) -> Hypothesis:
    """Return the hypothesis of a file from those of its cuts. That of a call is a Conversation."""
    if not audio.sides:
        return found[audio.cuts[0].id]

    def of_channels(*channels: int) -> Hypothesis:
        turns = sorted((c for c in audio.cuts if c.channel in channels), key=lambda c: c.start)
        parts = [
            Hypothesis(tuple(shifted(found[cut.id].words, cut.start)), found[cut.id].alternatives)
            for cut in turns
        ]
        return joined(parts, [0.0] * len(parts), nbest)

    whole = of_channels(*audio.sides)
    sides = {channel: of_channels(channel) for channel in audio.sides}
    return Conversation(whole.words, whole.alternatives, sides)


# --- What a single system and a fusion of several both offer.

CHECKPOINT = "system.json"


class Recogniser(nn.Module, ABC):
    vocabulary: Vocabulary

    def transcribe(
        self,
        audio: str | PathLike[str],
        nbest: int = 1,
        speaker: Speaker | None = None,
        channel: int | None = None,
    ) -> Hypothesis:
        """Return the ``text`` and timed ``words`` of one audio file.

        Of a call with a speaker on each channel, those are the words of both, turn after turn, and
        ``sides`` has a hypothesis for each channel.

        Args:
            nbest: Above one, it puts the next best sentences in ``alternatives``.
            speaker: A ``combo.Speaker``, which keeps what is learnt of the voice for later calls.
                Of two sides, it is the first.
            channel: The only channel to transcribe, counted from 0.
        """
        require(not Path(audio).is_dir(), f"{audio} is a folder. Give one audio file.")
        with Faults() as faults:
            files = read_bare_audio(Path(audio), channel, faults)
        (file,) = files
        others = [cut for cut in file.cuts if cut.channel in file.sides[1:]]
        first = [cut for cut in file.cuts if cut.channel not in file.sides[1:]]
        found = self.transcribe_cuts(first, nbest, speaker=speaker)
        if others:
            found |= self.transcribe_cuts(others, nbest)
        return hypothesis_of(file, found, nbest)

    def transcribe_cuts(
        self,
        cuts: Iterable["Cut"],
        nbest: int = 1,
        supervision: Mapping[str, str] | None = None,
        speaker: Speaker | None = None,
    ) -> dict[str, Hypothesis]:
        """Transcribe lhotse cuts, by id. A speaker's cuts are normalised and adapted together.

        Silence or steady noise has no words.

        Args:
            supervision: Another recogniser's text for each cut, to adapt to in place of a first
                pass. Without it, a cut of many minutes is decoded in pieces.
            speaker: A ``combo.Speaker`` who says all of them, whomever the cuts name.
        """
        require(nbest >= 1, "nbest must be at least 1.")
        require(isinstance(speaker, Speaker | None), "speaker must be a combo.Speaker().")
        cuts = list(cuts) if speaker is None else as_one_speaker(cuts)
        pieces = [at_pauses(c) if is_long(c) and supervision is None else [c] for c in cuts]
        hypotheses = {each.id: Hypothesis(()) for own in pieces for each in own}
        if lively := [each for own in pieces for each in own if not is_steady(each)]:
            with nullcontext() if speaker is None else speaker.speaking():
                found = self._transcribe(lively, nbest, supervision)
            hypotheses |= self.within_grammar(found, lively)
        return {
            cut.id: joined(
                [hypotheses[p.id] for p in own], [p.start - cut.start for p in own], nbest
            )
            for cut, own in zip(cuts, pieces, strict=True)
        }

    @abstractmethod
    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        """Return the hypotheses of these cuts, held to the closed grammar if there is one."""

    @abstractmethod
    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        """The same, with each cut whole."""

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a checkpoint that can be moved and loaded alone. Other files in ``folder`` stay."""
        require_no_run(folder := Path(folder).expanduser())
        storage.save(self._stored(), folder / CHECKPOINT)

    def _stored(self) -> "Recogniser":
        return self


def require_no_run(folder: Path) -> None:
    """Refuse the folder of a run for a checkpoint, since its name means the run's best system."""
    require(
        not ((folder / "results.json").exists() and (folder / "systems").is_dir()),
        f"{folder} holds a training run. Name another folder for the new checkpoint.",
    )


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
