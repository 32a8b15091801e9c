"""Letters that make one sound, from ``corpus.digraphs`` and from a letter-to-sound file."""

import random

import pytest

from combo.common import storage
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.language.g2p import Pronouncer
from combo.language.lexicon import grapheme_lexicon, with_spelt_words
from combo.language.spelling import Spelling
from combo.language.subwords import Granularity, joined_words, learn_subwords
from combo.system.transcript_alignment import tokens_of

RULE = Spelling(sounds=[("ng", "ŋ"), ("ngg", "ŋ g"), ("aa", "aː"), ("c", "k"), ("k", "k")])
JOINED, ATOMIC = "അവന്\u200d", "അവൻ"


@pytest.fixture
def phones(files):
    def run(text, **settings):
        for split in ("train", "dev", "test"):
            files.spoken(f"{split}/{split}1", text, seconds=0.1)
        lexicon = files.corpus(**settings).lexicon
        return {word: " ".join(variants[0].phones) for word, variants in lexicon.items()}

    return run


@pytest.mark.parametrize("digraphs", [["ng", "AA", "ng'", "zh"], "ng,aa ng' zh"])
def test_named_letters_are_one_phone_and_the_longest_group_wins(phones, caplog, digraphs):
    expected = {"Ngaa": "ng aa", "ng'aaa": "ng' aa a", "an-ga": "a n g a", "aá": "a á"}
    assert phones("Ngaa ng'aaa an-ga aá", digraphs=digraphs) == expected
    assert "that no training word has (1): zh" in caplog.text


def test_an_elpis_file_gives_the_phones(files, phones, caplog):
    text = "# Consonants\r\nn n\r\nng ŋ\r\nx k s\r\ny\tj # glide\r\n' ʔ\r\n\r\na a\r\na: aː\r\n"
    path = files.write("letter_to_sound.txt", text)
    expected = {"Nga:": "ŋ aː", "'axa": "ʔ a k s a", "yajo": "j a (j) o"}
    assert phones("Nga: 'axa yajo", letter_to_sound=str(path)) == expected
    assert "which are phones too (2): j, o" in caplog.text
    assert "were not read" not in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a a\nng", ":2: ng has no sound"),
        ("n n\nN ŋ", ":2: N has the sound n on an earlier line"),
        ("h <sil>", ":1: h uses <sil>"),
        ("# nothing", ": the file holds no letters"),
    ],
)
def test_a_bad_file_is_refused_by_its_line(files, phones, text, message):
    with pytest.raises(ComboError, match=f"sounds.txt{message}"):
        phones("nga", letter_to_sound=str(files.write("sounds.txt", text)))


@pytest.mark.parametrize("setting", [{"digraphs": ["n"]}, {"punctuation": "a"}, {"notation": "x"}])
def test_a_setting_that_cannot_be_followed_is_refused_by_name(setting):
    with pytest.raises(ComboError, match=f"corpus.{next(iter(setting))}"):
        CorpusConfig(**setting)


def test_groups_are_refused_beside_a_lexicon_that_does_not_follow_them(files, phones):
    files.write("lexicon.txt", "nga ng a")
    assert phones("nga", digraphs=["ng"]) == {"nga": "ng a"}
    files.write("lexicon.txt", "nga N AH")
    with pytest.raises(ComboError, match=r"lexicon\.txt: the lexicon gives other phones"):
        phones("nga", digraphs=["ng"])


@pytest.mark.parametrize("pieces", [0, 5, 60])
def test_no_subword_cuts_a_group(pieces):
    chance = random.Random(0)
    parts = [*"nnggaaack-", JOINED, "한"]
    words = ["n" + "".join(chance.choices(parts, k=chance.randint(1, 7))) for _ in range(400)]
    lexicon = grapheme_lexicon(words, RULE)
    subwords = learn_subwords([words[:300]], lexicon, Granularity(pieces), RULE)
    for word, (pronunciation,) in lexicon.items():
        assert RULE.fold(*joined_words(subwords.split(word))) == RULE.fold(word)
        for units in (subwords.split(word), subwords.letters(word)):
            assert sum(map(subwords.phones, units), ()) == pronunciation.phones


def test_new_words_of_a_graph_or_an_alignment_follow_the_groups():
    lexicon = grapheme_lexicon(["nga", "kaa"], RULE)
    pronouncer = Pronouncer(lexicon, RULE)
    pronouncer.add(["caang"])
    for gained in (pronouncer.lexicon, with_spelt_words(lexicon, ["caang"], RULE)):
        assert gained["caang"][0].phones == ("k", "aː", "ŋ")
    assert [token.text for token in tokens_of(["caang"], RULE, True)] == ["c", "aa", "ng"]


def test_groups_are_stored_and_a_later_verb_may_only_repeat_them(files, tmp_path):
    rule = Spelling(sounds=[("ng", "ng")])
    storage.save(rule, tmp_path / "rule.json")
    assert storage.load(tmp_path / "rule.json") == rule
    files.spoken("test/u", "nga")
    load_split(CorpusConfig("folder", str(files.root), digraphs="ng"), "test", [], spelling=rule)
    with pytest.raises(ComboError, match="was trained with, for aa"):
        config = CorpusConfig("folder", str(files.root), digraphs="aa")
        load_split(config, "test", [], spelling=rule)


def test_the_two_encodings_of_a_chillu_are_one_word(phones, caplog):
    assert phones(f"{JOINED} {JOINED} {ATOMIC} അവന്") == {JOINED: "അ വ ൻ", "അവന്": "അ വ ന ്"}
    assert "merged into one word" in caplog.text
    for consonant, chillu in zip("ണനരലളക", "ൺൻർൽൾൿ", strict=True):
        assert Spelling().fold(f"{consonant}്\u200d") == chillu
        assert Spelling(version=2).fold(f"{consonant}്\u200d") != chillu
