"""The language models whose scores replace or join those of a system's graph, in its lattices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from combo.common.parallel import shared_map
from combo.common.storage import storable
from combo.common.threads import one_thread
from combo.corpus.arpa import read_arpa
from combo.corpus.lexicon import Pronunciation
from combo.corpus.ngrams.tables import END, START, UNKNOWN, NgramModel
from combo.corpus.orthography.spelling import Spelling
from combo.graphs.grammar import Grammar
from combo.graphs.graph import pack_arcs
from combo.graphs.vocabulary import NO_WORD, NON_SPEECH, UNKNOWN_WORD, Vocabulary
from combo.search.lattice import Lattice, Weights
from combo.search.rescoring import rescore
from combo.search.whole_words import split_words
from combo.system.letter_lm import LetterLm
from combo.system.subword_reading import SubwordReader

_LETTER_COST = 2.0  # in nats: about the entropy of a letter after the one before it


@storable
@dataclass(frozen=True)
class WordLm:
    """An n-gram of whole words, for a system whose lattices hold pieces.

    A word that it lacks counts as the unknown word, and then pays for each of its letters.
    """

    words: list[str]  # by the labels of ``grammar``
    grammar: Grammar
    spelling: Spelling

    @staticmethod
    def build(model: NgramModel, spelling: Spelling) -> "WordLm":
        words = {word for (word,) in model.ngrams[0]} - {START, END, UNKNOWN}
        lexicon = {word: [Pronunciation(NON_SPEECH[1:])] for word in words}
        numbered = Vocabulary.build(lexicon, NON_SPEECH)
        return WordLm(numbered.words, Grammar.build(model, numbered), spelling)

    def rescore(self, lattice: Lattice, weights: Weights, vocabulary: Vocabulary) -> Lattice:
        """The result holds pieces again, so that it is read as any other lattice of the system."""
        (words,), reader = SubwordReader.of(vocabulary, 1.0).in_words([lattice], [weights])
        own, costs = [NO_WORD, UNKNOWN_WORD], [0.0, 0.0]
        for text in reader.words[UNKNOWN_WORD + 1 :]:
            own.append(self._labels.get(self.spelling.fold(text), UNKNOWN_WORD))
            costs.append(_LETTER_COST * len(text) * (own[-1] == UNKNOWN_WORD))
        words = rescore(words, self.grammar, np.array(own))
        paid = np.array(costs, np.float32)[words.labels.clip(0)]
        arcs = pack_arcs(words.sources, words.targets, words.labels, words.scores - paid)
        words = replace(words, arcs=arcs, lm_scores=words.lm_scores - paid)
        return _in_pieces(words, reader.words, vocabulary)

    @cached_property
    def _labels(self) -> dict[str, int]:
        return {self.spelling.fold(word): label for label, word in enumerate(self.words)}


@dataclass(frozen=True)
class Rescorer:
    """An n-gram takes the place of the graph's, and a model of letters then gets its share."""

    ngram: Grammar | WordLm | None
    letters: LetterLm | None
    vocabulary: Vocabulary
    searched: Weights  # under which the lattices were pruned

    def rescore(self, lattice: Lattice) -> Lattice:
        if isinstance(self.ngram, WordLm):
            lattice = self.ngram.rescore(lattice, self.searched, self.vocabulary)
        elif self.ngram is not None:
            lattice = rescore(lattice, self.ngram)
        return lattice if self.letters is None else self._by_letters(lattice, self.letters)

    def rescore_all(self, lattices: Mapping[str, Lattice]) -> dict[str, Lattice]:
        rescored = shared_map(self.rescore, list(lattices.values()), "Rescoring")
        return dict(zip(lattices, rescored, strict=True))

    @one_thread()
    def _by_letters(self, lattice: Lattice, letters: LetterLm) -> Lattice:
        vocabulary = self.vocabulary
        (words,), reader = SubwordReader.of(vocabulary, 1.0).in_words([lattice], [self.searched])
        labels = np.unique(words.labels[words.labels > UNKNOWN_WORD]).tolist()
        texts = {label: vocabulary.spelling.fold(reader.words[label]) for label in labels}
        words = letters.rescore(words, self.searched, texts)
        return _in_pieces(words, reader.words, vocabulary) if vocabulary.subwords else words


def _in_pieces(lattice: Lattice, words: Sequence[str], vocabulary: Vocabulary) -> Lattice:
    """From a lattice whose labels number ``words``."""
    units = [_units(text, vocabulary) for text in words[UNKNOWN_WORD + 1 :]]
    return split_words(lattice, [[NO_WORD], [UNKNOWN_WORD], *units])


def _units(text: str, vocabulary: Vocabulary) -> list[int]:
    """Unlike letters, a word's likeliest pieces keep its hyphens and apostrophes."""
    assert vocabulary.subwords is not None
    units = [text] if text in vocabulary.numbers else vocabulary.subwords.split(text)
    return [vocabulary.numbers.get(unit, UNKNOWN_WORD) for unit in units]


def read_rescoring_lm(
    path: str | None, vocabulary: Vocabulary, encoding: str | None
) -> Grammar | WordLm | None:
    """The ARPA model at ``path``, if there is a path."""
    if path is None:
        return None
    file, spelling = Path(path).expanduser(), vocabulary.spelling
    if vocabulary.subwords is None:
        return Grammar.build(read_arpa(file, vocabulary.real_words, encoding, spelling), vocabulary)
    return WordLm.build(read_arpa(file, [], encoding, spelling), spelling)
