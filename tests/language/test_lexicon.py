"""Reading pronunciation lexicons."""

import pytest

from combo.common import errors
from combo.common.errors import ComboError
from combo.language.lexicon import Pronunciation, grapheme_lexicon, read_lexicon


@pytest.fixture
def read(files):
    return lambda text, **options: read_lexicon(files.write("lexicon.txt", text), **options)


def test_variants_cases_and_repeats_are_one_word(read):
    lexicon = read(";;; notes\nCafé k a\nCAFE\u0301(2) K ɑː # rare\ncafé k a\n")
    assert lexicon == {"Café": [Pronunciation(("k", "a")), Pronunciation(("K", "ɑː"))]}


def test_silence_and_noise_entries_are_left_out(read):
    lexicon = read("!SIL SIL\n<s>\n<UNK> SPN\n[noise] N\npause sil\nSIL S IH L\n")
    assert list(lexicon) == ["SIL"]


@pytest.mark.parametrize(
    ("text", "override", "expected"),
    [
        ("a 0.5 x\nb 1 y", None, (("x",), 0.5)),
        ("a 1 x\nb 1 y", None, (("x",), 1.0)),
        ("a 1 2\nb 3 1", None, (("1", "2"), 1.0)),
        ("a 1 2\nb 1 3", False, (("1", "2"), 1.0)),
        ("a 0.99 0.2 1.0 1.1 x", None, (("x",), 0.99)),
    ],
)
def test_the_probability_column_is_decided_once_for_the_file(read, text, override, expected):
    assert read(text, probabilities=override)["a"] == [expected]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a 0.5 x\nb 2 z", ":2: b .*lexicon_probabilities=false"),
        ("a 1.5 x", ":1: a has 1.5"),
        ("a x\nb\nc", "(?s):2: b has no phones.*:3: c"),
        ("a x <eps>", "reserved"),
        ("a" + " x" * 501, "limit"),
        (";;; nothing", "no words"),
    ],
)
def test_broken_entries_are_refused_with_their_lines(read, text, message):
    with pytest.raises(ComboError, match=message):
        read(text)


def test_an_oversized_lexicon_is_refused(read, monkeypatch):
    monkeypatch.setattr(errors, "LEXICON_LINES", 1)
    with pytest.raises(ComboError, match="limit"):
        read("a x\nb y")


def test_graphemes_are_the_folded_letters_of_the_commonest_spelling():
    lexicon = grapheme_lexicon(["IT'S", "It's", "It's", "[noise]"])
    assert lexicon == {"It's": [Pronunciation(("i", "t", "s"))]}
