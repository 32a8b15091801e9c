import pytest

from combo.common.errors import ComboError
from combo.corpus.lexicon import read_lexicon
from combo.corpus.lexicons.ipa import split_ipa
from combo.corpus.orthography.spelling import Spelling

SUN_AND_MOON = {"sun": ["s a n"], "moon": ["m u n"]}


@pytest.fixture
def read(files):
    def run(text):
        lexicon = read_lexicon(files.write("lexicon.txt", text), spelling=Spelling())
        return {word: [" ".join(each.phones) for each in own] for word, own in lexicon.items()}

    return run


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("sun,s a n\nmoon,m u n", ""),
        ('"sun";"s a n"\n"moon";"m u n"', ""),
        ("sun,s,a,n\nmoon,m,u,n,", ""),
        ("sun\ts\ta\tn\nmoon m\tu n", ""),
        ("sun\t/s a n/\nmoon\t[m u n]", ""),
        ("My words,\n,\nsun,s a n\nmoon,m u n", "line 1: My words"),
        ("My own words\nsun s a n\nmoon m u n", "line 1: My own words"),
        ("Wort;Lautung\nsun;s a n\nmoon;m u n", "line 1: Wort Lautung"),
        ("IPA\tWord\ns a n\tsun\nm u n\tmoon", "line 1: IPA Word"),
        ('sun,s a n,the star\nmoon,m u n,"round, pale"', "column 3 (2 cells)"),
        ("sun\tnoun\ts a n\nmoon\tnoun\tm u n", "column 2 (2 cells)"),
        ('sun,s a n,"hot\nbright"\nmoon,m u n,pale', "column 3 (2 cells)"),
        ("1,sun,s a n\n2,moon,m u n", "column 1 (2 cells)"),
    ],
)
def test_a_spreadsheet_gives_two_columns_and_the_rest_is_listed(read, caplog, text, notice):
    assert read(text) == SUN_AND_MOON
    assert notice in caplog.text if notice else not caplog.text


@pytest.mark.parametrize("others", ["ice\taj s\ncar\tk a", "ice aj s\ncar k a", "new york\tn u"])
def test_a_tab_ends_a_phrase_which_is_kept_and_listed(read, caplog, others):
    assert read(f"{others}\nice cream\taj s k r i m")["ice_cream"] == ["aj s k r i m"]
    assert "ice cream → ice_cream" in caplog.text


@pytest.mark.parametrize("header", ["word\tipa", "palabra\tpronunciación"])
def test_ipa_without_spaces_is_split_below_its_header(read, caplog, header):
    expected = {"sun": ["s ʌ n", "s ɐ n"], "moon": ["m uː n"]}
    assert read(f"{header}\nsun\t/sʌn/, /sɐn/\nmoon\tˈmuːn") == expected
    assert "IPA with no spaces is split" in caplog.text


def test_ipa_keeps_diacritics_ties_and_tones_together():
    assert split_ipa("ˈt͡ʃʰã.ⁿdaː˥˩") == ["t͡ʃʰ", "ã", "ⁿd", "aː", "˥˩"]


def test_other_pronunciations_without_spaces_have_the_cause_named(read, caplog):
    assert read("I\tAY1\nsun\tS AH1 N")["I"] == ["AY1"] and not caplog.text
    assert read("sun\tsan\nmoon\tmun")["sun"] == ["san"]
    assert "put spaces between them (2): sun san, moon mun" in caplog.text


@pytest.mark.parametrize(
    ("line", "probability"),
    [("sun\t0.99\t0.1\t1.0\t1.0\ts a n", 0.99), ("sun 0.5\ts a n", 0.5), ("sun\t1\ts a n", 1)],
)
def test_a_line_without_a_probability_has_one(files, line, probability):
    assert read_lexicon(files.write("lexicon.txt", f"{line}\nmoon\tm u n\nbe\tb i")) == {
        "sun": [(("s", "a", "n"), probability)],
        "moon": [(("m", "u", "n"), 1)],
        "be": [(("b", "i"), 1)],
    }


def test_marks_that_are_words_or_phones_part_no_columns(read):
    expected = {",": ["k o m a"], "sun": ['"s a n'], ";": ["s e m i"]}
    assert read(', k o m a\nsun "s a n\n; s e m i') == expected


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("be,0.5,b i\nto,#N/A,t u", ":4: to has #N/A where"),
        ("be,", ":3: be has no phones"),
        (",b i", ":3: the word is missing"),
    ],
)
def test_a_row_with_a_missing_cell_is_refused_by_its_line(read, row, message):
    with pytest.raises(ComboError, match=message):
        read(f"sun,s a n\nmoon,m u n\n{row}")
