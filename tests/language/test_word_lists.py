import pytest

from combo import ComboError
from combo.language.g2p import Pronouncer, read_new_words
from combo.language.spelling import Spelling
from tests.tiny import LEXICON


@pytest.fixture
def read(tmp_path):
    def phones_of_listed_words(text):
        (tmp_path / "new.txt").write_text(text)
        pronouncer = Pronouncer(LEXICON, Spelling())
        words = read_new_words(tmp_path / "new.txt", None, pronouncer, "xyz")
        return {w: ["".join(each.phones) for each in pronouncer.lexicon[w]] for w in words}

    return phones_of_listed_words


@pytest.mark.parametrize(
    "text",
    [
        "ba\nzed z x\nZed(2) z z\n",
        "ba\t\nzed\tz x\nzed\tz z\n",
        "sep=,\nword,pronunciation\nba,\nzed,z x\nzed,z z\n",
        ";;; my words\nzed 1.0 z x\nzed 0.5 z z\n#\nba\n<sil> sil\n[noise]\n",
    ],
)
def test_words_may_come_with_phones_or_alone(read, text):
    assert read(text) == {"zed": ["zx", "zz"], "ba": ["yx"]}


def test_a_bare_list_is_a_lexicon(read):
    assert read("ba\nAB\nba\n") == {"ba": ["yx"], "ab": ["xy", "xz"]}


def test_a_known_word_keeps_its_spelling_and_gains_a_pronunciation(read):
    assert read("BAB z z\nbab y x y\n") == {"bab": ["yxy", "zz"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ba y x\n\nbe y Q\n", r"new.txt:3: be has the phone Q, .* Its phones are: x y z$"),
        ("ba\nbж\n", r"new.txt:2: bж cannot be pronounced: .* letter ж \(U\+0436\)"),
        ("ba 0.5 y x\nbe 2.5 y\n", r"new.txt:2: be has 2.5 where a probability"),
        ("bж\nbe y Q\n", r"(?s)2 faults.*new.txt:2.*new.txt:1"),
        ("\n", "new.txt: the lexicon holds no words"),
        ("<unk> spn\n...\n", "new.txt: the lexicon holds no words"),
    ],
)
def test_an_unusable_list_is_refused_by_line(read, text, message):
    with pytest.raises(ComboError, match=message):
        read(text)
