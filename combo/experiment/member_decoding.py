"""Decoding dev and test with the members of a combination, into the sentences that they vote with.

Each member's sentences are a cached stage, so that a further member costs only its own decoding.
"""

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch

from combo.audio.pieces import Pieces
from combo.checkpoints.pretrained import is_whisper, pretrained_like, pretrained_recogniser
from combo.checkpoints.results_schema import ModelEntry
from combo.common.errors import ComboError
from combo.common.progress import Cost, Costed
from combo.common.storage import arguments
from combo.corpus.loading import Corpus
from combo.experiment.cache import Task
from combo.experiment.data import Speech
from combo.experiment.decoding import Lattices, Tuner
from combo.experiment.members import SPLITS, Member, in_pieces
from combo.experiment.scoreboard import Scoreboard
from combo.experiment.selection import Trial, choose, try_ends_first
from combo.experiment.units import UnitChoices, Units
from combo.fusion.combination import (
    propose,
    propose_from_lattices,
    respelt,
)
from combo.fusion.weighting import SentenceLists
from combo.graphs.vocabulary import Vocabulary
from combo.papers.word_graph import WordGraphSystem, unite_word_graphs
from combo.scoring.hypotheses import Word
from combo.search.lattice import Lattice
from combo.system.decoder import Decoding
from combo.system.lattice_reader import ScoredSentence
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.recordings import divide
from combo.system.rescoring import read_rescoring_lm
from combo.system.system import System

log = logging.getLogger(__name__)


class DecodedMember(NamedTuple):
    """A member's recogniser, which a file lacks, and its sentences by split."""

    recogniser: Recogniser | None
    sentences: Mapping[str, Costed[SentenceLists]]
    description: ModelEntry


class Partner(NamedTuple):
    """A member that can share a word graph with another.

    Attributes:
        tuner: What decodes a CTC model on its cached outputs. A checkpoint has none.
    """

    name: str
    system: System
    tuner: Tuner | None = None


@dataclass
class MemberDecoder:
    """What makes N-best lists of a run's dev and test, with any kind of member.

    Attributes:
        tuner: The run's own, whose vocabulary spells all the members' words.
        choices: The units in which a CTC model may decode.
    """

    corpus: Corpus
    scoreboard: Scoreboard
    tuner: Tuner
    choices: UnitChoices
    device: torch.device

    @cached_property
    def _divided(self) -> dict[str, list[Pieces]]:
        """Return the cuts of each split, with the pieces in which a recogniser decodes them."""
        return {split: divide(getattr(self.corpus, split)) for split in SPLITS}

    @cached_property
    def speech(self) -> dict[str, Speech]:
        """Return the pieces of each split, without their transcripts."""
        return {
            split: Speech.untranscribed([piece for cut in cuts for piece in cut.pieces])
            for split, cuts in self._divided.items()
        }

    @property
    def vocabulary(self) -> Vocabulary:
        """Return the words in whose spelling all the sentences are given."""
        return self.tuner.units.vocabulary

    def decode(self, member: Member) -> DecodedMember:
        """Decode with a checkpoint as it is, or with a CTC model in the corpus's words and LM."""
        if member.words is not None:
            return self._of_files(member.words)
        if member.recogniser is not None:
            return self._of_recogniser(member.name, member.recogniser)
        if is_whisper(member.source):
            return self._of_recogniser(member.name, self._pretrained(member, self.tuner.units))
        return self._of_ctc_model(member)

    def as_partner(self, member: Member, first: System) -> Partner | None:
        """Return a member in a form that shares a word graph with ``first``, if it has one.

        A CTC model is made again in the words of ``first``, and tuned so.
        """
        system = member.recogniser
        is_ctc_model = system is None and member.words is None and not is_whisper(member.source)
        try:
            if is_ctc_model:
                system = pretrained_like(member.source, first, member.language).to(self.device)
            if not isinstance(system, System):
                return None
            unite_word_graphs([first, system])
        except ComboError as error:
            log.info("%s is left out of the union. %s", member.name, error)
            return None
        if not is_ctc_model:
            return Partner(member.name, system)
        name, tuner = f"{member.name}_united", self._tuner_of(system)
        return Partner(name, tuner.tuned(name, system.model)[0], tuner)

    def decode_union(
        self, name: str, first: System, partner: Partner, all_shares: Sequence[Sequence[float]]
    ) -> DecodedMember:
        """Decode with the union of two systems, under those of ``all_shares`` that suit dev."""
        second, stages = partner.system, self.tuner.stages

        def rescored(split: str, all_shares: Sequence[Sequence[float]]) -> list[Lattices]:
            decoding, cost = None, Cost()
            if partner.tuner is not None:
                decoded = partner.tuner.stages.decode(
                    partner.name, second.model, second.config, split
                )
                decoding, cost = decoded.value, decoded.cost
            inputs = (first, second, self.speech[split], decoding, all_shares)
            stage = stages.cache.run(stages.task(name, split, "union"), _second_passes, *inputs)
            return [Costed(lattices, cost + stage.cost) for lattices in stage.value]

        trials = []
        for shares, lattices in zip(all_shares, rescored("dev", all_shares), strict=True):
            weights, rate = self.tuner.weights(name, first.reader, lattices)
            union = WordGraphSystem([first, second], [0, 1], weights, shares)
            trials.append(Trial((union, lattices), rate, {"shares": union.shares}))
        union, of_dev = choose(self.scoreboard, name, trials)
        (of_test,) = rescored("test", [union.shares])
        sentences = {
            split: self._of_lattices(name, split, union, lattices)
            for split, lattices in {"dev": of_dev, "test": of_test}.items()
        }
        return DecodedMember(union, sentences, cast(ModelEntry, arguments(union.weights)))

    def _of_files(self, words: Mapping[str, Mapping[str, Sequence[Word]]]) -> DecodedMember:
        sentences = {}
        for split, cuts in self._divided.items():
            lists = {
                piece: [ScoredSentence(own, 0.0)]
                for cut in cuts
                for piece, own in in_pieces(words[split][cut.whole.id], cut).items()
            }
            sentences[split] = Costed(respelt(lists, self.vocabulary), Cost())
        return DecodedMember(None, sentences, {})

    def _of_recogniser(self, name: str, recogniser: Recogniser) -> DecodedMember:
        sentences = {
            split: self._sentences(name, split, propose, recogniser, self.speech[split])
            for split in SPLITS
        }
        return DecodedMember(recogniser, sentences, {})

    def _of_ctc_model(self, member: Member) -> DecodedMember:
        """Decode in the units that suit dev. Of whole words, it may also spell out any others."""
        candidates = [(units, False) for units in self.choices.candidates()]
        if not self.choices.are_open and self.tuner.config.corpus.units != "words":
            candidates.append((self.tuner.units, True))
        trials: dict[int, Trial[tuple[Tuner, System]]] = {}

        def rate_of(index: int) -> float:
            if index not in trials:
                units, is_open = candidates[index]
                untuned = cast(System, self._pretrained(member, units, is_open))
                tuner = self._tuner_of(untuned)
                system, rate = tuner.tuned(member.name, untuned.model)
                settings = {"units": f"{units.name} and letters" if is_open else units.name}
                trials[index] = Trial((tuner, system), rate, settings)
            return trials[index].rate

        tried = [trials[index] for index in try_ends_first(len(candidates), rate_of)]
        tuner, system = choose(self.scoreboard, member.name, tried)
        sentences = {}
        for split in SPLITS:
            decoding = tuner.stages.decode(member.name, system.model, system.config, split)
            lattices = tuner.rescored(member.name, split, system, decoding)
            sentences[split] = self._of_lattices(member.name, split, system, lattices)
        return DecodedMember(system, sentences, cast(ModelEntry, arguments(system.weights)))

    def _of_lattices(
        self, name: str, split: str, recogniser: LatticeRecogniser, lattices: Lattices
    ) -> Costed[SentenceLists]:
        spoken = {piece.id: lattices.value[piece.id] for piece in self.speech[split]}
        lists = self._sentences(name, split, propose_from_lattices, recogniser, spoken)
        return Costed(lists.value, lattices.cost + lists.cost)

    def _pretrained(self, member: Member, units: Units, is_open: bool = False) -> Recogniser:
        recogniser = pretrained_recogniser(
            member.source, units.vocabulary, units.model, member.language, is_open
        )
        return recogniser.to(self.device)

    def _tuner_of(self, system: System) -> Tuner:
        """Return a tuner with a CTC system's own words and LM, and those beams that are not set."""
        tuner, config = self.tuner, self.tuner.config
        asked = config.decode.pruning
        changes = {
            key: value for key, value in arguments(asked).items() if not asked.is_default(key)
        }
        assert system.grammar is not None
        own_lm = read_rescoring_lm(config.rescore_lm, system.vocabulary, config.corpus.encoding)
        return replace(
            tuner,
            stages=replace(tuner.stages, vocabulary=system.vocabulary, grammar=system.grammar),
            weak_lm=system.weak_lm,
            rescoring_lm=own_lm or system.rescoring_lm,
            settings=replace(system.config, pruning=replace(system.config.pruning, **changes)),
        )

    def _sentences(
        self, name: str, split: str, function: Callable[..., SentenceLists], *inputs: Any
    ) -> Costed[SentenceLists]:
        """Run ``propose`` or its like as a stage."""
        task = Task(f"{name}-{split}-sentences", f"Decoding {split} with {name}")
        stage = self.tuner.stages.cache.run(task, _as_json, function, *inputs, self.vocabulary)
        lists = {
            piece: [ScoredSentence([Word(*word) for word in words], score) for words, score in rows]
            for piece, rows in json.loads(stage.value).items()
        }
        return Costed(lists, stage.cost)


def _second_passes(
    first: System,
    second: System,
    speech: Speech,
    of_second: Decoding | None,
    all_shares: Sequence[Sequence[float]],
) -> list[dict[str, Lattice]]:
    """Decode with two systems, and return their rescored union under each pair of shares."""
    decodings = [first.decode(speech), of_second or second.decode(speech)]
    unions = (WordGraphSystem([first, second], [0, 1], first.weights, one) for one in all_shares)
    return [union.second_pass(decodings) for union in unions]


def _as_json(function: Callable[..., SentenceLists], *inputs: Any) -> str:
    """Return the sentences as one text, which is stored far more quickly than their many words."""
    return json.dumps(function(*inputs), default=float)
