"""The ways to fuse several systems' lattices of an utterance, in one shape that can be saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np

from combo.common.errors import require
from combo.common.storage import storable
from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.fusion.config import RoverConfig
from combo.fusion.frame_wer import minimum_frame_wer
from combo.fusion.nbest import Sentence, nbest_rover
from combo.fusion.network_combination import combine_networks
from combo.fusion.rover import rover
from combo.graphs.vocabulary import UNKNOWN_WORD
from combo.scoring.hypotheses import Hypothesis
from combo.search.confusion import ConfusionNetwork
from combo.search.frame_posteriors import FramePosteriors, TimedWords, arc_words
from combo.search.lattice import Lattice, Weights
from combo.search.word_graph import distinct_words, graph_of
from combo.system.reading import CONFIDENCE_SCALE, LatticeReader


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
