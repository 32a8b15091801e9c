"""Giving a trained recogniser new words, a new language model or a grammar."""

import copy
import logging
from dataclasses import replace
from os import PathLike
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from combo.common.errors import report
from combo.common.outputs import Outputs
from combo.common.storage import arguments, fingerprint
from combo.fusion.systems import Ensemble
from combo.graphs.compiler import GraphCompiler
from combo.graphs.fsa import Graph
from combo.graphs.grammar import Grammar, closed_grammar, for_search, ngrams_of, renumbered
from combo.graphs.lm_recovery import recover_grammar
from combo.graphs.vocabulary import NON_SPEECH, Vocabulary
from combo.language.g2p import Pronouncer, lexicon_lines, with_variants
from combo.language.lexicon import Lexicon
from combo.language.ngram import NgramModel
from combo.language.ngram_estimation import (
    estimate_ngram,
    interpolate,
    respelt,
    text_weight,
    with_words,
)
from combo.language.preparation import File, LanguageChanges, LanguageFiles, read_changes
from combo.language.subwords import Subwords, names_in_any_place
from combo.system.recogniser import Recogniser
from combo.system.rescoring import LetterLm, WordLm
from combo.system.system import System, single_systems

if TYPE_CHECKING:
    import k2

log = logging.getLogger(__name__)

# --- A trained vocabulary with a user's changes.


def changed_vocabulary(
    old: Vocabulary, inventory: list[str], changes: LanguageChanges
) -> Vocabulary:
    """Old words keep their trained probabilities. A model or grammar of words ends subwords."""
    lexicon = old.lexicon(inventory)
    for word, variants in changes.entries.items():
        lexicon[word] = with_variants(lexicon.get(word, []), variants)
    new = Vocabulary.build(lexicon, inventory, old.spelling)
    if old.pauses is not None:
        known, usual = dict(zip(old.words, old.pauses, strict=True)), np.median(old.pauses)
        new = replace(new, pauses=np.array([known.get(word, usual) for word in new.words]))
    if old.subwords is None or changes.model is not None or changes.grammar is not None:
        return new
    listed = {word: lexicon[word] for word in changes.listed}
    return new.with_subwords(_with_whole(old.subwords, listed), inventory)


def units_of(words: list[str], vocabulary: Vocabulary) -> list[str]:
    """The words themselves, and any pieces that are one of them inside a phrase."""
    pieces = (name for word in words for name in names_in_any_place(word))
    return words + [name for name in pieces if name in vocabulary.numbers]


def _with_whole(subwords: Subwords, listed: Lexicon) -> Subwords:
    """Where a script has no spaces, a word that sounds as it is spelt becomes a piece too."""
    scores, usual = dict(subwords.scores), median(subwords.scores.values())
    for word, variants in listed.items():
        if subwords.unspaced and variants[0].phones == subwords.phones(word):
            for name in names_in_any_place(word):
                scores.setdefault(name, usual)
    return replace(subwords, whole=sorted({*subwords.whole, *listed}), scores=scores)


# --- One system's vocabulary, language models and graph, after a user's changes.

_LOWEST_ORDER = 3  # of the n-gram of a new text


class RebuiltLanguage(NamedTuple):
    """The attributes of a :class:`System` that depend on its words."""

    vocabulary: Vocabulary
    grammar: Grammar | None
    graph: Graph
    weak_lm: Grammar
    rescoring_lm: Grammar | WordLm | None
    letter_lm: LetterLm | None

    @staticmethod
    def of(system: System) -> "RebuiltLanguage":
        return RebuiltLanguage(*(getattr(system, name) for name in RebuiltLanguage._fields))


def changed_language(system: System, changes: LanguageChanges) -> RebuiltLanguage:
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
    return RebuiltLanguage(new, grammar, graph, weak_lm, rescoring, letter_lm)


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


# --- Giving a trained recogniser new words, a new language model or a grammar.

Kind = TypeVar("Kind", bound=Recogniser)


def rebuild_graph(
    system: Kind,
    lexicon: File = None,
    text: File = None,
    lm: File = None,
    grammar: "File | k2.Fsa" = None,
    encoding: str | None = None,
    guesses: File = None,
) -> Kind:
    """A copy of ``system`` that recognises other words or sentences. It needs no audio.

    >>> combo.rebuild_graph(combo.load("exp"), lexicon="names.txt").save("with-names")

    Args:
        lexicon: Words to add, each with its phones or alone.
        text: Sentences, whose n-gram is mixed into the language model.
        lm: An ARPA file, which replaces the language model.
        grammar: A file of phrases or of an FSA, or a ``k2.Fsa``. Nothing else is then recognised.
        encoding: The code page of any of these files that is not Unicode.
        guesses: Where to write the pronunciations that were guessed, as a lexicon. A file that has
            been corrected is never replaced.
    """
    if guesses:
        path = Path(guesses).expanduser()
        outputs = Outputs(path.parent, "rebuild_graph")
        files = (lexicon, text, lm, grammar)
        outputs.also_reading(*(file for file in files if isinstance(file, str | PathLike)))
        outputs.reserve(path.name)
    result, guessed = rebuilt(system, LanguageFiles.of(lexicon, text, lm, grammar, encoding))
    if guesses:
        outputs.write(path.name, format_guesses(guessed))
    return result


def rebuilt(recogniser: Kind, files: LanguageFiles) -> tuple[Kind, Lexicon]:
    """A copy with each member and each first pass changed, and the guessed pronunciations."""
    result = copy.deepcopy(recogniser)
    read: dict[str, LanguageChanges] = {}  # these two spare work that members have in common
    made: dict[str, RebuiltLanguage] = {}
    for system in single_systems(result):
        vocabulary, hmm = system.vocabulary, system.model.hmm
        lexicon = fingerprint(vocabulary.words, vocabulary.phones, hmm.inventory)
        if lexicon not in read:
            pronouncer = Pronouncer(vocabulary.lexicon(hmm.inventory), vocabulary.spelling)
            read[lexicon] = read_changes(files, pronouncer, hmm.inventory[len(NON_SPEECH) :])
        language = fingerprint(RebuiltLanguage.of(system), hmm, system.model.tree)
        if language not in made:
            made[language] = changed_language(system, read[lexicon])
        for name, part in made[language]._asdict().items():
            setattr(system, name, part)
    if isinstance(result, Ensemble):  # which takes its vocabulary from its members
        result = type(result)(**arguments(result))
    return result, next(iter(read.values())).guesses


def format_guesses(guesses: Lexicon) -> str:
    """Return the text of a lexicon, which a user can correct and give back."""
    return "".join(f"{line}\n" for line in lexicon_lines(guesses))
