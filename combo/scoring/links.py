"""From the links of any recogniser's lattice file to a checked lattice."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from combo.corpus.faults import refusal
from combo.corpus.orthography.characters import compose
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.graphs.graph import FINAL, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.search.lattice import Lattice, Weights

START, END = -1, -2  # nodes beside those of a file
USUAL_LM_WEIGHT = 10.0  # for a file that states none: the inverse of Kaldi's acoustic scale
MAX_FRAMES = 10**8
_NO_WORDS = {"!null", "!sent_start", "!sent_end", "!enter", "!exit", "<s>", "</s>", "<eps>"}


class Link(NamedTuple):
    source: int
    target: int
    word: str = ""
    frames: int = 0
    acoustic: float = 0.0  # natural logs
    graph: float = 0.0


class ScoredLattice(NamedTuple):
    lattice: Lattice
    weights: Weights


class WordTable:
    """Labels for the words of several files. Those that ``spelling`` folds together are one."""

    def __init__(self, spelling: Spelling = DEFAULT_SPELLING) -> None:
        self._spelling = spelling
        self.words, self._labels = ["<eps>", "<unk>"], dict[str, int]()

    def label(self, word: str) -> int:
        key = self._spelling.fold(word)
        if not key or not is_word(word):
            return NO_WORD
        if key not in self._labels:
            self._labels[key] = len(self.words)
            self.words.append("_".join(compose(word).split()))
        return self._labels[key]


def is_word(label: str) -> bool:
    """Whether a link's label is speech, and no null, sentence boundary, silence or noise."""
    return bool(label) and label.lower() not in _NO_WORDS and not is_marker(label)


def node(place: str, name: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 18):
        raise refusal(place, f"{name} must be a whole number from 0, not {text}")
    return int(text)


def lattice_of(place: str, links: Sequence[Link], table: WordTable, advice: str) -> Lattice:
    """The paths from START to END. ``advice`` is for a file whose words lack their times."""
    graph: TopologicalSorter[int] = TopologicalSorter()
    for link in links:
        graph.add(link.target, link.source)
    try:
        ranks = {each: rank for rank, each in enumerate(graph.static_order())}
    except CycleError as error:
        raise refusal(place, f"the lattice has a cycle through node {error.args[1][0]}") from None
    links, useful, times = sorted(links, key=lambda link: ranks[link.source]), {END}, {START: 0}
    for link in reversed(links):
        if link.target in useful:
            useful.add(link.source)
    if START not in useful:
        raise refusal(place, "the lattice has no path from its start to its end")
    rows, ranks[END] = [], len(ranks)
    for link in links:
        if link.source not in times or link.target not in useful:
            continue
        label = FINAL if link.target == END else table.label(link.word)
        start, end = times[link.source], times[link.source] + link.frames
        if not start + (label > NO_WORD) <= end <= MAX_FRAMES:
            raise refusal(place, f"{link.word or 'a link'} does not end after it starts. {advice}")
        if times.setdefault(link.target, end) != end and label != FINAL:
            raise refusal(place, f"paths reach node {link.target} at different times. {advice}")
        rows.append((ranks[link.source], ranks[link.target], label, start, end, *link[-2:]))
    sources, targets, labels, starts, ends, acoustic, scores = np.array(rows).T
    columns = (starts.astype(np.int32), ends.astype(np.int32), acoustic.astype(np.float32))
    arcs = pack_arcs(sources, targets, labels, scores)
    return Lattice(arcs, *columns, scores.astype(np.float32)).subset(np.arange(len(rows)))
