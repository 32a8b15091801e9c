"""The language models whose scores replace or join those of a system's graph, in its lattices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, dropout
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence

from combo.common.parallel import one_thread, shared_map
from combo.common.storage import storable
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import NO_WORD, NON_SPEECH, UNKNOWN_WORD, Vocabulary
from combo.language.lexicon import Pronunciation
from combo.language.ngram import END, START, UNKNOWN, NgramModel, read_arpa
from combo.language.spelling import Spelling
from combo.search.lattice import Lattice, Weights, state_scores
from combo.search.rescoring import rescore
from combo.search.word_lattice import split_words
from combo.system.reading import SubwordReader

# --- A recurrent language model of letters, which scores the words of a lattice.
#
# An n-gram of pieces from a few hours of text knows little of how a new word ends. This one reads
# the whole word, and the words before it.

WORD_END, SENTENCE_END = " ", "\n"

_EMBEDDING = 48
_OTHER_LETTER = 0  # the number of any that training did not have
_PADDING = -1


@storable
class LetterNetwork(nn.Module):
    """An LSTM. ``letters`` has each that it knows once, the two ends among them."""

    def __init__(self, letters: str, width: int) -> None:
        super().__init__()
        self.letters, self.width = letters, width
        self._numbers = {letter: number for number, letter in enumerate(letters, 1)}
        self.embedding = nn.Embedding(len(letters) + 1, _EMBEDDING)
        self.lstm = nn.LSTM(_EMBEDDING, width)
        self.output = nn.Linear(width, len(letters) + 1)

    def forward(self, sentences: Sequence[str], noise: float = 0.0) -> Tensor:
        """The log probability of each, with its ends. ``noise`` is the rate of dropout."""
        read, foretold = self._encode(sentences)
        outputs, _ = self.lstm(dropout(self.embedding(read), noise / 2))
        return self._scores(dropout(outputs, noise), foretold)

    def continued(self, texts: Sequence[str], memory: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the next word, or the end, of sentences that have begun.

        ``memory`` is the LSTM's state after the words before, (2, texts, width), or zeros at the
        start. That after these texts is returned too.
        """
        (read, foretold), lengths = self._encode(texts), torch.tensor(list(map(len, texts)))
        inputs = pack_padded_sequence(self.embedding(read), lengths, enforce_sorted=False)
        outputs, state = self.lstm(inputs, memory.chunk(2))
        return self._scores(pad_packed_sequence(outputs)[0], foretold), torch.cat(state)

    def _encode(self, texts: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The letter that is read at each step, and the one that is foretold: (steps, texts)."""
        rows = [[self._numbers.get(each, _OTHER_LETTER) for each in WORD_END + t] for t in texts]
        numbers = pad_sequence(list(map(torch.tensor, rows)), padding_value=_PADDING)
        return numbers[:-1].clamp(min=0), numbers[1:]

    def _scores(self, outputs: Tensor, foretold: Tensor) -> Tensor:
        logits = self.output(outputs).transpose(1, 2)
        return -cross_entropy(logits, foretold, ignore_index=_PADDING, reduction="none").sum(0)


@storable
@dataclass(frozen=True)
class LetterLm:
    """``share`` of a path's LM score is the network's. It stays on the CPU, as lattices do."""

    network: LetterNetwork
    share: float

    def rescore(self, lattice: Lattice, weights: Weights, words: Mapping[int, str]) -> Lattice:
        """``lattice`` has a whole word on each arc, and ``words`` has their texts by label.

        No state is split: an arc follows the words of the best path to it under ``weights`` (Auli,
        Galley, Quirk and Zweig, "Joint language and translation modeling with recurrent neural
        networks"). So a longer utterance gains as much, in a time that is linear in its length.
        """
        tree, nodes = _word_tree(lattice, weights, words)
        is_unknown = lattice.labels == UNKNOWN_WORD  # which has no letters
        own = np.where(is_unknown, lattice.lm_scores, tree.scores(self.network)[nodes])
        mixed = (1 - self.share) * lattice.lm_scores + self.share * own
        arcs = np.arange(len(nodes))
        return lattice.with_lm_scores(arcs, lattice.sources, lattice.targets, mixed)


class _WordTree:
    """The beginnings of sentences, each one text longer than its parent. Node 0 is empty."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[int, str], int] = {}  # by parent and text
        self._depths = [0]

    def child(self, parent: int, text: str) -> int:
        if (parent, text) not in self._nodes:
            self._nodes[parent, text] = len(self._depths)
            self._depths.append(self._depths[parent] + 1)
        return self._nodes[parent, text]

    @torch.no_grad()
    def scores(self, network: LetterNetwork) -> np.ndarray:
        """The log probability of each node's last text. The nodes of one depth are a batch."""
        levels: list[list[tuple[int, int, str]]] = [[] for _ in range(max(self._depths))]
        for (parent, text), node in self._nodes.items():
            levels[self._depths[parent]].append((node, parent, text))
        scores = torch.zeros(len(self._depths))
        memory = torch.zeros(2, len(self._depths), network.width)
        for level in levels:
            nodes, parents, texts = map(list, zip(*level, strict=True))
            scores[nodes], memory[:, nodes] = network.continued(texts, memory[:, parents])
        return scores.numpy()


def _word_tree(
    lattice: Lattice, weights: Weights, words: Mapping[int, str]
) -> tuple[_WordTree, np.ndarray]:
    """And the node of each arc, which is 0 if it has no letters."""
    scores = lattice.weighted(weights)
    forward, _ = state_scores(lattice, scores, summed=False)
    totals = (forward[lattice.sources] + scores).tolist()
    tree, nodes = _WordTree(), np.zeros(len(totals), np.int64)
    best = {0: (0.0, 0)}  # by state: the score and the node of the best path to it
    for arc, (source, target, label, _) in enumerate(lattice.arcs.tolist()):
        node = best[source][1]
        if label == FINAL or label > UNKNOWN_WORD:
            text = SENTENCE_END if label == FINAL else words[label] + WORD_END
            nodes[arc] = node = tree.child(node, text)
        if target not in best or totals[arc] > best[target][0]:
            best[target] = (totals[arc], node)
    return tree, nodes


# --- The language models whose scores replace or join those of a system's graph, in its lattices.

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
