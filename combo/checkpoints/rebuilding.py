"""Giving a trained recogniser new words, a new language model or a grammar: ``combo graph``.

It is what Kaldi's ``prepare_lang.sh``, ``format_lm.sh`` and ``mkgraph.sh`` do for a new ``lang``
folder, but starts from what the checkpoint itself holds. The acoustic model stays as it is, so no
audio is needed.
"""

import copy
import logging
from dataclasses import replace
from os import PathLike
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from combo.checkpoints.loading import load
from combo.common.errors import report, require
from combo.common.outputs import Outputs
from combo.common.storage import arguments, fingerprint
from combo.fusion.systems import Ensemble
from combo.graphs.compiler import GraphCompiler
from combo.graphs.format1_lm import recover_grammar
from combo.graphs.fsa import Graph
from combo.graphs.grammar import Grammar, closed_grammar, ngrams_of, prune_for_search, renumbered
from combo.graphs.vocabulary import NON_SPEECH, Vocabulary
from combo.language.g2p import Pronouncer, lexicon_lines, with_variants
from combo.language.lexicon import Lexicon
from combo.language.ngram import NgramModel
from combo.language.ngram_estimation import (
    estimate_ngram,
    interpolate,
    respell_ngram,
    text_weight,
    with_words,
)
from combo.language.preparation import LanguageChanges, LanguageFiles, OptionalPath, read_changes
from combo.language.subwords import Subwords, names_in_any_position
from combo.system.recogniser import Recogniser
from combo.system.rescoring import LetterLm, WordLm
from combo.system.system import System, single_systems

if TYPE_CHECKING:
    import k2

log = logging.getLogger(__name__)

_MIN_TEXT_ORDER = 3  # The n-gram of a new text has at least this order.

AnyRecogniser = TypeVar("AnyRecogniser", bound=Recogniser)


def rebuild_graph(
    system: AnyRecogniser | str | PathLike[str],
    lexicon: OptionalPath = None,
    text: OptionalPath = None,
    lm: OptionalPath = None,
    grammar: "OptionalPath | k2.Fsa" = None,
    encoding: str | None = None,
    guesses: OptionalPath = None,
) -> AnyRecogniser:
    """Return a copy of ``system`` that recognises other words or sentences. It needs no audio.

    For example::

        combo.rebuild_graph(combo.load("exp"), lexicon="names.txt").save("with-names")

    Args:
        system: A recogniser, or the folder or Hub id of a checkpoint, as ``combo.load`` takes it.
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
    recogniser = cast(AnyRecogniser, system if isinstance(system, Recogniser) else load(system))
    result, guessed = with_new_language(
        recogniser, LanguageFiles.of(lexicon, text, lm, grammar, encoding)
    )
    if guesses:
        outputs.write(path.name, format_guesses(guessed))
    return result


def with_new_language(
    recogniser: AnyRecogniser, files: LanguageFiles
) -> tuple[AnyRecogniser, Lexicon]:
    """Return a copy with every member and first pass changed, and the guessed pronunciations."""
    require(single_systems(recogniser), "Whisper has no graph. It can write any word already.")
    result = copy.deepcopy(recogniser)
    # Members often have a lexicon or a whole graph in common, and then share the work.
    changes: dict[str, LanguageChanges] = {}
    languages: dict[str, _Language] = {}
    for system in single_systems(result):
        vocabulary, hmm = system.vocabulary, system.model.hmm
        lexicon_key = fingerprint(vocabulary.words, vocabulary.phones, hmm.inventory)
        if lexicon_key not in changes:
            pronouncer = Pronouncer(vocabulary.lexicon(hmm.inventory), vocabulary.spelling)
            changes[lexicon_key] = read_changes(files, pronouncer, hmm.inventory[len(NON_SPEECH) :])
        old_language = [getattr(system, name) for name in _Language._fields]
        language_key = fingerprint(old_language, hmm, system.model.tree)
        if language_key not in languages:
            languages[language_key] = _changed_language(system, changes[lexicon_key])
        for name, part in languages[language_key]._asdict().items():
            setattr(system, name, part)
    if isinstance(result, Ensemble):  # It takes its vocabulary from its members when it is built.
        result = type(result)(**arguments(result))
    return result, next(iter(changes.values())).guesses


def format_guesses(guesses: Lexicon) -> str:
    """Return the text of a lexicon, which a user can correct and give back."""
    return "".join(f"{line}\n" for line in lexicon_lines(guesses))


class _Language(NamedTuple):
    """The attributes of a :class:`System` that depend on its words."""

    vocabulary: Vocabulary
    grammar: Grammar | None
    graph: Graph
    weak_lm: Grammar
    rescoring_lm: Grammar | WordLm | None
    letter_lm: LetterLm | None


def _changed_language(system: System, changes: LanguageChanges) -> _Language:
    """Return a system's vocabulary, language models and graph, after a user's changes.

    New words and text reach a rescoring LM too, and leave a model of letters as it is. A new model
    or grammar takes the place of both.
    """
    old, model = system.vocabulary, system.model
    new = _changed_vocabulary(old, model.hmm.inventory, changes)
    rescoring_lm, letter_lm = system.rescoring_lm, system.letter_lm
    grammar = _replacement_grammar(system, changes, new)
    if grammar is not None:
        rescoring_lm = None if rescoring_lm is None else grammar
        letter_lm = None
    else:
        grammar = _extended_grammar(_ngram_grammar(system), changes, old, new)
        if isinstance(rescoring_lm, WordLm):
            rescoring_lm = _extended_word_lm(rescoring_lm, changes, new)
        elif rescoring_lm is not None and rescoring_lm.closed:
            rescoring_lm = grammar
        elif rescoring_lm is not None:
            rescoring_lm = _extended_grammar(rescoring_lm, changes, old, new)

    allowed = [new.words[label] for label in np.unique(grammar.labels) if label > 0]
    if grammar.closed:
        lacking = sorted(set(changes.listed) - set(allowed))
        report("New words that the grammar lacks, and that cannot be recognised", lacking)
    weak_lm = _grammar_with(allowed, ngrams_of(system.weak_lm, old.words), new)

    searched = prune_for_search(grammar, new)
    if searched is not grammar:  # It was too large for a graph, so the whole of it rescores.
        rescoring_lm = rescoring_lm or grammar
    graph = GraphCompiler(new, model.hmm, model.tree).decoding_graph(searched)
    return _Language(new, searched, graph, weak_lm, rescoring_lm, letter_lm)


def _changed_vocabulary(
    old: Vocabulary, inventory: list[str], changes: LanguageChanges
) -> Vocabulary:
    """Return a vocabulary with the new words, in which old ones keep their trained probabilities.

    It has no subwords if the changes bring a model or a grammar, since those are of whole words.
    """
    lexicon = old.lexicon(inventory)
    for word, variants in changes.entries.items():
        lexicon[word] = with_variants(lexicon.get(word, []), variants)
    new = Vocabulary.build(lexicon, inventory, old.spelling, old.writing)
    if old.pauses is not None:
        pauses, usual = dict(zip(old.words, old.pauses, strict=True)), np.median(old.pauses)
        new = replace(new, pauses=np.array([pauses.get(word, usual) for word in new.words]))
    if old.subwords is None or changes.model is not None or changes.grammar is not None:
        return new
    listed = {word: lexicon[word] for word in changes.listed}
    return new.with_subwords(_with_whole_words(old.subwords, listed), inventory)


def _with_whole_words(subwords: Subwords, listed: Lexicon) -> Subwords:
    """Return subwords that keep the listed words whole.

    Where a script has no spaces, a word that sounds as it is spelt becomes a piece too.
    """
    scores, usual = dict(subwords.scores), median(subwords.scores.values())
    for word, variants in listed.items():
        if subwords.unspaced and variants[0].phones == subwords.phones(word):
            for name in names_in_any_position(word):
                scores.setdefault(name, usual)
    return replace(subwords, whole=sorted({*subwords.whole, *listed}), scores=scores)


def _replacement_grammar(
    system: System, changes: LanguageChanges, new: Vocabulary
) -> Grammar | None:
    """Return the new grammar, or None if it is to be made from the system's own n-gram."""
    if changes.grammar is not None:
        return closed_grammar(changes.grammar, new)
    if changes.model is not None:
        added = [word for word in changes.listed if word not in system.vocabulary.numbers]
        return _grammar_with(added, changes.model, new)
    if system.grammar is not None and system.grammar.closed and changes.sentences is None:
        return renumbered(system.grammar, system.vocabulary, new)
    return None


def _ngram_grammar(system: System) -> Grammar:
    """Return the n-gram in the system's graph, or failing that its unigram."""
    grammar = system.grammar or recover_grammar(system.graph, system.compiler)
    if grammar is None:
        reason = "The language model cannot be read from this older checkpoint's graph"
    elif grammar.closed:
        reason = "The checkpoint has a closed grammar in place of its language model"
    else:
        return grammar
    log.warning("%s, so only a unigram of the words is kept. For more, give lm=FILE.", reason)
    return system.weak_lm


def _extended_grammar(
    grammar: Grammar, changes: LanguageChanges, old: Vocabulary, new: Vocabulary
) -> Grammar:
    """Return an n-gram grammar over the new vocabulary, with the new words and text mixed in."""
    model = ngrams_of(grammar, old.words)
    if sentences := changes.sentences:
        in_units = sentences if new.subwords is None else new.subwords.split_sentences(sentences)
        model = _with_text(model, in_units, text_weight(sentences))
    # A new word may also be a piece, inside a phrase of a script without spaces.
    names = (name for word in changes.listed for name in names_in_any_position(word))
    pieces = [name for name in names if name in new.numbers]
    return _grammar_with(changes.listed + pieces, model, new)


def _extended_word_lm(lm: WordLm, changes: LanguageChanges, new: Vocabulary) -> WordLm:
    """Return a rescoring model of whole words, with the new words and text mixed in."""
    model = respell_ngram(ngrams_of(lm.grammar, lm.words), new.spelt)
    if changes.sentences:
        model = _with_text(model, changes.sentences, text_weight(changes.sentences))
    return WordLm.build(with_words(model, changes.listed, new.num_whole), lm.spelling)


def _grammar_with(units: list[str], model: NgramModel, vocabulary: Vocabulary) -> Grammar:
    """Return the grammar of ``model``, in which these words or pieces are sure to be possible."""
    return Grammar.build(with_words(model, units, vocabulary.num_whole), vocabulary)


def _with_text(model: NgramModel, sentences: list[list[str]], weight: float) -> NgramModel:
    words = {word for sentence in sentences for word in sentence}
    order = max(len(model.ngrams), _MIN_TEXT_ORDER)
    return interpolate(model, estimate_ngram(sentences, words, order), weight)
