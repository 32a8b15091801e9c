"""Word lattices, from their making to their rescoring, against an enumeration of their paths."""

from dataclasses import fields
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from combo.config.decoding import Pruning
from combo.emissions.base import Decodable
from combo.graphs.fsa import FINAL
from combo.graphs.grammar import Grammar
from combo.search.lattice import Lattice, Weights, forward_backward
from combo.search.rescoring import rescore
from combo.search.word_lattice import word_lattice
from tests import tiny

WEIGHTS = Weights(2.0)


@pytest.fixture(params=[1, 2], ids=["triphones", "quinphones"])
def decoded(request, engine, random):
    compiler = tiny.compiler(random, request.param, tiny.TWO_STATES)
    graph = compiler.decoding_graph(Grammar.build(tiny.ngram_model(2, random), compiler.vocabulary))
    scores, pruning = 2 * torch.randn(11, compiler.tree.num_states), Pruning(99, 5, 9999, 0.5)
    (trellis,) = engine.search([graph], Decodable.of(tiny.frames_of(scores)), pruning)
    lattice = word_lattice(trellis, graph, compiler.hmm.begins_word, pruning).lattice
    assert len(list(tiny.paths(lattice))) > 10
    return SimpleNamespace(compiler=compiler, graph=graph, trellis=trellis, lattice=lattice)


def words_of(lattice, path):
    return tuple(label for label in lattice.labels[path].tolist() if label > 0)


def test_every_lattice_path_is_a_trellis_path_with_its_times_and_scores(decoded):
    graph, trellis, lattice = decoded.graph, decoded.trellis, decoded.lattice
    known = {}
    for path in tiny.paths(trellis):
        arcs = trellis.graph_arcs[path]
        starts = np.flatnonzero(decoded.compiler.hmm.begins_word[graph.transitions[arcs[:-1]]])
        words = np.add.reduceat(graph.words[arcs], starts)
        scores = [trellis.acoustic_scores[path], graph.scores[arcs], graph.lm_scores[arcs]]
        known.setdefault((*words, *starts), []).append(np.sum(scores, axis=1))
    for path in tiny.paths(lattice):
        assert lattice.ends[path].tolist() == [*lattice.starts[path[1:]], 11]
        scores = [lattice.acoustic_scores[path], lattice.scores[path], lattice.lm_scores[path]]
        matches = known[(*lattice.labels[path[:-1]], *lattice.starts[path[:-1]])]
        assert np.abs(matches - np.sum(scores, axis=1)).max(axis=1).min() < 1e-3


def test_the_best_path_survives_exactly(decoded):
    trellis, lattice = decoded.trellis, decoded.lattice
    best = max(trellis.weighted(0.5)[path].sum() for path in tiny.paths(trellis))
    assert lattice.weighted(WEIGHTS)[lattice.best_path(WEIGHTS)].sum() == pytest.approx(
        best, abs=1e-3
    )


def test_forward_backward_equals_enumeration(decoded):
    lattice = decoded.lattice
    scores, expected = lattice.weighted(WEIGHTS), np.zeros(len(lattice.arcs))
    for path in tiny.paths(lattice):
        expected[path] += np.exp(scores[path].sum())
    total, posteriors = forward_backward(lattice, scores)
    assert total == pytest.approx(np.log(expected[lattice.labels == FINAL].sum()))
    np.testing.assert_allclose(posteriors, expected / np.exp(total))


@pytest.mark.parametrize("weights", [WEIGHTS, Weights(0.5, 1.5)])
def test_nbest_lists_distinct_sentences_in_order(decoded, weights):
    lattice, best = decoded.lattice, {}
    for path in tiny.paths(lattice):
        words = words_of(lattice, path)
        score = lattice.acoustic_scores[path].sum() / weights.lm_weight + lattice.scores[path].sum()
        score -= weights.insertion_penalty * len(words)
        best[words] = max(best.get(words, -np.inf), score)
    sentences = [words_of(lattice, path) for path in lattice.nbest(weights, 8)]
    assert sentences == sorted(best, key=best.get, reverse=True)[:8]
    assert len(lattice.nbest(weights, 10**6)) == len(best)


@pytest.mark.parametrize("order", [1, 3, 4])
def test_rescoring_swaps_the_lm_score_of_every_path(decoded, random, order):
    vocabulary, model = decoded.compiler.vocabulary, tiny.ngram_model(order, random)
    old, new = decoded.lattice, rescore(decoded.lattice, Grammar.build(model, vocabulary))
    for before, after in zip(tiny.paths(old), tiny.paths(new), strict=True):
        assert words_of(old, before) == words_of(new, after)
        lm = tiny.lm_score(model, [vocabulary.words[word] for word in words_of(old, before)])
        expected = (old.weighted(WEIGHTS) - old.lm_scores)[before].sum() + lm
        assert new.weighted(WEIGHTS)[after].sum() == pytest.approx(expected, abs=1e-3)
        assert new.lm_scores[after].sum() == pytest.approx(lm, abs=1e-3)


def test_a_word_that_the_new_lm_lacks_is_avoided_and_breaks_nothing(decoded, random):
    vocabulary = decoded.compiler.vocabulary
    model = tiny.ngram_model(2, random, words=("eh", "ab", "bab"))
    lattice = rescore(decoded.lattice, Grammar.build(model, vocabulary))
    assert vocabulary.numbers["a"] in lattice.labels
    assert vocabulary.numbers["a"] not in words_of(lattice, lattice.best_path(WEIGHTS))


def test_the_empty_lattice_has_one_empty_sentence():
    lattice = Lattice.empty()
    assert [words_of(lattice, path) for path in lattice.nbest(WEIGHTS, 3)] == [()]


def test_graphs_and_lattices_pass_through_k2_without_loss(decoded, k2):
    from combo.search.k2_engine import from_k2, to_k2

    for fsa in (decoded.graph, decoded.trellis, decoded.lattice):
        back = from_k2(to_k2(fsa), type(fsa))
        for field in fields(fsa):
            assert np.array_equal(getattr(back, field.name), getattr(fsa, field.name))
    lattice = decoded.lattice
    total = k2.create_fsa_vec([to_k2(lattice)]).get_tot_scores(True, log_semiring=True)
    assert total.item() == pytest.approx(forward_backward(lattice, lattice.scores)[0], abs=1e-4)
