import kaldi_native_fbank as knf
import numpy as np
import pytest
import soundfile
import torch

from combo.config.features import MfccConfig
from combo.features.mfcc import Filterbank, Mfcc


def kaldi_mfcc(samples, rate, config):
    options = knf.MfccOptions()
    options.frame_opts.dither, options.frame_opts.samp_freq = 0, rate
    options.use_energy, options.num_ceps = False, config.cepstra
    options.mel_opts.num_bins, options.mel_opts.high_freq = config.mel_bins, config.high_hertz
    extractor = knf.OnlineMfcc(options)
    extractor.accept_waveform(rate, (samples * 32768).tolist())
    extractor.input_finished()
    return np.array([extractor.get_frame(i) for i in range(extractor.num_frames_ready)])


def check_against_kaldi(samples, rate, config, device):
    ours = Mfcc(config, rate).to(device)([torch.from_numpy(samples)]).values
    np.testing.assert_allclose(ours.cpu(), kaldi_mfcc(samples, rate, config), atol=5e-3)


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
@pytest.mark.parametrize("settings", [{}, {"cepstra": 20, "mel_bins": 30, "high_hertz": -400}])
def test_cepstra_agree_with_kaldi_native_fbank(random, device, rate, settings):
    samples = (0.1 * random.standard_normal(rate) + 0.3 * np.sin(np.arange(rate) / 7)).astype("f4")
    check_against_kaldi(samples, rate, MfccConfig(dither=0, **settings), device)


def test_cepstra_of_real_speech_agree_with_kaldi_native_fbank(corpora, device):
    samples, rate = soundfile.read(min((corpora / "an4").rglob("*.wav")), dtype="float32")
    check_against_kaldi(samples, rate, MfccConfig(dither=0), device)


def test_an_utterance_does_not_depend_on_its_batch():
    mfcc = Mfcc(MfccConfig(), 16000)
    waveforms = [1e-4 * torch.randn(size) for size in (50_000, 399, 0, 400, 3000)]
    together = mfcc(waveforms)
    assert together.lengths.tolist() == [311, 0, 0, 1, 17]
    alone = torch.cat([mfcc([waveform]).values for waveform in waveforms])
    torch.testing.assert_close(together.values, alone, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dither", [0, 1])
def test_digital_silence_and_clipping_are_finite(dither):
    waveforms = [torch.zeros(2000), torch.ones(2000), torch.randn(2000).sign()]
    assert Mfcc(MfccConfig(dither=dither), 16000)(waveforms).values.isfinite().all()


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
