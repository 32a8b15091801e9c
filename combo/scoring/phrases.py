"""Divides timed words into phrases, which are like sentences."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from combo.config.phrases import PhraseConfig
from combo.scoring.hypotheses import Phrase, Word


def split_into_phrases(
    words: Sequence[Word], config: PhraseConfig, speaker: str | None = None
) -> list[Phrase]:
    """Return one speaker's words as phrases, in their order."""
    phrases, waiting = [], [tuple(words)] if words else []
    while waiting:
        run = waiting.pop()
        pauses = np.array([after.start - before.end for before, after in pairwise(run)])
        fits = run[-1].end - run[0].start <= config.max_seconds
        if len(run) == 1 or (fits and pauses.max() < config.pause):
            phrases.append(Phrase(run, speaker))
        else:
            split = 1 + int(pauses.argmax())
            waiting += [run[split:], run[:split]]
    return phrases
