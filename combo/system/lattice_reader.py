"""Reading hypotheses from lattices: the best path as timed words, with confidences.

This does the work of Kaldi's ``lattice-best-path``, ``lattice-to-ctm-conf`` and
``lattice-to-nbest``. :class:`SubwordReader` first joins a lattice's pieces into whole words.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD, Vocabulary
from combo.language.ngram import UNKNOWN
from combo.language.spelling import DEFAULT_SPELLING, Spelling, compose
from combo.language.subwords import joined_words
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps
from combo.search.lattice import Lattice, Weights
from combo.search.posteriors import FramePosteriors, TimedWords, arc_words
from combo.search.word_lattice import join_pieces

# The scale of path scores for posteriors. At full scale, those are too sure of wrong words.
CONFIDENCE_SCALE = 0.5


class ScoredSentence(NamedTuple):
    """An entry of an N-best list."""

    words: Sequence[Word]
    score: float  # a log probability, up to a constant for its list


@dataclass(frozen=True)
class LatticeReader:
    """A reader of lattices of whole words. Its results leave out pauses and unknown words.

    Two readers are equal if they give the same words and times, however those are pronounced.
    """

    words: Sequence[str]  # by label
    frame_shift: float  # seconds
    spelling: Spelling = field(default=DEFAULT_SPELLING, compare=False)

    def hypothesis(
        self,
        lattice: Lattice,
        weights: Weights,
        nbest: int = 1,
        posterior_scale: float = CONFIDENCE_SCALE,
    ) -> Hypothesis:
        """Return the best path of a lattice as timed words.

        A word's confidence is its highest posterior at any of its frames.

        Args:
            weights: The LM weight and the insertion penalty, under which paths are compared.
            nbest: The hypothesis gets up to ``nbest - 1`` other sentences as its alternatives.
            posterior_scale: The scale of path scores, for the confidences.
        """
        return self.hypothesis_along(
            lattice.best_path(weights), lattice, weights, nbest, posterior_scale
        )

    def hypothesis_along(
        self,
        best_path: np.ndarray,
        lattice: Lattice,
        weights: Weights,
        nbest: int = 1,
        posterior_scale: float = CONFIDENCE_SCALE,
    ) -> Hypothesis:
        """Return the :meth:`hypothesis` of a lattice of whole words, given its best path's arcs."""
        arcs = arc_words(lattice, weights, posterior_scale)
        best_words = arcs.take(best_path[lattice.labels[best_path] > UNKNOWN_WORD])
        posteriors = FramePosteriors(arcs.take(np.isin(arcs.labels, best_words.labels)))
        best = self.read(best_words._replace(posteriors=posteriors.peaks(best_words)))
        if nbest == 1:
            return best
        paths = lattice.nbest(weights, nbest, hidden=UNKNOWN_WORD)
        texts = [" ".join(self.texts(lattice.labels[path])) for path in paths]
        others = [text for text in texts if text != best.text]
        return Hypothesis(best.words, tuple(others[: nbest - 1]))

    def read(self, words: TimedWords) -> Hypothesis:
        """Turn labels into text, frames into seconds, and posteriors into confidences."""
        labels, starts, ends, posteriors = words.take(words.labels > UNKNOWN_WORD)
        texts = [self.words[label] for label in labels.tolist()]
        starts, ends = self.frame_shift * starts, self.frame_shift * ends
        timed = map(Word, texts, starts.tolist(), ends.tolist(), posteriors.clip(0, 1).tolist())
        return Hypothesis(without_overlaps(list(timed)))

    def in_words(
        self, lattices: Iterable[Lattice], weights: Iterable[Weights]
    ) -> tuple[list[Lattice], "LatticeReader"]:
        """Return the lattices with a whole word on each arc, and one reader for them all."""
        return list(lattices), self

    def ends_word(self, labels: np.ndarray) -> np.ndarray:
        """Return whether each label ends a word, and so pays the insertion penalty."""
        return labels > NO_WORD

    def texts(self, labels: np.ndarray) -> Sequence[str]:
        """Return the words of a path with these labels."""
        return [self.words[label] for label in labels.tolist() if label > UNKNOWN_WORD]


@dataclass(frozen=True)
class SubwordReader(LatticeReader):
    """A reader of lattices of subword units, from which only whole words come out."""

    vocabulary: Vocabulary = field(compare=False, kw_only=True)

    @staticmethod
    def of(vocabulary: Vocabulary, frame_shift: float) -> LatticeReader:
        """Return the reader that ``vocabulary`` needs, which is a plain one for whole words."""
        arguments = (vocabulary.words, frame_shift, vocabulary.spelling)
        if vocabulary.subwords is None:
            return LatticeReader(*arguments)
        return SubwordReader(*arguments, vocabulary=vocabulary)

    def hypothesis(
        self,
        lattice: Lattice,
        weights: Weights,
        nbest: int = 1,
        posterior_scale: float = CONFIDENCE_SCALE,
    ) -> Hypothesis:
        """Join the lattice's pieces into words, and return the best path of those."""
        (word_lattice,), reader = self.in_words([lattice], [weights])
        return reader.hypothesis(word_lattice, weights, nbest, posterior_scale)

    def in_words(
        self, lattices: Iterable[Lattice], weights: Iterable[Weights]
    ) -> tuple[list[Lattice], LatticeReader]:
        """Return the lattices with their pieces joined, and a reader of the resulting words."""
        labels = {UNKNOWN: UNKNOWN_WORD}

        def label_of(text: str) -> int:
            return labels.setdefault(self.vocabulary.spelt(compose(text)), len(labels) + 1)

        pairs = zip(lattices, weights, strict=False)
        joined = [join_pieces(*pair, self.vocabulary, label_of) for pair in pairs]
        return joined, LatticeReader(["<eps>", *labels], self.frame_shift, self.spelling)

    def ends_word(self, labels: np.ndarray) -> np.ndarray:
        """Return whether each label is the last piece of a word."""
        return super().ends_word(labels) & self.vocabulary.ends_word[labels.clip(0)]

    def texts(self, labels: np.ndarray) -> Sequence[str]:
        """Return the words that the pieces of a path spell."""
        return joined_words(super().texts(labels))
