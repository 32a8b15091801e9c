"""What every recogniser offers, whether it is one system or a fusion of several.

:class:`Recogniser` turns files and cuts into hypotheses, and saves itself. It deals with what does
not depend on the model: the two sides of a call, long cuts, and audio with no speech.
:class:`LatticeRecogniser` is the kind whose words are the best path of a lattice.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import repeat
from math import isfinite
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import nn

from combo.audio.pieces import group_by_whole_cut, is_long, split_at_pauses, split_long_cuts
from combo.audio.samples import is_steady
from combo.common.errors import ComboError, Faults, require
from combo.config.training import TuningConfig
from combo.corpus.bare_audio import read_bare_audio
from combo.features.speakers import Speaker, as_one_speaker
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis, join_hypotheses, shift_words
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights
from combo.system.lattice_reader import LatticeReader
from combo.system.saving import CHECKPOINT, require_no_run, save_checkpoint
from combo.system.transcribed import listed_cuts, transcripts_of
from combo.system.tuning import DevSet, Target, Tuning

if TYPE_CHECKING:
    from lhotse.cut import Cut

    from combo.corpus.bare_audio import BareAudio

__all__ = ["CHECKPOINT", "LatticeRecogniser", "Recogniser", "require_no_run"]


class Recogniser(nn.Module, ABC):
    """A speech recogniser, as ``combo.load`` returns it: a ``System``, or a fusion of several.

    It is an ``nn.Module``, so ``to("cuda")`` moves it to a GPU.

    Example::

        recogniser = combo.load("exp/systems/sat")
        hypothesis = recogniser.transcribe("interview.wav")
        for word in hypothesis.words:
            print(word.start, word.end, word.text, word.confidence)

    Attributes:
        vocabulary: The words or subwords that it knows, with their pronunciations.
    """

    vocabulary: Vocabulary

    def __init__(self) -> None:
        super().__init__()
        self._saved: dict[Path, str | None] = {}  # the hash of its own checkpoint in each folder

    def transcribe(
        self,
        audio: str | PathLike[str],
        nbest: int = 1,
        speaker: Speaker | None = None,
        channel: int | None = None,
    ) -> Hypothesis:
        """Transcribe one audio file, of any length and sample rate.

        Args:
            audio: The path of the file.
            nbest: Up to ``nbest - 1`` next best sentences are put in the result's ``alternatives``.
            speaker: A ``combo.Speaker``, which keeps what is learnt of the speaker for later calls.
                In a call with two sides, it is the first.
            channel: The only channel to transcribe, counted from 0.

        Returns:
            A hypothesis, with its ``text`` and its ``words``. Each word has a ``start`` and an
            ``end`` in seconds, and a ``confidence`` from 0 to 1. For a call with a speaker on each
            channel, these are the words of both, turn after turn, and ``sides`` has a hypothesis
            for each channel.

        Raises:
            ComboError: If ``audio`` is a folder, cannot be read, or has no such channel.

        Example::

            speaker = combo.Speaker()
            for path in ["first.wav", "second.wav"]:
                print(recogniser.transcribe(path, speaker=speaker).text)
        """
        require(not Path(audio).is_dir(), f"{audio} is a folder. Give one audio file.")
        with Faults() as faults:
            files = read_bare_audio(Path(audio), channel, faults)
        (file,) = files
        other_channels = file.sides[1:]
        first_side = [cut for cut in file.cuts if cut.channel not in other_channels]
        other_sides = [cut for cut in file.cuts if cut.channel in other_channels]
        hypotheses = self.transcribe_cuts(first_side, nbest, speaker=speaker)
        if other_sides:
            hypotheses |= self.transcribe_cuts(other_sides, nbest)
        return file_hypothesis(file, hypotheses, nbest)

    def transcribe_cuts(
        self,
        cuts: Iterable["Cut"],
        nbest: int = 1,
        supervision: Mapping[str, str] | None = None,
        speaker: Speaker | None = None,
    ) -> dict[str, Hypothesis]:
        """Transcribe lhotse cuts. The cuts of each speaker are normalised and adapted together.

        Args:
            cuts: A ``CutSet``, or any iterable of cuts. Any transcripts are ignored.
            nbest: Up to ``nbest - 1`` next best sentences are put in each ``alternatives``.
            supervision: Another recogniser's text for each cut, by id, to adapt to in place of a
                first pass. Without it, a cut of many minutes is decoded in pieces.
            speaker: A ``combo.Speaker`` who says all of the cuts, whomever they name.

        Returns:
            The hypothesis of each cut, by id, with times in seconds from the start of the cut. That
            of silence or steady noise has no words.

        Raises:
            ComboError: If ``nbest`` is under one, or ``speaker`` is no ``combo.Speaker``. Also if
                ``supervision`` lacks a cut, or is given to a system that does not adapt.
        """
        require(nbest >= 1, "nbest must be at least 1.")
        require(isinstance(speaker, Speaker | None), "speaker must be a combo.Speaker().")
        cuts = listed_cuts(cuts) if speaker is None else as_one_speaker(listed_cuts(cuts))
        pieces_by_cut = [
            split_at_pauses(cut) if is_long(cut) and supervision is None else [cut] for cut in cuts
        ]
        all_pieces = [piece for pieces in pieces_by_cut for piece in pieces]
        by_piece = {piece.id: Hypothesis(()) for piece in all_pieces}
        with_speech = [piece for piece in all_pieces if not is_steady(piece)]
        if with_speech:
            with nullcontext() if speaker is None else speaker.speaking():
                decoded = self._transcribe(with_speech, nbest, supervision)
            by_piece |= self.within_grammar(decoded, with_speech)

        hypotheses = {}
        for cut, pieces in zip(cuts, pieces_by_cut, strict=True):
            offsets = [piece.start - cut.start for piece in pieces]
            hypotheses[cut.id] = join_hypotheses(
                [by_piece[piece.id] for piece in pieces], offsets, nbest
            )
        return hypotheses

    @abstractmethod
    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        """Hold hypotheses to the closed grammar, if there is one, as :meth:`transcribe_cuts` does.

        Args:
            hypotheses: The hypothesis of each cut, by id.
            cuts: The cuts that they were decoded from.

        Returns:
            The hypotheses, by id. One that is no sentence of the grammar has lost its words, and
            words that fit their audio poorly have lost confidence.
        """

    @abstractmethod
    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        """Return the hypothesis of each cut, by id, decoding each cut whole."""

    def tune(
        self,
        cuts: Iterable["Cut"],
        *,
        lm_weights: Sequence[float] | None = None,
        insertion_penalties: Sequence[float] | None = None,
        widen: bool = TuningConfig.widen,
        acoustic_scale: bool = TuningConfig.acoustic_scale,
        rate: str = TuningConfig.rate,
    ) -> Tuning:
        """Choose the acoustic scale, LM weight and insertion penalty that suit some speech.

        The search is that of a training run, and the other arguments are a run's ``tuning`` keys.
        The recogniser changes in place, and :meth:`save` keeps the change. A fusion tunes each of
        its members, and then its own settings.

        Args:
            cuts: Transcribed lhotse cuts, which are neither trained nor tested on.
            lm_weights: The LM weights to try, by default 5 to 24. A list of one value fixes it.
            insertion_penalties: The penalties to try, by default -1 to 3.
            widen: Whether the grid of those grows while its best point is on an edge.
            acoustic_scale: Whether to tune the acoustic scale, or else keep the present one.
            rate: The error rate to lower: ``wer``, ``cer``, or ``auto`` for ``cer`` in a script
                without spaces.

        Returns:
            The ``chosen`` settings, and the error rates ``before`` and ``after``, in percent.

        Raises:
            ComboError: If a cut has no transcript, or the cuts hold no words or no speech.

        Example::

            tuning = system.tune(corpus.dev)
            print(tuning.before, tuning.after, tuning.chosen["lm_weight"])
        """
        config = TuningConfig(widen=widen, acoustic_scale=acoustic_scale, rate=rate)
        grid = {"lm_weights": lm_weights, "insertion_penalties": insertion_penalties}
        for name, values in grid.items():
            if values is not None:
                config = replace(config, **_as_axis(name, values))
        if rate == "auto":
            rate = "cer" if self.vocabulary.pauses_inside_words else "wer"
        cuts = listed_cuts(cuts)
        references = transcripts_of(cuts, self.vocabulary, "to tune on")
        require(any(references.values()), "The transcripts have no words to tune on.")
        with_speech = [piece for piece in split_long_cuts(cuts) if not is_steady(piece)]
        require(with_speech, "The cuts hold only silence or steady noise, so nothing can be tuned.")
        target = Target(references, rate, self.vocabulary.spelling)
        return self._tune(DevSet(with_speech, target, config))

    @abstractmethod
    def _tune(self, dev: DevSet) -> Tuning:
        """Do :meth:`tune`. Nothing changes until all of dev's searches have ended."""

    def _tuning(
        self,
        dev: DevSet,
        before: Mapping[str, Hypothesis],
        after: Mapping[str, Hypothesis],
        chosen: Mapping[str, Any],
        members: Iterable[Tuning] = (),
    ) -> Tuning:
        """Return the result of :meth:`tune`, given what was read from dev before and after it."""
        old_rate, new_rate = (
            dev.target.rate_of(self.within_grammar(hypotheses, dev.cuts))
            for hypotheses in (before, after)
        )
        return Tuning(dev.target.rate, old_rate, new_rate, chosen, tuple(members))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a checkpoint, which can be moved elsewhere and opened with ``combo.load``.

        A checkpoint that this object saved in ``folder`` is replaced, so it may save after every
        epoch. Any other, such as the one that it was loaded from, is first copied to
        ``combo-backups`` there.

        Args:
            folder: It is made if need be. Other files in it stay.

        Raises:
            ComboError: If ``folder`` holds a training run, or cannot be written.
        """
        require(isinstance(folder, str | PathLike), "Give the path of a folder to save in.")
        folder = Path(folder).expanduser()
        place = folder.resolve()
        self._saved[place] = save_checkpoint(self._stored(), folder, self._saved.get(place))

    def _stored(self) -> "Recogniser":
        """Return this recogniser in the form in which it is saved."""
        return self


class LatticeRecogniser(Recogniser):
    """A recogniser whose words are the best path of a lattice.

    Attributes:
        weights: The LM weight and the insertion penalty under which that path is chosen.
    """

    weights: Weights

    @property
    @abstractmethod
    def reader(self) -> LatticeReader:
        """Return the reader that turns this recogniser's lattices into timed words."""

    @abstractmethod
    def engine(self) -> Engine:
        """Return the search engine for the device that the recogniser is on."""

    @abstractmethod
    def lattices(
        self, cuts: Iterable["Cut"], supervision: Mapping[str, str] | None = None
    ) -> dict[str, Lattice]:
        """Decode cuts, and return the lattices from which :meth:`transcribe_cuts` reads.

        Args:
            cuts: Each is decoded whole, however long it is.
            supervision: Another recogniser's text for each cut, by id, to adapt to in place of a
                first pass.

        Returns:
            The lattice of each cut after any rescoring, by id and in the order of ``cuts``. Its
            times are in frames.

        Raises:
            ComboError: If ``supervision`` lacks a cut, or is given to a system that does not adapt.
        """

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        return self.read(self.lattices(cuts, supervision), nbest)

    def read(self, lattices: Mapping[str, Lattice], nbest: int = 1) -> dict[str, Hypothesis]:
        """Return the best path of each lattice under ``weights``, as a hypothesis.

        Args:
            lattices: The result of :meth:`lattices`.
            nbest: Up to ``nbest - 1`` next best sentences are put in each ``alternatives``.

        Returns:
            The hypotheses by the same ids, with times in seconds.
        """
        word_lattices, reader = self.reader.in_words(lattices.values(), repeat(self.weights))
        paths = self.engine().best_paths(word_lattices, self.weights)
        return {
            cut_id: reader.hypothesis_along(path, lattice, self.weights, nbest)
            for cut_id, lattice, path in zip(lattices, word_lattices, paths, strict=True)
        }


@dataclass(frozen=True)
class Conversation(Hypothesis):
    """The words of a call, turn after turn. ``sides`` has each speaker's own, by channel."""

    sides: Mapping[int, Hypothesis] = field(default_factory=dict, hash=False)


def file_hypothesis(audio: "BareAudio", by_cut: Mapping[str, Hypothesis], nbest: int) -> Hypothesis:
    """Return the hypothesis of a file from those of its cuts, by id. A call gets a Conversation."""
    if not audio.sides:
        return by_cut[audio.cuts[0].id]

    def of_channels(*channels: int) -> Hypothesis:
        turns = [cut for cut in audio.cuts if cut.channel in channels]
        parts = []
        for cut in sorted(turns, key=lambda cut: cut.start):
            words = tuple(shift_words(by_cut[cut.id].words, cut.start))
            parts.append(Hypothesis(words, by_cut[cut.id].alternatives))
        return join_hypotheses(parts, [0.0] * len(parts), nbest)

    both_sides = of_channels(*audio.sides)
    sides = {channel: of_channels(channel) for channel in audio.sides}
    return Conversation(both_sides.words, both_sides.alternatives, sides)


def join_piece_hypotheses(hypotheses: Mapping[str, Hypothesis]) -> dict[str, Hypothesis]:
    """Return the hypotheses of whole cuts, from those of the pieces of ``split_long_cuts``."""
    return {
        cut_id: join_hypotheses(list(by_offset.values()), list(by_offset), nbest=1)
        for cut_id, by_offset in group_by_whole_cut(hypotheses).items()
    }


def _as_axis(name: str, values: Iterable[float]) -> dict[str, Any]:
    """Return a caller's values for one axis of the tuning grid, as the setting ``name``."""
    if isinstance(values, Iterable):
        values = list(values)
        if all(isinstance(value, Real) and isfinite(value) for value in values):
            return {name: list(map(float, values))}
    raise ComboError(f"{name} must be a list of numbers, such as [8, 10, 12].")
