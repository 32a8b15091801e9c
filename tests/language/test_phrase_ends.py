import pytest

from combo.language.spelling import Spelling
from combo.language.words import Speller, phrase_ends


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
