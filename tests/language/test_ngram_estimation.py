"""The estimator, against Chen and Goodman's formulas written out on dictionaries."""

import math
import random
from collections import Counter
from functools import cache

import numpy as np
import pytest

from combo.language.ngram_estimation import (
    END_TOKEN,
    START_TOKEN,
    as_model,
    estimate_ngram,
    ngram_probability,
    smooth,
)


def zipf_text(words, sentences, seed=0):
    """Each word has its own favourite followers."""
    rng, text = random.Random(seed), []
    weights = [1 / (rank + 1) ** 1.5 for rank in range(words)]
    for _ in range(sentences):
        steps = rng.choices(range(words), weights, k=rng.randint(1, 7))
        text.append([f"w{word % words}" for word in np.cumsum(steps) * 7])
    return text


def textbook(text, order):
    padded = [("<s>", *words, "</s>") for words in text]
    raw = Counter(
        sentence[first : first + size]
        for sentence in padded
        for size in range(1, order + 1)
        for first in range(len(sentence) - size + 1)
    )
    preceded = Counter(ngram[1:] for ngram in raw)
    counts = {ngram: preceded[ngram] or raw[ngram] for ngram in raw if ngram != ("<s>",)}

    @cache
    def discount(size, count):
        n = Counter(seen for ngram, seen in counts.items() if len(ngram) == size)
        return count - (count + 1) * n[1] / (n[1] + 2 * n[2]) * n[count + 1] / n[count]

    def conditional(ngram):
        siblings = {other: seen for other, seen in counts.items() if other[:-1] == ngram[:-1]}
        if len(ngram) == 1:
            return siblings[ngram] / sum(siblings.values())
        if not siblings:
            return conditional(ngram[1:])
        taken = {other: discount(len(ngram), min(seen, 3)) for other, seen in siblings.items()}
        discounted = siblings.get(ngram, 0) - taken.get(ngram, 0)
        return (discounted + sum(taken.values()) * conditional(ngram[1:])) / sum(siblings.values())

    return conditional


@pytest.mark.parametrize("order", [2, 3])
def test_probabilities_are_those_of_the_textbook(order):
    text = zipf_text(30, 500)
    model = estimate_ngram(text, {word for words in text for word in words}, order)
    conditional = textbook(text, order)
    for words in zipf_text(30, 30, seed=1):
        tokens = ("<s>", *words, "</s>")
        for end in range(2, len(tokens) + 1):
            ngram = tokens[max(end - order, 0) : end]
            assert ngram_probability(model, ngram) == pytest.approx(conditional(ngram))


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(zipf_text(3, 400), id="few units, none of them rare"),
        pytest.param(zipf_text(30, 20) * 3, id="every sentence three times"),
        pytest.param([[f"w{n}"] for n in range(30)], id="every word once"),
        pytest.param([["a", "b"]] * 500, id="one sentence"),
        pytest.param(zipf_text(10, 3), id="three sentences"),
    ],
)
def test_odd_counts_leave_something_for_both_seen_and_unseen_words(text):
    words = {word for words in text for word in words}
    model = estimate_ngram(text, words, 5)
    for table in model.ngrams[:-1]:
        for history in (ngram for ngram in table if ngram[-1] != "</s>"):
            shares = [ngram_probability(model, (*history, word)) for word in (*words, "</s>")]
            assert sum(shares) == pytest.approx(1)
            assert min(shares) > 0
            assert table[history][1] < 0


def test_the_arrays_score_sentences_as_the_tables_do():
    text = zipf_text(10, 60)
    tables = estimate_ngram(text, {f"w{n}" for n in range(10)}, 4)

    def tokens(words):
        return [START_TOKEN, *(int(word[1:]) + 2 for word in words), END_TOKEN]

    model = as_model(smooth(np.concatenate(list(map(tokens, text))), 4))
    for words in zipf_text(10, 20, seed=1):
        state, padded = np.ones(1, np.int64), ("<s>", *words, "</s>")
        for end, token in enumerate(tokens(words)[1:], start=2):
            arc, score = model.find(state, np.array([token]))
            assert math.exp(score[0]) == pytest.approx(ngram_probability(tables, padded[:end]))
            state = model.targets[arc]


WORDS = [f"w{number}" for number in range(30)]


def by_backing_off(model, words):
    if words in model.ngrams[len(words) - 1]:
        return 10 ** model.ngrams[len(words) - 1][words][0]
    backoff = model.ngrams[len(words) - 2].get(words[:-1], (0, 0))[1]
    return 10**backoff * by_backing_off(model, words[1:])


def totals(model):
    """The probability mass after each history."""
    histories = [(), *(key for table in model.ngrams[:-1] for key in table if key[-1] != "</s>")]
    return [
        sum(by_backing_off(model, history + w) for w in model.ngrams[0]) for history in histories
    ]


def sentences():
    rng = random.Random(0)
    return [rng.choices(WORDS, k=rng.randint(1, 6)) for _ in range(80)]


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_every_history_sums_to_one(order, capsys):
    model = estimate_ngram(sentences(), WORDS, order)
    assert len(model.ngrams) == order
    assert all(total == pytest.approx(1) for total in totals(model))
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("text", [["a"], ["a a"], ["a b", "b a", "a a", "b b"], ["a", ""]])
@pytest.mark.parametrize("order", [1, 3, 5])
def test_tiny_texts_give_usable_weights(text, order):
    model = estimate_ngram([line.split() for line in text], {"a", "b"}, order)
    weights = [value for table in model.ngrams for key, value in table.items() if key != ("<s>",)]
    assert all(-3 < weight <= 0 and abs(backoff) < 3 for weight, backoff in weights)
    assert max(totals(model)) < 1 + 1e-6


def test_missing_words_become_unknown_and_noise_is_skipped():
    model = estimate_ngram([["да", "[noise]", "zebra"]], {"да"}, 2)
    assert set(model.ngrams[1]) == {("<s>", "да"), ("да", "<unk>"), ("<unk>", "</s>")}
