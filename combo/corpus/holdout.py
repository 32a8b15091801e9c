"""Holds a dev split out of the training data."""

import hashlib
import logging
from collections import defaultdict

from lhotse import MonoCut

from combo.common.errors import require

log = logging.getLogger(__name__)

_FEWEST_SPEAKERS = 4  # with fewer, a whole speaker is too much to take from training


def hold_out(
    cuts: list[MonoCut], fraction: float, seed: int
) -> tuple[list[MonoCut], list[MonoCut]]:
    """Split ``cuts`` into train and dev, giving dev about ``fraction`` of the speech.

    Dev takes whole speakers, at least one, or utterances if there are too few speakers.
    """
    require(len(cuts) > 1, "One training utterance is too few to hold a dev split out of.")
    groups, unit = [cut.supervisions[0].speaker for cut in cuts], "speakers"
    if len(set(groups)) < _FEWEST_SPEAKERS:
        groups, unit = [cut.id for cut in cuts], "utterances"
        log.warning(
            "There are too few speakers to hold one out, so dev shares its speakers with "
            "training. Its error rate will be lower than that of new speakers."
        )
    seconds: dict[str, float] = defaultdict(float)
    for group, cut in zip(groups, cuts, strict=True):
        seconds[group] += cut.duration
    held = _choose(seconds, fraction, seed)
    minutes = sum(seconds[group] for group in held) / 60
    log.info("There is no dev split: holding out %d %s (%.1f min).", len(held), unit, minutes)
    train = [cut for group, cut in zip(groups, cuts, strict=True) if group not in held]
    dev = [cut for group, cut in zip(groups, cuts, strict=True) if group in held]
    return train, dev


def seeded_rank(name: str, seed: int) -> bytes:
    """A sort key that shuffles names, each whatever the others are."""
    return hashlib.sha256(f"{seed} {name}".encode()).digest()


def _choose(seconds: dict[str, float], fraction: float, seed: int) -> set[str]:
    """In a seeded order, take each group that brings the total nearer to the target."""
    order = sorted(seconds, key=lambda name: seeded_rank(name, seed))
    missing = fraction * sum(seconds.values())
    held: set[str] = set()
    for name in order:
        if seconds[name] < 2 * missing and len(held) < len(order) - 1:
            held.add(name)
            missing -= seconds[name]
    return held or {min(order, key=seconds.__getitem__)}
