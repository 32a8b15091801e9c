"""Word lattices as a user sees them: with words for labels, seconds for frames, and posteriors.

The search's own :class:`Lattice` is a table of numbers. :class:`WordLattice` keeps one together
with the words and weights that give it a meaning, and writes it for HTK or Kaldi.
"""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import repeat
from numbers import Integral
from os import PathLike
from typing import NamedTuple

import numpy as np

from combo.audio.pieces import Pieces
from combo.common.errors import abridge, require
from combo.common.outputs import Outputs
from combo.common.storage import fingerprint
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD
from combo.outputs.lattices import write_lattices
from combo.scoring.hypotheses import Word
from combo.search.lattice import Lattice, Weights
from combo.search.posteriors import TimedWords, arc_words
from combo.system.lattice_reader import CONFIDENCE_SCALE, LatticeReader


class Arc(NamedTuple):
    """One arc of a word lattice. Its scores are natural logarithms.

    The graph spreads an LM score over neighbouring arcs, so compare whole paths, not arcs.
    """

    source: int  # Paths start at state 0, and all end at the last state.
    target: int
    word: str | None  # A pause has none, and nor has the last arc of a path.
    start: float  # seconds
    end: float
    acoustic_score: float  # the log-likelihood, before it is divided by the LM weight
    graph_score: float  # of the LM, the pronunciation and the transitions
    lm_score: float  # the LM's part of that
    posterior: float


class Sentence(NamedTuple):
    """An entry of an N-best list, with the times and the log score of its best path."""

    words: tuple[Word, ...]
    score: float

    @property
    def text(self) -> str:
        """Return the words, joined by spaces."""
        return " ".join(word.text for word in self.words)


@dataclass(frozen=True, eq=False)
class WordLattice:
    """The sentences that a recogniser considered for one recording, as a graph of timed words.

    A path scores ``acoustic_score / lm_weight + graph_score`` for each arc, less the insertion
    penalty for each word. Posteriors come from half of those scores, as confidences do.

    Example::

        lattice = system.word_lattice("call.wav")
        for sentence in lattice.nbest(5):
            print(sentence.score, sentence.text)
        lattice.write("lattices", format="slf")

    Attributes:
        name: The utterance id in the files that are written.
        pieces: The lattice of each piece of the recording, in frames from the recording's start.
            Only a long recording has several.
        weights: The ``lm_weight`` and ``insertion_penalty``.
        reader: The word of each label, and the length of a frame.
    """

    name: str
    pieces: Sequence[Lattice]
    weights: Weights
    reader: LatticeReader

    @staticmethod
    def of(
        cut: Pieces, lattices: Mapping[str, Lattice], weights: Weights, reader: LatticeReader
    ) -> "WordLattice":
        """Return the lattice of a cut, given that of each of its pieces in whole words, by id."""
        pieces = []
        for name, start in cut.starts.items():
            piece, delay = lattices[name], round(start / reader.frame_shift)
            pieces.append(replace(piece, starts=piece.starts + delay, ends=piece.ends + delay))
        return WordLattice(cut.whole.id, pieces, weights, reader)

    def __repr__(self) -> str:
        return f"WordLattice({self.name!r}, {len(self._whole.arcs)} arcs)"

    @cached_property
    def arcs(self) -> list[Arc]:
        """Return all the arcs, each after those that lead to it."""
        lattice, shift, words = self._whole, self.reader.frame_shift, self.reader.words
        texts = [words[label] if label > NO_WORD else None for label in lattice.labels.tolist()]
        numbers = (
            shift * lattice.starts,
            shift * lattice.ends,
            lattice.acoustic_scores,
            lattice.scores,
            lattice.lm_scores,
            self._posteriors.posteriors.clip(0, 1),
        )
        states = lattice.sources.tolist(), lattice.targets.tolist()
        return list(map(Arc, *states, texts, *(column.tolist() for column in numbers)))

    @cached_property
    def words(self) -> list[Word]:
        """Return each word with each start and end that it has, in the order of their starts.

        Its ``confidence`` is the summed posterior of all the arcs that hold it at those times.
        """
        arcs, shift = self._posteriors, self.reader.frame_shift
        spoken = arcs.take(arcs.labels > UNKNOWN_WORD)
        if not len(spoken.labels):
            return []
        columns = (column.tolist() for column in spoken.merged())
        return [
            Word(self.reader.words[label], shift * start, shift * end, min(posterior, 1.0))
            for label, start, end, posterior in zip(*columns, strict=True)
        ]

    def nbest(self, count: int) -> list[Sentence]:
        """Return up to ``count`` different sentences, the best first.

        Raises:
            ComboError: If ``count`` is no whole number above zero.
        """
        require(isinstance(count, Integral) and count >= 1, "count must be at least 1.")
        lists = []
        for lattice in self.pieces:
            scores = lattice.weighted(self.weights)
            sentences = []
            for path in lattice.nbest(self.weights, count, hidden=UNKNOWN_WORD):
                words = self.reader.hypothesis_along(path, lattice, self.weights).words
                sentences.append(Sentence(words, float(scores[path].sum())))
            lists.append(sentences)
        return reduce(lambda heads, tails: _best_pairs(heads, tails, count), lists)

    def write(
        self, folder: str | PathLike[str], format: str = "slf", overwrite: bool = False
    ) -> None:
        """Write this lattice alone, as :meth:`write_all` does."""
        WordLattice.write_all([self], folder, format, overwrite)

    @staticmethod
    def write_all(
        lattices: Iterable["WordLattice"],
        folder: str | PathLike[str],
        format: str = "slf",
        overwrite: bool = False,
    ) -> None:
        """Write some lattices of one system, as ``combo eval`` does and ``combo fuse`` reads them.

        Args:
            folder: It is made if need be.
            format: ``slf`` for a file of HTK's for each lattice, ``NAME.slf``. Or ``kaldi`` for one
                text archive, ``all.lat``, with ``words.txt``.
            overwrite: Whether to replace files of those names that differ, and keep a copy.

        Raises:
            ComboError: If two lattices have one name or other weights, or a file would be lost.
        """
        lattices = list(lattices)
        require(format in ("slf", "kaldi"), f"format={format}: give slf or kaldi.")
        require(
            lattices and all(isinstance(lattice, WordLattice) for lattice in lattices),
            "Give one or more results of system.word_lattice.",
        )
        names = [lattice.name for lattice in lattices]
        require(
            len(set(names)) == len(names),
            f"Some lattices have the same name, among {abridge(names)}. Give each its own with "
            "dataclasses.replace(lattice, name=...).",
        )
        settings = {(lattice.weights, lattice.reader.frame_shift) for lattice in lattices}
        require(len(settings) == 1, "These lattices have different weights. Write them apart.")
        ((weights, frame_shift),) = settings
        by_name, words = _in_one_table(lattices)
        # With their content in the command's name, other lattices never count as the same command.
        outputs = Outputs(folder, f"lattices {fingerprint(by_name, weights)}", (), overwrite)
        with outputs.staging() as staged:
            write_lattices(staged, format, by_name, weights, words, frame_shift)

    @cached_property
    def _whole(self) -> Lattice:
        return _concatenated(self.pieces)

    @cached_property
    def _posteriors(self) -> TimedWords:
        return arc_words(self._whole, self.weights, CONFIDENCE_SCALE)


def _concatenated(pieces: Sequence[Lattice]) -> Lattice:
    """Return consecutive lattices as one. Final arcs become pauses, up to the next one's start."""
    arcs, ends, first_state = [], [], 0
    for piece, following in zip(pieces, [*pieces[1:], None], strict=True):
        labels, piece_ends = piece.labels, piece.ends
        if following is not None:
            piece_ends = np.where(labels == FINAL, following.starts[0], piece_ends)
            labels = np.where(labels == FINAL, NO_WORD, labels)
        sources, targets = piece.sources + first_state, piece.targets + first_state
        arcs.append(pack_arcs(sources, targets, labels, piece.scores))
        ends.append(piece_ends)
        first_state += piece.num_states - 1
    return Lattice(
        np.concatenate(arcs),
        np.concatenate([piece.starts for piece in pieces]),
        np.concatenate(ends),
        np.concatenate([piece.acoustic_scores for piece in pieces]),
        np.concatenate([piece.lm_scores for piece in pieces]),
    )


def _best_pairs(heads: Sequence[Sentence], tails: Sequence[Sentence], count: int) -> list[Sentence]:
    """Return the best sentences that are a head and then a tail. Both lists have the best first."""
    by_head = [zip(repeat(head), tails) for head in heads]
    best: dict[str, Sentence] = {}
    for head, tail in heapq.merge(*by_head, key=lambda pair: -pair[0].score - pair[1].score):
        sentence = Sentence(head.words + tail.words, head.score + tail.score)
        best.setdefault(sentence.text, sentence)
        if len(best) == count:
            break
    return list(best.values())


def _in_one_table(lattices: Sequence[WordLattice]) -> tuple[dict[str, Lattice], list[str]]:
    """Return the lattices by name with the labels of one table, and the word of each label.

    Where subwords were joined, each call of a recogniser has made a table of its own.
    """
    labels: dict[str, int] = {}
    new_labels: dict[int, list[int]] = {}  # for each table, by its id
    by_name = {}
    for lattice in lattices:
        words = lattice.reader.words
        if id(words) not in new_labels:
            new_labels[id(words)] = [labels.setdefault(word, len(labels)) for word in words]
        by_name[lattice.name] = lattice._whole.relabelled(new_labels[id(words)])
    return by_name, list(labels)
