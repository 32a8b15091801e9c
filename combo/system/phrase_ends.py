"""The signs, beside the length of a pause, that a phrase ends between two recognised words.

One is the strength of the pause as it was heard, which counts a change of voice. The other is the
language model's odds that one sentence ends there and another starts. Their weights are those of a
logistic regression on phrases that people had marked, and their sum is in seconds of pause.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from combo.audio.pieces import Pauses
from combo.graphs.fsa import FINAL
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.hypotheses import Word
from combo.search.rescoring import follow_labels

_NEAR_SECONDS = 0.12  # A pause that was heard counts for a gap between words that is so near to it.
_LEAST_STRENGTH = 9.0  # A weaker pause counts as none.
_MOST_LOG_ODDS = 8.0  # The LM is believed no further, either way.
_USUAL_LOG_ODDS = -3.5  # stand in for those of a recogniser that has no n-gram
_STRENGTH_SECONDS, _LOG_ODDS_SECONDS, _OFFSET_SECONDS = 0.6, 0.16, -5.55  # the regression
_MOST_SECONDS = 0.5  # that the signs add to a pause


@dataclass(frozen=True)
class SentenceModel:
    """A recogniser's grammar, with the vocabulary whose labels it has."""

    grammar: Grammar
    vocabulary: Vocabulary

    def end_log_odds(self, words: Sequence[str]) -> np.ndarray:
        """Return an n-gram's log-odds that a sentence ends after each word but the last.

        They compare the end of a sentence and then the next word with that word alone. The history
        is the two words before, since it is not known where their sentence began.
        """
        labels_of = cache(lambda word: self.vocabulary.encode([word]))

        def follow(state: int, some: Iterable[str]) -> tuple[int, float]:
            labels = [label for word in some for label in labels_of(word)]
            return follow_labels(self.grammar, state, labels)

        log_odds = np.zeros(max(len(words) - 1, 0))
        for index, word in enumerate(words[1:]):
            history, _ = follow(0, words[max(index - 1, 0) : index + 1])
            _, ending = follow_labels(self.grammar, history, [FINAL])
            _, starting = follow(self.grammar.start, [word])
            _, continuing = follow(history, [word])
            log_odds[index] = ending + starting - continuing
        return log_odds


def end_signs(words: Sequence[Word], pauses: Pauses, model: SentenceModel | None) -> np.ndarray:
    """Return the seconds to add to the pause after each word but the last.

    Args:
        words: Their times count from the start of the cut, as do those of ``pauses``.
        model: The recogniser's n-gram, if it has one.
    """
    firsts = np.searchsorted(pauses.times, [word.end - _NEAR_SECONDS for word in words[:-1]])
    ends = np.searchsorted(pauses.times, [word.start + _NEAR_SECONDS for word in words[1:]])
    spans = zip(firsts, ends, strict=True)
    strengths = [pauses.strengths[first:end].max(initial=_LEAST_STRENGTH) for first, end in spans]
    log_odds = np.full(len(strengths), _USUAL_LOG_ODDS)
    if model is not None:
        log_odds = model.end_log_odds([word.text for word in words])
    signs = _OFFSET_SECONDS + _STRENGTH_SECONDS * np.array(strengths)
    signs += _LOG_ODDS_SECONDS * log_odds.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    return signs.clip(max=_MOST_SECONDS)
