import numpy as np
import pytest

from combo.config.phrases import PhraseConfig
from combo.scoring.hypotheses import Word
from combo.scoring.phrases import ending_pause, split_into_phrases


def texts(pauses, signs=None, **settings):
    """Divide the words a, b, c and so on, of a second each, with these pauses between them."""
    starts = np.cumsum([0, *(1 + pause for pause in pauses)]).tolist()
    words = [Word(text, start, start + 1) for text, start in zip("abcdefgh", starts, strict=False)]
    signs = None if signs is None else np.array(signs)
    phrases = split_into_phrases(words, PhraseConfig(**settings), "anna", signs)
    assert [word for phrase in phrases for word in phrase.words] == words
    assert all(phrase.speaker == "anna" for phrase in phrases)
    return [phrase.text for phrase in phrases]


def test_a_long_pause_ends_a_phrase():
    assert texts([0.1, 0.5, 0.3]) == ["a b", "c d"]
    assert texts([0.1, 0.5, 0.3], pause=0.2) == ["a b", "c", "d"]
    assert texts([0.1, 0.5, 0.3], pause=1.0) == ["a b c d"]
    assert split_into_phrases([], PhraseConfig()) == []


def test_a_long_phrase_is_divided_at_its_longest_pause_or_else_in_the_middle():
    assert texts([0.2, 0.0, 0.1], max_seconds=3.5) == ["a", "b c d"]
    assert texts([0.0] * 5, max_seconds=3.5) == ["a b c", "d e f"]
    assert texts([0.0], max_seconds=0.5) == ["a", "b"]


def test_other_signs_lengthen_a_pause_but_never_cancel_one():
    assert texts([0.2, 0.6, 0.2], signs=[0.3, -5.0, 0.1]) == ["a", "b", "c d"]
    assert texts([0.2, 0.0, 0.1], signs=[-2.0, -1.0, -2.0], max_seconds=3.5) == ["a b", "c d"]


@pytest.mark.parametrize(
    ("pause", "count", "expected"), [(0.2, 40, 0.5), (0.8, 40, 0.8), (3.0, 40, 1.0), (0.8, 5, 0.5)]
)
def test_slow_speech_needs_a_longer_pause_to_end_a_phrase(pause, count, expected):
    words = [Word("a", (1 + pause) * index, (1 + pause) * index + 1) for index in range(count)]
    assert ending_pause([words[:2], words[2:]]) == pytest.approx(expected)
