"""The times of the words and phones of transcripts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from combo.corpus.estimation import estimate_ngram
from combo.corpus.lexicon import with_spelt_words
from combo.corpus.pieces import is_long, piece
from combo.features.extraction import precomputed, temporary_dataset
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import POSITIONS, SILENCE, Vocabulary
from combo.scoring.hypotheses import Word, shifted
from combo.search.config import Pruning
from combo.system.aligner import Aligner
from combo.system.alignment import Alignment, by_utterance
from combo.system.anchors import Anchor, find_anchors
from combo.system.model import AcousticModel
from combo.system.system import System, evaluating

if TYPE_CHECKING:
    from lhotse import MonoCut

# Wider than in training, where an utterance that fails is only one of many.
_PRUNING = Pruning(20.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=100.0)
_SENTENCE_WORDS = 25  # of the text from which a long recording's bigram is estimated


@dataclass
class Timing:
    """In seconds from the start of the utterance. Pauses are left out."""

    words: list[Word] = field(default_factory=list)
    phones: list[Word] = field(default_factory=list)
    unaligned: list[Word] = field(default_factory=list)  # stretches of text that do not fit


def time_transcripts(system: System, cuts: Iterable["MonoCut"]) -> dict[str, Timing]:
    """Align cuts whose transcripts are spelt as in the system's lexicon."""
    cuts, model = list(cuts), system.model.guiding()
    spoken = (word for cut in cuts for word in _words(cut))
    lexicon = with_spelt_words(system.vocabulary.lexicon(model.hmm.inventory), spoken)
    aligner = Aligner(
        model, Vocabulary.build(lexicon, model.hmm.inventory), system.engine(), _PRUNING
    )
    pieces = {cut.id: _anchored(system, aligner, cut) if is_long(cut) else [cut] for cut in cuts}
    with evaluating(system):
        data = temporary_dataset([each for own in pieces.values() for each in own], model.front_end)
        data = aligner.adapted(precomputed(data, model.front_end), system.config.fmllr)
        paths = by_utterance(aligner.align(data), data)
    return {cut.id: _timing(model, cut, pieces[cut.id], paths) for cut in cuts}


def _anchored(system: System, aligner: Aligner, cut: "MonoCut") -> list["MonoCut"]:
    """Pieces with their own words, found by recognising with a bigram of the transcript."""
    words, model, vocabulary = _words(cut), aligner.model, aligner.vocabulary
    anchors = []
    if known := set(words).intersection(vocabulary.real_words):
        sentences = (words[i : i + _SENTENCE_WORDS] for i in range(0, len(words), _SENTENCE_WORDS))
        grammar = Grammar.build(estimate_ngram(sentences, known, 2), vocabulary)
        graph = GraphCompiler(vocabulary, model.hmm, model.tree).decoding_graph(grammar)
        biased = System(model, vocabulary, graph, grammar, system.config, system.weights)
        biased.search = system.search
        anchors = find_anchors(words, biased.transcribe_cuts([cut])[cut.id].words)
    edges = pairwise([Anchor(0, 0.0), *anchors, Anchor(len(words), cut.duration)])
    return [piece(cut, a.time, b.time, " ".join(words[a.word : b.word])) for a, b in edges]


def _timing(
    model: AcousticModel, cut: "MonoCut", pieces: Sequence["MonoCut"], paths: dict[str, Alignment]
) -> Timing:
    """The path of a piece that did not align is empty."""
    timing, hmm, shift = Timing(), model.hmm, model.front_end.frame_shift
    for each in pieces:
        path, words, offset = paths[each.id].transitions, _words(each), each.start - cut.start
        if not len(path):
            if words:
                timing.unaligned.append(Word(" ".join(words), offset, offset + each.duration))
            continue
        phones = hmm.transitions.phone[path]
        spans = _spans(hmm.begins_word[path], phones)
        found = [
            Word(word, shift * a, shift * b) for word, (a, b) in zip(words, spans, strict=True)
        ]
        timing.words += shifted(found, offset)
        spans = _spans(hmm.begins_phone[path], phones)
        found = [
            Word(hmm.inventory[phones[a] // POSITIONS], shift * a, shift * b) for a, b in spans
        ]
        timing.phones += shifted(found, offset)
    return timing


def _spans(begins: np.ndarray, phones: np.ndarray) -> list[tuple[int, int]]:
    edges = [*np.flatnonzero(begins).tolist(), len(begins)]
    return [(first, end) for first, end in pairwise(edges) if phones[first] != SILENCE]


def _words(cut: "MonoCut") -> list[str]:
    return cut.supervisions[0].text.split()
