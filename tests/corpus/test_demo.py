"""The synthetic demo corpus."""

import sys

import numpy as np
import pytest

from combo.audio.samples import audio_fingerprints, read_audio
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.corpus import demo
from combo.corpus.loading import load_corpus


@pytest.fixture
def synthesiser():
    pytest.importorskip("espeakng_loader", reason="the demo extra is not installed")


def test_the_demo_is_labelled_speech_of_disjoint_voices(synthesiser, files, caplog, monkeypatch):
    corpus = load_corpus(CorpusConfig(root=str(files.root)))
    splits = (corpus.train, corpus.dev, corpus.test)
    voices = [{cut.supervisions[0].speaker for cut in cuts} for cuts in splits]
    assert [len(names) for names in voices] == [12, 3, 3] and len(set.union(*voices)) == 18
    assert 11 < sum(cut.duration for cut in corpus.train) / 60 < 13
    words = {word for cuts in splits for cut in cuts for word in cut.supervisions[0].text.split()}
    assert words == set(corpus.lexicon) and len(words) >= 100
    assert np.abs(read_audio(corpus.test[0], 16000)[:400]).max() > 0
    assert corpus.synthetic and "synthetic speech" in caplog.text

    monkeypatch.setitem(sys.modules, "espeakng_loader", None)
    assert list(load_corpus(CorpusConfig(root=str(files.root))).test) == list(corpus.test)
    assert files.corpus().synthetic


def test_the_demo_is_the_same_every_time(synthesiser, tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "SECONDS_PER_VOICE", dict.fromkeys(demo.VOICES, 1))
    first, second = (load_corpus(CorpusConfig(root=str(tmp_path / name))) for name in "ab")
    assert audio_fingerprints(first.train + first.test) == audio_fingerprints(
        second.train + second.test
    )


def test_the_demo_never_replaces_a_users_files(files):
    path = files.write("notes", "mine")
    with pytest.raises(ComboError, match="corpus=folder"):
        load_corpus(CorpusConfig(root=str(files.root)))
    assert path.read_text() == "mine"


def test_a_missing_synthesiser_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "espeakng_loader", None)
    with pytest.raises(ComboError, match="pip install espeakng-loader"):
        load_corpus(CorpusConfig(root=str(tmp_path / "demo")))
    assert not (tmp_path / "demo").exists()
