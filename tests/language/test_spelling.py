"""The spelling rule, on words of many scripts."""

import random
import sys
import unicodedata

import pytest

from combo.cli import check
from combo.common import storage
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.config.verbs import CheckConfig
from combo.corpus.loading import load_split
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.spelling import FORMAT1_SPELLING, Spelling
from combo.language.words import Speller


@pytest.fixture
def read(files):
    """The words and the lexicon that training takes from one transcript."""

    def run(text, lexicon=None, **settings):
        for split in ("train", "dev", "test"):
            files.spoken(f"{split}/{split}1", text, seconds=0.1)
        if lexicon:
            files.write("lexicon.txt", lexicon)
        corpus = files.corpus(**settings)
        phones = {word: " ".join(variants[0].phones) for word, variants in corpus.lexicon.items()}
        return next(iter(corpus.train)).supervisions[0].text, phones

    return run


def words(text, **settings):
    return " ".join(Speller((), Spelling(**settings)).words(text))


def test_no_letter_of_any_script_is_dropped_or_changed():
    speller, kept = Speller((), Spelling()), Spelling(case="keep")
    letters = [c for c in map(chr, range(sys.maxunicode)) if c.isalpha()]
    others = [c for c in letters if unicodedata.category(c) != "Lo"]
    for letter in others + random.Random(0).sample(letters, 3000):
        word = unicodedata.normalize("NFC", f"{letter}x{letter}")
        assert speller.words(f"«{word}»,") == [word]
        assert unicodedata.normalize("NFC", "".join(kept.phones(word))) == word


def test_the_modifier_apostrophe_is_a_letter_and_others_can_be_made_so(read):
    text = "paʼ pa ʼima ima tʼal tal ‘ela ela ka'"
    spelt, phones = read(text, punctuation="'‘")
    assert spelt == "paʼ pa ʼima ima tʼal tal ela ela ka"
    assert (phones["tʼal"], phones["tal"]) == ("t ʼ a l", "t a l")
    spelt, phones = read(text, letters="'‘")
    assert spelt == text
    assert (phones["‘ela"], phones["ka'"]) == ("‘ e l a", "k a '")


def test_marks_are_stripped_with_a_notice_unless_they_are_named_as_letters(read, caplog):
    text = "so: so !ao ao ma!u ne?e lu· lu -ta ta"
    spelt, phones = read(text, letters=":!?·-")
    assert spelt == text and len(set(phones.values())) == 10
    assert "corpus.letters" not in caplog.text
    assert read(text, punctuation=":!?·")[0] == "so so ao ao ma u ne e lu lu ta ta"
    stripped, split = (line for line in caplog.messages if "corpus.letters" in line)
    assert all(f"{mark} 3 times" in stripped for mark in ":!·-") and "so: → so" in stripped
    assert "! 3 times (ma!u → ma u), ? 3 times (ne?e → ne e)" in split


def test_a_mark_that_stays_in_a_word_with_no_phone_is_reported(read, caplog):
    assert read("t'al")[1] == {"t'al": "t a l"}
    assert "are no phones. If one is a letter, name it in corpus.letters (1): ' 3" in caplog.text


def test_a_mark_that_the_lexicon_uses_as_a_letter_is_one(read, caplog):
    assert read("so: so", "so s o\nka: k a:")[0] == "so: so"
    assert "trained as spoken noise (1): so:" in caplog.text


def test_the_marks_of_names_and_abbreviations_in_a_lexicon_are_no_letters(read):
    lexicon = "so s o\nYahoo! j a h u\nMr. m i s t a\nit's i t s\nx-ray e k s r e"
    assert read("So! 'So', Mr. Yahoo! -so", lexicon)[0] == "so so Mr. Yahoo! so"


@pytest.mark.parametrize("lexicon", [None, "Sana S a n a\nsana s a n a"])
def test_a_merge_of_capitals_is_listed_and_can_be_prevented(read, caplog, lexicon):
    assert read("Sana sana", lexicon, case="keep")[1] == {"Sana": "S a n a", "sana": "s a n a"}
    assert "merged" not in caplog.text
    assert len(set(read("Sana sana", lexicon)[0].split())) == 1
    assert "corpus.case=keep (1): Sana (3) = sana (3)" in caplog.text


def test_a_turkish_capital_i_is_dotless(read, caplog):
    lexicon = "ılık ɯ l ɯ k\nsır s ɯ r\nsir s i r\niz i z"
    assert read("Ilık ılık SIR İz", lexicon, language="tr_TR")[0] == "ılık ılık sır iz"
    assert "corpus.language=" not in caplog.text
    assert read("Ilık ılık SIR", lexicon)[0] == "Ilık ılık sir"
    assert "corpus.language=tr (2): Ilık, SIR" in caplog.text


@pytest.mark.parametrize(("one", "other"), [("Maße", "Masse"), ("ſa", "sa"), ("pʼa", "p'a")])
def test_folding_case_merges_no_other_letters(one, other):
    assert Spelling().fold(one) != Spelling().fold(other)
    assert FORMAT1_SPELLING.fold(one) == FORMAT1_SPELLING.fold(other)


def test_a_zero_width_space_parts_words_and_a_non_joiner_has_no_phone(read):
    spelt, phones = read("ខ្ញុំ\u200bញ៉ាំ\u200bបាយ می\u200cخورم")
    assert spelt.split() == ["ខ្ញុំ", "ញ៉ាំ", "បាយ", "می\u200cخورم"]
    assert phones["می\u200cخورم"].split() == list("میخورم")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ሰላም፡ዓለም።", "ሰላም ዓለም"),
        ("नमस्ते।दुनिया॥", "नमस्ते दुनिया"),
        ("نعم،لا؟", "نعم لا"),
        ("「你好」，世界。", "你好 世界"),
        ("བོད་སྐད།", "བོད སྐད"),
        ("Ինչո՞ւ։", "Ինչու"),
        ("¿Qué?¡Sí!", "Qué Sí"),
        ("co\u00adop \u200fאב", "coop אב"),
        ("1,000 well-known--yes...no", "1,000 well-known yes no"),
    ],
)
def test_every_script_s_punctuation_acts_as_latin_punctuation_does(text, expected):
    assert words(text) == expected


def test_transcribers_notes_are_noise_and_are_counted(read, caplog):
    text = "one (unclear) two <dog barks> {deep breath} three[cough] xxx"
    assert set(read(text)[1]) == {"one", "two", "three", "unclear", "xxx"}
    assert "<dog barks> 3 times" in caplog.text and "corpus.noise='(*)'" in caplog.text
    spelt, phones = read(text, noise=["(unclear)", "xxx", "zzz"])
    assert spelt == "one [unclear] two <dog_barks> {deep_breath} three [cough] [xxx]"
    assert set(phones) == {"one", "two", "three"}
    assert "corpus.noise that match nothing (1): zzz" in caplog.text


@pytest.mark.parametrize(
    ("pattern", "text", "expected"),
    [
        ("xxx", "XXX, xxxl o'xxx", "[XXX] xxxl o'xxx"),
        ("(*)", "a (not clear) b(c)", "a [not_clear] b [c]"),
        ("&*", "&uh a&b", "[&uh] a&b"),
        ("*-", "wh- well-known", "[wh-] well-known"),
        ("xxx", "a [...] [?]", "a [...] [?]"),
        ("***", "a *** b", "a [***] b"),
    ],
)
def test_a_noise_pattern_matches_whole_words_or_what_its_marks_enclose(pattern, text, expected):
    assert words(text, noise=[pattern]) == expected


def test_spelling_words_again_changes_nothing():
    chance = random.Random(0)
    for _ in range(2000):
        text = "".join(chance.choices("abİʼ'’-.,:!() \u0301\u200b\u200c", k=10))
        letters = "".join(chance.sample("':!-", chance.randint(0, 2)))
        once = words(text, letters=letters)
        assert words(once, letters=letters) == once


def test_the_rule_travels_with_the_vocabulary_and_serves_evaluation(files, tmp_path):
    rule = Spelling(":", "keep", "tr", ["xxx"])
    storage.save(Vocabulary.build({}, phone_inventory({}), rule), tmp_path / "vocabulary.json")
    trained = storage.load(tmp_path / "vocabulary.json").spelling
    files.spoken("test/u", "So: so: xxx yyy")

    def text(spelling, **settings):
        config = CorpusConfig("folder", str(files.root), **settings)
        (cut,) = load_split(config, "test", ["so", "so:"], spelling=spelling)
        return cut.supervisions[0].text

    assert text(trained) == "So: so: [xxx] yyy"
    assert text(trained, letters=":", noise="yyy") == "So: so: [xxx] [yyy]"
    for setting in ({"letters": "!"}, {"case": "fold"}, {"language": "en"}):
        with pytest.raises(ComboError, match="differs from the spelling rule"):
            text(trained, **setting)


def test_the_rule_of_old_checkpoints_spells_as_it_did():
    text = "paʼ Straße ខ្ញុំ\u200bញ៉ាំ [a b] <dog barks>"
    expected = ["pa", "STRASSE", "ខ្ញុំញ៉ាំ", "[a_b]", "<dog", "barks>"]
    assert Speller(["STRASSE"], FORMAT1_SPELLING).words(text) == expected


@pytest.mark.parametrize(("text", "is_changed"), [("so so", False), ("so: so", True)])
def test_check_says_whether_words_were_changed(files, capsys, text, is_changed):
    files.spoken("u", text)
    check.run(CheckConfig(corpus=CorpusConfig("folder", str(files.root))))
    assert ("changed" in capsys.readouterr().out.splitlines()[-1]) == is_changed


@pytest.mark.parametrize(
    "setting", [{"case": "lower"}, {"language": "Turkish"}, {"noise": [" "]}, {"letters": "\n"}]
)
def test_a_setting_that_cannot_be_followed_is_refused_by_name(setting):
    with pytest.raises(ComboError, match=f"corpus.{next(iter(setting))}"):
        CorpusConfig(**setting)
