import pytest
import torch

from combo import ComboError
from combo.config.features import MfccConfig
from combo.extending import WaveformExtractor
from combo.features.mfcc import Mfcc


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
