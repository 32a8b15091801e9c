"""How much each member of a combination counts, and the search for that on dev.

Everything here works on the sentences that the members have proposed, and needs no audio. So a
member may as well be another recogniser's file.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from combo.common.errors import require
from combo.common.storable import storable
from combo.fusion.calibration import Calibration, MarkedWords
from combo.fusion.fusions import LetterVote
from combo.fusion.letters import LetterNetwork
from combo.language.spelling import Spelling
from combo.scoring.hypotheses import Hypothesis
from combo.system.lattice_reader import ScoredSentence
from combo.system.recordings import join_piece_hypotheses
from combo.system.tuning import Target

# Dev chooses each setting among these. The best member has a weight of one, and zero drops another.
_MEMBER_WEIGHTS = (0.0, 0.15, 0.3, 0.5, 0.7, 1.0, 1.3)
_RESCORING_WEIGHTS = (0.0, 0.25, 0.5, 1.0)
_WORD_COSTS = {"cer": 0.5, "wer": 4.0}  # The search starts with that of the rate which it lowers.
_VOTE_SETTINGS: dict[str, Sequence[Any]] = {
    "word_cost": tuple(_WORD_COSTS.values()),
    "null_confidence": (0.3, 0.5, 0.7, 0.9),
    "posterior_scale": (0.5, 0.75, 1.0),
}
_ROUNDS = 2  # through all the settings
_STANDARD_ERRORS = 1.5  # A gain is clear if it exceeds so many.

SentenceLists = Mapping[str, Sequence[ScoredSentence]]  # by utterance id, each with its best first


class Proposal(NamedTuple):
    """What one member has made of some utterances.

    Attributes:
        sentences: Its N-best list of each.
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

    def rescored(self, name: str, weight: float) -> Sequence[ScoredSentence]:
        """Return an utterance's list, with ``weight`` times any rescores added to its scores."""
        sentences = self.sentences.get(name, ())
        if not weight or name not in self.rescores:
            return sentences
        pairs = zip(sentences, self.rescores[name], strict=False)
        return [
            ScoredSentence(words, score + weight * rescore) for (words, score), rescore in pairs
        ]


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
    def settings(self) -> dict[str, Any]:
        """Return what dev chooses, by name."""
        settings = {name: getattr(self.vote, name) for name in _VOTE_SETTINGS}
        if self.rescorer is not None:
            settings["rescoring_weight"] = self.rescoring_weight
        return {"system_weights": list(self.weights), **settings}

    @property
    def used_rescorer(self) -> int | None:
        """Return the ``rescorer``, unless its scores have no weight."""
        return self.rescorer if self.rescoring_weight else None

    @property
    def used(self) -> list[int]:
        """Return the indices of the members that vote or rescore."""
        rescorer = self.used_rescorer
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
        """Rescore, calibrate and align the proposals for each utterance."""
        networks = {}
        for name in dict.fromkeys(name for own in proposals for name in own.sentences):
            lists = [own.rescored(name, self.rescoring_weight) for own in proposals]
            networks[name] = self.vote.network(lists, spelling, self.calibrations)
        return networks

    def decide(self, networks: Mapping[str, LetterNetwork]) -> dict[str, Hypothesis]:
        """Return the hypothesis of each of :meth:`networks`."""
        count, calibration = len(self.calibrations), self.calibration
        return {
            name: Hypothesis(calibration.applied(self.vote.consensus(network, count).words))
            for name, network in networks.items()
        }


class _Trial(NamedTuple):
    """A weighting, and how it does on dev."""

    weighting: Weighting
    errors: np.ndarray  # of each utterance, in the words or letters that are tuned
    cer: float
    harms_cer: bool

    @property
    def rank(self) -> tuple[bool, int, int, float]:
        """Return a key that is least for the best trial. Of equals, the cheaper is better."""
        return self.harms_cer, self.errors.sum(), len(self.weighting.used), self.cer

    def is_clearly_better(self, other: "_Trial") -> bool:
        """Return whether this gains more on ``other`` than luck would, or else is cheaper."""
        gains = other.errors - self.errors
        is_cheaper = len(self.weighting.used) < len(other.weighting.used)
        return is_cheaper or gains.sum() > _STANDARD_ERRORS * np.linalg.norm(gains)


def try_weightings(
    proposals: Sequence[Proposal],
    target: Target,
    rescorer: int | None = None,
    protect_cer: bool = True,
) -> list[tuple[Weighting, float]]:
    """Calibrate the members on dev, and search for their best weighting, a setting at a time.

    The search starts from equal weights. Once a vote beats the first member, it is changed only for
    a clear gain, since on a small dev the luckiest settings do worse on new speech than plain ones.

    Args:
        proposals: Each member's sentences of dev. Put the best member first.
        rescorer: The index of the member that gave any ``rescores``.
        protect_cer: Whether to leave out any vote whose CER is higher than the first member's.

    Returns:
        The weightings that the search kept, with their error rates. The best is first, and alone
        has its ``calibration``. One of them simply gives the first member's words, and wins a tie.
    """
    count, by_letters = len(proposals), replace(target, rate="cer")
    calibrations = tuple(Calibration.fit(MarkedWords.of(own.best(), target)) for own in proposals)
    most_cer = by_letters.rate_of(proposals[0].best()) if protect_cer else math.inf

    @lru_cache(maxsize=2)
    def networks_of(weighting: Weighting) -> dict[str, LetterNetwork]:
        return weighting.networks(proposals, target.spelling)

    def read(weighting: Weighting) -> dict[str, Hypothesis]:
        return weighting.decide(networks_of(_for_aligning(weighting)))

    @cache
    def trial(weighting: Weighting) -> _Trial:
        hypotheses = read(weighting)
        cer = by_letters.rate_of(hypotheses)
        harms_cer = cer > most_cer and len(weighting.used) > 1
        return _Trial(weighting, _errors(hypotheses, target), cer, harms_cer)

    alone = trial(Weighting(LetterVote.of_one_member(0, count), calibrations))
    equal = LetterVote(system_weights=(1.0,) * count, word_cost=_WORD_COSTS[target.rate])
    steps = [trial(Weighting(equal, calibrations, rescorer))]
    settings: list[int | str] = [*range(1, count), *_VOTE_SETTINGS]
    if rescorer is not None:
        settings.insert(0, "rescoring_weight")
    for setting in settings * _ROUNDS:
        present = steps[-1]
        varied = (other for other in _varied(present.weighting, setting) if len(other.used) > 1)
        best = min([present, *map(trial, varied)], key=attrgetter("rank"))
        if best is not present and (present.rank > alone.rank or best.is_clearly_better(present)):
            steps.append(best)

    kept = sorted([alone, *(step for step in steps if not step.harms_cer)], key=attrgetter("rank"))
    weightings = [step.weighting for step in kept]
    calibration = Calibration.fit(MarkedWords.of(read(weightings[0]), target))
    weightings[0] = replace(weightings[0], calibration=calibration)
    rates = [target.percentage(int(step.errors.sum())) for step in kept]
    return list(zip(weightings, rates, strict=True))


def _errors(hypotheses: Mapping[str, Hypothesis], target: Target) -> np.ndarray:
    """Return the errors in each utterance of dev, given the hypotheses of its pieces."""
    texts = {name: whole.text for name, whole in join_piece_hypotheses(hypotheses).items()}
    return np.array(
        [target.errors(name, texts.get(name, "").split()) for name in target.references]
    )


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
