from functools import partial

import pytest
import torch

from combo import ComboError
from combo.common import storage
from combo.config.features import GammatoneConfig, LpccConfig, MfccConfig, PlpConfig
from combo.extending import WaveformExtractor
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


class Averages(WaveformExtractor):
    """The mean of each stretch of samples, and that of the whole utterance."""

    def __init__(self, rate, span, stride, padding=0, claimed_stride=None):
        times = ((claimed_stride or stride) / rate, (span / 2 - padding) / rate)
        super().__init__(MfccConfig(), rate, 2, *times)
        self.pool = torch.nn.AvgPool1d(span, stride, padding)

    def encode(self, waveform):
        means = self.pool(waveform[None])[0]
        return torch.stack([means, waveform.mean().expand_as(means)], dim=1)


@pytest.mark.parametrize("shape", [(400, 320), (640, 640), (90, 30), (800, 480, 400)])
@pytest.mark.parametrize("rate", [8000, 22050])
def test_frames_are_moved_to_the_times_of_the_mfcc(shape, rate, device):
    clock = (torch.arange(rate) + 0.5) / rate  # so that a frame's mean is the time of its centre
    times = Averages(rate, *shape).to(device)([clock]).values[:, 0].cpu()
    mfcc = Mfcc(MfccConfig(), rate)
    centres = clock.unfold(0, mfcc.frame_samples, mfcc.shift_samples).mean(1)
    torch.testing.assert_close(times[12:-12], centres[12:-12], atol=1e-5, rtol=0)


def test_an_utterance_has_the_frames_of_the_mfcc_whatever_its_batch(device):
    extractor = Averages(16000, 2000, 640).to(device)
    waveforms = [torch.rand(size) for size in (16000, 399, 0, 400, 1999, 5000)]
    together = extractor(waveforms)
    assert together.lengths.tolist() == Mfcc(MfccConfig(), 16000)(waveforms).lengths.tolist()
    assert torch.equal(together.values, torch.cat([extractor([w]).values for w in waveforms]))


@pytest.mark.parametrize("claimed", [160, 480])
def test_output_of_the_wrong_length_is_refused(claimed):
    extractor = Averages(16000, 400, 320, claimed_stride=claimed)
    with pytest.raises(ComboError, match=r"Averages.encode gave 49 frames for 1.00 s.*must give"):
        extractor([torch.rand(16000)])


@pytest.mark.parametrize("output", [torch.zeros(2, 49), torch.zeros(1, 49, 2), [0.0], None])
def test_output_of_the_wrong_shape_is_refused(output):
    extractor = Averages(16000, 400, 320)
    extractor.encode = lambda waveform: output
    with pytest.raises(ComboError, match=r"must give a tensor of shape \(frames, 2\)"):
        extractor([torch.rand(16000)])
