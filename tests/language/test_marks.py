"""Which marks the training transcripts show to be letters."""

import random
import re
import shlex

import pytest

from combo.audio.samples import speaker_of
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.corpus.check import inspect_corpus
from combo.language.marks import with_letters_of_text
from combo.language.spelling import Spelling


def letters(text):
    transcripts = [("a.txt", line) for line in text.split("\n")]
    return with_letters_of_text(transcripts, Spelling(), "").letters


def write(files, train, others="ta tal"):
    for split, text in {"train": train, "dev": others, "test": others}.items():
        files.spoken(f"{split}/{split}1", text, seconds=0.1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ta: ta t'al tal", "':"),
        ("TA: TA T’AL TAL", "':"),
        ("Mi ta: ku, ta pa.\nKu pa: ta:.", ":"),
        ("ka:li mu:na pe:ta ruma", ":"),
        ("k'ara p'unchay q'umir wasi", "'"),
        ("ma!u n!a k!oo ta", "!"),
        ("ne?e ka?a lu?um ta", "?"),
        ("lu·k luk", "·"),
        ("hawai‘i ho‘o pa‘a ka", "‘"),
    ],
)
def test_a_mark_that_is_plainly_a_letter_is_one(text, expected):
    assert letters(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "we're were we'll well it's its can't cant I'll ill she'd shed",
        "He said: 'No, the dogs' bone is o'er there.' O'Brien said no! Why? Goin' so.",
        "here is the rule: a rule is a rule",
        "Note: take note\nAnna: hello Anna",
        "'so' so ‘go’ go 'n' rock",
        "Il l'a dit : « Qu'elle est belle ! » Quelle idée ? La voilà, d'où qu'il vienne.",
        "j’aime l’homme d’affaires\nm’a ma t’a ta l’a la s’en",
        "l'enfant s'appelle d'abord n'importe",
        "dell'arte l'uomo un'altra arte",
        "Ankara'da İzmir'e Ali'nin evi",
        "col·legi il·lusió cel·la cella",
        "10:30 11:45 12:00 1030 http://a.b",
        "你好?我很好!谢谢 你呢?好 约翰·史密斯 是?不是",
        "¿ima? ari. ¡hamuy! hamuy ima",
    ],
)
def test_ordinary_punctuation_is_no_letter_and_stops_nothing(text):
    assert letters(text) == ""


def test_a_slip_in_a_long_text_is_no_letter():
    chance = random.Random(0)
    words = ["".join(chance.choices("ptkaiu", k=6)) for _ in range(2000)]
    assert letters(" ".join([*words, "t'al tal ta: ta"])) == ""


@pytest.mark.parametrize(
    ("text", "mark"),
    [
        ("pa' pa ku", "'"),
        ("a'r ar mae'n", "'"),
        ("!ao ao ku", "!"),
        ("ne?e nee ka?a kaa ima? Ari ima?", "?"),
    ],
)
def test_an_unclear_mark_stops_a_run_and_either_setting_settles_it(files, text, mark):
    write(files, text)
    with pytest.raises(ComboError, match=r"train1\.\w+: it is unclear whether a mark is") as caught:
        files.corpus()
    pasted = re.findall(r"set corpus\.(\S+)\. ", str(caught.value))
    settings = [dict([shlex.split(advice)[0].split("=")]) for advice in pasted]
    assert [files.corpus(**setting).spelling.letters for setting in settings] == [mark, ""]


def test_a_letter_tells_words_and_phones_apart_in_every_split(files, caplog):
    write(files, "ta: ta t'al tal", "ta: t’al")
    corpus = files.corpus()
    assert len({variants[0].phones for variants in corpus.lexicon.values()}) == 4
    assert next(iter(corpus.test)).supervisions[0].text == "ta: t'al"
    assert "ta: beside ta" in caplog.text
    assert files.corpus(punctuation=":").spelling.letters == "'"


def test_dev_and_test_have_no_say(files):
    write(files, "ta tal", "ta: ta t'al tal !ao ao")
    assert files.corpus().spelling.letters == ""


def test_text_that_is_held_out_of_train_has_no_say(files, caplog):
    for number, name in enumerate("abcdef"):
        files.spoken(f"{name}/{name}1", f"ta tal {name}", seconds=0.5, pitches=(200 + 90 * number,))
    corpus = files.corpus()
    assert caplog.text.count("There is no dev split") == 1
    for name in map(speaker_of, [*corpus.dev, *corpus.test]):
        files.write(f"{name}/{name}1.txt", f"ta: ta t'al tal !ao ao {name}")
    assert files.corpus().spelling.letters == ""
    assert not inspect_corpus(CorpusConfig("folder", str(files.root))).refused


def test_punctuation_overrides_a_lexicon_and_contradicts_no_other_setting(files):
    write(files, "so: so")
    files.write("lexicon.txt", "so s o\nka: k a:")
    assert files.corpus(punctuation=":").spelling.letters == ""
    with pytest.raises(ComboError, match="punctuation has :, which another setting"):
        files.corpus(punctuation=":", letters=":")
