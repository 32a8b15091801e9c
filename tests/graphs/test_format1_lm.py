"""An n-gram comes back from its acceptor, and from the decoding graph made of that."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from combo.config.topology import HmmConfig, Topology
from combo.graphs.compiler import GraphCompiler
from combo.graphs.format1_lm import recover_grammar
from combo.graphs.grammar import Grammar, ngrams_of
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.language.ngram_estimation import estimate_ngram, ngram_probability
from tests import tiny

SENTENCES = [words for size in range(5) for words in itertools.product(tiny.LEXICON, repeat=size)]
SKIPPING = Topology([[0, 1, 2], [1, 2, 3], [2, 3]], [0, 1, 2])


def scores(model):
    return np.array([tiny.lm_score(model, words) for words in SENTENCES])


def recovered(model, compiler):
    graph = compiler.decoding_graph(Grammar.build(model, compiler.vocabulary))
    return ngrams_of(recover_grammar(graph, compiler), compiler.vocabulary.words)


def estimated(random, order):
    words = list(tiny.LEXICON)
    text = [random.choice(words, random.integers(1, 6), p=[0.5, 0.3, 0.1, 0.1]) for _ in range(20)]
    return estimate_ngram([sentence.tolist() for sentence in text], words, order)


def with_usual_silence(compiler, random, speech=tiny.TWO_STATES):
    """Silence has five states. They depend on the context, as speech does."""
    hmm = Hmm.untrained(HmmConfig(speech), compiler.hmm.inventory)
    tree = tiny.random_tree(hmm, compiler.tree.context, random)
    return GraphCompiler(compiler.vocabulary, hmm, tree)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_ngrams_of_an_acceptor_score_every_sentence_alike(random, order):
    vocabulary = tiny.compiler(random).vocabulary
    for _ in range(5):
        model = tiny.ngram_model(order, random)
        found = ngrams_of(Grammar.build(model, vocabulary), vocabulary.words)
        np.testing.assert_allclose(scores(found), scores(model), atol=1e-4)


def test_a_history_that_never_backs_off_stays_so(random):
    vocabulary, model = tiny.compiler(random).vocabulary, estimated(random, 2)
    model = tiny.never_backing_off(model, "a")
    found = ngrams_of(Grammar.build(model, vocabulary), vocabulary.words)
    assert found.ngrams[0]["a",] == pytest.approx(model.ngrams[0]["a",])


@pytest.mark.parametrize("context", [0, 1, 2])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("speech", [tiny.ONE_STATE, SKIPPING])
def test_a_graph_gives_back_each_probability_of_its_model(random, order, context, speech):
    compiler = with_usual_silence(tiny.compiler(random, context), random, speech)
    model = estimated(random, order)
    found = recovered(model, compiler)
    for words in SENTENCES:
        for ngram in (("<s>", *words), ("<s>", *words, "</s>")):
            assert ngram_probability(found, ngram) == pytest.approx(
                ngram_probability(model, ngram), rel=2e-3
            )


@pytest.mark.parametrize("context", [1, 2])
def test_trained_pauses_do_not_leak_into_the_model(random, context):
    compiler, model = tiny.compiler(random, context), estimated(random, 3)
    pauses = random.uniform(0.1, 0.9, len(compiler.vocabulary.words))
    compiler = replace(compiler, vocabulary=replace(compiler.vocabulary, pauses=pauses))
    np.testing.assert_allclose(scores(recovered(model, compiler)), scores(model), atol=2e-3)


def test_a_pruned_model_that_does_not_sum_to_one_keeps_its_scores(random):
    compiler = tiny.compiler(random, context=0)
    compiler = replace(compiler, tree=Tree.monophone(compiler.hmm))
    for _ in range(10):
        model = tiny.ngram_model(3, random)
        np.testing.assert_allclose(scores(recovered(model, compiler)), scores(model), atol=2e-3)


def test_a_graph_without_pauses_gives_nothing(random):
    compiler = tiny.compiler(random, silence_probability=0)
    graph = compiler.decoding_graph(Grammar.build(estimated(random, 2), compiler.vocabulary))
    assert recover_grammar(graph, compiler) is None
