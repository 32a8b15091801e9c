"""Interpolating n-gram models, and adding words to one."""

import itertools
from dataclasses import replace

import pytest

from combo.language.ngram import NgramModel
from combo.language.ngram_estimation import (
    estimate_ngram,
    interpolate,
    ngram_probability,
    text_weight,
    with_words,
)
from tests import tiny


def model_of(text, order):
    return estimate_ngram([line.split() for line in text], set(" ".join(text).split()), order)


OLD = model_of(["a b c", "a b a", "c c", "b", "a c b a"], 3)
NEW = model_of(["a d", "d d b", "b c"], 2)


def totals(model, words):
    histories = [(), *itertools.product(["<s>", *words], words)]
    return [
        sum(ngram_probability(model, (*h, word)) for word in (*words, "</s>")) for h in histories
    ]


def test_every_ngram_of_either_model_has_its_mixed_probability():
    mixed = interpolate(OLD, NEW, 0.3)
    for ngram in (entry for model in (OLD, NEW) for table in model.ngrams for entry in table):
        expected = 0.7 * ngram_probability(OLD, ngram) + 0.3 * ngram_probability(NEW, ngram)
        assert ngram_probability(mixed, ngram) == pytest.approx(expected)


def test_every_history_of_a_mixture_sums_to_one():
    assert all(total == pytest.approx(1) for total in totals(interpolate(OLD, NEW, 0.3), "abcd"))


def test_a_model_that_does_not_sum_to_one_is_not_distorted(random):
    unigrams, bigrams = tiny.ngram_model(2, random).ngrams
    old = NgramModel([replace(unigrams, scores=unigrams.scores - 1), bigrams])
    mixed = interpolate(old, NEW, 1e-9)
    for words in itertools.product(tiny.LEXICON, repeat=3):
        assert tiny.lm_score(mixed, words) == pytest.approx(tiny.lm_score(old, words), abs=1e-4)


def test_an_added_word_can_follow_any_history():
    old = tiny.never_backing_off(OLD, "c")
    model = with_words(old, ["new", "a"], lexicon_size=6)
    shares = [ngram_probability(model, (*h, "new")) for h in itertools.product("abc", repeat=2)]
    assert ngram_probability(model, ("new",)) == pytest.approx(1 / 6)
    assert min(shares) > 0.05


def test_a_long_list_leaves_most_probability_to_the_old_words():
    model = with_words(OLD, [f"w{number}" for number in range(1000)], 1003)
    assert ngram_probability(model, ("a", "b")) >= 0.79 * ngram_probability(OLD, ("a", "b"))


def test_words_that_the_model_has_change_nothing():
    assert with_words(OLD, ["a", "c"], 3) == OLD


def test_a_few_sentences_weigh_less_than_a_long_text():
    assert (text_weight([["a"]]), text_weight([["a"] * 5000])) == (0.1, 0.5)
