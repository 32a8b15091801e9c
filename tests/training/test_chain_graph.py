from collections import Counter

import numpy as np
import pytest

from combo.training.chain_graph import chain_hmm, denominator_graph
from tests import tiny


@pytest.fixture
def tree(random):
    return tiny.random_tree(chain_hmm(tiny.compiler(random).hmm), 1, random)


def likelihood(graph, paths):
    return sum(graph.scores_along(path).sum() for path in paths)


@pytest.mark.parametrize(("histories", "order"), [(0, 3), (1000, 4)])
def test_the_graph_gives_its_phones_the_likelihood_of_their_n_gram(random, tree, histories, order):
    sequences = [random.integers(8, 12, random.integers(1, 30)) for _ in range(40)]
    padded = [[0] * (order - 1) + phones.tolist() for phones in sequences]
    ngrams = Counter(tuple(p[i : i + order]) for p in padded for i in range(len(p) - order + 1))
    before = Counter(ngram[:-1] for ngram in ngrams.elements())
    expected = sum(count * np.log(count / before[ngram[:-1]]) for ngram, count in ngrams.items())
    graph, paths = denominator_graph(sequences, tree, histories)
    # A history that gains nothing falls in with the others, which may then fit better still.
    assert likelihood(graph, paths) == pytest.approx(expected, rel=1e-2 if histories else 1e-9)
    assert np.allclose(np.bincount(graph.sources, graph.probabilities)[graph.sources], 1)


def test_the_one_longer_history_is_that_which_tells_most(tree):
    sequences = [np.array(phones) for phones in [[8, 9, 10, 11]] * 5 + [[12, 9, 10, 13]] * 9]
    assert likelihood(*denominator_graph(sequences, tree, 1)) == pytest.approx(
        5 * np.log(5 / 14) + 9 * np.log(9 / 14)
    )


def test_a_state_has_the_tied_states_of_its_phone_after_the_one_before(tree):
    graph, (path,) = denominator_graph([np.array([8, 13, 9])], tree, 0)
    windows = np.array([[3, 8, 3], [8, 13, 3], [13, 9, 3]])
    for place in range(2):
        expected = tree.tied_states(windows, np.full(3, place))
        assert graph.tied_states[path[1:], place].tolist() == expected.tolist()
