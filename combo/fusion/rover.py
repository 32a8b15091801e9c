"""Voting among recognisers' best words.

See Fiscus, "A post-processing system to yield reduced word error rates: Recognizer Output Voting
Error Reduction (ROVER)".
"""

from collections.abc import Sequence
from statistics import fmean

from combo.common.errors import require
from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.fusion.config import RoverConfig
from combo.fusion.transition_network import Slot, transition_network
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps


def rover(
    hypotheses: Sequence[Hypothesis], config: RoverConfig, spelling: Spelling = DEFAULT_SPELLING
) -> Hypothesis:
    """The words that win the vote. The first hypothesis is the base, so put the best first.

    A word has the mean times of its votes, and its score in the vote as its confidence.
    Words that ``spelling`` folds together are one.
    """
    require(hypotheses, "ROVER needs at least one hypothesis.")
    inputs = [hypothesis.words for hypothesis in hypotheses]
    if config.uses_confidences:
        require(
            all(word.confidence is not None for words in inputs for word in words),
            f"vote={config.vote} needs a confidence for every word.",
        )
    winners = (_winner(slot, config, spelling) for slot in transition_network(inputs, spelling))
    return Hypothesis(without_overlaps([word for word in winners if word is not None]))


def _winner(slot: Slot, config: RoverConfig, spelling: Spelling) -> Word | None:
    def confidence(vote: Word | None) -> float:
        return config.null_confidence if vote is None else vote.confidence or 0.0

    def score(votes: Slot) -> float:
        frequency, own = len(votes) / len(slot), [confidence(vote) for vote in votes]
        if config.vote == "frequency":
            return frequency
        if config.vote == "share":
            total = sum(map(confidence, slot))
            pooled = sum(own) / total if total else frequency
        else:
            pooled = max(own) if config.vote == "maximum" else sum(own) / len(own)
        return config.alpha * frequency + (1 - config.alpha) * pooled

    parties: dict[str | None, Slot] = {}
    for vote in slot:
        parties.setdefault(None if vote is None else spelling.fold(vote.text), []).append(vote)
    best = max(parties.values(), key=score)
    words = [vote for vote in best if vote is not None]
    if not words:
        return None
    start, end = fmean([word.start for word in words]), fmean([word.end for word in words])
    return Word(words[0].text, start, end, score(best))
