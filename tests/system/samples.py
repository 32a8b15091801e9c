"""The tiny checkpoints of ``tests/data``, one of each kind, with some sounds that they hear."""

import numpy as np
import pytest
import soundfile
from lhotse import Recording, SupervisionSegment

import combo
from tests.checkpoints.test_formats import SAMPLES, chirps

RATE = 8000
SINGLE = ["1/single", "2/subwords", "2/closed-grammar", "3/adapted", "3/hybrid", "3/own-model"]
SINGLE += ["4/letters"]
FUSED = ["1/rover", "1/frame-wer", "1/nbest-rover", "1/cross-adapted", "3/word-graph"]
FUSED += ["5/combination"]

every_kind = pytest.mark.parametrize("name", SINGLE + FUSED)


def sample(name, device="cpu"):
    return combo.load(SAMPLES / f"format-{name}", device)


def sounds():
    """Return three waveforms of different lengths, as 16-bit integers."""
    chirp = chirps()
    waveforms = [chirp, np.tile(chirp[::-1], 2), np.concatenate([chirp[1000:], chirp])]
    return [(32767 * waveform).astype(np.int16) for waveform in waveforms]


def files_of(folder):
    paths = [folder / f"sound-{index}.wav" for index in range(3)]
    for path, waveform in zip(paths, sounds(), strict=True):
        soundfile.write(path, waveform, RATE)
    return paths


def write_long(path, seconds=200):
    """Write a recording that is decoded in pieces: a few sounds, in long stretches of silence."""
    samples = np.zeros(seconds * RATE, np.int16)
    for start, waveform in zip((5, 70, seconds - 5), sounds(), strict=True):
        samples[start * RATE :][: len(waveform)] = waveform
    soundfile.write(path, samples, RATE)
    return samples


def cuts_of(folder, texts=("ab", "a ab", "bab")):
    cuts = []
    for path, text in zip(files_of(folder), texts, strict=True):
        cut = Recording.from_file(path).to_cut()
        cut.supervisions = [SupervisionSegment(cut.id, cut.id, 0, cut.duration, text=text)]
        cuts.append(cut)
    return cuts
