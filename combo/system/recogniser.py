"""What every recogniser offers, whether it is one system or a fusion of several.

:class:`Recogniser` transcribes, aligns, tunes and saves. It deals with what does not depend on the
model: it checks the caller's arguments, and has ``recordings`` divide the audio into pieces.
:class:`LatticeRecogniser` is the kind whose words are the best path of a lattice.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import repeat
from math import isfinite
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, overload

from torch import nn

from combo.audio.pieces import Pieces
from combo.common.errors import ComboError, require
from combo.config.phrases import PhraseConfig
from combo.config.training import TuningConfig
from combo.corpus.transcripts import words_as_written
from combo.features.speakers import Speaker, as_one_speaker
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights
from combo.system.frame_values import FrameValues
from combo.system.given_audio import Audio, GivenAudio, read_given_audio
from combo.system.lattice_reader import LatticeReader
from combo.system.phrase_ends import SentenceModel
from combo.system.recordings import (
    decoding_groups,
    divide,
    file_hypothesis,
    undivided,
    whole_hypothesis,
    with_own_speaker,
)
from combo.system.saving import save_checkpoint
from combo.system.transcribed import listed_cuts, transcripts_of, with_transcript
from combo.system.transcript_alignment import Timing
from combo.system.tuning import DevSet, Target, Tuning
from combo.system.word_lattices import WordLattice

if TYPE_CHECKING:
    from lhotse import MonoCut
    from lhotse.cut import Cut


_ASK_A_MEMBER = "Ask one of its members, such as system.members[0]."

Value = TypeVar("Value")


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
        grammar: The LM in its decoding graph, if it has a graph of its own and has kept that LM.
    """

    vocabulary: Vocabulary
    grammar: Grammar | None = None

    def __init__(self) -> None:
        super().__init__()
        self._saved: dict[Path, str | None] = {}  # the hash of its own checkpoint in each folder

    @overload
    def transcribe(  # type: ignore[overload-overlap]
        self,
        audio: Audio,
        nbest: int = ...,
        speaker: Speaker | None = ...,
        channel: int | None = ...,
        *,
        sample_rate: int | None = ...,
        speakers: int | None = ...,
        find_speech: bool = ...,
        phrases: PhraseConfig | None = ...,
    ) -> Hypothesis: ...

    @overload
    def transcribe(
        self,
        audio: Iterable[Audio],
        nbest: int = ...,
        speaker: Speaker | None = ...,
        channel: int | None = ...,
        *,
        sample_rate: int | None = ...,
        speakers: int | None = ...,
        find_speech: bool = ...,
        phrases: PhraseConfig | None = ...,
    ) -> list[Hypothesis]: ...

    def transcribe(
        self,
        audio: Audio | Iterable[Audio],
        nbest: int = 1,
        speaker: Speaker | None = None,
        channel: int | None = None,
        *,
        sample_rate: int | None = None,
        speakers: int | None = None,
        find_speech: bool = True,
        phrases: PhraseConfig | None = None,
    ) -> Hypothesis | list[Hypothesis]:
        """Transcribe a recording of any length and sample rate, or a list of recordings.

        The speech is found and cut at its pauses, and each speaker in it is adapted to separately.
        A list is decoded in batches, and each recording gets the words that it would get alone.
        Only cuts that name the same speaker are adapted to together.

        Args:
            audio: A path, an open binary file, the bytes of a file, a lhotse cut, or samples.
                Samples are a NumPy array or a tensor on any device: (samples,), (channels, samples)
                or (samples, channels). Floats lie from -1 to 1, and integers fill their type.
            nbest: Up to ``nbest - 1`` next best sentences are put in the result's ``alternatives``.
            speaker: A ``combo.Speaker`` who says all of the audio, and keeps what is learnt of them
                for later calls. In a call with two sides, it is the first.
            channel: The only channel to transcribe, counted from 0.
            sample_rate: The rate of the samples in hertz. Files and cuts have their own.
            speakers: The number of people who speak in each recording. By default it is found.
            find_speech: Whether music and noise are left out. Turn it off for song or whispering.
            phrases: A ``combo.PhraseConfig``, which says where phrases end.

        Returns:
            A hypothesis with its ``text``, ``words`` and ``phrases``, or for a list, a list of
            them. Each word has a ``start`` and an ``end`` in seconds, and a ``confidence`` from 0
            to 1, and each phrase has its ``speaker``. For a call with a speaker on each channel,
            these are the words of both, turn after turn, and ``sides`` has each channel's own.

        Raises:
            ComboError: If ``audio`` is none of those, cannot be read, or has no such channel. Also
                if samples lack ``sample_rate``, or it is given with no samples.

        Example::

            samples, rate = soundfile.read("first.wav")
            print(recogniser.transcribe(samples, sample_rate=rate).text)

            speaker = combo.Speaker()
            for path in ["first.wav", "second.wav"]:
                print(recogniser.transcribe(path, speaker=speaker).text)
        """
        _check_decoding(nbest, speaker, speakers, find_speech, phrases)
        given = read_given_audio(audio, sample_rate, channel)
        of_speaker, others = [], []
        for recording in given.recordings:
            for cut in recording.cuts:
                if speaker is not None and cut.channel not in recording.sides[1:]:
                    of_speaker.append(cut)
                else:
                    others.append(cut)
        divided = self._divide(others, speakers, find_speech)
        by_piece = self._decode(list(map(with_own_speaker, divided)), nbest)
        hypotheses = self._joined(divided, by_piece, nbest, phrases)
        hypotheses |= self.transcribe_cuts(
            of_speaker, nbest, speaker=speaker, find_speech=find_speech, phrases=phrases
        )
        return given.shaped([file_hypothesis(file, hypotheses, nbest) for file in given.recordings])

    def transcribe_cuts(
        self,
        cuts: Iterable["Cut"],
        nbest: int = 1,
        supervision: Mapping[str, str] | None = None,
        speaker: Speaker | None = None,
        *,
        speakers: int | None = None,
        find_speech: bool = True,
        phrases: PhraseConfig | None = None,
    ) -> dict[str, Hypothesis]:
        """Transcribe lhotse cuts. The cuts of each speaker are normalised and adapted together.

        A cut with a transcript is taken to be an utterance that a person has cut, and is decoded
        whole unless it lasts for minutes. Any other is a recording, as for :meth:`transcribe`.

        Args:
            cuts: A ``CutSet``, or any iterable of cuts. The words of transcripts are never read.
            nbest: Up to ``nbest - 1`` next best sentences are put in each ``alternatives``.
            supervision: Another recogniser's text for each cut, by id, to adapt to in place of a
                first pass. With it, every cut is decoded whole.
            speaker: A ``combo.Speaker`` who says all of the cuts, whomever they name.
            speakers: The number of people who speak in each recording. By default it is found.
            find_speech: Whether music and noise are left out. Turn it off for song or whispering.
            phrases: A ``combo.PhraseConfig``, which says where phrases end.

        Returns:
            The hypothesis of each cut, by id, with times in seconds from the start of the cut. That
            of silence or steady noise has no words, and nor has a recording of music.

        Raises:
            ComboError: If ``nbest`` is under one, or ``speaker`` is no ``combo.Speaker``. Also if
                ``supervision`` lacks a cut, or is given to a system that does not adapt.
        """
        _check_decoding(nbest, speaker, speakers, find_speech, phrases)
        cuts = listed_cuts(cuts)
        if supervision is None:
            divided = self._divide(cuts, speakers if speaker is None else 1, find_speech)
        else:
            divided = list(map(undivided, cuts))
        by_piece = self._decode(divided, nbest, supervision, speaker)
        return self._joined(divided, by_piece, nbest, phrases)

    def _divide(
        self, cuts: Iterable["Cut"], speakers: int | None = None, find_speech: bool = True
    ) -> list[Pieces]:
        """Return the pieces of each cut. With a closed grammar, a short recording stays in one."""
        is_closed = any(model.grammar.closed for model in self._language_models())
        return divide(cuts, speakers, find_speech, as_sentences=is_closed)

    def _in_pieces(
        self, given: GivenAudio, compute: Callable[[list[Pieces]], list[Value]]
    ) -> list[Value]:
        """Return a result for each recording, divided and adapted to as in transcribing."""
        divided = list(map(with_own_speaker, self._divide(given.whole_cuts())))
        return compute(divided) if divided else []

    def _decode(
        self,
        divided: Sequence[Pieces],
        nbest: int,
        supervision: Mapping[str, str] | None = None,
        speaker: Speaker | None = None,
    ) -> dict[str, Hypothesis]:
        """Return the hypothesis of every piece of some cuts, by id."""
        if speaker is not None:
            divided = [cut._replace(pieces=as_one_speaker(cut.pieces)) for cut in divided]
        by_piece: dict[str, Hypothesis] = {}
        for group in decoding_groups(divided):
            with nullcontext() if speaker is None else speaker.speaking():
                decoded = self._transcribe(group, nbest, supervision)
            by_piece |= self.within_grammar(decoded, group)
        return by_piece

    def _joined(
        self,
        divided: Sequence[Pieces],
        by_piece: Mapping[str, Hypothesis],
        nbest: int,
        phrases: PhraseConfig | None,
    ) -> dict[str, Hypothesis]:
        """Return the hypothesis of each whole cut, by id, with its phrases."""
        config = phrases or PhraseConfig()
        model = next((model for model in self._language_models() if not model.grammar.closed), None)
        return {
            cut.whole.id: whole_hypothesis(cut, by_piece, nbest, config, model) for cut in divided
        }

    def _language_models(self) -> list[SentenceModel]:
        """Return this recogniser's grammar, or those of its members, with their vocabularies."""
        parts = (part for part in self.modules() if isinstance(part, Recogniser))
        return [SentenceModel(part.grammar, part.vocabulary) for part in parts if part.grammar]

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

    @overload
    def frame_scores(  # type: ignore[overload-overlap]
        self, audio: Audio, *, sample_rate: int | None = ..., channel: int | None = ...
    ) -> FrameValues: ...

    @overload
    def frame_scores(
        self, audio: Iterable[Audio], *, sample_rate: int | None = ..., channel: int | None = ...
    ) -> list[FrameValues]: ...

    def frame_scores(
        self,
        audio: Audio | Iterable[Audio],
        *,
        sample_rate: int | None = None,
        channel: int | None = None,
    ) -> FrameValues | list[FrameValues]:
        """Return the score of every tied state at every step, after adapting to the speaker.

        These are the log-likelihoods that the search reads, before its acoustic scale.

        Args:
            audio: A recording or a list of them, as :meth:`transcribe` takes it.
            sample_rate: The rate of any samples, in hertz.
            channel: The channel to read. A call with a speaker on each channel needs it.

        Returns:
            The ``values``, (steps, tied states), with the ``times`` of the steps in seconds and
            each state's phone in ``labels``. For a list, it is a list of these.

        Raises:
            ComboError: As for :meth:`transcribe`, or if this is a fusion.
        """
        given = read_given_audio(audio, sample_rate, channel)
        return given.shaped(self._in_pieces(given, self._frame_scores))

    @overload
    def posteriors(  # type: ignore[overload-overlap]
        self,
        audio: Audio,
        of: str = ...,
        *,
        sample_rate: int | None = ...,
        channel: int | None = ...,
    ) -> FrameValues: ...

    @overload
    def posteriors(
        self,
        audio: Iterable[Audio],
        of: str = ...,
        *,
        sample_rate: int | None = ...,
        channel: int | None = ...,
    ) -> list[FrameValues]: ...

    def posteriors(
        self,
        audio: Audio | Iterable[Audio],
        of: str = "phones",
        *,
        sample_rate: int | None = None,
        channel: int | None = None,
    ) -> FrameValues | list[FrameValues]:
        """Return the posterior of every phone or tied state at every step, given all the audio.

        They are summed over the paths of the search that end within its lattice beam, under the
        graph's LM and the tuned LM weight. Whatever is not speech is all pause.

        Args:
            audio: A recording or a list of them, as :meth:`transcribe` takes it.
            of: ``phones`` or ``states``.
            sample_rate: The rate of any samples, in hertz.
            channel: The channel to read. A call with a speaker on each channel needs it.

        Returns:
            The ``values``, (steps, phones or tied states), whose rows add up to one. They come with
            the ``times`` of the steps in seconds, and each column's phone in ``labels``. For a
            list, it is a list of these.

        Raises:
            ComboError: As for :meth:`transcribe`, or if this is a fusion.
        """
        require(of in ("phones", "states"), f"of={of!r}: give phones or states.")
        given = read_given_audio(audio, sample_rate, channel)
        return given.shaped(self._in_pieces(given, partial(self._posteriors, of=of)))

    @overload
    def word_lattice(  # type: ignore[overload-overlap]
        self, audio: Audio, *, sample_rate: int | None = ..., channel: int | None = ...
    ) -> WordLattice: ...

    @overload
    def word_lattice(
        self, audio: Iterable[Audio], *, sample_rate: int | None = ..., channel: int | None = ...
    ) -> list[WordLattice]: ...

    def word_lattice(
        self,
        audio: Audio | Iterable[Audio],
        *,
        sample_rate: int | None = None,
        channel: int | None = None,
    ) -> WordLattice | list[WordLattice]:
        """Return the lattice of whole words from which :meth:`transcribe` reads its result.

        Args:
            audio: A recording or a list of them, as :meth:`transcribe` takes it.
            sample_rate: The rate of any samples, in hertz.
            channel: The channel to read. A call with a speaker on each channel needs it.

        Returns:
            A lattice with its ``arcs``, ``words`` and ``nbest`` sentences, which can ``write``
            itself for HTK or Kaldi. For a list, it is a list of these.

        Raises:
            ComboError: As for :meth:`transcribe`, or if this is a fusion of its members' words.
        """
        given = read_given_audio(audio, sample_rate, channel)
        pairs = zip(self._in_pieces(given, self._word_lattices), given.names, strict=True)
        return given.shaped([replace(lattice, name=name) for lattice, name in pairs])

    def _frame_scores(self, cuts: Sequence[Pieces]) -> list[FrameValues]:
        """Do :meth:`frame_scores` for cuts that are adapted to together. A fusion cannot."""
        raise ComboError(f"A fusion has no one model to score frames. {_ASK_A_MEMBER}")

    def _posteriors(self, cuts: Sequence[Pieces], of: str) -> list[FrameValues]:
        """Do :meth:`posteriors` for cuts that are adapted to together. A fusion cannot."""
        raise ComboError(f"A fusion has no one search to give posteriors. {_ASK_A_MEMBER}")

    def _word_lattices(self, cuts: Sequence[Pieces]) -> list[WordLattice]:
        """Do :meth:`word_lattice` for cuts that are adapted to together, if there are lattices."""
        raise ComboError(f"This fusion has no lattices of its own. {_ASK_A_MEMBER}")

    def align(self, cuts: Iterable["Cut"]) -> dict[str, Timing]:
        """Find the times of the words and phones of transcribed cuts, which may be of any length.

        Speech that a transcript lacks is passed over, and text that is not spoken is skipped. A
        word that the lexicon lacks is aligned by its letters, or else as noise. A fusion aligns
        with its first member.

        Args:
            cuts: lhotse cuts. The transcript of each is the text of all its supervisions.

        Returns:
            For each cut's id, its ``words``, its ``phones``, and the stretches that are
            ``unaligned``. Each has a ``text``, a ``start`` and an ``end``, in seconds from the
            start of the cut. ``written`` has the words with their own capitals and punctuation.

        Raises:
            ComboError: If there are no cuts, or one has no transcript.

        Example::

            for name, timing in recogniser.align(corpus.dev).items():
                for word in timing.words:
                    print(name, word.start, word.end, word.text)
        """
        cuts = listed_cuts(cuts)
        words = transcripts_of(cuts, self.vocabulary, "to align")
        timings = self._align([with_transcript(cut, words[cut.id]) for cut in cuts])
        forms = words_as_written(cuts, self.vocabulary.whole_words, self.vocabulary.spelling)
        return {name: timing.with_written(forms[name]) for name, timing in timings.items()}

    def align_text(
        self, audio: Audio, text: str, *, sample_rate: int | None = None, channel: int | None = None
    ) -> Timing:
        """Do :meth:`align` for one recording and its text, which need no cut.

        Args:
            audio: One recording, as :meth:`transcribe` takes it.
            text: What is said in it, as it is written.
            sample_rate: The rate of any samples, in hertz.
            channel: The channel to read. A call with a speaker on each channel needs it.

        Returns:
            The ``words``, ``phones`` and ``unaligned`` stretches, with their times in seconds.

        Raises:
            ComboError: As for :meth:`transcribe`, or if ``audio`` is a list.
        """
        require(isinstance(text, str), "The text must be one string of what is said.")
        given = read_given_audio(audio, sample_rate, channel)
        require(not given.is_list, "Give one recording. For many, align takes transcribed cuts.")
        (cut,) = given.whole_cuts()
        return self.align([with_transcript(cut, [text])])[cut.id]

    @abstractmethod
    def _align(self, cuts: Sequence["MonoCut"]) -> dict[str, Timing]:
        """Do :meth:`align` for cuts whose one supervision is spelt as in the lexicon."""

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
        with_speech = [piece for cut in divide(cuts) for piece in cut.pieces]
        require(with_speech, "The cuts hold only silence or noise, so nothing can be tuned.")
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

    def _word_lattices(self, cuts: Sequence[Pieces]) -> list[WordLattice]:
        lattices = {gap.id: Lattice.empty() for cut in cuts for gap in cut.gaps}
        for group in decoding_groups(cuts):
            lattices |= self.lattices(group)
        in_words, reader = self.reader.in_words(lattices.values(), repeat(self.weights))
        by_piece = dict(zip(lattices, in_words, strict=True))
        return [WordLattice.of(cut.filled(), by_piece, self.weights, reader) for cut in cuts]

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


def _check_decoding(
    nbest: object, speaker: object, speakers: object, find_speech: object, phrases: object
) -> None:
    require(isinstance(nbest, Integral) and int(nbest) >= 1, "nbest must be at least 1.")
    require(isinstance(speaker, Speaker | None), "speaker must be a combo.Speaker().")
    require(
        speakers is None or (isinstance(speakers, Integral) and int(speakers) >= 1),
        "speakers must be the number of people who speak, or None to find it.",
    )
    require(
        speaker is None or speakers in (None, 1),
        "A combo.Speaker says all of the audio, so leave out speaker or speakers.",
    )
    require(isinstance(find_speech, bool), "find_speech must be True or False.")
    require(isinstance(phrases, PhraseConfig | None), "phrases must be a combo.PhraseConfig().")


def _as_axis(name: str, values: Iterable[float]) -> dict[str, Any]:
    """Return a caller's values for one axis of the tuning grid, as the setting ``name``."""
    if isinstance(values, Iterable):
        values = list(values)
        if all(isinstance(value, Real) and isfinite(value) for value in values):
            return {name: list(map(float, values))}
    raise ComboError(f"{name} must be a list of numbers, such as [8, 10, 12].")
