"""Transcripts in the notation of conversation analysis."""

import pytest

from combo.common.errors import ComboError
from combo.corpus.transcripts import plain_text
from combo.language.spelling import Spelling
from combo.language.words import Speller


@pytest.mark.parametrize(
    "text",
    ["one [two] (0.6) four=", "<<soft> five>", "five ((laughs))", "so (.) yes", "°oh no° >go on<"],
)
def test_marks_of_conversation_stop_a_run_that_does_not_name_the_notation(files, text):
    files.spoken("test/a", text)
    with pytest.raises(ComboError, match=r"test.a\..*corpus\.notation=conversation"):
        files.texts("test")
    assert files.texts("test", notation="plain")


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("see (1.2) [noise] (aside) at 20 °C or 30° in n°5", {}),
        ("ta=ma ↓ku k<um>ain", {}),
        ("so (.) yes ((laughs))", {"noise": ["((*))", "(*)"]}),
    ],
)
def test_other_brackets_and_signs_stop_nothing(files, text, settings):
    files.spoken("test/a", text)
    assert files.texts("test", **settings)


def test_overlaps_are_speech_and_pauses_and_comments_are_not(files, caplog):
    texts = {"a": "one [two three] (0.6) four=", "b": "(1.2)", "c": "<<soft> five> ((laughs))"}
    for split in ("train", "dev", "test"):
        for name, text in texts.items():
            files.spoken(f"{split}/{split}-{name}", text, seconds=0.1)
    corpus = files.corpus(notation="conversation")
    assert [c.supervisions[0].text for c in corpus.train] == ["one two three four", "five {laughs}"]
    assert list(corpus.lexicon) == ["five", "four", "one", "three", "two"]
    assert "skipped" not in caplog.text


@pytest.mark.parametrize(
    ("text", "rule", "expected"),
    [
        ("=ye::s tw[o °so° ↑no >go on< fu(h)n (maybe)", {}, "yes two so no go on fun maybe"),
        (".hh (   ) a (--) ((door slams)) <unk>", {}, "{breath} {unclear} a {door_slams} <unk>"),
        ("ta: [ta] [noise]", {"letters": ":", "noise": ["[noise]"]}, "ta: ta [noise]"),
    ],
)
def test_each_mark_is_resolved(text, rule, expected):
    spelling = Spelling(**rule)
    assert " ".join(Speller((), spelling).words(plain_text(text, spelling))) == expected
