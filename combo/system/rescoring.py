"""Rescoring a system's lattices with other language models than the one in its graph.

:class:`Rescorer` applies up to two. A larger n-gram takes the place of the graph's, as in Kaldi's
``lmrescore_const_arpa.sh``; :class:`WordLm` is such an n-gram for lattices of subwords. Then
:class:`LetterLm`, a recurrent model of letters, is interpolated with that. An n-gram of pieces from
a few hours of text knows little of how a new word ends, whereas this model reads the whole word and
the words before it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, dropout
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence

from combo.common.parallel import distributed_map, one_thread
from combo.common.storable import storable
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import NO_WORD, NON_SPEECH, UNKNOWN_WORD, Vocabulary
from combo.language.lexicon import Pronunciation
from combo.language.ngram import END, START, UNKNOWN, NgramModel, read_arpa
from combo.language.spelling import Spelling
from combo.search.lattice import Lattice, Weights, state_scores
from combo.search.rescoring import rescore
from combo.search.word_lattice import split_words
from combo.system.lattice_reader import SubwordReader

# The letters that follow each word, and each sentence, in the text that a LetterNetwork reads.
WORD_END = " "
SENTENCE_END = "\n"

_EMBEDDING_SIZE = 48
_UNSEEN_LETTER = 0  # the number of any letter that training did not have
_PADDING = -1

# A word that an n-gram lacks pays this for each letter. It is in nats, and is about the entropy of
# a letter given the one before it.
_LETTER_COST = 2.0


@dataclass(frozen=True)
class Rescorer:
    """A system's rescoring LMs, of which either or both may be None.

    Attributes:
        ngram: Its scores take the place of those of the graph's LM.
        letters: Its scores are then interpolated with those.
        searched: The weights under which the lattices were pruned.
    """

    ngram: "Grammar | WordLm | None"
    letters: "LetterLm | None"
    vocabulary: Vocabulary
    searched: Weights

    def rescore(self, lattice: Lattice) -> Lattice:
        """Return the lattice with its new LM scores. Its labels are still the vocabulary's."""
        if isinstance(self.ngram, WordLm):
            lattice = self.ngram.rescore(lattice, self.searched, self.vocabulary)
        elif self.ngram is not None:
            lattice = rescore(lattice, self.ngram)
        return lattice if self.letters is None else self._by_letters(lattice, self.letters)

    def rescore_all(self, lattices: Mapping[str, Lattice]) -> dict[str, Lattice]:
        """Rescore lattices in parallel, and return them by the same ids."""
        rescored = distributed_map(self.rescore, list(lattices.values()), "Rescoring")
        return dict(zip(lattices, rescored, strict=True))

    @one_thread()
    def _by_letters(self, lattice: Lattice, letters: "LetterLm") -> Lattice:
        vocabulary = self.vocabulary
        joined, texts = _in_words(lattice, self.searched, vocabulary)
        labels = np.unique(joined.labels[joined.labels > UNKNOWN_WORD]).tolist()
        folded = {label: vocabulary.spelling.fold(texts[label]) for label in labels}
        joined = letters.rescore(joined, self.searched, folded)
        return _in_pieces(joined, texts, vocabulary) if vocabulary.subwords else joined


def read_rescoring_lm(
    path: str | None, vocabulary: Vocabulary, encoding: str | None
) -> "Grammar | WordLm | None":
    """Read an ARPA file as the ``ngram`` of a :class:`Rescorer`, or return None if ``path`` is."""
    if path is None:
        return None
    file, spelling = Path(path).expanduser(), vocabulary.spelling
    if vocabulary.subwords is None:
        return Grammar.build(
            read_arpa(file, vocabulary.whole_words, encoding, spelling), vocabulary
        )
    return WordLm.build(read_arpa(file, [], encoding, spelling), spelling)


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
        """Compile an n-gram over all of its own words."""
        words = {word for (word,) in model.ngrams[0]} - {START, END, UNKNOWN}
        # The vocabulary only numbers the words, so any pronunciation serves.
        lexicon = {word: [Pronunciation(NON_SPEECH[1:])] for word in words}
        vocabulary = Vocabulary.build(lexicon, NON_SPEECH)
        return WordLm(vocabulary.words, Grammar.build(model, vocabulary), spelling)

    def rescore(self, lattice: Lattice, weights: Weights, vocabulary: Vocabulary) -> Lattice:
        """Return a lattice of the pieces of ``vocabulary``, with the LM scores of its whole words.

        The result holds pieces again, so that it is read like any other lattice of the system.
        """
        joined, texts = _in_words(lattice, weights, vocabulary)
        lm_labels, costs = [NO_WORD, UNKNOWN_WORD], [0.0, 0.0]
        for text in texts[UNKNOWN_WORD + 1 :]:
            label = self._labels.get(self.spelling.fold(text), UNKNOWN_WORD)
            lm_labels.append(label)
            costs.append(_LETTER_COST * len(text) if label == UNKNOWN_WORD else 0.0)
        joined = rescore(joined, self.grammar, np.array(lm_labels))
        arc_costs = np.array(costs, np.float32)[joined.labels.clip(0)]
        arcs = pack_arcs(joined.sources, joined.targets, joined.labels, joined.scores - arc_costs)
        joined = replace(joined, arcs=arcs, lm_scores=joined.lm_scores - arc_costs)
        return _in_pieces(joined, texts, vocabulary)

    @cached_property
    def _labels(self) -> dict[str, int]:
        return {self.spelling.fold(word): label for label, word in enumerate(self.words)}


def _in_words(
    lattice: Lattice, weights: Weights, vocabulary: Vocabulary
) -> tuple[Lattice, Sequence[str]]:
    """Return the lattice with a whole word on each arc, and the text of each of its labels."""
    reader = SubwordReader.of(vocabulary, frame_shift=1.0)  # no times are read
    (joined,), word_reader = reader.in_words([lattice], [weights])
    return joined, word_reader.words


def _in_pieces(lattice: Lattice, words: Sequence[str], vocabulary: Vocabulary) -> Lattice:
    """Split a lattice whose labels index ``words`` into the pieces of ``vocabulary``."""
    units = [_units(text, vocabulary) for text in words[UNKNOWN_WORD + 1 :]]
    return split_words(lattice, [[NO_WORD], [UNKNOWN_WORD], *units])


def _units(text: str, vocabulary: Vocabulary) -> list[int]:
    """Return the labels of a word's likeliest pieces, which keep its hyphens and apostrophes."""
    assert vocabulary.subwords is not None
    units = [text] if text in vocabulary.numbers else vocabulary.subwords.split(text)
    return [vocabulary.numbers.get(unit, UNKNOWN_WORD) for unit in units]


@storable
class LetterNetwork(nn.Module):
    """An LSTM language model of letters.

    Args:
        letters: Each letter that it knows, once, with ``WORD_END`` and ``SENTENCE_END`` among them.
        width: The size of the LSTM's state.
    """

    def __init__(self, letters: str, width: int) -> None:
        super().__init__()
        self.letters, self.width = letters, width
        self._numbers = {letter: number for number, letter in enumerate(letters, 1)}
        self.embedding = nn.Embedding(len(letters) + 1, _EMBEDDING_SIZE)
        self.lstm = nn.LSTM(_EMBEDDING_SIZE, width)
        self.output = nn.Linear(width, len(letters) + 1)

    def forward(self, sentences: Sequence[str], noise: float = 0.0) -> Tensor:
        """Return the log probability of each sentence, whose text includes its ends.

        ``noise`` is the rate of dropout on the LSTM's outputs. Its inputs get half of that.
        """
        inputs, targets = self._encode(sentences)
        outputs, _ = self.lstm(dropout(self.embedding(inputs), noise / 2))
        return self._scores(dropout(outputs, noise), targets)

    def continued(self, texts: Sequence[str], memory: Tensor) -> tuple[Tensor, Tensor]:
        """Score the next word, or the end, of sentences that have begun.

        Args:
            memory: The LSTM's state after the words before, (2, texts, width). It is zeros at the
                start of a sentence.

        Returns:
            The log probability of each text, and the LSTM's state after it.
        """
        inputs, targets = self._encode(texts)
        lengths = torch.tensor(list(map(len, texts)))
        packed = pack_padded_sequence(self.embedding(inputs), lengths, enforce_sorted=False)
        outputs, state = self.lstm(packed, memory.chunk(2))
        return self._scores(pad_packed_sequence(outputs)[0], targets), torch.cat(state)

    def _encode(self, texts: Sequence[str]) -> tuple[Tensor, Tensor]:
        """Return the letter that each step reads, and the one that it predicts: (steps, texts)."""
        rows = [
            [self._numbers.get(letter, _UNSEEN_LETTER) for letter in WORD_END + text]
            for text in texts
        ]
        numbers = pad_sequence(list(map(torch.tensor, rows)), padding_value=_PADDING)
        return numbers[:-1].clamp(min=0), numbers[1:]

    def _scores(self, outputs: Tensor, targets: Tensor) -> Tensor:
        logits = self.output(outputs).transpose(1, 2)
        return -cross_entropy(logits, targets, ignore_index=_PADDING, reduction="none").sum(0)


@storable
@dataclass(frozen=True)
class LetterLm:
    """A network of letters, and its ``share`` of a path's LM score.

    It is no module, so that it stays on the CPU with the lattices when its system moves to a GPU.
    """

    network: LetterNetwork
    share: float

    def rescore(self, lattice: Lattice, weights: Weights, words: Mapping[int, str]) -> Lattice:
        """Return a lattice whose LM scores are interpolated with the network's.

        No state is split: an arc follows the words of the best path to it under ``weights`` (Auli,
        Galley, Quirk and Zweig, "Joint language and translation modeling with recurrent neural
        networks"). So a longer utterance gains as much, in a time that is linear in its length.

        Args:
            lattice: It has a whole word on each arc.
            words: The text of each label.
        """
        tree, nodes = _word_tree(lattice, weights, words)
        is_unknown = lattice.labels == UNKNOWN_WORD  # which has no letters
        letter_scores = np.where(is_unknown, lattice.lm_scores, tree.scores(self.network)[nodes])
        mixed = (1 - self.share) * lattice.lm_scores + self.share * letter_scores
        arcs = np.arange(len(nodes))
        return lattice.with_lm_scores(arcs, lattice.sources, lattice.targets, mixed)


class _WordTree:
    """A prefix tree of sentences. Each node is one text longer than its parent, and 0 is empty."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[int, str], int] = {}  # by parent and text
        self._depths = [0]

    def child(self, parent: int, text: str) -> int:
        """Return the node of ``text`` after ``parent``, adding it if it is new."""
        if (parent, text) not in self._nodes:
            self._nodes[parent, text] = len(self._depths)
            self._depths.append(self._depths[parent] + 1)
        return self._nodes[parent, text]

    @torch.no_grad()
    def scores(self, network: LetterNetwork) -> np.ndarray:
        """Return the log probability of each node's last text. Nodes of one depth make a batch."""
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
    """Return the tree of the arcs' best histories, and each arc's node: 0 if it has no letters."""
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
