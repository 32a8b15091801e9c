"""The ways to fuse several systems' lattices of an utterance, in one shape that can be saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from combo.common.errors import require
from combo.common.jit import kernel
from combo.common.storage import storable
from combo.config.fusion import RoverConfig
from combo.fusion.rover import GAP, align, rover, short_pieces
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD
from combo.language.spelling import DEFAULT_SPELLING, Spelling
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps
from combo.search.lattice import Lattice, Weights
from combo.search.posteriors import (
    ConfusionNetwork,
    FramePosteriors,
    TimedWords,
    arc_words,
    distinct_words,
    graph_of,
)
from combo.system.reading import CONFIDENCE_SCALE, LatticeReader

# --- Minimum frame-WER decoding of one or several systems' lattices.
#
# See Wessel, Schlüter and Ney, "Explicit word error minimization using word hypothesis posterior
# probabilities", and Hoffmeister, Klein, Schlüter and Ney, "Frame based system combination and a
# comparison with weighted ROVER and CNC".


def minimum_frame_wer(
    systems: Sequence[TimedWords], shares: Sequence[float], alpha: float
) -> TimedWords:
    """The chain of words and pauses, from any of the systems, with the least expected error.

    A word costs its expected number of wrong frames over ``1 + alpha * (frames - 1)``, under the
    systems' posteriors averaged with ``shares``. The result's posteriors are the words' peaks.
    """
    num_frames = max(int(arcs.ends.max()) for arcs in systems)
    union = TimedWords.joined(
        _padded(arcs, num_frames).weighted(share)
        for arcs, share in zip(systems, shares, strict=True)
    )
    labels = np.where(union.labels > UNKNOWN_WORD, union.labels, NO_WORD)
    words = union._replace(labels=labels).take(union.ends > union.starts).merged()
    frames, lengths = FramePosteriors(words), words.ends - words.starts
    costs = (lengths - frames.sums(words)) / (1 + alpha * (lengths - 1))
    best = words.take(_cheapest_chain(words.starts, words.ends, costs, num_frames))
    return best._replace(posteriors=frames.peaks(best))


def _padded(arcs: TimedWords, num_frames: int) -> TimedWords:
    """With a pause after a lattice that is shorter than the others, or empty."""
    pause = (NO_WORD, int(arcs.ends.max()), num_frames, 1.0)
    return TimedWords(*map(np.append, arcs, pause))


@kernel
def _cheapest_chain(
    starts: np.ndarray, ends: np.ndarray, costs: np.ndarray, num_frames: int
) -> np.ndarray:
    """Words come in order of their starts, and any may follow one that ends there."""
    totals, arriving = np.full(num_frames + 1, np.inf), np.zeros(num_frames + 1, np.int64)
    totals[0] = 0.0
    for word in range(len(costs)):
        total = totals[starts[word]] + costs[word]
        if total < totals[ends[word]]:
            totals[ends[word]], arriving[ends[word]] = total, word
    chain, place, frame = np.empty(num_frames, np.int64), num_frames, num_frames
    while frame > 0 and np.isfinite(totals[frame]):
        place -= 1
        chain[place] = arriving[frame]
        frame = starts[chain[place]]
    return chain[place:]


# --- N-best ROVER: sentences aligned into slots, in which words gather their sentences' posteriors.
#
# As section 4.2 of Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky describes it.


class Sentence(NamedTuple):
    words: Sequence[Word]
    score: float  # a log probability, up to a constant for its list


def nbest_rover(
    lists: Sequence[Sequence[Sentence]],
    shares: Sequence[float],
    scale: float,
    spelling: Spelling = DEFAULT_SPELLING,
) -> Hypothesis:
    """The likeliest word of each slot. An empty list votes for no words."""
    weighted: list[tuple[Sequence[Word], float]] = []
    for sentences, share in zip(lists, shares, strict=True):
        sentences = sentences or [Sentence((), 0.0)]
        scores = scale * np.array([sentence.score for sentence in sentences])
        masses = np.exp(scores - scores.max())
        weighted += zip(
            (each.words for each in sentences), share * masses / masses.sum(), strict=True
        )
    weighted = sorted((pair for pair in weighted if pair[1] > 0), key=lambda pair: -pair[1])
    spellings: dict[str, str] = {}
    for words, _ in weighted:
        for word in words:
            spellings.setdefault(spelling.fold(word.text), word.text)
    numbers, texts = {key: n for n, key in enumerate(spellings)}, list(spellings.values())

    slots, total = np.zeros((0, len(texts), 3)), 0.0  # each word's mass, and its weighted times
    for words, mass in weighted:
        labels = np.array([numbers[spelling.fold(word.text)] for word in words], np.int64)
        posteriors = slots[:, None, :, 0] / (total or 1)
        places, items = align(1 - posteriors[:, :, labels], posteriors.sum(2), np.ones(len(labels)))
        grown = np.zeros((len(places), len(texts), 3))
        grown[places != GAP] = slots
        votes = np.array([(1, word.start, word.end) for word in words]).reshape(-1, 3)
        grown[np.flatnonzero(items != GAP), labels] += mass * votes
        slots, total = grown, total + mass

    winners = []
    for slot in slots:
        mass, start, end = slot[best := slot[:, 0].argmax()].tolist()
        if mass > total - slot[:, 0].sum():
            winners.append(Word(texts[best], start / mass, end / mass, min(mass / total, 1.0)))
    return Hypothesis(without_overlaps(winners))


# --- Confusion network combination.
#
# See Evermann and Woodland, "Posterior probability decoding, confidence estimation and system
# combination".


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


# --- The ways to fuse several systems' lattices of an utterance, in one shape that can be saved.


class Fusion(Protocol):
    """The members share one vocabulary and frame rate. Put the best member first."""

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        """One utterance's words, with confidences, from each member's lattice and weights."""

    @classmethod
    def candidates(cls) -> Sequence["Fusion"]:
        """The settings that are worth trying on dev. The default is first, to win a tie."""


@storable
@dataclass(frozen=True)
class Rover:
    """A vote among the members' best paths. :class:`RoverConfig` explains the settings."""

    vote: str = RoverConfig.vote
    alpha: float = RoverConfig.alpha
    null_confidence: float = RoverConfig.null_confidence
    posterior_scale: float = CONFIDENCE_SCALE

    def __post_init__(self) -> None:
        self._config()
        _check_scale(self.posterior_scale)

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        hypotheses = [
            reader.hypothesis(lattice, own, posterior_scale=self.posterior_scale)
            for lattice, own in zip(lattices, weights, strict=True)
        ]
        return rover(hypotheses, self._config(), reader.spelling)

    @classmethod
    def candidates(cls) -> list["Rover"]:
        grid = product(("maximum", "average"), (0.0, 0.3, 0.6), (0.5, 0.7, 0.9))
        return [cls(), *(cls(*point) for point in grid)]

    def _config(self) -> RoverConfig:
        return RoverConfig(self.vote, self.alpha, self.null_confidence)


@dataclass(frozen=True)
class _OnPosteriors:
    posterior_scale: float = 0.75  # multiplies path scores
    system_weights: Sequence[float] | None = None  # None is equal weights

    def __post_init__(self) -> None:
        _check_scale(self.posterior_scale)


@storable
@dataclass(frozen=True)
class FrameWer(_OnPosteriors):
    """The words with the fewest expected frame errors, from the union of the lattices."""

    alpha: float = 0.02  # from zero, which counts wrong frames, to one, which counts wrong words

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.alpha <= 1, "alpha must be from 0 to 1.")

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        shares = _shares(self.system_weights, len(lattices))
        systems = _arcs(lattices, weights, self.posterior_scale)
        return reader.read(minimum_frame_wer(systems, shares, self.alpha))

    @classmethod
    def candidates(cls) -> list["FrameWer"]:
        return [cls(scale, alpha=a) for scale, a in product((0.75, 0.5, 1.0), (0.02, 0.01, 0.05))]


@storable
@dataclass(frozen=True)
class ConfusionNetworks(_OnPosteriors):
    """The consensus of the members' confusion networks, aligned and averaged."""

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        shares = _shares(self.system_weights, len(lattices))
        systems = _arcs(lattices, weights, self.posterior_scale)
        networks = [ConfusionNetwork.from_arcs(arcs) for arcs in systems]
        return reader.read(combine_networks(networks, shares).consensus())

    @classmethod
    def candidates(cls) -> list["ConfusionNetworks"]:
        return [cls(scale) for scale in (0.75, 0.6, 0.9, 1.1)]


@storable
@dataclass(frozen=True)
class NBestRover(_OnPosteriors):
    """A vote among each member's best sentences, weighted by their posteriors in its list."""

    nbest: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.nbest >= 1, "nbest must be at least 1.")

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        lists = [self.sentences(*pair, reader) for pair in zip(lattices, weights, strict=True)]
        return self.vote(lists, reader.spelling)

    def vote(
        self, lists: Sequence[Sequence[Sentence]], spelling: Spelling = DEFAULT_SPELLING
    ) -> Hypothesis:
        shares = _shares(self.system_weights, len(lists))
        return nbest_rover(lists, shares, self.posterior_scale, spelling)

    def sentences(
        self, lattice: Lattice, weights: Weights, reader: LatticeReader
    ) -> list[Sentence]:
        scores = lattice.weighted(weights)
        arcs = TimedWords(lattice.labels, lattice.starts, lattice.ends, np.ones(len(scores)))
        paths = lattice.nbest(weights, self.nbest, hidden=UNKNOWN_WORD)
        return [Sentence(reader.read(arcs.take(path)).words, scores[path].sum()) for path in paths]

    @classmethod
    def candidates(cls) -> list["NBestRover"]:
        return [cls(scale) for scale in (0.75, 0.5, 1.0)]


@storable
@dataclass(frozen=True)
class GraphUnion(_OnPosteriors):
    """The best path of the united word graphs, by the lattices' own scores.

    Those of different recognisers do not compare, but their posteriors do. So a word scores the
    log of its share of the posterior of all the words that start with it.
    """

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        shares = _shares(self.system_weights, len(lattices))
        systems = _arcs(lattices, weights, self.posterior_scale)
        words = distinct_words(list(map(TimedWords.weighted, systems, shares)))
        masses = words.posteriors.clip(1e-300)
        graph = graph_of(words, np.log(masses / np.bincount(words.starts, masses)[words.starts]))
        path = words.take(graph.best_path(Weights(1.0))[:-1])
        peaks = FramePosteriors(words).peaks(path)
        return reader.read(path._replace(posteriors=peaks))

    @classmethod
    def candidates(cls) -> list["GraphUnion"]:
        return [cls(scale) for scale in (0.75, 0.5, 1.0)]


FUSIONS: dict[str, type[Fusion]] = {
    "rover": Rover,
    "nbest_rover": NBestRover,
    "frame_wer": FrameWer,
    "consensus": ConfusionNetworks,
    "union": GraphUnion,
}


def _arcs(
    lattices: Sequence[Lattice], weights: Sequence[Weights], scale: float
) -> list[TimedWords]:
    return [arc_words(lattice, own, scale) for lattice, own in zip(lattices, weights, strict=True)]


def _check_scale(scale: float) -> None:
    require(0 < scale < math.inf, "posterior_scale must be above 0.")


def _shares(system_weights: Sequence[float] | None, count: int) -> list[float]:
    weights = [1.0] * count if system_weights is None else system_weights
    require(
        len(weights) == count and 0 < sum(weights) < math.inf and min(weights) >= 0,
        f"system_weights must be {count} numbers, none negative and not all zero.",
    )
    return [weight / sum(weights) for weight in weights]
