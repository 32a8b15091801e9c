"""Parts that are stacked one by one, and kept if they gain enough on dev."""

import logging

from combo.experiment.results import record
from combo.experiment.scoreboard import Scoreboard

log = logging.getLogger(__name__)


class Ladder:
    def __init__(self, scoreboard: Scoreboard, start: str, min_gain: float) -> None:
        """``min_gain`` is in percent of the dev errors."""
        self._scoreboard, self._min_gain = scoreboard, min_gain
        self.top = start  # the last system that was kept

    def climbs(self, name: str) -> bool:
        """Whether this evaluated system is the new top. Its difference from the old is recorded."""
        board = self._scoreboard
        before, after = board.dev_errors(self.top), board.dev_errors(name)
        is_kept = 100 * (before - after) >= self._min_gain * max(before, 1)
        differences = {s: board.difference(self.top, name, s) for s in board.figures[name]}
        record(board.out, steps={name: {"from": self.top, "kept": is_kept, **differences}})
        verdict = "Keeping" if is_kept else "Dropping"
        log.info("%s %s: %d errors on dev, from %d.", verdict, name, after, before)
        self.top = name if is_kept else self.top
        return is_kept
