"""Small corpora and audio files for the tests of the corpus readers."""

import logging

import numpy as np
import pytest
import soundfile

from combo.common.errors import Faults
from combo.config.corpus import CorpusConfig
from combo.corpus.layouts import open_layout
from combo.corpus.loading import load_corpus, load_split


class Workspace:
    """Writes files below a root whose name has a space and non-Latin letters, and loads them."""

    def __init__(self, root):
        self.root = root

    def path(self, name):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def write(self, name, content):
        path = self.path(name)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def tone(self, name, seconds=1.0, rate=16000, pitches=(440,), **options):
        """A sine in each channel."""
        times = np.arange(round(seconds * rate))[:, None] / rate
        path = self.path(name)
        soundfile.write(path, 0.5 * np.sin(2 * np.pi * times * pitches), rate, **options)
        return path

    def spoken(self, stem, text, **options):
        self.write(f"{stem}.txt", text)
        return self.tone(f"{stem}.wav", **options)

    def corpus(self, **settings):
        return load_corpus(CorpusConfig("folder", str(self.root), **settings))

    def split(self, name, vocabulary=(), **settings):
        return load_split(CorpusConfig("folder", str(self.root), **settings), name, vocabulary)

    def texts(self, name, vocabulary=(), **settings):
        return {c.id: c.supervisions[0].text for c in self.split(name, vocabulary, **settings)}

    def recordings(self, *names, seconds=6):
        """Cheap recordings, for tests that are about their transcripts."""
        for name in names:
            self.tone(name, seconds, rate=8000)

    def listed(self, split="all", **settings):
        """The utterances as the files list them, before their audio and spelling are checked."""
        with Faults() as faults:
            layout = open_layout(CorpusConfig("folder", str(self.root), **settings))
            return sorted(layout.utterances(split, faults), key=lambda each: each.id)

    def said(self, split="all", **settings):
        found = self.listed(split, **settings)
        return [(each.start, each.end, each.text, each.speaker) for each in found]


@pytest.fixture
def files(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    return Workspace(tmp_path / "мой corpus")


@pytest.fixture
def small(files):
    """A whole corpus with no lexicon or language model."""
    files.spoken("train/anna/a1", "Yes, no.")
    files.spoken("train/bob/b1", "no no [noise]")
    files.spoken("dev/cleo/c1", "yes maybe")
    files.spoken("test/dan/d1", "No! never")
    return files


@pytest.fixture
def pitch():
    """The strongest frequency in samples at 16 kHz."""
    return lambda samples: round(np.abs(np.fft.rfft(samples)).argmax() * 16000 / len(samples))
