"""Turning transcripts into words, and finding where their phrases end."""

import pytest

from combo.language.spelling import Spelling
from combo.language.words import Speller, fold, phrase_ends

VOCABULARY = ["CAFÉ", "DON'T", "MR.", "'EM", "EM", "YES", "NO", "istanbul", ",COMMA"]


@pytest.mark.parametrize(
    ("transcript", "words"),
    [
        ("cafe\u0301 Café", "CAFÉ CAFÉ"),
        ("“Don’t,” (Mr. Ash)!", "DON'T MR. Ash"),
        ("'em, 'no' ,comma", "'EM NO ,COMMA"),
        ("yes—no yes,no yes...no - ?", "YES NO YES NO YES NO"),
        ("o'clock well-known 1,000 5%", "o'clock well-known 1,000 5%"),
        ("<s> <SIL> yes !SIL </s>", "YES"),
        ("[noise], <SPOKEN_NOISE> [door slams]", "[noise] <SPOKEN_NOISE> [door_slams]"),
        ("İstanbul y\u00ades\u200f", "istanbul YES"),
        ("हैं हूं।", "हैं हूं"),
    ],
)
def test_transcripts_take_the_vocabularys_spelling(transcript, words):
    assert Speller(VOCABULARY).words(transcript) == words.split()


def test_combining_marks_tell_words_apart():
    assert fold("हैं") != fold("हूं")
    assert fold("côte") != fold("cote")


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("one two\nthree\nfour five", [2, 3]),
        ('One, two [laughs, coughs] three\nfour." Five\nsix ? Seven', [1, 5, 7]),
        ("एक दो। तीन", [2]),
    ],
)
def test_phrases_end_at_marks_and_at_lines_that_are_not_wrapped(text, ends):
    assert phrase_ends(text, Speller((), Spelling())) == ends
