import numpy as np
import pytest
import scipy.fft
import scipy.signal
import soundfile
import torch

from combo.common.errors import ComboError
from combo.config.features import GammatoneConfig, MfccConfig
from combo.features.gammatone import Gammatone

BARE = GammatoneConfig(cepstra=68, spectral_width=1, spectral_shift=1, root=1)


def envelopes(bare, samples):
    """Under ``BARE``, only the cosine transform lies between the envelopes and the result."""
    cepstra = bare([torch.from_numpy(samples).float()]).values.cpu().double().numpy()
    return scipy.fft.idct(cepstra, norm="ortho") / 32768


def scipy_taps(centre, rate):
    return scipy.signal.gammatone(centre, "fir", numtaps=rate // 8, fs=rate)[0]


def directly_filtered(samples, centres, rate):
    """Each real filter's rectified output under a Hann window, scaled to a tone's amplitude."""
    padded = np.pad(samples.astype("f8"), (rate // 4, 0), mode="edge")
    padded = scipy.signal.lfilter([1, -0.97], [1], padded)
    window, columns = np.hanning(int(0.025 * rate)), []
    for centre in centres:
        output = scipy.signal.fftconvolve(padded, scipy_taps(centre, rate))[rate // 4 : len(padded)]
        frames = np.lib.stride_tricks.sliding_window_view(np.abs(output), len(window))
        columns.append(frames[:: int(0.01 * rate)] @ window / window.sum())
    return np.pi / 2 * np.stack(columns, axis=1)


def test_centres_are_even_steps_along_the_cochlea():
    centres = Gammatone(GammatoneConfig(), MfccConfig(), 16000).centres
    places = np.log10(centres / 165.4 + 0.88) / 2.1
    np.testing.assert_allclose(places, np.linspace(places[0], places[-1], 68))
    np.testing.assert_allclose(centres[[0, -1]], [100, 7500])


@pytest.mark.parametrize("rate", [8000, 16000])
def test_gains_agree_with_scipys_filters(device, rate):
    bare = Gammatone(BARE, MfccConfig(dither=0, preemphasis=0), rate).to(device)
    tones, time = np.geomspace(150, 0.35 * rate, 12), np.arange(rate // 4) / rate
    ours = [envelopes(bare, np.sin(2 * np.pi * tone * time))[-5] for tone in tones]
    expected = [scipy.signal.freqz(scipy_taps(c, rate), 1, tones, fs=rate)[1] for c in bare.centres]
    np.testing.assert_allclose(ours, np.abs(expected).T, rtol=0.01, atol=3e-3)


@pytest.mark.parametrize("rate", [8000, 22050])
def test_envelopes_agree_with_direct_filtering_across_blocks(random, device, rate):
    time = np.arange(int(2.5 * rate)) / rate
    samples = 0.1 * random.standard_normal(len(time)) * (1.1 + np.sin(40 * time))
    bare = Gammatone(BARE, MfccConfig(dither=0), rate).to(device)
    errors = np.abs(envelopes(bare, samples) / directly_filtered(samples, bare.centres, rate) - 1)
    assert errors.mean(axis=0).max() < 0.03  # rectifying only approximates an envelope
    assert errors[1:].mean(axis=1).max() < 0.02


def test_cepstra_of_real_speech_agree_with_direct_filtering(corpora):
    samples, rate = soundfile.read(min((corpora / "an4").rglob("*.wav")), dtype="float32")
    gammatone = Gammatone(GammatoneConfig(), MfccConfig(dither=0), rate)
    direct = 32768 * directly_filtered(samples, gammatone.centres, rate)
    weights, parts = np.hanning(11)[1:-1], [direct[:, i : i + 9] for i in range(0, 61, 4)]
    bands = [np.average(part, axis=1, weights=weights[: part.shape[1]]) for part in parts]
    expected = scipy.fft.dct(np.transpose(bands) ** 0.1, norm="ortho")[:, :15]
    np.testing.assert_allclose(gammatone([torch.from_numpy(samples)]).values, expected, atol=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cepstra": 17}, "method.gammatone.cepstra must be from 1 to 16"),
        ({"spectral_shift": 0}, "method.gammatone needs 1 <= spectral_shift"),
        ({"root": 0}, "method.gammatone.root"),
        ({"low_hertz": 4000}, "method.gammatone.low_hertz"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ComboError, match=message):
        Gammatone(GammatoneConfig(**settings), MfccConfig(), 8000)
