from functools import partial

import pytest
import torch

from combo.common import storage
from combo.config.features import GammatoneConfig, LpccConfig, MfccConfig, PlpConfig
from combo.features.gammatone import Gammatone
from combo.features.mfcc import Mfcc
from combo.features.plp import Lpcc, Plp, Voicing

SPECTRAL = {
    "mfcc": Mfcc,
    "plp": partial(Plp, PlpConfig(cepstra=19)),
    "lpcc": partial(Lpcc, LpccConfig(cepstra=19)),
    "gammatone": partial(Gammatone, GammatoneConfig()),
}
BUILDERS = {**SPECTRAL, "voicing": Voicing}
every_extractor = pytest.mark.parametrize("name", BUILDERS)


@every_extractor
@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_frames_fall_together_whatever_the_batch(name, rate, device):
    extractor = BUILDERS[name](MfccConfig(), rate).to(device)
    frame, shift = int(0.025 * rate), int(0.01 * rate)
    sizes = [frame + 300 * shift, frame - 1, 0, frame, frame + shift - 1, frame + shift, 1]
    waveforms = [1e-4 * torch.randn(size) for size in sizes]
    together = extractor(waveforms)
    assert together.lengths.tolist() == [301, 0, 0, 1, 1, 2, 0]
    assert together.values.shape == (305, extractor.dimension)
    assert together.values.dtype == torch.float32
    alone = torch.cat([extractor([waveform]).values for waveform in waveforms])
    torch.testing.assert_close(together.values, alone, atol=1e-3, rtol=0)
    assert extractor([]).values.shape == (0, extractor.dimension)


@every_extractor
@pytest.mark.parametrize("rate", [8000, 48000])
@pytest.mark.parametrize("dither", [0, 1])
def test_silence_clipping_and_tones_are_finite(name, rate, dither):
    time = torch.arange(3000)
    tones = [(time * step).cos() for step in (0.01, 0.3, torch.pi / 2, torch.pi)]
    waveforms = [0.0 * time, torch.ones(3000), (time == 1500).float(), tones[1].sign(), *tones]
    extractor = BUILDERS[name](MfccConfig(dither=dither), rate)
    for warp in (0.8, 1.0, 1.2):
        assert extractor(waveforms, warp).values.isfinite().all()


@pytest.mark.parametrize("name", SPECTRAL)
@pytest.mark.parametrize("warp", [0.88, 1.12])
def test_the_matching_warp_undoes_a_change_of_vocal_tract(name, warp):
    def vowel(scale):
        hertz = torch.fft.rfftfreq(32000, 1 / 16000) * scale
        gain = 0.01 + sum(1 / (1 + ((hertz - peak) / 100) ** 2) for peak in (700, 1800, 3000))
        return 0.1 * torch.fft.irfft(torch.fft.rfft(torch.randn(32000)) * gain)

    extractor = SPECTRAL[name](MfccConfig(), 16000)
    target, other = extractor([vowel(1)]).values.mean(dim=0), vowel(warp)
    unwarped, warped = (extractor([other], w).values.mean(dim=0) - target for w in (1.0, warp))
    assert warped[1:].norm() < 0.25 * unwarped[1:].norm()


@every_extractor
def test_a_saved_extractor_gives_the_same_frames(name, tmp_path):
    extractor = BUILDERS[name](MfccConfig(shift_seconds=0.008, high_hertz=-400), 16000)
    storage.save(extractor, tmp_path / "extractor.json")
    loaded, waveforms = storage.load(tmp_path / "extractor.json"), [0.1 * torch.randn(2000)]
    assert loaded.name == name
    assert torch.equal(loaded(waveforms).values, extractor(waveforms).values)
