"""Parts that are stacked one by one, and kept if they gain enough on dev."""

import logging
from collections.abc import Mapping
from typing import Any

from combo.experiment.results import record
from combo.experiment.scoreboard import Scoreboard

log = logging.getLogger(__name__)

_ERRORS_IN_AN_INTERVAL = 2 * 1.96


class Ladder:
    def __init__(self, scoreboard: Scoreboard, start: str, min_gain: float | None) -> None:
        """``min_gain`` is in percent of the dev errors. With none, a gain must exceed its noise."""
        self._scoreboard, self._min_gain = scoreboard, min_gain
        self.top = start  # the last system that was kept

    def climbs(self, name: str) -> bool:
        """Whether this evaluated system is the new top. Its difference from the old is recorded."""
        board = self._scoreboard
        before, after = board.dev_errors(self.top), board.dev_errors(name)
        differences = {s: board.difference(self.top, name, s) for s in board.figures[name]}
        if self._min_gain is None:
            is_kept = is_clear_gain(differences["dev"], board.rate)
        else:
            is_kept = 100 * (before - after) >= self._min_gain * max(before, 1)
        record(board.out, steps={name: {"from": self.top, "kept": is_kept, **differences}})
        verdict = "Keeping" if is_kept else "Dropping"
        log.info("%s %s: %d errors on dev, from %d.", verdict, name, after, before)
        self.top = name if is_kept else self.top
        return is_kept


def is_clear_gain(difference: Mapping[str, Any], rate: str) -> bool:
    """The tuned rate falls by more than its standard error, and the other rises by no more."""
    noise = {}
    for name, key in [("wer", "interval"), ("cer", "cer_interval")]:
        low, high = difference[key]
        noise[name] = (high - low) / _ERRORS_IN_AN_INTERVAL
    return difference[rate] < -noise[rate] and all(difference[n] <= noise[n] for n in noise)
