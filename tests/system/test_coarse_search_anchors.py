import numpy as np
import pytest

from combo.system import coarse_search
from combo.system.coarse_search import LinearGraph, with_filler

PHONES, LENGTH, STEPS = 20, 4, 3  # phones in all and in a word, and the steps of each


@pytest.fixture(autouse=True)
def _small_windows(monkeypatch):
    monkeypatch.setattr(coarse_search, "_WINDOW", 200)
    monkeypatch.setattr(coarse_search, "_WHOLE_CELLS", 100_000)


def new_words(random, count):
    return random.integers(2, PHONES, (count, LENGTH)).tolist()


def located(spoken, written, random):
    """The written word that is found in the middle of each spoken one, or -1."""
    phones = np.repeat(spoken, STEPS)
    scores = random.normal(0, 2, (len(phones), PHONES)) + 12 * np.eye(PHONES)[phones]
    graph = LinearGraph.of(written)
    states = coarse_search.anchored_states(with_filler(scores), graph)
    assert len(states) == len(scores)
    assert np.all(np.diff(graph.words_at(states)) >= 0)
    middles = states[LENGTH * STEPS // 2 :: LENGTH * STEPS]
    return np.where(graph.in_gap(middles), -1, graph.words_at(middles))


def test_words_are_found_around_speech_and_text_far_longer_than_a_window(random):
    a, b, c, unwritten, unspoken = (new_words(random, n) for n in (100, 8, 100, 400, 500))
    found = located([*a, *unwritten, *b, *c], [*a, *b, *unspoken, *c], random)
    expected = np.array([*range(100), *[-1] * 400, *range(100, 108), *range(608, 708)])
    assert np.mean(found == expected) > 0.99


def test_a_sentence_that_is_also_said_in_untranscribed_speech_is_no_anchor(random):
    a, b, unwritten = (new_words(random, n) for n in (100, 100, 100))
    found = located([*a, *unwritten, *b[-6:], *unwritten, *b], [*a, *b], random)
    assert np.array_equal(found[-100:], np.arange(100, 200))


def test_a_text_that_repeats_itself_is_found_in_its_order(random):
    words = new_words(random, 40) * 12
    assert np.array_equal(located(words, words, random), np.arange(len(words)))


def test_next_to_nothing_is_found_of_the_wrong_text(random):
    assert np.mean(located(new_words(random, 300), new_words(random, 300), random) >= 0) < 0.03
