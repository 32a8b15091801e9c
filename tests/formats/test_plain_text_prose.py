import pytest

from combo.common.errors import ComboError
from tests.annotation_files import eaf

TOOLBOX = "\\_sh v3.0  400  Text\n\n\\ref a.001\n\\ELANBegin 0.500\n\\tx pali tuma\n\\ft the river"
TABLE = "Line\tSpkr\tStTime\tContent\tEnTime\n1\tAna\t0.5\tone two\t2.0\n2\tBob\t2.2\tthree\t4.0"


@pytest.fixture
def read(files):
    files.recordings("r1.wav")

    def read(text, **settings):
        files.write("r1.txt", text)
        return files.said(**settings)

    return read


@pytest.mark.parametrize(
    "text",
    [
        TOOLBOX,
        TABLE,
        TABLE.replace("\t", ","),
        TABLE.replace("\t", " "),
        "1\t1\tIn the\n1\t2\tAnd the",
        "[00:01] one two",
        "Ana  0:01\none two\n\nBob  0:03\nthree",
        "r1 1 0.50 0.30 one\nr1 1 0.90 0.30 two",
        "Ana: one two\nBob: three",
        '{"text": "one two"}',
        '<?xml version="1.0"?><Trans>one two</Trans>',
        "{\\rtf1\\ansi one two}",
    ],
)
def test_a_text_with_times_fields_or_markup_is_never_taken_for_words(read, text):
    with pytest.raises(ComboError, match=r"r1\.txt: has .* not read as words"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "10:30 is when we meet, with 1,000,000 others",
        "She said: go.\nHe went; so did I, at 2.5 knots.\nThe end",
        "ta: pa\nka: mi",
        "[noise] one <unk> {laughs} two",
    ],
)
def test_punctuation_and_numbers_are_no_fields(read, text):
    assert read(text) == [(0, None, text, None)]


def test_a_table_with_unknown_names_is_read_once_its_columns_are_named(read):
    columns = {"start": "StTime", "end": "EnTime", "text": "Content", "speaker": "Spkr"}
    assert read(TABLE, columns=columns) == [(0.5, 2, "one two", "Ana"), (2.2, 4, "three", "Bob")]


def test_an_export_beside_its_elan_file_stops_nothing(files, read):
    files.write("r1.eaf", eaf(("tx", [(0.5, 2, "pali tuma")])))
    assert read(TOOLBOX) == [(0.5, 2, "pali tuma", None)]
