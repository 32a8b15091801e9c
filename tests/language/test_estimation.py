import random

import pytest

from combo.language.ngram_estimation import estimate_ngram

WORDS = [f"w{number}" for number in range(30)]


def probability(model, words):
    if words in model.ngrams[len(words) - 1]:
        return 10 ** model.ngrams[len(words) - 1][words][0]
    backoff = model.ngrams[len(words) - 2].get(words[:-1], (0, 0))[1]
    return 10**backoff * probability(model, words[1:])


def totals(model):
    """The probability mass after each history."""
    histories = [(), *(key for table in model.ngrams[:-1] for key in table if key[-1] != "</s>")]
    return [sum(probability(model, history + w) for w in model.ngrams[0]) for history in histories]


def sentences():
    chance = random.Random(0)
    return [chance.choices(WORDS, k=chance.randint(1, 6)) for _ in range(80)]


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
