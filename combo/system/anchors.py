"""Where a long transcript can be cut to match its audio: within words that were recognised.

After Moreno, Joerg, Van Thong and Glickman, "A recursive algorithm for the forced alignment of
very long audio segments", without the recursion.
"""

from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

from combo.scoring.hypotheses import Word

_RUN = 4  # words that must match around a cut
_PAUSE, _SHORTEST, _LONGEST = 0.1, 10.0, 25.0  # seconds


class Anchor(NamedTuple):
    word: int  # the first after the cut
    time: float
    pause: float = 0.0


def find_anchors(transcript: Sequence[str], heard: Sequence[Word]) -> list[Anchor]:
    """Cuts in pauses if there are any, and on both sides of a long stretch that does not match."""
    matcher = SequenceMatcher(None, _runs(transcript), _runs([w.text for w in heard]), False)
    possible = []
    for said, found, size in matcher.get_matching_blocks():
        for step in range(_RUN // 2, size + _RUN // 2):
            end, start = heard[found + step - 1].end, heard[found + step].start
            possible.append(Anchor(said + step, (end + start) / 2, start - end))
    chosen = [Anchor(0, 0.0)]
    for anchor, following in zip(possible, [*possible[1:], None], strict=False):
        length = anchor.time - chosen[-1].time
        is_due = length >= (_SHORTEST if anchor.pause >= _PAUSE else _LONGEST)
        if is_due or following is None or following.time - anchor.time > _SHORTEST:
            chosen.append(anchor)
    return chosen[1:]


def _runs(words: Sequence[str]) -> list[tuple[str, ...]]:
    """Unlike single words, these seldom repeat, which keeps matching quick."""
    return list(zip(*(words[first:] for first in range(_RUN)), strict=False))
