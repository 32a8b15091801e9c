"""``combo.load_corpus`` against the corpus that a training run loads."""

import logging

import pytest
from lhotse import CutSet

import combo
from combo.corpus.transcripts import spelt_words, text_of
from combo.language.spelling import Spelling

WORDS = ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]


def write_unsplit(files, folder=""):
    for number, word in enumerate(WORDS):
        files.spoken(f"{folder}s{number // 2}/u{number}", f"{word}!", pitches=(200 + 50 * number,))


def texts(cuts):
    return {cut.id: text_of(cut) for cut in cuts}


@pytest.mark.parametrize("keys", [{}, {"dev_seed": 3, "hours": 0.001, "speeds": (0.9,)}])
def test_the_splits_are_those_of_training(files, keys):
    write_unsplit(files)
    corpus, trained_on = combo.load_corpus(files.root, **keys), files.corpus(**keys)
    for split in ("train", "dev", "test"):
        assert isinstance(getattr(corpus, split), CutSet)
        assert texts(getattr(corpus, split)) == texts(getattr(trained_on, split))
    assert len(corpus.split("all")) == len(WORDS)
    assert all(cut.supervisions[0].custom is None for cut in trained_on.test)


def test_a_built_in_corpus_is_chosen_by_name(demo_root, monkeypatch):
    monkeypatch.setattr("combo.corpus.layouts.user_cache_folder", lambda: demo_root.parent)
    corpus = combo.load_corpus(name="demo")
    assert len(corpus.test) == len(list((demo_root / "test").rglob("*.txt")))
    assert f"test: {len(corpus.test)} utterances" in repr(corpus)


def test_nothing_is_printed_but_warnings_are_kept(files, capfd, monkeypatch):
    write_unsplit(files)
    monkeypatch.setattr(logging.getLogger("combo"), "propagate", False)
    monkeypatch.setattr(logging.getLogger("combo"), "handlers", [])
    corpus = combo.load_corpus(str(files.root))
    assert capfd.readouterr() == ("", "")
    assert any("There is no test split" in warning for warning in corpus.warnings)
    assert logging.getLogger("combo").handlers == []


def test_a_corpus_may_be_for_evaluation_only(files):
    files.spoken("test/dan/d1", "No! never")
    corpus = combo.load_corpus(files.root)
    assert texts(corpus.test) == {"d1": "No never"}
    with pytest.raises(combo.ComboError, match="has no train split"):
        _ = corpus.train


def test_a_root_too_small_to_divide_is_read_whole(files):
    files.spoken("u1", "yes")
    corpus = combo.load_corpus(files.root)
    assert texts(corpus.split("all")) == {"u1": "yes"}
    with pytest.raises(combo.ComboError, match=r'too few utterances.*split\("all"\)'):
        _ = corpus.test


def test_splits_that_a_run_takes_from_segments_are_not_guessed(files):
    for number in range(3):
        files.spoken(f"train/t{number}", "yes no", seconds=61, rate=4000, pitches=(200 + number,))
    files.spoken("test/d1", "no")
    corpus = combo.load_corpus(files.root)
    assert texts(corpus.test) == {"d1": "no"}
    for split in ("train", "dev"):
        with pytest.raises(combo.ComboError, match="RUN/segments"):
            corpus.split(split)


def test_faults_raise_at_once(small):
    small.write("test/dan/d1.wav", "broken")
    with pytest.raises(combo.ComboError, match=r"d1\.wav"):
        combo.load_corpus(small.root)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lexikon": "a.txt"}, "nearest is lexicon"),
        ({"corpus.hours": 1}, "nearest is hours"),
        ({"hours": "1"}, "corpus.hours must be a number"),
        ({"dev_seed": True}, "corpus.dev_seed must be a whole number"),
        ({"dev_fraction": None}, "corpus.dev_fraction must be a number"),
        ({"speeds": 0.9}, "corpus.speeds must be a list of numbers"),
        ({"columns": ["text"]}, "corpus.columns must be a dict"),
        ({"lexicon": 3}, "corpus.lexicon must be a text or a path"),
        ({"dev_fraction": 2}, "must be above 0 and below 1"),
        ({"name": "timit"}, "must be demo, an4"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, keys, message):
    with pytest.raises(combo.ComboError, match=message):
        combo.load_corpus(tmp_path, **keys)


def test_a_checkpoint_spells_the_cuts_from_how_they_were_written(small):
    small.spoken("test/dan/d1", "Mr. yes so: (unclear) YES")
    cuts = combo.load_corpus(small.root, noise="(*)").test
    assert texts(cuts) == {"d1": "Mr Yes so [unclear] Yes"}
    vocabulary, rule = ["Mr.", "so:"], Spelling(letters=":", case="keep")
    assert spelt_words(cuts, vocabulary, rule) == {"d1": ["Mr.", "yes", "so:", "[unclear]", "YES"]}
    cuts["d1"].supervisions[0].text = "Corrected, since."
    assert spelt_words(cuts, vocabulary, rule) == {"d1": ["Corrected", "since"]}
