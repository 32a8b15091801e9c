"""Reads lattices of subword units, so that only whole words come out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from combo.corpus.language.subwords import joined_words
from combo.corpus.ngrams.tables import UNKNOWN
from combo.corpus.orthography.characters import compose
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary
from combo.scoring.hypotheses import Hypothesis
from combo.search.lattice import Lattice, Weights
from combo.search.whole_words import join_pieces
from combo.system.reading import CONFIDENCE_SCALE, LatticeReader


@dataclass(frozen=True)
class SubwordReader(LatticeReader):
    vocabulary: Vocabulary = field(compare=False, kw_only=True)

    @staticmethod
    def of(vocabulary: Vocabulary, frame_shift: float) -> LatticeReader:
        """The reader that ``vocabulary`` needs."""
        known = (vocabulary.words, frame_shift, vocabulary.spelling)
        if vocabulary.subwords is None:
            return LatticeReader(*known)
        return SubwordReader(*known, vocabulary=vocabulary)

    def hypothesis(
        self,
        lattice: Lattice,
        weights: Weights,
        nbest: int = 1,
        posterior_scale: float = CONFIDENCE_SCALE,
    ) -> Hypothesis:
        (words,), reader = self.in_words([lattice], [weights])
        return reader.hypothesis(words, weights, nbest, posterior_scale)

    def in_words(
        self, lattices: Iterable[Lattice], weights: Iterable[Weights]
    ) -> tuple[list[Lattice], LatticeReader]:
        labels = {UNKNOWN: UNKNOWN_WORD}

        def label_of(text: str) -> int:
            return labels.setdefault(self.vocabulary.spelt(compose(text)), len(labels) + 1)

        pairs = zip(lattices, weights, strict=False)
        joined = [join_pieces(*pair, self.vocabulary, label_of) for pair in pairs]
        return joined, LatticeReader(["<eps>", *labels], self.frame_shift, self.spelling)

    def ends_word(self, labels: np.ndarray) -> np.ndarray:
        return super().ends_word(labels) & self.vocabulary.ends_word[labels.clip(0)]

    def texts(self, labels: np.ndarray) -> Sequence[str]:
        return joined_words(super().texts(labels))
