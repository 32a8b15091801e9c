"""Guessing pronunciations, and reading lists of new words."""

import random
import re

import pytest

from combo import ComboError
from combo.language.g2p import Pronouncer, read_new_words
from combo.language.lexicon import Pronunciation, grapheme_lexicon, read_lexicon
from combo.language.spelling import Spelling
from tests.tiny import LEXICON

RULES = [("ch", "TSH"), ("c(?=[ei])", "S"), ("c", "K"), ("x", "K S"), ("e$", ""), ("ll", "L")]


def by_rule(word):
    """A spelling with a digraph, a letter of two sounds, one of two phones, and a silent one."""
    for pattern, phones in RULES:
        word = re.sub(pattern, f" {phones} ", word)
    return tuple(re.sub("[a-z]", lambda letter: f" {letter[0].upper()} ", word).split())


def made_up_words(count):
    rng = random.Random(0)
    onsets = ["ch", "c", "x", "ll", "m", "t", "p"]
    syllables = [onset + vowel for onset in onsets for vowel in "aeio"]
    words = ("".join(rng.choices(syllables, k=rng.randint(2, 4))) for _ in range(count))
    return list(dict.fromkeys(words))


def pronouncer_of(words):
    return Pronouncer({word: [Pronunciation(by_rule(word))] for word in words}, Spelling())


def accuracy(pronouncer, truth):
    pronouncer.add(truth)
    right = sum(pronouncer.guesses[word][0].phones in truth[word] for word in truth)
    return right / len(truth)


def test_the_rules_of_a_spelling_are_learnt_from_its_lexicon():
    words = made_up_words(700)
    assert accuracy(pronouncer_of(words[100:]), {w: [by_rule(w)] for w in words[:100]}) >= 0.95


def test_english_words_are_guessed_from_a_few_thousand(corpora):
    lexicon = read_lexicon(corpora / "libri5" / "lexicon.txt", spelling=Spelling())
    words = random.Random(0).sample(sorted(lexicon), 3300)
    truth = {word: [variant.phones for variant in lexicon[word]] for word in words[:300]}
    assert accuracy(Pronouncer({w: lexicon[w] for w in words[300:]}, Spelling()), truth) > 0.45


def test_in_a_lexicon_of_letters_a_word_gets_its_own_and_is_no_guess():
    pronouncer = Pronouncer(grapheme_lexicon(["ama", "kuy"], Spelling()), Spelling())
    pronouncer.add(["Maku", "MAKU", "Maku", "AMA"])
    assert pronouncer.lexicon.keys() == {"ama", "kuy", "Maku"}
    assert pronouncer.lexicon["Maku"] == [Pronunciation(tuple("maku"))]
    assert not pronouncer.guesses


def test_an_accent_that_the_lexicon_never_has_is_dropped_as_a_guess():
    pronouncer = Pronouncer(grapheme_lexicon(["ama", "kuy"], Spelling()), Spelling())
    pronouncer.add(["mamá"])
    assert pronouncer.guesses == {"mamá": [Pronunciation(tuple("mama"))]}


@pytest.mark.parametrize(("word", "cause"), [("maжa", "letter ж"), ("ma" * 40, "limit of 60")])
def test_a_word_that_cannot_be_guessed_has_a_reason(word, cause):
    pronouncer = pronouncer_of(made_up_words(50))
    pronouncer.add([word])
    assert word not in pronouncer.lexicon
    assert cause in pronouncer.obstacle(word)


def test_a_new_tone_mark_is_dropped_and_a_known_one_stays_on_its_letter():
    pronouncer = Pronouncer(grapheme_lexicon(["lɛ́", "ɔl"], Spelling()), Spelling())
    pronouncer.add(["ɛ́lɔ̀"])
    assert pronouncer.guesses == {"ɛ́lɔ̀": [Pronunciation(("ɛ́", "l", "ɔ"))]}


@pytest.fixture
def read(tmp_path):
    def phones_of_listed_words(text):
        (tmp_path / "new.txt").write_text(text)
        pronouncer = Pronouncer(LEXICON, Spelling())
        words = read_new_words(tmp_path / "new.txt", None, pronouncer, "xyz")
        return {w: ["".join(variant.phones) for variant in pronouncer.lexicon[w]] for w in words}

    return phones_of_listed_words


@pytest.mark.parametrize(
    "text",
    [
        "ba\nzed z x\nZed(2) z z\n",
        "ba\t\nzed\tz x\nzed\tz z\n",
        "sep=,\nword,pronunciation\nba,\nzed,z x\nzed,z z\n",
        ";;; my words\nzed 1.0 z x\nzed 0.5 z z\n#\nba\n<sil> sil\n[noise]\n",
    ],
)
def test_words_may_come_with_phones_or_alone(read, text):
    assert read(text) == {"zed": ["zx", "zz"], "ba": ["yx"]}


def test_a_bare_list_is_a_lexicon(read):
    assert read("ba\nAB\nba\n") == {"ba": ["yx"], "ab": ["xy", "xz"]}


def test_a_known_word_keeps_its_spelling_and_gains_a_pronunciation(read):
    assert read("BAB z z\nbab y x y\n") == {"bab": ["yxy", "zz"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ba y x\n\nbe y Q\n", r"new.txt:3: be has the phone Q, .* Its phones are: x y z$"),
        ("ba\nbж\n", r"new.txt:2: bж cannot be pronounced: .* letter ж \(U\+0436\)"),
        ("ba 0.5 y x\nbe 2.5 y\n", r"new.txt:2: be has 2.5 where a probability"),
        ("bж\nbe y Q\n", r"(?s)2 faults.*new.txt:2.*new.txt:1"),
        ("\n", "new.txt: the lexicon holds no words"),
        ("<unk> spn\n...\n", "new.txt: the lexicon holds no words"),
    ],
)
def test_an_unusable_list_is_refused_by_line(read, text, message):
    with pytest.raises(ComboError, match=message):
        read(text)
