"""Entropy pruning, against the relative entropy worked out by brute force."""

import itertools
import math

import numpy as np
import pytest

from combo.language.ngram_estimation import estimate_ngram, ngram_probability, prune_ngram

WORDS = list("abcde")


def model_of(order):
    random = np.random.default_rng(order)
    text = [random.choice(WORDS, 6, p=[0.4, 0.3, 0.15, 0.1, 0.05]).tolist() for _ in range(40)]
    return estimate_ngram(text, WORDS, order)


def after(model, history):
    return np.array([ngram_probability(model, (*history, word)) for word in (*WORDS, "</s>")])


@pytest.mark.parametrize("most", [0, 7, 40])
def test_a_pruned_model_fits_its_size_and_every_history_sums_to_one(most):
    whole = model_of(3)
    small = prune_ngram(whole, most)
    assert 0.8 * most <= sum(map(len, small.ngrams[1:])) <= most
    assert list(small.ngrams[0]) == list(whole.ngrams[0])
    for history in itertools.product(["<s>", *WORDS], WORDS):
        assert after(small, history).sum() == pytest.approx(1)
    for shorter, table in itertools.pairwise(small.ngrams):
        assert all(ngram[:-1] in shorter for ngram in table)
        assert all(table[ngram][0] == whole.ngrams[len(ngram) - 1][ngram][0] for ngram in table)


def test_the_bigrams_that_stay_are_those_whose_loss_costs_most_by_brute_force():
    model = model_of(2)
    unigrams, costs = after(model, ()), {}
    for first, second in model.ngrams[1]:
        before = after(model, (first,))
        stays = np.array([w != second and (first, w) in model.ngrams[1] for w in (*WORDS, "</s>")])
        backoff = before[~stays].sum() / unigrams[~stays].sum()
        without = np.where(stays, before, backoff * unigrams)
        chance = ngram_probability(model, ("</s>" if first == "<s>" else first,))
        costs[first, second] = chance * math.fsum(before * np.log(before / without))
    assert set(prune_ngram(model, 10).ngrams[1]) == set(sorted(costs, key=costs.get)[-10:])


def test_a_model_that_fits_stays_as_it_is():
    model = model_of(3)
    assert prune_ngram(model, 1000) is model
