import numpy as np
import pytest
import torch

from combo.config.features import MfccConfig
from combo.features.plp import Voicing


@pytest.mark.parametrize("rate", [8000, 22050])
@pytest.mark.parametrize("frame_seconds", [0.025, 0.05])
def test_voicing_agrees_with_sums_of_products(random, device, rate, frame_seconds):
    time = np.arange(3 * rate) / rate
    samples = 0.1 + 0.05 * random.standard_normal(len(time)) + 0.1 * time * np.sin(300 * time**2)
    voicing = Voicing(MfccConfig(frame_seconds, dither=0), rate).to(device)
    ours = voicing([torch.from_numpy(samples).float()]).values.cpu()[:, 0]
    size, padded = round(0.04 * rate), np.pad(samples, rate, mode="edge")
    lags = range(round(0.0025 * rate), round(0.0125 * rate) + 1)
    for frame in (0, 1, 100, 255, 256, len(ours) - 1):
        start = rate + frame * int(0.01 * rate) - (size - int(frame_seconds * rate)) // 2
        window = padded[start : start + size] - padded[start : start + size].mean()
        peak = max(np.mean(window[lag:] * window[:-lag]) for lag in lags)
        assert ours[frame] == pytest.approx(peak / np.mean(window**2), abs=1e-4)


@pytest.mark.parametrize("dither", [0, 1])
def test_only_a_periodic_waveform_is_voiced(dither):
    voicing = Voicing(MfccConfig(dither=dither), 16000)
    sawtooth = torch.arange(4000) % 128 / 256
    assert voicing([sawtooth]).values[1:-1].min() > 0.95
    others = [0.1 * torch.randn(4000), torch.zeros(4000), torch.full((4000,), 0.3)]
    assert voicing(others).values.max() < 0.3
