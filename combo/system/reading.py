"""From a lattice to words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps
from combo.search.frame_posteriors import FramePosteriors, TimedWords, arc_words
from combo.search.lattice import Lattice, Weights

CONFIDENCE_SCALE = 0.5  # on path scores, which at full scale are too sure of wrong words


@dataclass(frozen=True)
class LatticeReader:
    """Pauses and unknown words are left out of all that is read."""

    words: Sequence[str]  # by label
    frame_shift: float  # seconds
    spelling: Spelling = DEFAULT_SPELLING

    def hypothesis(
        self,
        lattice: Lattice,
        weights: Weights,
        nbest: int = 1,
        posterior_scale: float = CONFIDENCE_SCALE,
    ) -> Hypothesis:
        """The best path. A word's confidence is its highest posterior at any of its frames."""
        return self.along(lattice.best_path(weights), lattice, weights, nbest, posterior_scale)

    def along(
        self,
        best_path: np.ndarray,
        lattice: Lattice,
        weights: Weights,
        nbest: int = 1,
        posterior_scale: float = CONFIDENCE_SCALE,
    ) -> Hypothesis:
        """The same for a lattice of whole words whose best path is known."""
        arcs = arc_words(lattice, weights, posterior_scale)
        chosen = arcs.take(_spoken(lattice, best_path))
        frames = FramePosteriors(arcs.take(np.isin(arcs.labels, chosen.labels)))
        best = self.read(chosen._replace(posteriors=frames.peaks(chosen)))
        if nbest == 1:
            return best
        paths = lattice.nbest(weights, nbest, hidden=UNKNOWN_WORD)
        texts = [" ".join(self.texts(lattice.labels[path])) for path in paths]
        others = [text for text in texts if text != best.text]
        return Hypothesis(best.words, tuple(others[: nbest - 1]))

    def read(self, words: TimedWords) -> Hypothesis:
        """Labels as text, frames as seconds, and posteriors as confidences."""
        labels, starts, ends, posteriors = words.take(words.labels > UNKNOWN_WORD)
        texts = [self.words[label] for label in labels.tolist()]
        columns = (self.frame_shift * starts, self.frame_shift * ends, posteriors.clip(0, 1))
        return Hypothesis(without_overlaps([*map(Word, texts, *(c.tolist() for c in columns))]))

    def in_words(
        self, lattices: Iterable[Lattice], weights: Iterable[Weights]
    ) -> tuple[list[Lattice], "LatticeReader"]:
        """The lattices with a whole word on each arc, and the one reader of them all."""
        return list(lattices), self

    def ends_word(self, labels: np.ndarray) -> np.ndarray:
        """Which labels pay the insertion penalty."""
        return labels > NO_WORD

    def texts(self, labels: np.ndarray) -> Sequence[str]:
        """The words of a path with these labels."""
        return [self.words[label] for label in labels.tolist() if label > UNKNOWN_WORD]


def _spoken(lattice: Lattice, path: np.ndarray) -> np.ndarray:
    return path[lattice.labels[path] > UNKNOWN_WORD]
