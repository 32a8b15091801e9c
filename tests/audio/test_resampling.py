import numpy as np
import pytest
import soundfile
import torch

from combo.audio.resampling import resample, torchaudio
from combo.audio.samples import read_audio
from combo.corpus.bare_audio import cuts_from_audio


@pytest.mark.parametrize("rate", [8000, 14400, 44100, 48000])
@pytest.mark.parametrize("length", [1, 441, 5003])
def test_samples_are_those_of_torchaudio(random, rate, length):
    samples = random.normal(0, 0.1, length).astype(np.float32)
    peer = torchaudio().transforms.Resample(rate, 16000, lowpass_filter_width=16)
    expected = peer(torch.from_numpy(samples)).numpy()
    np.testing.assert_allclose(resample(samples, rate, 16000, 16), expected, atol=1e-6)


@pytest.mark.parametrize("speed", [0.9, 1.1])
def test_another_speed_is_what_lhotse_makes(random, tmp_path, speed):
    soundfile.write(tmp_path / "a.wav", random.normal(0, 0.1, 9000), 16000)
    cut = cuts_from_audio(tmp_path / "a.wav")[0].perturb_speed(speed)
    np.testing.assert_allclose(read_audio(cut, 16000), cut.load_audio()[0], atol=1e-5)
