import numpy as np

from combo.long_audio.search import Chain, sifted_states

PHONES = 20


def found_words(spoken, written, random):
    phones = np.repeat(spoken, 3)
    scores = random.normal(0, 2, (len(phones), PHONES)) + 12 * np.eye(PHONES)[phones]
    chain = Chain.of(written.tolist())
    states = sifted_states(scores, chain)
    return set(chain.words_at(states[~chain.in_gap(states)]).tolist())


def test_stray_matches_in_a_text_that_is_not_spoken_are_dropped(random):
    spoken, written = random.integers(2, PHONES, (2, 200, 4))
    same = [*range(50), *(first + n for first in (70, 90, 110, 130) for n in range(3))]
    written[same] = spoken[same]
    assert found_words(spoken, written, random) == set(range(50))


def test_short_lines_are_kept_though_a_name_before_each_is_not_spoken(random):
    written = random.integers(2, PHONES, (120, 4))
    said = [place for place in range(120) if place % 6 >= 2]
    assert found_words(written[said], written, random) == set(said)
