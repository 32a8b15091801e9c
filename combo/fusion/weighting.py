"""How much each member of a combination counts, and the search for that on dev.

Everything here works on the sentences that the members have proposed, and needs no audio. So a
member may as well be another recogniser's file.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from combo.common.errors import require
from combo.common.storable import storable
from combo.fusion.calibration import Calibration, MarkedWords
from combo.fusion.fusions import LetterVote
from combo.fusion.letters import LetterNetwork
from combo.language.spelling import Spelling
from combo.scoring.hypotheses import Hypothesis
from combo.system.lattice_reader import ScoredSentence
from combo.system.tuning import Target

# Dev chooses each setting among these. The best member has a weight of one, and zero drops another.
_MEMBER_WEIGHTS = (0.0, 0.3, 0.5, 0.7, 0.85, 1.0, 1.3)
_RESCORING_WEIGHTS = (0.0, 0.25, 0.5, 1.0)
_VOTE_SETTINGS: dict[str, Sequence[Any]] = {
    "word_cost": (0.5, 4.0),
    "null_confidence": (0.3, 0.5, 0.7, 0.9),
    "posterior_scale": (0.5, 0.75, 1.0),
}
_ROUNDS = 2  # through all the settings

SentenceLists = Mapping[str, Sequence[ScoredSentence]]  # by utterance id, each with its best first


class Proposal(NamedTuple):
    """What one member has made of some utterances.

    Attributes:
        sentences: Its N-best list of each. Only the best sentence needs confidences.
        rescores: The log probabilities that the combination's rescorer gives to the first few
            sentences of a list, for those utterances that it has scored.
    """

    sentences: SentenceLists
    rescores: Mapping[str, Sequence[float]] = {}

    def best(self) -> dict[str, Hypothesis]:
        """Return the member's own words for each utterance."""
        return {
            name: Hypothesis(tuple(sentences[0].words if sentences else ()))
            for name, sentences in self.sentences.items()
        }


@storable
@dataclass(frozen=True)
class Weighting:
    """The settings by which the members' proposals become one hypothesis.

    Attributes:
        vote: The vote on their letters, with a weight for each member. Some may be zero.
        calibrations: The map of each member's confidences.
        rescorer: The index of the member that scores the others' sentences, if one can.
        rescoring_weight: This times such a log probability is added to a sentence's own score.
        calibration: The map of the result's confidences.
    """

    vote: LetterVote
    calibrations: Sequence[Calibration]
    rescorer: int | None = None
    rescoring_weight: float = 0.0
    calibration: Calibration = field(default_factory=Calibration)

    def __post_init__(self) -> None:
        count = len(self.calibrations)
        require(len(self.weights) == count, "Each member needs a weight and a calibration.")
        require(self.rescorer in (None, *range(count)), "The rescorer must be one of the members.")
        most = 0 if self.rescorer is None else math.inf
        require(0 <= self.rescoring_weight <= most, "rescoring_weight needs a rescorer.")

    @property
    def weights(self) -> Sequence[float]:
        """Return the weight of each member in the vote."""
        return self.vote.system_weights or [1.0] * len(self.calibrations)

    @property
    def used(self) -> list[int]:
        """Return the indices of the members that vote or rescore."""
        rescorer = self.rescorer if self.rescoring_weight else None
        return [index for index, weight in enumerate(self.weights) if weight or index == rescorer]

    def of_used(self) -> "Weighting":
        """Return the same settings for the members that are :attr:`used`, and no others."""
        used = self.used
        return replace(
            self,
            vote=replace(self.vote, system_weights=[self.weights[index] for index in used]),
            calibrations=[self.calibrations[index] for index in used],
            rescorer=used.index(self.rescorer) if self.rescorer in used else None,
        )

    def read(self, proposals: Sequence[Proposal], spelling: Spelling) -> dict[str, Hypothesis]:
        """Return the combined hypothesis of each utterance, by id."""
        return self.decide(self.networks(proposals, spelling))

    def networks(
        self, proposals: Sequence[Proposal], spelling: Spelling
    ) -> dict[str, LetterNetwork]:
        """Calibrate, rescore and align the proposals for each utterance."""

        def weighed(
            proposal: Proposal, calibration: Calibration, name: str
        ) -> list[ScoredSentence]:
            sentences = list(proposal.sentences.get(name, ()))
            if self.rescoring_weight and name in proposal.rescores:
                pairs = zip(sentences, proposal.rescores[name], strict=False)
                sentences = [
                    ScoredSentence(words, score + self.rescoring_weight * rescore)
                    for (words, score), rescore in pairs
                ]
            if sentences:
                sentences[0] = sentences[0]._replace(words=calibration.applied(sentences[0].words))
            return sentences

        members = list(zip(proposals, self.calibrations, strict=True))
        names = dict.fromkeys(name for proposal in proposals for name in proposal.sentences)
        return {
            name: self.vote.network([weighed(*member, name) for member in members], spelling)
            for name in names
        }

    def decide(self, networks: Mapping[str, LetterNetwork]) -> dict[str, Hypothesis]:
        """Return the hypothesis of each of :meth:`networks`."""
        count, calibration = len(self.calibrations), self.calibration
        return {
            name: Hypothesis(calibration.applied(self.vote.consensus(network, count).words))
            for name, network in networks.items()
        }


class _Standing(NamedTuple):
    """How well a weighting does on dev. The least is the best."""

    harms_cer: bool
    rate: float
    num_members: int
    cer: float


def try_weightings(
    proposals: Sequence[Proposal],
    target: Target,
    rescorer: int | None = None,
    protect_cer: bool = True,
) -> list[tuple[Weighting, float]]:
    """Calibrate the members on dev, and search for their best weighting, a setting at a time.

    Args:
        proposals: Each member's sentences of dev. Put the best member first.
        rescorer: The index of the member that gave any ``rescores``.
        protect_cer: Whether to leave out any vote whose CER is higher than a member's.

    Returns:
        The weightings with their error rates, from the best, which alone has its ``calibration``.
        One of them simply gives the first member's words, and wins a tie.
    """
    count, by_letters = len(proposals), replace(target, rate="cer")
    calibrations = tuple(Calibration.fit(MarkedWords.of(own.best(), target)) for own in proposals)
    most_cer = min(by_letters.rate_of(own.best()) for own in proposals) if protect_cer else math.inf
    standings: dict[Weighting, _Standing] = {}

    @lru_cache(maxsize=2)
    def networks_of(weighting: Weighting) -> dict[str, LetterNetwork]:
        return weighting.networks(proposals, target.spelling)

    def read(weighting: Weighting) -> dict[str, Hypothesis]:
        return weighting.decide(networks_of(_for_aligning(weighting)))

    def standing(weighting: Weighting) -> _Standing:
        if weighting not in standings:
            hypotheses, num_used = read(weighting), len(weighting.used)
            cer, rate = by_letters.rate_of(hypotheses), target.rate_of(hypotheses)
            standings[weighting] = _Standing(cer > most_cer and num_used > 1, rate, num_used, cer)
        return standings[weighting]

    standing(Weighting(LetterVote.of_one_member(0, count), calibrations))
    best = Weighting(LetterVote(system_weights=(1.0,) * count), calibrations, rescorer)
    settings = [*range(1, count), *_VOTE_SETTINGS]
    if rescorer is not None:
        settings.insert(0, "rescoring_weight")
    for setting in settings * _ROUNDS:
        combinations = [other for other in _varied(best, setting) if len(other.used) > 1]
        best = min([best, *combinations], key=standing)

    best, *others = [
        trial for trial in sorted(standings, key=standing) if not standing(trial).harms_cer
    ]
    calibrated = replace(best, calibration=Calibration.fit(MarkedWords.of(read(best), target)))
    return [(calibrated, standing(best).rate), *((other, standing(other).rate) for other in others)]


def _varied(weighting: Weighting, setting: int | str) -> Iterator[Weighting]:
    """Yield the weighting with each value of a setting. A number means that member's weight."""
    vote = weighting.vote
    if isinstance(setting, int):
        for weight in _MEMBER_WEIGHTS:
            weights = (*weighting.weights[:setting], weight, *weighting.weights[setting + 1 :])
            yield replace(weighting, vote=replace(vote, system_weights=weights))
    elif setting == "rescoring_weight":
        yield from (replace(weighting, rescoring_weight=weight) for weight in _RESCORING_WEIGHTS)
    else:
        for value in _VOTE_SETTINGS[setting]:
            yield replace(weighting, vote=replace(vote, **{setting: value}))


def _for_aligning(weighting: Weighting) -> Weighting:
    """Return a weighting with the same networks, which all others that have them return too."""
    voters = tuple(float(weight > 0) for weight in weighting.weights)
    vote = LetterVote(weighting.vote.posterior_scale, voters, weighting.vote.nbest)
    return replace(weighting, vote=vote)
