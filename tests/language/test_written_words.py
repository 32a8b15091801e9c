import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from combo.language.spelling import Spelling
from combo.language.words import Speller
from combo.language.written_words import written_words


@pytest.mark.parametrize(
    ("text", "forms"),
    [
        ('"Ari," nin. ¿Imata?', ['"Ari,"', "nin.", "¿Imata?"]),
        ("N\u0303uka—kan", ["N\u0303uka—", "kan"]),
        ("你好，世界。「好」", ["你好，", "世界。", "「好」"]),
        ("<s> Oui ! [ il  rit ], (xx yy) non </s>", ["Oui !", "[ il rit ],", "(xx yy)", "non"]),
        ("wasi[noise] ... ", ["wasi", "[noise] ..."]),
        ("?!", []),
    ],
)
def test_each_word_keeps_its_own_characters_and_marks(text, forms):
    assert written_words(text, Speller((), Spelling(noise=["(*)"]))) == forms


@settings(max_examples=200, deadline=None)
@given(st.text("aB ,.-'\"[]<>()¿?\u0301\n\0", max_size=20))
def test_there_is_a_form_for_every_word(text):
    speller = Speller(["a."], Spelling(noise=["(*)"]))
    assert len(written_words(text, speller)) == len(speller.words(text))
