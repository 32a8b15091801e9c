import pytest

from combo.corpus.orthography.phrase_ends import phrase_ends
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.orthography.words import Speller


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
