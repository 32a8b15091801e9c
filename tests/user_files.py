"""Small corpora and audio files for the tests of the corpus readers."""

import logging
from typing import NamedTuple

import numpy as np
import pytest
import soundfile

from combo.common.errors import Faults
from combo.config.corpus import CorpusConfig
from combo.corpus.layouts import open_layout
from combo.corpus.loading import load_corpus, load_split


class Said(NamedTuple):
    """What a file says of one utterance. It equals a plain tuple of the same values."""

    start: float
    end: float | None
    text: str | None
    speaker: str | None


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
        """Write an audio file that has a sine in each channel, and return its path."""
        times = np.arange(round(seconds * rate))[:, None] / rate
        path = self.path(name)
        soundfile.write(path, 0.5 * np.sin(2 * np.pi * times * pitches), rate, **options)
        return path

    def spoken(self, stem, text, **options):
        """Write a recording with its transcript beside it, and return the recording's path."""
        self.write(f"{stem}.txt", text)
        return self.tone(f"{stem}.wav", **options)

    def corpus(self, **settings):
        return load_corpus(CorpusConfig("folder", str(self.root), **settings))

    def split(self, name, vocabulary=(), **settings):
        return load_split(CorpusConfig("folder", str(self.root), **settings), name, vocabulary)

    def texts(self, name, vocabulary=(), **settings):
        return {c.id: c.supervisions[0].text for c in self.split(name, vocabulary, **settings)}

    def recordings(self, *names, seconds=6):
        """Write cheap recordings, for tests that are about their transcripts."""
        for name in names:
            self.tone(name, seconds, rate=8000)

    def listed(self, split="all", **settings):
        """Return the utterances as the files list them, before audio and spelling are checked."""
        with Faults() as faults:
            layout = open_layout(CorpusConfig("folder", str(self.root), **settings))
            return sorted(layout.utterances(split, faults), key=lambda utterance: utterance.id)

    def said(self, split="all", **settings):
        """Return the times, the text and the speaker of each listed utterance."""
        return [Said(u.start, u.end, u.text, u.speaker) for u in self.listed(split, **settings)]


@pytest.fixture
def files(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    return Workspace(tmp_path / "мой corpus")


@pytest.fixture
def small(files):
    """Return a whole corpus with no lexicon or language model."""
    files.spoken("train/anna/a1", "Yes, no.")
    files.spoken("train/bob/b1", "no no [noise]")
    files.spoken("dev/cleo/c1", "yes maybe")
    files.spoken("test/dan/d1", "No! never")
    return files


@pytest.fixture
def pitch():
    """Return a function that gives the strongest frequency in samples at 16 kHz."""
    return lambda samples: round(np.abs(np.fft.rfft(samples)).argmax() * 16000 / len(samples))


@pytest.fixture
def read_transcript(files):
    """Return a function that writes a transcript beside one recording, and reads it."""
    files.recordings("r1.wav")

    def read(suffix, content, **settings):
        files.write(f"r1{suffix}", content)
        return files.said(**settings)

    return read


@pytest.fixture
def read_table(files):
    """Return a function that writes a table of two recordings, and reads it."""
    files.recordings("wavs/u1.wav", "wavs/u2.wav")

    def read(name, content, **settings):
        files.write(name, content)
        return files.listed(**settings)

    return read
