"""The ways to fuse several systems' lattices of an utterance.

Each is a :class:`Fusion`: a small, storable set of settings that is called with the lattices.
``FUSIONS`` has them by the names that users give. The algorithms follow the classes.

- :class:`Rover` votes among best paths, after Fiscus. See ``rover.py``.
- :class:`NBestRover` is as section 4.2 of Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky,
  "Incorporating sparse representation phone identification features in automatic speech recognition
  using exponential families", describes it.
- :class:`LetterVote` votes among the same sentences letter by letter. See ``letters.py``.
- :class:`FrameWer` follows Wessel, Schlüter and Ney, "Explicit word error minimization using word
  hypothesis posterior probabilities", and Hoffmeister, Klein, Schlüter and Ney, "Frame based system
  combination and a comparison with weighted ROVER and CNC".
- :class:`ConfusionNetworks` is the CNC of Evermann and Woodland, "Posterior probability decoding,
  confidence estimation and system combination".
- :class:`GraphUnion` unites word graphs without scoring them again. ``papers/word_graph.py`` has
  the union that acoustic models rescore.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, product
from typing import Protocol

import numpy as np

from combo.common.errors import require
from combo.common.jit import kernel
from combo.common.storable import storable
from combo.config.fusion import FileFusionConfig, RoverConfig
from combo.fusion.letters import Calibrate, LetterNetwork, NBest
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
    word_graph_of,
)
from combo.system.lattice_reader import CONFIDENCE_SCALE, LatticeReader, ScoredSentence


class Fusion(Protocol):
    """A way to make one hypothesis of several lattices.

    The members share one vocabulary and frame rate. Put the best member first.
    """

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        """Return one utterance's words, with their confidences.

        Args:
            lattices: Each member's lattice of the utterance.
            weights: Each member's LM weight and insertion penalty.
            reader: Turns labels and frames into words and seconds.
        """

    @classmethod
    def candidates(cls) -> Sequence["Fusion"]:
        """Return the settings that are worth trying on dev. The default is first, to win a tie."""


@storable
@dataclass(frozen=True)
class Rover:
    """A vote among the members' best paths. :class:`RoverConfig` explains the settings."""

    vote: str = RoverConfig.vote
    alpha: float = RoverConfig.alpha
    null_confidence: float = RoverConfig.null_confidence
    posterior_scale: float = CONFIDENCE_SCALE  # multiplies path scores, for the words' confidences

    def __post_init__(self) -> None:
        self._config()  # This checks the settings.
        _check_scale(self.posterior_scale)

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        hypotheses = [
            reader.hypothesis(lattice, member_weights, posterior_scale=self.posterior_scale)
            for lattice, member_weights in zip(lattices, weights, strict=True)
        ]
        return rover(hypotheses, self._config(), reader.spelling)

    @classmethod
    def candidates(cls) -> list["Rover"]:
        """Return the default, and a grid of the votes that use confidences."""
        grid = product(("maximum", "average"), (0.0, 0.3, 0.6), (0.5, 0.7, 0.9))
        return [cls(), *(cls(*point) for point in grid)]

    def _config(self) -> RoverConfig:
        return RoverConfig(self.vote, self.alpha, self.null_confidence)


@dataclass(frozen=True)
class _OnPosteriors:
    """The settings of every fusion that averages the members' posteriors."""

    posterior_scale: float = 0.75  # multiplies path scores
    system_weights: Sequence[float] | None = None  # None is equal weights.

    def __post_init__(self) -> None:
        _check_scale(self.posterior_scale)

    def _shares(self, count: int) -> list[float]:
        """Return the weights of ``count`` members, scaled to add up to one."""
        weights = [1.0] * count if self.system_weights is None else self.system_weights
        require(
            len(weights) == count and 0 < sum(weights) < math.inf and min(weights) >= 0,
            f"system_weights must be {count} numbers, none negative and not all zero.",
        )
        return [weight / sum(weights) for weight in weights]

    def _arc_posteriors(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights]
    ) -> list[TimedWords]:
        """Return each member's arcs, with their posteriors in its own lattice."""
        return [
            arc_words(lattice, member_weights, self.posterior_scale)
            for lattice, member_weights in zip(lattices, weights, strict=True)
        ]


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
        shares = self._shares(len(lattices))
        systems = self._arc_posteriors(lattices, weights)
        return reader.read(_minimum_frame_wer(systems, shares, self.alpha))

    @classmethod
    def candidates(cls) -> list["FrameWer"]:
        """Return a grid of ``posterior_scale`` and ``alpha``."""
        grid = product((0.75, 0.5, 1.0), (0.02, 0.01, 0.05))
        return [cls(scale, alpha=alpha) for scale, alpha in grid]


@storable
@dataclass(frozen=True)
class ConfusionNetworks(_OnPosteriors):
    """The consensus of the members' confusion networks, aligned and averaged."""

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        shares = self._shares(len(lattices))
        systems = self._arc_posteriors(lattices, weights)
        networks = [ConfusionNetwork.from_arcs(arcs) for arcs in systems]
        return reader.read(combine_networks(networks, shares).consensus())

    @classmethod
    def candidates(cls) -> list["ConfusionNetworks"]:
        """Return a range of ``posterior_scale``."""
        return [cls(scale) for scale in (0.75, 0.6, 0.9, 1.1)]


@dataclass(frozen=True)
class SentenceVote(_OnPosteriors, ABC):
    """A vote among each member's ``nbest`` sentences, weighted by their posteriors in its list."""

    nbest: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.nbest >= 1, "nbest must be at least 1.")

    def __call__(
        self, lattices: Sequence[Lattice], weights: Sequence[Weights], reader: LatticeReader
    ) -> Hypothesis:
        pairs = zip(lattices, weights, strict=True)
        lists = [best_sentences(*pair, reader, self.nbest) for pair in pairs]
        return self.vote(lists, reader.spelling)

    @abstractmethod
    def vote(
        self, lists: Sequence[Sequence[ScoredSentence]], spelling: Spelling = DEFAULT_SPELLING
    ) -> Hypothesis:
        """Fuse the members' N-best lists. An empty list votes for no words."""

    def _posteriors(self, sentences: Sequence[ScoredSentence]) -> NBest:
        """Return the sentences of one list with their posteriors, which add up to one."""
        sentences = sentences[: self.nbest] or [ScoredSentence((), 0.0)]
        scores = self.posterior_scale * np.array([sentence.score for sentence in sentences])
        masses = np.exp(scores - scores.max())
        posteriors = (masses / masses.sum()).tolist()
        return [(words, mass) for (words, _), mass in zip(sentences, posteriors, strict=True)]


@storable
@dataclass(frozen=True)
class NBestRover(SentenceVote):
    """A vote on the words of the members' sentences."""

    def vote(
        self, lists: Sequence[Sequence[ScoredSentence]], spelling: Spelling = DEFAULT_SPELLING
    ) -> Hypothesis:
        weighted = [
            (words, share * posterior)
            for sentences, share in zip(lists, self._shares(len(lists)), strict=True)
            for words, posterior in self._posteriors(sentences)
            if share * posterior > 0
        ]
        return _vote_among_sentences(sorted(weighted, key=lambda pair: -pair[1]), spelling)

    @classmethod
    def candidates(cls) -> list["NBestRover"]:
        """Return a range of ``posterior_scale``."""
        return [cls(scale) for scale in (0.75, 0.5, 1.0)]


@storable
@dataclass(frozen=True)
class LetterVote(SentenceVote):
    """A vote on the letters and spaces of the members' sentences, which suits long words.

    Attributes:
        word_cost: A wrong word costs as much as this many wrong letters, beside its own.
        null_confidence: The confidence of a vote for no word, and of words that have none.
        first_weight: This multiplies the weight of the first member, which should be the best.
    """

    word_cost: float = FileFusionConfig.word_cost
    null_confidence: float = RoverConfig.null_confidence
    first_weight: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.word_cost < math.inf, "word_cost must be at least 0.")
        require(0 <= self.null_confidence <= 1, "null_confidence must be from 0 to 1.")
        require(0 < self.first_weight < math.inf, "first_weight must be above 0.")

    def vote(
        self, lists: Sequence[Sequence[ScoredSentence]], spelling: Spelling = DEFAULT_SPELLING
    ) -> Hypothesis:
        return self.consensus(self.network(lists, spelling), len(lists))

    def network(
        self,
        lists: Sequence[Sequence[ScoredSentence]],
        spelling: Spelling,
        calibrations: Sequence[Calibrate] = (),
    ) -> LetterNetwork:
        """Align the lists of the members that have any weight, which is most of a vote's work."""
        shares = self._shares(len(lists))
        voters = list(map(self._posteriors, compress(lists, shares)))
        return LetterNetwork(voters, spelling, list(compress(calibrations, shares)))

    def consensus(self, network: LetterNetwork, num_members: int) -> Hypothesis:
        """Finish the vote on a :meth:`network`, which may be that of other positive weights."""
        first, *others = self._shares(num_members)
        weights = [weight for weight in (self.first_weight * first, *others) if weight]
        shares = [weight / sum(weights) for weight in weights]
        return network.consensus(shares, self.word_cost, self.null_confidence)

    @classmethod
    def candidates(cls) -> list["LetterVote"]:
        """Return a grid of ``first_weight`` and ``word_cost``."""
        grid = product((1.0, 2.0, 4.0), (cls.word_cost, 4.0))
        return [cls(word_cost=cost, first_weight=weight) for weight, cost in grid]

    @classmethod
    def of_one_member(cls, index: int, num_members: int) -> "LetterVote":
        """Return the vote that simply gives the best sentence of one member."""
        weights = tuple(float(member == index) for member in range(num_members))
        return cls(system_weights=weights, nbest=1)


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
        shares = self._shares(len(lattices))
        systems = self._arc_posteriors(lattices, weights)
        words = distinct_words(list(map(TimedWords.weighted, systems, shares)))
        masses = words.posteriors.clip(1e-300)
        leaving = np.bincount(words.starts, masses)  # the mass that starts at each frame
        graph = word_graph_of(words, np.log(masses / leaving[words.starts]))
        path = words.take(graph.best_path(Weights(1.0))[:-1])  # The final arc is no word.
        peaks = FramePosteriors(words).peaks(path)
        return reader.read(path._replace(posteriors=peaks))

    @classmethod
    def candidates(cls) -> list["GraphUnion"]:
        """Return a range of ``posterior_scale``."""
        return [cls(scale) for scale in (0.75, 0.5, 1.0)]


FUSIONS: dict[str, type[Fusion]] = {
    "rover": Rover,
    "nbest_rover": NBestRover,
    "letter_vote": LetterVote,
    "frame_wer": FrameWer,
    "consensus": ConfusionNetworks,
    "union": GraphUnion,
}


def best_sentences(
    lattice: Lattice, weights: Weights, reader: LatticeReader, count: int
) -> list[ScoredSentence]:
    """Return up to ``count`` sentences of a lattice of whole words, the best first.

    A word's confidence is its highest posterior at any of its frames, as in any hypothesis.
    """
    scores, arcs = lattice.weighted(weights), arc_words(lattice, weights, CONFIDENCE_SCALE)
    is_word = arcs.labels > UNKNOWN_WORD
    words, peaks = arcs.take(is_word), np.zeros(len(scores))
    peaks[is_word] = FramePosteriors(words).peaks(words)
    arcs = arcs._replace(posteriors=peaks)
    return [
        ScoredSentence(reader.read(arcs.take(path)).words, float(scores[path].sum()))
        for path in lattice.nbest(weights, count, hidden=UNKNOWN_WORD)
    ]


def _check_scale(scale: float) -> None:
    require(0 < scale < math.inf, "posterior_scale must be above 0.")


def _minimum_frame_wer(
    systems: Sequence[TimedWords], shares: Sequence[float], alpha: float
) -> TimedWords:
    """Return the chain of words and pauses, from any of the systems, with the least expected error.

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
    """Add a pause after a lattice that is shorter than the others, or empty."""
    pause = (NO_WORD, int(arcs.ends.max()), num_frames, 1.0)
    return TimedWords(*map(np.append, arcs, pause))


@kernel
def _cheapest_chain(
    starts: np.ndarray, ends: np.ndarray, costs: np.ndarray, num_frames: int
) -> np.ndarray:
    """Return the indices of the words that cover all the frames at the least cost.

    The words must be in the order of their starts. Any may follow one that ends where it starts.
    """
    totals = np.full(num_frames + 1, np.inf)
    arriving = np.zeros(num_frames + 1, np.int64)  # the last word of the best chain to each frame
    totals[0] = 0.0
    for word in range(len(costs)):
        total = totals[starts[word]] + costs[word]
        if total < totals[ends[word]]:
            totals[ends[word]], arriving[ends[word]] = total, word
    chain = np.empty(num_frames, np.int64)
    first = frame = num_frames
    while frame > 0 and np.isfinite(totals[frame]):
        first -= 1
        chain[first] = arriving[frame]
        frame = starts[chain[first]]
    return chain[first:]


def _vote_among_sentences(
    sentences: Sequence[tuple[Sequence[Word], float]], spelling: Spelling
) -> Hypothesis:
    """Align sentences into slots where words gather their posteriors, and take each slot's best."""
    first_spellings: dict[str, str] = {}
    for words, _ in sentences:
        for word in words:
            first_spellings.setdefault(spelling.fold(word.text), word.text)
    label_of = {folded: label for label, folded in enumerate(first_spellings)}
    texts = list(first_spellings.values())

    # For each slot and word, this holds its mass, and the weighted sums of its starts and ends.
    slots = np.zeros((0, len(texts), 3))
    total = 0.0
    for words, mass in sentences:
        labels = np.array([label_of[spelling.fold(word.text)] for word in words], np.int64)
        # Each move costs the chance that it disagrees with the sentences so far.
        posteriors = slots[:, None, :, 0] / (total or 1)
        old_slots, items = align(
            1 - posteriors[:, :, labels], posteriors.sum(2), np.ones(len(labels))
        )
        grown = np.zeros((len(old_slots), len(texts), 3))
        grown[old_slots != GAP] = slots
        votes = np.array([(1, word.start, word.end) for word in words]).reshape(-1, 3)
        grown[np.flatnonzero(items != GAP), labels] += mass * votes
        slots, total = grown, total + mass

    winners = []
    for slot in slots:
        best = slot[:, 0].argmax()
        mass, start, end = slot[best].tolist()
        mass_of_no_word = total - slot[:, 0].sum()
        if mass > mass_of_no_word:
            winners.append(Word(texts[best], start / mass, end / mass, min(mass / total, 1.0)))
    return Hypothesis(without_overlaps(winners))


def combine_networks(
    networks: Sequence[ConfusionNetwork], shares: Sequence[float]
) -> ConfusionNetwork:
    """Align each network to those before it, and average the posteriors with ``shares``."""
    members = [pair for pair in zip(networks, shares, strict=True) if pair[1] > 0]
    (combined, total), *others = members
    for network, share in others:
        total += share
        old, new = _align_slots(combined, network)
        words = [combined.words.weighted(1 - share / total), network.words.weighted(share / total)]
        slots = np.concatenate([old[combined.slots], new[network.slots]])
        combined = ConfusionNetwork.gather(slots, TimedWords.joined(words))
    return combined


def _align_slots(first: ConfusionNetwork, second: ConfusionNetwork) -> list[np.ndarray]:
    """Return for each of two networks the step of their alignment at which each slot lies."""
    middles = [_slot_spans(network).mean(axis=0) for network in (first, second)]
    steps = [
        align(*_slot_costs(_some_slots(first, of_first), _some_slots(second, of_second)))
        for of_first, of_second in short_pieces(middles)
    ]
    return [np.flatnonzero(np.concatenate(side) != GAP) for side in zip(*steps, strict=True)]


def _slot_costs(first: ConfusionNetwork, second: ConfusionNetwork) -> tuple[np.ndarray, ...]:
    """Return the costs of pairing, skipping and inserting slots, as :func:`align` takes them.

    A cost is the chance that draws from two slots differ, where a gap is a slot that is sure of no
    word. Slots that overlap by half a frame or less are never paired.
    """
    first_masses, second_masses = first.masses, second.masses
    agreement = np.outer(1 - first_masses, 1 - second_masses)  # Both may draw no word.
    left, right = np.nonzero(first.words.labels[:, None] == second.words.labels)
    products = first.words.posteriors[left] * second.words.posteriors[right]
    np.add.at(agreement, (first.slots[left], second.slots[right]), products)
    (starts, ends), (other_starts, other_ends) = _slot_spans(first), _slot_spans(second)
    overlap = np.minimum.outer(ends, other_ends) - np.maximum.outer(starts, other_starts)
    pair_costs = np.where(overlap > 0.5, 1 - agreement, np.inf)
    return pair_costs[:, None], first_masses[:, None], second_masses


def _slot_spans(network: ConfusionNetwork) -> np.ndarray:
    """Return the mean start and end of each slot, in frames: (2, slots)."""
    _, starts, ends, posteriors = network.words
    sums = [np.bincount(network.slots, posteriors * times) for times in (starts, ends)]
    return np.array(sums) / network.masses


def _some_slots(network: ConfusionNetwork, slots: slice) -> ConfusionNetwork:
    chosen = np.arange(*np.searchsorted(network.slots, [slots.start, slots.stop]))
    return ConfusionNetwork(network.slots[chosen] - slots.start, network.words.take(chosen))
