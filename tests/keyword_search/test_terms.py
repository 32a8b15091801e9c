import pytest

from combo import ComboError
from combo.common.errors import InputError
from combo.keyword_search.terms import SearchVocabulary, read_terms, spell_terms
from combo.language.spelling import Spelling

NAMES = ["<eps>", "<unk>", "Wasi", "ña"]
UNITS = SearchVocabulary(NAMES, Spelling())


def test_a_term_is_spelt_by_the_rule_of_the_checkpoint():
    (term,) = spell_terms(["  N\u0303A,   wa-si!*"], UNITS)
    assert term == ("N\u0303A, wa-si!*", ("ña", "wa-si"), tuple("ña wasi"), False, True)
    rule = Spelling(letters="*:", case="keep", sounds=[("sh", "ʃ")])
    (term,) = spell_terms(["*Asha:"], SearchVocabulary(NAMES, rule))
    assert term.letters == ("*", "A", "ʃ", "a", ":") and not term.open_start


def test_a_file_of_terms_may_come_from_windows_and_repeat_itself(tmp_path):
    path = tmp_path / "terms.txt"
    path.write_bytes("wasi\t\r\n\r\n*ña*\r\nwasi\r\n".encode("utf-16"))
    assert [term.text for term in read_terms(path, UNITS)] == ["wasi", "*ña*"]


def test_every_bad_line_is_named(tmp_path):
    path = tmp_path / "terms.txt"
    lines = ["wasi", "", "wa*si", "?!", "*", "[noise]", "KW1\twasi", "wasi *", "a" * 201]
    path.write_text("\n".join(lines))
    with pytest.raises(InputError) as caught:
        read_terms(path, UNITS)
    assert [fault.place for fault in caught.value.faults] == [f"{path}:{n}" for n in range(3, 10)]
    path.write_text("\n")
    with pytest.raises(InputError, match="holds no terms"):
        read_terms(path, UNITS)


@pytest.mark.parametrize("terms", [None, 3, [b"wasi"], [["wasi"]]])
def test_terms_of_another_type_are_refused(terms):
    with pytest.raises(ComboError, match="must be a text, a list of texts"):
        spell_terms(terms, UNITS)
