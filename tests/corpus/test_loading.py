"""Loading a whole corpus, or one split of it."""

import subprocess
import sys
from pathlib import Path

import pytest

import combo
from combo.common.errors import ComboError, InputError
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_corpus
from combo.corpus.transcripts import forget_written


def speakers(cuts):
    return {cut.supervisions[0].speaker for cut in cuts}


def texts(cuts):
    return [cut.supervisions[0].text for cut in cuts]


def test_lexicon_and_model_come_from_training_text_alone(small, caplog):
    corpus = small.corpus(lm_order=2)
    assert set(corpus.lexicon) == {"Yes", "no"}
    assert {word for (word,) in corpus.language_model.ngrams[0]} == {"<s>", "</s>", "Yes", "no"}
    assert len(corpus.language_model.ngrams) == 2
    assert texts(corpus.train) == ["Yes no", "no no [noise]"]
    assert texts(corpus.dev) + texts(corpus.test) == ["Yes maybe", "no never"]
    assert "no lexicon" in caplog.text and "no language model" in caplog.text
    assert not corpus.synthetic


def test_missing_words_are_reported_with_their_rate(small, caplog):
    small.write("lexicon.txt", "NO n o")
    assert texts(small.corpus().train)[0] == "Yes NO"
    assert "train: 25.0% of the words" in caplog.text and "(1): Yes" in caplog.text


def test_named_files_override_the_corpuss_own(small):
    small.write("lexicon.txt", "broken")
    small.write("lm.arpa", "broken")
    lexicon = small.write("other.dict", "NO n o")
    lm = small.write("other.lm", "\\data\\\nngram 1=2\n\\1-grams:\n-1 no\n-2 </s>\n\\end\\")
    corpus = small.corpus(lexicon=str(lexicon), lm=str(lm))
    assert corpus.language_model.ngrams[0]["NO",] == (-1, 0)


def test_one_error_holds_the_faults_of_every_file(small):
    for name in ("lexicon.txt", "lm.arpa", "dev/cleo/c1.wav", "test/dan/d1.wav"):
        small.write(name, "broken")
    with pytest.raises(InputError) as caught:
        small.corpus()
    places = [Path(fault.place).name for fault in caught.value.faults]
    assert places == ["c1.wav", "d1.wav", "lexicon.txt:1", "lm.arpa"]


def test_a_lexicon_for_other_words_is_refused(small):
    small.write("lexicon.txt", "oui w i")
    with pytest.raises(ComboError, match="no word of the transcripts"):
        small.corpus()


def test_held_out_speakers_reach_neither_training_nor_the_lexicon(files):
    for speaker in "abcdefghij":
        files.spoken(f"train/{speaker}/{speaker}1", f"Yes {speaker}", seconds=0.1)
        files.spoken(f"train/{speaker}/{speaker}2", "YES.", seconds=0.1)
    files.spoken("test/t", "yes")
    corpus = files.corpus(dev_fraction=0.2)
    held = speakers(corpus.dev)
    assert (len(held), len(corpus.dev), len(corpus.train)) == (2, 4, 16)
    assert held.isdisjoint(speakers(corpus.train) | set(corpus.lexicon))
    assert held.isdisjoint(word for (word,) in corpus.language_model.ngrams[0])
    alone = list(files.split("dev", corpus.lexicon, dev_fraction=0.2))
    forget_written(alone)
    assert alone == list(corpus.dev)
    assert speakers(files.split("dev", dev_fraction=0.2, dev_seed=1)) != held


@pytest.mark.parametrize("fraction", [0.01, 0.99])
def test_too_few_speakers_hold_out_utterances(files, caplog, fraction):
    files.spoken("train/anna/1", "yes")
    files.spoken("train/anna/2", "no")
    files.spoken("test/t", "yes")
    assert [len(files.split(name, dev_fraction=fraction)) for name in ("train", "dev")] == [1, 1]
    assert "too few speakers" in caplog.text


def test_the_sample_rate_is_the_commonest_up_to_16_khz(small, caplog):
    small.spoken("train/anna/a1", "yes", rate=44100)
    small.spoken("train/anna/a2", "yes", rate=8000)
    assert small.corpus().sample_rate == 16000
    assert "below the model's 16000 Hz" in caplog.text
    small.spoken("train/bob/b1", "yes", rate=8000)
    assert small.corpus().sample_rate == 8000
    assert small.corpus(sample_rate=22050).sample_rate == 22050


def test_one_split_of_any_name_loads_alone(files):
    files.spoken("calls/a", "yes", seconds=0)
    assert files.texts("calls", ["YES"]) == {"a": "YES"}
    with pytest.raises(ComboError, match=r"no such split.*calls"):
        files.split("talks")


def test_one_folder_of_recordings_gives_all_three_splits(files, caplog):
    for number in range(10):
        files.spoken(f"take {number}", f"yes {number}", seconds=0.1)
    files.write("lexicon.txt", "yes j e s")
    corpus = files.corpus()
    assert [len(cuts) for cuts in (corpus.train, corpus.dev, corpus.test)] == [8, 1, 1]
    assert "no test split" in caplog.text and "skipped" not in caplog.text
    assert list(files.split("test", corpus.lexicon)) == list(corpus.test)
    assert len(files.split("all")) == 10


def test_a_misspelt_test_folder_is_not_replaced_by_held_out_speech(small):
    (small.root / "test").rename(small.root / "Tests")
    with pytest.raises(ComboError, match=r"no such split.*Tests"):
        small.corpus()


def test_a_setting_with_no_effect_gets_a_warning(small, caplog):
    small.corpus(dev_seed=3, lexicon_probabilities=True)
    small.split("test", lm_order=2)
    for key in ("dev_seed", "lexicon_probabilities", "lm_order"):
        assert f"corpus.{key} has no effect" in caplog.text


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("name", "timit"),
        ("name", "folder"),
        ("encoding", "rot13"),
        ("channel", -1),
        ("sample_rate", 16),
        ("lm_order", 0),
        ("dev_fraction", 1.0),
        ("url", "http://127.0.0.1"),
    ],
)
def test_bad_settings_are_refused_at_once(key, value):
    with pytest.raises(ComboError, match=value if key == "name" else key):
        CorpusConfig(**{key: value})


def test_the_settings_import_nothing_heavy():
    code = "import sys, combo.config.corpus; sys.exit(bool({'torch', 'lhotse'} & {*sys.modules}))"
    checkout = Path(combo.__file__).parents[1]
    assert subprocess.run([sys.executable, "-c", code], cwd=checkout, timeout=60).returncode == 0


def test_an4_has_its_published_sizes(corpora):
    corpus = load_corpus(CorpusConfig("an4", str(corpora / "an4")))
    assert len(corpus.train) + len(corpus.dev) == 948
    assert len(speakers(corpus.train)) + len(speakers(corpus.dev)) == 74
    assert len(" ".join(texts(corpus.test)).split()) == 773


def test_libri5_has_its_published_sizes(corpora):
    corpus = load_corpus(CorpusConfig("folder", str(corpora / "libri5")))
    assert (len(corpus.train), len(corpus.lexicon)) == (1519, 25814)
    assert sum(map(len, corpus.language_model.ngrams)) == 213520
    assert len(" ".join(texts(corpus.test)).split()) == 10062


def test_words_outside_a_lexicon_of_letters_are_lost_only_to_whole_word_units(small, caplog):
    small.corpus()
    assert "subword" in caplog.text and "cannot be recognised" not in caplog.text
    small.corpus(units="words")
    assert "cannot be recognised (1): maybe" in caplog.text


def test_extra_text_reaches_the_lexicon_and_the_language_model(small):
    corpus = small.corpus(text=str(small.write("more.txt", "Nose, yes.")))
    assert "Nose" in corpus.lexicon and ("Nose", "Yes") in corpus.language_model.ngrams[1]
