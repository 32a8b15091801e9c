"""Scoring recognisers that were made elsewhere on a run's dev and test, and combining them.

:class:`Combiner` is to ``method=combine`` what the ``Evaluator`` is to the methods that train.
``members`` opens the recognisers, and ``member_decoding`` gets their sentences.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import torch

from combo.checkpoints.results_schema import CalibrationEntry, ModelEntry
from combo.common.outputs import Outputs
from combo.common.progress import Cost, Costed
from combo.corpus.loading import Corpus
from combo.experiment.cache import Task
from combo.experiment.decoding import Tuner
from combo.experiment.member_decoding import DecodedMember, MemberDecoder
from combo.experiment.members import SPLITS, Member, open_members
from combo.experiment.scoreboard import Hypotheses, Scoreboard
from combo.experiment.selection import Trial, choose
from combo.experiment.units import UnitChoices
from combo.fusion.calibration import Calibration, MarkedWords
from combo.fusion.combination import (
    Combination,
    first_scorer,
    held_to_grammar,
    rescore,
)
from combo.fusion.weighting import Proposal, Weighting, try_weightings
from combo.graphs.ctc import CtcHmm
from combo.scoring.hypotheses import Hypothesis
from combo.system.recogniser import Recogniser
from combo.system.system import System

log = logging.getLogger(__name__)

_TRAINING_KEYS = ("features", "hmm", "tree", "training", "baseline_feature")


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
    _members: dict[str, DecodedMember] = field(default_factory=dict, init=False)

    @cached_property
    def _decoder(self) -> MemberDecoder:
        return MemberDecoder(self.corpus, self.scoreboard, self.tuner, self.choices, self.device)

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
        """Score a member on dev and test, and save it unless it is a file."""
        decoded = self._decoder.decode(member)
        description: ModelEntry = {**decoded.description, "source": member.source}
        self._add_member(member.name, decoded._replace(description=description))

    def unite(
        self, name: str, members: Sequence[Member], best_shares: Sequence[float]
    ) -> list[str]:
        """Evaluate, as one more member, the union of two members' word graphs.

        They are the best system of HMMs, and the best other member that can share its words.

        Args:
            members: Evaluated members, from the best on dev.
            best_shares: How many times as much as the other the better of the two may count.

        Returns:
            The names of the two. It is empty if there are no such two, or if their union does not
            beat the better of them on dev.
        """
        first = next((member for member in members if _has_hmms(member.recogniser)), None)
        if first is None:
            return []
        system = cast(System, first.recogniser)
        for second in members:
            if second is not first and (partner := self._decoder.as_partner(second, system)):
                break
        else:
            return []

        pair = [first.name, second.name]
        better = self.scoreboard.best(pair)
        shares = [[share if one == better else 1.0 for one in pair] for share in best_shares]
        decoded = self._decoder.decode_union(name, system, partner, shares)
        description: ModelEntry = {**decoded.description, "members": pair}
        self._add_member(name, decoded._replace(description=description))
        return pair if self._is_better(name, better) else []

    def combine(self, name: str, groups: Sequence[Sequence[str]]) -> None:
        """Choose members and weights on dev, and score and save their combination.

        Args:
            groups: Dev chooses one of these to vote. Each lists evaluated members, from the best.
        """
        trials = [trial for names in groups for trial in self._try_weightings(names)]
        names, chosen = choose(self.scoreboard, name, trials)
        weighting, used = chosen.of_used(), [names[index] for index in chosen.used]
        if len(used) == 1:
            log.info("No vote beats %s on dev, so %s gives its words.", used[0], name)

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

    def _add_member(self, name: str, decoded: DecodedMember) -> None:
        """Keep a member's sentences for the vote, and score its best ones."""
        self._members[name] = decoded
        hypotheses = {
            split: Costed(Proposal(lists.value).best(), lists.cost)
            for split, lists in decoded.sentences.items()
        }
        words = MarkedWords.of(hypotheses["dev"].value, self.tuner.target)
        calibration = _calibration_entry(Calibration.fit(words), words)
        description: ModelEntry = {**decoded.description, "calibration": calibration}
        self._enter(name, decoded.recogniser, hypotheses, description)

    def _is_better(self, name: str, other: str) -> bool:
        """Return whether a system beats another on dev, and does no forbidden harm to the CER."""
        cer, other_cer = (self.scoreboard.figures[one]["dev"]["cer"] for one in (name, other))
        harms_cer = self.tuner.tuning.protect_cer and cer > other_cer
        return self.scoreboard.best([other, name]) == name and not harms_cer

    def _try_weightings(self, names: Sequence[str]) -> list[Trial[tuple[Sequence[str], Weighting]]]:
        rescorer = first_scorer([self._members[member].recogniser for member in names])
        dev = self._proposals(names, "dev", rescorer).value
        log.info("Weighing the members on dev, in this order: %s.", ", ".join(names))
        rates = try_weightings(dev, self.tuner.target, rescorer, self.tuner.tuning.protect_cer)
        return [
            Trial((names, weighting), rate, {"members": list(names), **weighting.settings})
            for weighting, rate in rates
        ]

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
                scorer, cuts = (
                    self._members[names[rescorer]].recogniser,
                    self._decoder.speech[split],
                )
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
            return Combination(members, self._decoder.vocabulary, weighting)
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
            spoken, cuts = words.value, self._decoder.speech[split]
            if recogniser is not None:
                spoken = held_to_grammar(recogniser, spoken, cuts, self._decoder.vocabulary)
            hypotheses[split] = Costed(spoken, words.cost)
        corpus: ModelEntry = {
            "corpus": self.tuner.config.corpus.name,
            "synthetic_speech": self.corpus.synthetic,
        }
        self.scoreboard.enter(name, recogniser, hypotheses, {**corpus, **description})


def _has_hmms(recogniser: Recogniser | None) -> bool:
    """Return whether this is a single system, and no CTC model."""
    return isinstance(recogniser, System) and not isinstance(recogniser.model.hmm, CtcHmm)


def _calibration_entry(calibration: Calibration, words: MarkedWords) -> CalibrationEntry:
    return {
        "slope": calibration.slope,
        "offset": calibration.offset,
        "nce_before": round(Calibration().normalised_cross_entropy(words), 3),
        "nce_after": round(calibration.normalised_cross_entropy(words), 3),
    }
