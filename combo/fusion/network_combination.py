"""Confusion network combination.

See Evermann and Woodland, "Posterior probability decoding, confidence estimation and system
combination".
"""

from collections.abc import Sequence

import numpy as np

from combo.fusion.alignment import GAP, align, short_pieces
from combo.search.confusion import ConfusionNetwork
from combo.search.frame_posteriors import TimedWords


def combine_networks(
    networks: Sequence[ConfusionNetwork], shares: Sequence[float]
) -> ConfusionNetwork:
    """Align each network to those before it, and average the posteriors with ``shares``."""
    members = [pair for pair in zip(networks, shares, strict=True) if pair[1] > 0]
    (combined, total), *others = members
    for network, share in others:
        total += share
        old, new = _shared_slots(combined, network)
        words = [combined.words.weighted(1 - share / total), network.words.weighted(share / total)]
        slots = np.concatenate([old[combined.slots], new[network.slots]])
        combined = ConfusionNetwork.gather(slots, TimedWords.joined(words))
    return combined


def _shared_slots(first: ConfusionNetwork, second: ConfusionNetwork) -> list[np.ndarray]:
    """For each network, the place of each of its slots in their alignment."""
    middles = [_spans(each).mean(axis=0) for each in (first, second)]
    steps = [
        align(*_costs(_part(first, own), _part(second, other)))
        for own, other in short_pieces(middles)
    ]
    return [np.flatnonzero(np.concatenate(side) != GAP) for side in zip(*steps, strict=True)]


def _costs(first: ConfusionNetwork, second: ConfusionNetwork) -> tuple[np.ndarray, ...]:
    """The chance that draws from two slots differ, where a gap is a slot sure of no word.

    Slots that overlap by half a frame or less are never paired.
    """
    own, other = first.masses, second.masses
    agreement = np.outer(1 - own, 1 - other)
    left, right = np.nonzero(first.words.labels[:, None] == second.words.labels)
    products = first.words.posteriors[left] * second.words.posteriors[right]
    np.add.at(agreement, (first.slots[left], second.slots[right]), products)
    (starts, ends), (other_starts, other_ends) = _spans(first), _spans(second)
    overlap = np.minimum.outer(ends, other_ends) - np.maximum.outer(starts, other_starts)
    return np.where(overlap > 0.5, 1 - agreement, np.inf)[:, None], own[:, None], other


def _spans(network: ConfusionNetwork) -> np.ndarray:
    """The mean start and end of each slot, (2, slots)."""
    _, starts, ends, posteriors = network.words
    sums = [np.bincount(network.slots, posteriors * times) for times in (starts, ends)]
    return np.array(sums) / network.masses


def _part(network: ConfusionNetwork, slots: slice) -> ConfusionNetwork:
    chosen = np.arange(*np.searchsorted(network.slots, [slots.start, slots.stop]))
    return ConfusionNetwork(network.slots[chosen] - slots.start, network.words.take(chosen))
