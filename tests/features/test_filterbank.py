import kaldi_native_fbank as knf
import numpy as np
import pytest
import torch

from combo.config.features import MfccConfig
from combo.features.mfcc import Filterbank


@pytest.mark.parametrize("rate", [8000, 16000])
def test_log_energies_agree_with_kaldi_native_fbank(random, device, rate):
    samples, options = 0.1 * random.standard_normal(rate, "f4"), knf.FbankOptions()
    options.frame_opts.dither, options.frame_opts.samp_freq = 0, rate
    options.mel_opts.num_bins = 40
    theirs = knf.OnlineFbank(options)
    theirs.accept_waveform(rate, (samples * 32768).tolist())
    expected = [theirs.get_frame(index) for index in range(theirs.num_frames_ready)]
    ours = Filterbank(MfccConfig(dither=0), rate, 40).to(device)([torch.from_numpy(samples)])
    np.testing.assert_allclose(ours.values.cpu(), np.array(expected), atol=5e-3)
