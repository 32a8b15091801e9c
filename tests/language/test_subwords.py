"""Learning pieces of words, and splitting words into them."""

import math

import pytest

from combo.language.lexicon import grapheme_lexicon
from combo.language.spelling import Spelling
from combo.language.subwords import (
    Granularity,
    estimate_unit_ngram,
    is_unspaced,
    joined_words,
    learn_subwords,
    piece_names,
)

STEMS = ["wasi", "ñuka", "tʼika", "ama-ra", "हैं", "ɛ́lɔ̀", "한국", "a▁b"]
SENTENCES = [
    [stem + ending for stem in STEMS[start::2] for ending in ("", "kuna", "pi", "kunapi")]
    for start in (0, 1, 0)
]
SPELLING = Spelling()
LEXICON = grapheme_lexicon((word for words in SENTENCES for word in words), SPELLING)


def learnt(*granularity):
    return learn_subwords(SENTENCES, LEXICON, Granularity(*granularity), SPELLING)


@pytest.mark.parametrize("granularity", [(0,), (5,), (500,), (5, 2)])
def test_pieces_spell_each_word_and_sound_as_it_does(granularity):
    subwords = learnt(*granularity)
    for word, (pronunciation,) in LEXICON.items():
        units = subwords.split(word)
        assert joined_words(units) == [word]
        assert all(subwords.phones(unit) for unit in units)
        assert sum(map(subwords.phones, units), ()) == pronunciation.phones
        assert sum(map(subwords.phones, subwords.letters(word)), ()) == pronunciation.phones


def test_frequent_words_stay_whole_and_new_ones_are_spelt():
    subwords = learnt(5, 2)
    assert subwords.split("wasikuna") == ["wasikuna"]
    assert len(subwords.split("ñukakuna")) > 1
    assert set(subwords.split("pipiwa")) <= set(subwords.scores)
    assert subwords.split("qwerty") == ["qwerty"]


def test_a_split_is_the_likeliest_of_all():
    def every_cut(text):
        yield [text]
        for end in range(1, len(text)):
            yield from ([text[:end], *rest] for rest in every_cut(text[end:]))

    def score(names):
        return sum(subwords.scores.get(name, -math.inf) for name in names)

    subwords = learnt(20)
    for word in ("wasipikuna", "kunawasi", "pipi"):
        best = max(score(piece_names(cut)) for cut in every_cut(word))
        assert score(subwords.split(word)) == pytest.approx(best)


def test_every_piece_has_a_probability():
    subwords = learnt(5)
    unigrams = estimate_unit_ngram(SENTENCES, LEXICON, subwords, 4).ngrams[0]
    assert all(unigrams[(name,)][0] > -10 for name in subwords.scores)


@pytest.mark.parametrize(
    ("text", "unspaced"),
    [
        ("今天天气很好我们去公园", True),
        ("今天 天气 很 好", False),
        ("วันนี้อากาศดีมากเราไปสวน", True),
        ("tusaatsiarunnanngittualuujunga uqaqtuq", False),
    ],
)
def test_a_script_without_spaces_is_told_from_long_words(text, unspaced):
    assert is_unspaced([text.split()]) == unspaced


def test_a_letter_and_its_tone_mark_are_one_phone_even_where_unicode_has_two_characters():
    assert SPELLING.phones("ɛ́lɔ̀") == ("ɛ́", "l", "ɔ̀")
    assert SPELLING.phones("हैं") == ("ह", "ै", "ं")
