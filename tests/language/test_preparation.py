"""Guesses and extra text in training."""

import pytest

from combo import ComboError
from combo.config.corpus import CorpusConfig
from combo.experiment.units import UnitChoices
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary, phone_inventory
from combo.language.ngram_estimation import ngram_probability

LEXICON = "yes Y E S\nnose N O S E\nson S O N\n"
ARPA = "\\data\\\nngram 1=4\n\\1-grams:\n-0.6 </s>\n-0.6 YES\n-0.6 NO\n-0.6 SO\n\\end\\\n"


def test_a_guess_takes_the_place_of_spoken_noise(small, caplog):
    small.write("lexicon.txt", LEXICON)
    assert "no" not in small.corpus().lexicon
    corpus = small.corpus(guess_pronunciations=True)
    vocabulary = Vocabulary.build(corpus.lexicon, phone_inventory(corpus.lexicon))
    assert UNKNOWN_WORD not in vocabulary.encode(corpus.train[0].supervisions[0].text.split())
    assert "Guessed pronunciations (1): no N O" in caplog.text
    assert ngram_probability(corpus.language_model, ("no",)) > 0


def test_no_word_of_dev_or_test_is_guessed(small):
    small.write("lexicon.txt", LEXICON)
    small.spoken("dev/cleo/c2", "soy")
    small.spoken("test/dan/d2", "eye")
    assert small.corpus(guess_pronunciations=True).lexicon.keys() == {"yes", "nose", "son", "no"}


def test_guessing_with_nothing_to_guess_is_warned_of(small, caplog):
    small.corpus(guess_pronunciations=True)
    assert "corpus.guess_pronunciations has no effect" in caplog.text


def test_the_words_of_an_arpa_file_are_guessed_too(small, caplog):
    small.write("lexicon.txt", LEXICON)
    corpus = small.corpus(guess_pronunciations=True, lm=str(small.write("a.arpa", ARPA)))
    assert "Guessed pronunciations (2): NO N O, SO S O" in caplog.text
    assert corpus.train[0].supervisions[0].text == "yes NO"


def test_extra_text_is_mixed_into_an_arpa_file(small):
    small.write("lexicon.txt", LEXICON)
    files = {"lm": small.write("a.arpa", ARPA), "text": small.write("more.txt", "so soy\n")}
    model = small.corpus(**{key: str(path) for key, path in files.items()}).language_model
    assert ngram_probability(model, ("so",)) == pytest.approx(0.9 * 10**-0.6 + 0.1 / 3)
    assert ngram_probability(model, ("so", "soy")) > ngram_probability(model, ("yes", "soy")) > 0


def test_extra_text_reaches_the_model_of_every_inventory_of_subwords(small, caplog):
    text = small.write("more.txt", "nose sénse snow\n" + "sense\n" * 20)
    corpus = small.corpus(text=str(text), guess_pronunciations=True)
    assert "cannot be pronounced, and so cannot be recognised (2): sénse, snow" in caplog.text
    choices = UnitChoices(corpus, CorpusConfig(units="subwords"), phone_inventory(corpus.lexicon))
    for units in choices.candidates():
        first = units.vocabulary.subwords.split("sense")[0]
        assert ngram_probability(units.model, ("<s>", first)) > 0.5


def test_extra_text_that_is_missing_is_refused(small):
    with pytest.raises(ComboError, match=r"more\.txt: cannot be read"):
        small.corpus(text=str(small.path("more.txt")))
