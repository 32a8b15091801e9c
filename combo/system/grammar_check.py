"""Holds a recogniser's results to its closed grammar, and doubts those of speech outside it.

A lattice has only the grammar's sentences, so its posteriors are sure of the least bad one whatever
was said. Each confidence is therefore multiplied by the odds that the speech fits its words at all.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from combo.corpus.ngrams.tables import UNKNOWN
from combo.features.extraction import precomputed, temporary_dataset
from combo.graphs.closed_grammar import is_sentence
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary
from combo.scoring.hypotheses import Hypothesis, Word
from combo.search.config import Pruning
from combo.system.aligner import Aligner
from combo.system.decoder import Decoder
from combo.system.fit import Shortfalls, measure_fits

if TYPE_CHECKING:
    from lhotse.cut import Cut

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
