"""Scoring recognisers that were made elsewhere on a run's dev and test, and combining them.

:class:`Combiner` is to ``method=combine`` what the ``Evaluator`` is to the methods that train. Each
member's sentences are a cached stage, so that a further member costs only its own decoding.
"""

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch

from combo.audio.pieces import Pieces
from combo.checkpoints.pretrained import is_whisper, pretrained_recogniser
from combo.checkpoints.results_schema import CalibrationEntry, ModelEntry
from combo.common.outputs import Outputs
from combo.common.progress import Cost, Costed
from combo.common.storage import arguments
from combo.corpus.loading import Corpus
from combo.experiment.cache import Task
from combo.experiment.data import Speech
from combo.experiment.decoding import Tuner
from combo.experiment.members import SPLITS, Member, in_pieces, open_members
from combo.experiment.scoreboard import Hypotheses, Scoreboard
from combo.experiment.selection import Trial, choose, try_ends_first
from combo.experiment.units import UnitChoices, Units
from combo.fusion.calibration import Calibration, MarkedWords
from combo.fusion.combination import (
    Combination,
    first_scorer,
    held_to_grammar,
    propose,
    propose_from_lattices,
    rescore,
    respelt,
)
from combo.fusion.weighting import Proposal, SentenceLists, Weighting, try_weightings
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Hypothesis, Word
from combo.system.lattice_reader import ScoredSentence
from combo.system.recogniser import Recogniser
from combo.system.recordings import divide
from combo.system.rescoring import read_rescoring_lm
from combo.system.system import System

log = logging.getLogger(__name__)

_TRAINING_KEYS = ("features", "hmm", "tree", "training", "baseline_feature")


class _Decoded(NamedTuple):
    """A member's recogniser, which a file lacks, and its sentences by split."""

    recogniser: Recogniser | None
    sentences: Mapping[str, Costed[SentenceLists]]
    description: ModelEntry


@dataclass
class Combiner:
    """The evaluation of a combination and of its members, each under its name in the run.

    Attributes:
        tuner: The run's own, whose vocabulary spells all the members' words.
        choices: The units in which a CTC model may decode.
    """

    corpus: Corpus
    outputs: Outputs
    scoreboard: Scoreboard
    tuner: Tuner
    choices: UnitChoices
    device: torch.device
    _members: dict[str, _Decoded] = field(default_factory=dict, init=False)

    def open(self, sources: Sequence[str], language: str | None, result: str) -> list[Member]:
        """Open and check the members. See ``members.open_members``."""
        config = self.tuner.config
        for key in _TRAINING_KEYS:
            if not config.is_default(key):
                log.warning("%s has no effect here, because nothing is trained.", key)
        return open_members(
            sources, language, result, self.corpus, config, self.outputs, self.device
        )

    def evaluate(self, member: Member) -> None:
        """Score a member on dev and test, and save it unless it is a file.

        A checkpoint decodes as it is. A CTC model gets the corpus's words and LM, and is tuned.
        """
        if member.words is not None:
            decoded = self._of_files(member.words)
        elif member.recogniser is not None:
            decoded = self._of_recogniser(member.name, member.recogniser)
        elif is_whisper(member.source):
            whisper = self._pretrained(member, self.tuner.units)
            decoded = self._of_recogniser(member.name, whisper)
        else:
            decoded = self._of_ctc_model(member)
        self._members[member.name] = decoded

        hypotheses = {
            split: Costed(Proposal(lists.value).best(), lists.cost)
            for split, lists in decoded.sentences.items()
        }
        words = MarkedWords.of(hypotheses["dev"].value, self.tuner.target)
        description: ModelEntry = {
            **decoded.description,
            "source": member.source,
            "calibration": _calibration_entry(Calibration.fit(words), words),
        }
        self._enter(member.name, decoded.recogniser, hypotheses, description)

    def combine(self, name: str, names: Sequence[str]) -> None:
        """Choose members and weights on dev, and score and save their combination.

        Args:
            names: Evaluated members, from the best on dev.
        """
        chosen = self._choose_weighting(name, names)
        weighting, used = chosen.of_used(), [names[index] for index in chosen.used]
        if len(used) == 1:
            log.info("No combination beats %s on dev, so %s gives its words.", used[0], name)

        def read(weighting: Weighting, split: str) -> Costed[dict[str, Hypothesis]]:
            proposals = self._proposals(used, split, weighting.used_rescorer)
            start = Cost.clock()
            hypotheses = weighting.read(proposals.value, self.corpus.spelling)
            return Costed(hypotheses, proposals.cost + start.elapsed())

        uncalibrated = read(replace(weighting, calibration=Calibration()), "dev").value
        words = MarkedWords.of(uncalibrated, self.tuner.target)
        description: ModelEntry = {
            "members": used,
            "fusion": type(weighting.vote).__name__,
            "calibration": _calibration_entry(weighting.calibration, words),
            **cast(ModelEntry, weighting.settings),
        }
        hypotheses = {split: read(weighting, split) for split in SPLITS}
        self._enter(name, self._combination(name, used, weighting), hypotheses, description)

    def _choose_weighting(self, name: str, names: Sequence[str]) -> Weighting:
        rescorer = first_scorer([self._members[member].recogniser for member in names])
        dev = self._proposals(names, "dev", rescorer).value
        log.info("Weighing the members on dev, in this order: %s.", ", ".join(names))
        rates = try_weightings(dev, self.tuner.target, rescorer, self.tuner.tuning.protect_cer)
        trials = [Trial(weighting, rate, weighting.settings) for weighting, rate in rates]
        return choose(self.scoreboard, name, trials)

    @cached_property
    def _divided(self) -> dict[str, list[Pieces]]:
        """Return the cuts of each split, with the pieces in which a recogniser decodes them."""
        return {split: divide(getattr(self.corpus, split)) for split in SPLITS}

    @cached_property
    def _speech(self) -> dict[str, Speech]:
        """Return the pieces of each split, without their transcripts."""
        return {
            split: Speech.untranscribed([piece for cut in cuts for piece in cut.pieces])
            for split, cuts in self._divided.items()
        }

    @property
    def _vocabulary(self) -> Vocabulary:
        return self.tuner.units.vocabulary

    def _of_files(self, words: Mapping[str, Mapping[str, Sequence[Word]]]) -> _Decoded:
        sentences = {}
        for split, cuts in self._divided.items():
            lists = {
                piece: [ScoredSentence(own, 0.0)]
                for cut in cuts
                for piece, own in in_pieces(words[split][cut.whole.id], cut).items()
            }
            sentences[split] = Costed(respelt(lists, self._vocabulary), Cost())
        return _Decoded(None, sentences, {})

    def _of_recogniser(self, name: str, recogniser: Recogniser) -> _Decoded:
        sentences = {
            split: self._sentences(name, split, propose, recogniser, self._speech[split])
            for split in SPLITS
        }
        return _Decoded(recogniser, sentences, {})

    def _of_ctc_model(self, member: Member) -> _Decoded:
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
            spoken = {piece.id: lattices.value[piece.id] for piece in self._speech[split]}
            lists = self._sentences(member.name, split, propose_from_lattices, system, spoken)
            sentences[split] = Costed(lists.value, lattices.cost + lists.cost)
        return _Decoded(system, sentences, cast(ModelEntry, arguments(system.weights)))

    def _pretrained(self, member: Member, units: Units, is_open: bool = False) -> Recogniser:
        recogniser = pretrained_recogniser(
            member.source,
            units.vocabulary,
            units.model,
            language=member.language,
            open_vocabulary=is_open,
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
        stage = self.tuner.stages.cache.run(task, _as_json, function, *inputs, self._vocabulary)
        lists = {
            piece: [ScoredSentence([Word(*word) for word in words], score) for words, score in rows]
            for piece, rows in json.loads(stage.value).items()
        }
        return Costed(lists, stage.cost)

    def _proposals(
        self, names: Sequence[str], split: str, rescorer: int | None
    ) -> Costed[list[Proposal]]:
        """Return the members' sentences, with the scores that any ``rescorer`` gives them."""
        proposals, cost = [], Cost()
        for index, name in enumerate(names):
            lists = self._members[name].sentences[split]
            proposals.append(Proposal(lists.value))
            cost += lists.cost
            if rescorer is not None and rescorer != index:
                task = Task(f"{name}-{split}-rescores", f"Rescoring {split} with {names[rescorer]}")
                scorer, cuts = self._members[names[rescorer]].recogniser, self._speech[split]
                assert scorer is not None
                stage = self.tuner.stages.cache.run(task, rescore, scorer, cuts, lists.value)
                proposals[-1] = Proposal(lists.value, stage.value)
                cost += stage.cost
        return Costed(proposals, cost)

    def _combination(
        self, name: str, used: Sequence[str], weighting: Weighting
    ) -> Combination | None:
        """Return the recogniser of these members, or None if one of them is only a file."""
        recognisers = {member: self._members[member].recogniser for member in used}
        members = [recogniser for recogniser in recognisers.values() if recogniser is not None]
        if len(members) == len(used):
            return Combination(members, self._vocabulary, weighting)
        files = [member for member, recogniser in recognisers.items() if recogniser is None]
        log.info("%s has no checkpoint, since it needs the files of %s.", name, " and ".join(files))
        return None

    def _enter(
        self,
        name: str,
        recogniser: Recogniser | None,
        decoded: Mapping[str, Costed[dict[str, Hypothesis]]],
        description: ModelEntry,
    ) -> None:
        """Score and save a system, with the words that it gives when it transcribes the splits."""
        hypotheses: dict[str, Costed[Hypotheses]] = {}
        for split, words in decoded.items():
            spoken, cuts = words.value, self._speech[split]
            if recogniser is not None:
                spoken = held_to_grammar(recogniser, spoken, cuts, self._vocabulary)
            hypotheses[split] = Costed(spoken, words.cost)
        corpus: ModelEntry = {
            "corpus": self.tuner.config.corpus.name,
            "synthetic_speech": self.corpus.synthetic,
        }
        self.scoreboard.enter(name, recogniser, hypotheses, {**corpus, **description})


def _as_json(function: Callable[..., SentenceLists], *inputs: Any) -> str:
    """Return the sentences as one text, which is stored far more quickly than their many words."""
    return json.dumps(function(*inputs), default=float)


def _calibration_entry(calibration: Calibration, words: MarkedWords) -> CalibrationEntry:
    return {
        "slope": calibration.slope,
        "offset": calibration.offset,
        "nce_before": round(Calibration().normalised_cross_entropy(words), 3),
        "nce_after": round(calibration.normalised_cross_entropy(words), 3),
    }
