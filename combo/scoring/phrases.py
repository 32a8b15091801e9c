"""Divides timed words into phrases, which are like sentences."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from combo.config.phrases import PhraseConfig
from combo.scoring.hypotheses import Phrase, Word

# These are in seconds.
_BRISK_PAUSE, _SLOW_PAUSE = 0.5, 1.0  # the bounds of the default pause that ends a phrase
_LEAST_PAUSE = 0.15  # A shorter gap between words is no pause.

_LEAST_PAUSES = 20  # Fewer pauses than this tell nothing of the pace.


def ending_pause(turns: Iterable[Sequence[Word]]) -> float:
    """Return the seconds of pause that should end a phrase, at the pace of some turns.

    A slow speaker pauses inside a sentence for as long as a brisk one does after it. So this is the
    upper quartile of the pauses, between half a second and a second.
    """
    pauses = [pause for words in turns for pause in _gaps(words) if pause >= _LEAST_PAUSE]
    if len(pauses) < _LEAST_PAUSES:
        return _BRISK_PAUSE
    return float(np.quantile(pauses, 0.75).clip(_BRISK_PAUSE, _SLOW_PAUSE))


def split_into_phrases(
    words: Sequence[Word],
    config: PhraseConfig,
    speaker: str | None = None,
    signs: np.ndarray | None = None,
) -> list[Phrase]:
    """Return one speaker's words as phrases, in their order.

    A phrase ends at every pause that is long enough. One that is then too long, and has several
    words, is divided at its longest pause. Of equal pauses, the nearest to its middle is taken.

    Args:
        signs: For each word but the last, how far other signs suggest that a phrase ends after it,
            in seconds. They are added to its pause. A negative one never cancels a long pause, and
            only decides where a long phrase is divided.

    >>> words = [Word("yes", 0.0, 0.4), Word("I", 1.5, 1.6), Word("do", 1.7, 2.0)]
    >>> [phrase.text for phrase in split_into_phrases(words, PhraseConfig())]
    ['yes', 'I do']
    """
    pauses = _gaps(words)
    breaks = pauses if signs is None else pauses + signs
    ends = 1 + np.flatnonzero(np.maximum(pauses, breaks) >= (config.pause or _BRISK_PAUSE))
    waiting = list(pairwise([0, *ends.tolist(), len(words)]))[::-1] if words else []
    phrases = []
    while waiting:
        first, end = waiting.pop()
        if end - first == 1 or words[end - 1].end - words[first].start <= config.max_seconds:
            phrases.append(Phrase(tuple(words[first:end]), speaker))
        else:
            off_centre = np.abs(np.arange(first + 1, end) - (first + end) / 2)
            split = first + 1 + int(np.lexsort([off_centre, -breaks[first : end - 1].round(2)])[0])
            waiting += [(split, end), (first, split)]
    return phrases


def _gaps(words: Sequence[Word]) -> np.ndarray:
    """Return the seconds from each word but the last to the next."""
    return np.array([after.start - before.end for before, after in pairwise(words)]).round(3)
