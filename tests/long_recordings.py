"""Long recordings of the demo's sentences, whose true times are known."""

from typing import NamedTuple

import numpy as np
import soundfile

from combo.audio import speech


class Sentence(NamedTuple):
    start: float
    end: float
    words: list[str]


def join_sentences(files, path, seconds=np.inf):
    """Write the files that start within ``seconds`` as one."""
    parts, sentences, start = [], [], 0.0
    for file in files:
        if start < seconds:
            parts.append(soundfile.read(file, dtype="int16")[0])
            end = start + len(parts[-1]) / 16000
            sentences.append(Sentence(start, end, file.with_suffix(".txt").read_text().split()))
            start = end
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.concatenate(parts), 16000)
    return sentences


def write_transcript(path, sentences, space=" "):
    path.write_text("\n".join(space.join(sentence.words) for sentence in sentences))


def take_any_sound_for_speech(monkeypatch):
    """Replace Silero, for the tiny checkpoints, which know only chirps."""

    def log_odds(samples):
        return np.where(samples.reshape(-1, speech.STEP_SAMPLES).std(1) > 1e-3, 20.0, -20.0)

    monkeypatch.setattr(speech, "speech_log_odds", log_odds)
