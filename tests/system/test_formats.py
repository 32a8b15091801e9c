"""Checkpoints of every released format must keep opening, whole.

``data/format-1`` is a tiny random system that has every optional part.
"""

import json
from pathlib import Path

import numpy as np
import soundfile

import combo

DATA = Path(__file__).parent.parent / "data"


def chirps():
    time = np.arange(4000) / 8000
    return 0.3 * np.sin(9000 * time**2) * np.sin(40 * time) + 0.1 * np.sin(3e4 * time**3)


def test_a_checkpoint_of_format_1_opens_whole_and_hears_the_same(tmp_path):
    system = combo.load(DATA / "format-1")
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert system.transcribe(tmp_path / "chirps.wav").text == "ab ab"
    system.save(tmp_path)
    old, new = (
        json.loads((each / "system.json").read_text()) for each in (DATA / "format-1", tmp_path)
    )
    assert new["checksum"] == old["checksum"]
