"""Chooses a given number of hours of the training speech."""

import logging
from collections import defaultdict

from lhotse import MonoCut

from combo.corpus.holdout import seeded_rank

log = logging.getLogger(__name__)


def choose_hours(cuts: list[MonoCut], hours: float | None, seed: int) -> list[MonoCut]:
    """The cuts, in their order, that come nearest to ``hours``; all of them for ``None``.

    The speaker who has given least so far gives the next utterance. With one seed, a shorter
    choice is part of every longer one.
    """
    if hours is None:
        return cuts
    given: dict[str, float] = defaultdict(float)
    turns = []
    for cut in sorted(cuts, key=lambda cut: seeded_rank(cut.id, seed)):
        turns.append((given[cut.supervisions[0].speaker], cut))
        given[cut.supervisions[0].speaker] += cut.duration
    if (available := sum(given.values()) / 3600) < hours:
        log.warning("corpus.hours=%g is more than the %.3g that train holds.", hours, available)
    chosen: dict[str, str] = {}
    seconds = 0.0
    for _, cut in sorted(turns, key=lambda turn: turn[0]):
        if chosen and seconds + cut.duration / 2 > 3600 * hours:
            break
        chosen[cut.id] = cut.supervisions[0].speaker
        seconds += cut.duration
    speakers = len(set(chosen.values()))
    log.info("Taking %.3g hours of train, from %d of its speakers.", seconds / 3600, speakers)
    return [cut for cut in cuts if cut.id in chosen]
