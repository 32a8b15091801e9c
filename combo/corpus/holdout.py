"""Holds a dev or test split out of the training data."""

import hashlib
import logging
from collections import defaultdict

from lhotse import MonoCut

from combo.corpus.faults import refusal

log = logging.getLogger(__name__)

_FEWEST_SPEAKERS = 4  # with fewer, a whole speaker is too much to take from training


def hold_out(
    cuts: list[MonoCut], name: str, fraction: float, seed: int
) -> tuple[list[MonoCut], list[MonoCut]]:
    """Split ``cuts`` into train and the split ``name``, which gets about ``fraction`` of them.

    That takes whole speakers, at least one, or utterances if there are too few speakers.
    """
    if len(cuts) < 2:
        raise refusal("train", f"there are too few utterances to hold a {name} split out of")
    groups, unit = [cut.supervisions[0].speaker for cut in cuts], "speakers"
    if len(set(groups)) < _FEWEST_SPEAKERS or groups == [cut.id for cut in cuts]:  # or none named
        groups, unit = [cut.id for cut in cuts], "utterances"
        log.warning(
            "There are too few speakers to hold one out, or none is named, so %s shares its "
            "speakers with training. Its error rate will be lower than that of new speakers.",
            name,
        )
    seconds: dict[str, float] = defaultdict(float)
    for group, cut in zip(groups, cuts, strict=True):
        seconds[group] += cut.duration
    held = _choose(seconds, fraction, seed)
    minutes = sum(seconds[group] for group in held) / 60
    level = logging.INFO if name == "dev" else logging.WARNING
    log.log(
        level, "There is no %s split: holding out %d %s (%.1f min).", name, len(held), unit, minutes
    )
    train = [cut for group, cut in zip(groups, cuts, strict=True) if group not in held]
    return train, [cut for group, cut in zip(groups, cuts, strict=True) if group in held]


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
