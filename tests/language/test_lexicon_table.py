import pytest

from combo.common.errors import ComboError
from combo.language.lexicon import read_lexicon
from combo.language.lexicon_table import split_ipa
from combo.language.spelling import Spelling

SUN_AND_MOON = {"sun": ["s a n"], "moon": ["m u n"]}


@pytest.fixture
def read(files):
    def run(text):
        lexicon = read_lexicon(files.write("lexicon.txt", text), spelling=Spelling())
        return {word: [" ".join(variant.phones) for variant in lexicon[word]] for word in lexicon}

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


@pytest.mark.parametrize(
    "text",
    [
        "s a n\tsun\nm u n\tmoon",
        "s a n,sun\nm u n,moon",
        '"s a n";"sun";12\n"m u n";"moon";7',
        "s a n sun\nm u n moon",
        "s\ta\tn\tsun\nm\tu\tn\tmoon",
        "/s a n/ sun\n/m u n/ moon",
        "[s a n]\tsun\n[m u n]\tmoon",
    ],
)
def test_pronunciations_may_come_first(read, caplog, text):
    assert read(text) == SUN_AND_MOON
    assert "line 2 has the word moon" in caplog.text


@pytest.mark.parametrize("text", ["sʌn\tsun\nmuːn\tmoon", "/sʌn/ sun\n/muːn/ moon"])
def test_ipa_without_spaces_may_come_first(read, text):
    assert read(text) == {"sun": ["s ʌ n"], "moon": ["m uː n"]}


@pytest.mark.parametrize("header", ["", "ipa\tword\n"])
def test_a_long_lexicon_may_have_its_pronunciations_first(read, header):
    expected = {f"{c}{v}n": [f"{c} {v} n"] for c in "ptk" for v in "aiu"} | {"a": ["a"]}
    assert (
        read(header + "\n".join(f"{phones}\t{word}" for word, (phones,) in expected.items()))
        == expected
    )


@pytest.mark.parametrize("text", ["ŋɔma\tNOma\nbɛlɛ\tbElE", "s a n\tsun\tsol\nm u n\tmoon\tluna"])
def test_an_unclear_order_is_refused_until_a_header_names_the_columns(read, text):
    with pytest.raises(ComboError, match=r"lexicon\.txt: .*unclear which is the word.*first row"):
        read(text)


@pytest.mark.parametrize(
    "text",
    ["中 zh ong\n光 g uang", "ŋɔ\tŋ ɔ\nbɛ\tb ɛ", "A EY\nB B IY\nC S IY", "ba b aaa\nda d aaa"],
)
def test_short_words_are_not_taken_for_phones(read, text):
    assert list(read(text)) == [line.split()[0] for line in text.split("\n")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ma\t/ma˧˥/\ntapi\t/ta˥ pi˨˩/\nkuna\t/ku˧ na˥/\nsilo\t/si˨ lo˧˥/", "t a ˥ p i ˨˩"),
        ("tapi ta⁵⁵ pi²¹\nkuna ku³³ na⁵⁵", "t a ⁵⁵ p i ²¹"),
        ("tapi\tˈtʰɑ pi\nkuna\tˈkuː nə", "tʰ ɑ p i"),
        ("tapi\tt a˥ p i˨˩\nkuna\tk wa˧ n aɪ˥", "t a˥ p i˨˩"),
        ("tapi\tta1 pi3\nkuna\tku2 na1", "ta1 pi3"),
    ],
)
def test_syllables_in_ipa_are_split_and_phones_with_tones_are_not(read, text, expected):
    assert read(text)["tapi"] == [expected]


@pytest.mark.parametrize(
    "text", ["sun,sol,san\nmoon,luna,mun", "sun\ts a n\ts V n\nmoon\tm u n\tm u: n"]
)
def test_two_columns_that_could_hold_the_phones_are_refused(read, text):
    with pytest.raises(ComboError, match=r"unclear which is the pronunciation.*first row"):
        read(text)


@pytest.mark.parametrize("probability", ["ca 0.9", "０．９"])
def test_a_damaged_probability_is_not_read_as_phones(read, probability):
    with pytest.raises(ComboError, match=":2: moon has a number among its phones"):
        read(f"sun\t0.5\ts a n\nmoon\t{probability}\tm u n")


def test_a_word_that_is_a_number_does_not_make_the_rows_numbered(read):
    assert list(read("1,numeral,w a n\nsun,noun,s a n\nmoon,noun,m u n")) == ["1", "sun", "moon"]
