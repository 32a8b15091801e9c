import numpy as np
import pytest

from combo.graphs.vocabulary import FILLER
from combo.long_audio import search as module
from combo.long_audio.search import Chain, best_states


def transitions(chain):
    """The score of going from each state to each other."""
    size, gaps = len(chain.phones), chain.gaps.tolist()
    table = np.full((size, size), -np.inf)
    for word, gap in enumerate(gaps):
        for earlier in range(word + 1):
            cost = module._SKIP_COST * (earlier < word)
            sources = slice(max(gaps[earlier] - 1, 0), gaps[earlier] + 2)
            table[sources, gap : gap + 3] = -cost
            table[sources, gap + FILLER] -= module._FILLER_COST
    for state in range(size):
        table[state, state] = 0
        if not chain.in_gap(np.array([state - 1, state])).any() and state:
            table[state - 1, state] = 0
    return table


@pytest.mark.parametrize("seed", range(20))
def test_the_best_path_is_that_of_a_search_of_the_whole_table(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 4, random.integers(0, 7))
    chain = Chain.of([random.integers(1, 6, size).tolist() for size in sizes])
    scores = random.normal(0, 8, (random.integers(1, 40), 6)).astype(np.float32)
    table, emitted = transitions(chain), scores[:, chain.phones]
    ending = table[:, chain.gaps[-1]]
    best = table[0] + emitted[0]
    for row in emitted[1:]:
        best = (best[:, None] + table).max(0) + row

    states = best_states(scores, chain)
    moves = table[[0, *states[:-1]], states].sum() + ending[states[-1]]
    found = moves + emitted[np.arange(len(states)), states].sum()
    assert found == pytest.approx((best + ending).max(), abs=1e-2)
