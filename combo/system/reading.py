"""From a lattice to words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from combo.config.decoding import Pruning
from combo.features.extraction import precomputed, temporary_dataset
from combo.graphs.grammar import Grammar, is_sentence
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD, Vocabulary
from combo.language.ngram import UNKNOWN
from combo.language.spelling import DEFAULT_SPELLING, Spelling, compose
from combo.language.subwords import joined_words
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps
from combo.search.lattice import Lattice, Weights
from combo.search.posteriors import FramePosteriors, TimedWords, arc_words
from combo.search.word_lattice import join_pieces
from combo.system.aligner import Aligner, Shortfalls, measure_fits
from combo.system.decoder import Decoder

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- From a lattice to words.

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


# --- Reads lattices of subword units, so that only whole words come out.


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


# --- Holds a recogniser's results to its closed grammar, and doubts those of speech outside it.
#
# A lattice has only the grammar's sentences, so its posteriors are sure of the least bad one
# whatever
# was said. Each confidence is therefore multiplied by the odds that the speech fits its words at
# all.

_PRUNING = Pruning(20.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=100.0)
_STRIDE = 2
_GAP_SECONDS = 0.15  # between two words, in which a grammar's <unk> may have been said
_AROUND_SECONDS = 2.0  # on either side of a word. One word alone says little of the fit
# The mean shortfall at which speech is as likely outside the grammar as in it, and how steeply the
# log-odds fall. On dev speech, right sentences were seldom over 1.8, and wrong ones seldom under.
_EVEN_SHORTFALL, _SLOPE = 2.5, 3.0


def only_sentences(hypothesis: Hypothesis, grammar: Grammar, vocabulary: Vocabulary) -> Hypothesis:
    """Return the result if it is a sentence of the grammar, and otherwise one with no words."""

    def is_allowed(text: str) -> bool:
        return is_sentence(grammar, vocabulary.encode(text.split()))

    words = hypothesis.words if is_allowed(hypothesis.text) else ()
    return Hypothesis(words, tuple(filter(is_allowed, hypothesis.alternatives)))


def with_doubts(
    hypotheses: Mapping[str, Hypothesis], cuts: Sequence["Cut"], decoder: Decoder, grammar: Grammar
) -> dict[str, Hypothesis]:
    """Return the same words, with confidences that allow for speech outside the grammar.

    ``decoder`` has a maximum-likelihood model, which adapts to the words and then aligns them.
    """
    cuts = [cut for cut in cuts if hypotheses[cut.id].words]
    if not cuts:
        return dict(hypotheses)
    model, has_unknown = decoder.model, UNKNOWN_WORD in grammar.labels
    words = {cut.id: _transcript(hypotheses[cut.id].words, has_unknown) for cut in cuts}
    data = precomputed(temporary_dataset(cuts, model.front_end), model.front_end)
    data = replace(decoder, supervision=words).adapted(data).with_transcripts(words)
    paths = Aligner(model, decoder.vocabulary, decoder.engine, _PRUNING).align(data)

    def doubted(word: Word, fit: Shortfalls | None) -> Word:
        if fit is None:
            return word._replace(confidence=0.0)
        times = (word.start - _AROUND_SECONDS, word.end + _AROUND_SECONDS)
        shortfall = fit.mean(*(time / model.front_end.frame_shift for time in times))
        logit = _SLOPE * (_EVEN_SHORTFALL - model.score_scale * shortfall)
        fits = (1 + math.tanh(logit / 2)) / 2
        return word._replace(
            confidence=fits * (1.0 if word.confidence is None else word.confidence)
        )

    checked = dict(hypotheses)
    for name, fit in measure_fits(model, data, paths, _STRIDE):
        checked[name] = replace(
            checked[name], words=tuple(doubted(w, fit) for w in checked[name].words)
        )
    return checked


def _transcript(words: Sequence[Word], has_unknown: bool) -> list[str]:
    """Return the words to align. This restores the grammar's ``<unk>``, which results hide."""
    if not has_unknown:
        return [word.text for word in words]
    texts, end = [], 0.0
    for word in words:
        if word.start - end >= _GAP_SECONDS:
            texts.append(UNKNOWN)
        texts.append(word.text)
        end = word.end
    return [*texts, UNKNOWN]
