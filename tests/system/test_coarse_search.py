import numpy as np
import pytest

from combo.graphs.vocabulary import FILLER
from combo.system import coarse_search
from combo.system.coarse_search import LinearGraph, best_states, verified_states

PHONES = 20


def transitions(graph):
    """The score of going from each state to each other."""
    size, gaps = len(graph.phones), graph.gaps.tolist()
    table = np.full((size, size), -np.inf)
    for word, gap in enumerate(gaps):
        for earlier in range(word + 1):
            cost = coarse_search._SKIP_COST * (earlier < word)
            sources = slice(max(gaps[earlier] - 1, 0), gaps[earlier] + 2)
            table[sources, gap : gap + 3] = -cost
            table[sources, gap + FILLER] -= coarse_search._FILLER_COST
    for state in range(size):
        table[state, state] = 0
        if not graph.in_gap(np.array([state - 1, state])).any() and state:
            table[state - 1, state] = 0
    return table


@pytest.mark.parametrize("seed", range(20))
def test_the_best_path_is_that_of_a_search_of_the_whole_table(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 4, random.integers(0, 7))
    graph = LinearGraph.of([random.integers(1, 6, size).tolist() for size in sizes])
    scores = random.normal(0, 8, (random.integers(1, 40), 6)).astype(np.float32)
    table, emitted = transitions(graph), scores[:, graph.phones]
    ending = table[:, graph.gaps[-1]]
    best = table[0] + emitted[0]
    for row in emitted[1:]:
        best = (best[:, None] + table).max(0) + row

    states = best_states(scores, graph)
    moves = table[[0, *states[:-1]], states].sum() + ending[states[-1]]
    found = moves + emitted[np.arange(len(states)), states].sum()
    assert found == pytest.approx((best + ending).max(), abs=1e-2)


def found_words(spoken, written, random):
    phones = np.repeat(spoken, 3)
    scores = random.normal(0, 2, (len(phones), PHONES)) + 12 * np.eye(PHONES)[phones]
    graph = LinearGraph.of(written.tolist())
    states = verified_states(scores, graph)
    return set(graph.words_at(states[~graph.in_gap(states)]).tolist())


def test_stray_matches_in_a_text_that_is_not_spoken_are_dropped(random):
    spoken, written = random.integers(2, PHONES, (2, 200, 4))
    same = [*range(50), *(first + n for first in (70, 90, 110, 130) for n in range(3))]
    written[same] = spoken[same]
    assert found_words(spoken, written, random) == set(range(50))


def test_short_lines_are_kept_though_a_name_before_each_is_not_spoken(random):
    written = random.integers(2, PHONES, (120, 4))
    said = [index for index in range(120) if index % 6 >= 2]
    assert found_words(written[said], written, random) == set(said)
