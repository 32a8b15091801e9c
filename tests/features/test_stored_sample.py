import pytest
import soundfile
import torch

import combo
from tests.checkpoints.test_formats import SAMPLES, chirps

# These are from a checkpoint with a tiny random encoder of each family, by transformers 5.27.
FRAME_20 = {
    "whisper": [-0.4829, 0.067],
    "wav2vec2": [0.7184, 1.3187],
    "mms": [-0.5938, 0.0133],
    "hubert": [-0.6974, -0.4505],
    "wavlm": [-0.5079, 1.1339],
    "w2v_bert": [-0.567, -0.6124],
}


def test_stored_encoders_give_the_same_frames_under_this_version_of_transformers(tmp_path):
    pytest.importorskip("transformers")
    system = combo.load(SAMPLES / "format-3" / "encoders")
    waveforms, encoders = [torch.from_numpy(chirps()).float()], system.model.front_end.extractors
    frames = {encoder.name: encoder(waveforms).values[20].tolist() for encoder in encoders}
    assert frames == {name: pytest.approx(frame, abs=5e-3) for name, frame in FRAME_20.items()}
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert system.transcribe(tmp_path / "chirps.wav").text == "a: ab bá"
