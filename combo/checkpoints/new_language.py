"""One system's vocabulary, language models and graph, after a user's changes."""

import logging
from typing import NamedTuple

import numpy as np

from combo.checkpoints.new_vocabulary import changed_vocabulary, units_of
from combo.corpus.faults import report
from combo.corpus.language.changes import LanguageChanges
from combo.corpus.ngrams.estimation import estimate_ngram
from combo.corpus.ngrams.mixing import interpolate, respelt, text_weight, with_words
from combo.corpus.ngrams.tables import NgramModel
from combo.graphs.closed_grammar import closed_grammar, renumbered
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar
from combo.graphs.graph import Graph
from combo.graphs.pruning import for_search
from combo.graphs.recovery import recover_grammar
from combo.graphs.unfolding import ngrams_of
from combo.graphs.vocabulary import Vocabulary
from combo.system.letter_lm import LetterLm
from combo.system.rescoring import WordLm
from combo.system.system import System

log = logging.getLogger(__name__)

_LOWEST_ORDER = 3  # of the n-gram of a new text


class Language(NamedTuple):
    """The attributes of a :class:`System` that depend on its words."""

    vocabulary: Vocabulary
    grammar: Grammar | None
    graph: Graph
    weak_lm: Grammar
    rescoring_lm: Grammar | WordLm | None
    letter_lm: LetterLm | None

    @staticmethod
    def of(system: System) -> "Language":
        return Language(*(getattr(system, name) for name in Language._fields))


def changed_language(system: System, changes: LanguageChanges) -> Language:
    """New words and text reach a rescoring LM too, and leave a model of letters as it is.

    A new model or grammar takes the place of both.
    """
    old, model = system.vocabulary, system.model
    new = changed_vocabulary(old, model.hmm.inventory, changes)
    grammar, rescoring = _replacement(system, changes, new), system.rescoring_lm
    letter_lm = system.letter_lm if grammar is None else None
    if grammar is not None:
        rescoring = rescoring and grammar
    else:
        grammar = _mixed(_ngram_grammar(system), changes, old, new)
        if isinstance(rescoring, WordLm):
            rescoring = _mixed_word_lm(rescoring, changes, new)
        elif rescoring is not None:
            rescoring = grammar if rescoring.closed else _mixed(rescoring, changes, old, new)
    allowed = [new.words[label] for label in np.unique(grammar.labels) if label > 0]
    if grammar.closed:
        lacking = sorted(set(changes.listed) - set(allowed))
        report("New words that the grammar lacks, and that cannot be recognised", lacking)
    weak_lm = _grammar_with(allowed, ngrams_of(system.weak_lm, old.words), new)
    if (searched := for_search(grammar, new)) is not grammar:
        grammar, rescoring = searched, rescoring or grammar
    graph = GraphCompiler(new, model.hmm, model.tree).decoding_graph(grammar)
    return Language(new, grammar, graph, weak_lm, rescoring, letter_lm)


def _replacement(system: System, changes: LanguageChanges, new: Vocabulary) -> Grammar | None:
    """The grammar, unless it is to be made from the system's own n-gram."""
    if changes.grammar is not None:
        return closed_grammar(changes.grammar, new)
    if changes.model is not None:
        added = [word for word in changes.listed if word not in system.vocabulary.numbers]
        return _grammar_with(added, changes.model, new)
    if system.grammar is not None and system.grammar.closed and changes.sentences is None:
        return renumbered(system.grammar, system.vocabulary, new)
    return None


def _ngram_grammar(system: System) -> Grammar:
    """The n-gram in the system's graph, or failing that its unigram."""
    grammar = system.grammar or recover_grammar(system.graph, system.compiler)
    if grammar is not None and not grammar.closed:
        return grammar
    log.warning(
        "%s, so only a unigram of the words is kept. For more, give lm=FILE.",
        "The checkpoint has a closed grammar in place of its language model"
        if grammar
        else "The language model cannot be read from this older checkpoint's graph",
    )
    return system.weak_lm


def _mixed(grammar: Grammar, changes: LanguageChanges, old: Vocabulary, new: Vocabulary) -> Grammar:
    model = ngrams_of(grammar, old.words)
    if sentences := changes.sentences:
        units = sentences if new.subwords is None else new.subwords.split_sentences(sentences)
        model = _with_text(model, units, text_weight(sentences))
    return _grammar_with(units_of(changes.listed, new), model, new)


def _mixed_word_lm(lm: WordLm, changes: LanguageChanges, new: Vocabulary) -> WordLm:
    model = respelt(ngrams_of(lm.grammar, lm.words), new.spelt)
    if changes.sentences:
        model = _with_text(model, changes.sentences, text_weight(changes.sentences))
    return WordLm.build(with_words(model, changes.listed, new.num_whole), lm.spelling)


def _grammar_with(units: list[str], model: NgramModel, vocabulary: Vocabulary) -> Grammar:
    return Grammar.build(with_words(model, units, vocabulary.num_whole), vocabulary)


def _with_text(model: NgramModel, sentences: list[list[str]], weight: float) -> NgramModel:
    words = {word for each in sentences for word in each}
    order = max(len(model.ngrams), _LOWEST_ORDER)
    return interpolate(model, estimate_ngram(sentences, words, order), weight)
