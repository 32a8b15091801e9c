from itertools import product

import numpy as np
import pytest
import torch

from combo.config.decoding import EXHAUSTIVE
from combo.emissions.base import Decodable
from combo.emissions.streams import Streams
from combo.papers.exponential import product_tree
from tests import tiny


@pytest.mark.parametrize("contexts", [(1, 1), (0, 1), (1, 0)])
def test_the_states_are_the_pairs_that_some_context_gives(random, contexts):
    hmm = tiny.compiler(random).hmm
    first, second = (tiny.random_tree(hmm, context, random) for context in contexts)
    tree, pairs = product_tree(first, second)
    windows = np.array(list(product(range(hmm.num_phones), repeat=3)))
    own = [each.tied_states(windows, windows[:, 0] * 0) for each in (tree, first, second)]
    assert np.array_equal(pairs[own[0]].T, own[1:])
    assert len(pairs) == tree.num_states == len(np.unique(pairs, axis=0))
    assert len(pairs) <= 1.2 * len(np.unique(own[0]))  # the boundary is asked about as silence


def test_streams_on_their_own_trees_score_their_own_states(engine, random):
    first, second = tiny.mixtures([2, 1], 3), tiny.mixtures([1, 3, 2], 2)
    pairs, weights = torch.tensor([[0, 0], [0, 2], [1, 1], [1, 2], [1, 0]]), torch.rand(5, 2)
    model, values = Streams([first, second], [3, 2], weights, pairs), torch.randn(20, 5)
    expected = first(values[:, :3])[:, pairs[:, 0]] * weights[:, 0]
    expected = (expected + second(values[:, 3:])[:, pairs[:, 1]] * weights[:, 1]).detach()
    (trellis,) = engine.search(
        [tiny.random_graph(random)], Decodable(model, tiny.frames_of(values)), EXHAUSTIVE
    )
    path, rows = trellis.best_path(1.0), torch.arange(20)
    states = torch.from_numpy(trellis.labels[path]).long()
    assert trellis.acoustic_scores[path] == pytest.approx(expected[rows, states].tolist(), abs=1e-3)
    assert torch.allclose(
        model.score_pairs(values, rows, states), expected[rows, states], atol=1e-4
    )
    found = model.gaussian_statistics(values, tiny.hard_occupancy(states))
    assert first.state_sums(found.occupancy)[1] == pytest.approx(int((states > 1).sum()), abs=0.01)
