import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch

from combo.common.errors import ComboError
from combo.config.features import LpccConfig, MfccConfig, PlpConfig
from combo.features.plp import Lpcc, Plp, Voicing


def resonant_noise(random, rate):
    noise = 0.01 * random.standard_normal(rate // 10)
    return scipy.signal.lfilter([1], [1, -1.6, 0.9], noise).astype("f4")


def frames_of(samples, rate):
    size, shift = int(0.025 * rate), int(0.01 * rate)
    for start in range(0, len(samples) - size + 1, shift):
        frame = 32768 * samples[start : start + size].astype("f8")
        yield frame - frame.mean()


def cepstra_through_the_spectrum(lags, count):
    predictor = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
    error = lags[0] - predictor @ lags[1:]
    power = error / np.abs(np.fft.rfft(np.r_[1, -predictor], 16384)) ** 2
    return np.fft.irfft(np.log(power))[:count]


def plain_lpcc(frame, order, count):
    frame = (frame - 0.97 * np.r_[frame[0], frame[:-1]]) * np.hanning(len(frame)) ** 0.85
    lags = np.correlate(frame, frame, "full")[len(frame) - 1 :][: order + 1]
    return cepstra_through_the_spectrum(lags, count)


def plain_plp(frame, rate, order, count):
    size = 1 << (len(frame) - 1).bit_length()
    power = np.abs(np.fft.rfft(frame * np.hanning(len(frame)) ** 0.85, size)) ** 2
    mels = 1127 * np.log1p(np.fft.rfftfreq(size, 1 / rate) / 700)
    edges = np.linspace(1127 * np.log1p(20 / 700), mels[-1], 25)
    bands = np.array([power @ np.interp(mels, edges[i : i + 3], [0, 1, 0]) for i in range(23)])
    omega = 2 * np.pi * 700 * np.expm1(edges[1:-1] / 1127)
    bands *= (omega**2 + 56.8e6) * omega**4 / ((omega**2 + 6.3e6) ** 2 * (omega**2 + 0.38e9))
    lags = np.fft.irfft(np.cbrt(np.r_[bands[0], bands, bands[-1]]))
    return cepstra_through_the_spectrum(lags[: order + 1], count)


@pytest.mark.parametrize(("rate", "order"), [(8000, 10), (16000, 18), (22050, 24), (48000, 50)])
@pytest.mark.parametrize("count", [1, 13, 19])
def test_lpcc_agrees_with_prediction_in_the_time_domain(random, device, rate, order, count):
    samples = resonant_noise(random, rate)
    lpcc = Lpcc(LpccConfig(count, lifter=0), MfccConfig(dither=0), rate).to(device)
    expected = [plain_lpcc(frame, order, count) for frame in frames_of(samples, rate)]
    np.testing.assert_allclose(lpcc([torch.from_numpy(samples)]).values.cpu(), expected, atol=1e-4)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize(("count", "asked", "order"), [(13, 0, 12), (19, 0, 18), (19, 5, 5)])
def test_plp_agrees_with_a_frame_by_frame_computation(random, device, rate, count, asked, order):
    samples = resonant_noise(random, rate)
    plp = Plp(PlpConfig(count, asked), MfccConfig(dither=0), rate).to(device)
    expected = np.array([plain_plp(f, rate, order, count) for f in frames_of(samples, rate)])
    expected *= 1 + 11 * np.sin(np.pi * np.arange(count) / 22)
    np.testing.assert_allclose(plp([torch.from_numpy(samples)]).values.cpu(), expected, atol=1e-3)


def test_lpcc_ignores_what_lies_outside_the_band():
    lpcc = Lpcc(LpccConfig(), MfccConfig(low_hertz=700, high_hertz=3400), 16000)
    noise, phase = 0.05 * torch.randn(4000), 2 * torch.pi * torch.arange(4000) / 16000
    tones = 0.2 * (100 * phase).sin() + 0.2 * (6000 * phase).sin()
    torch.testing.assert_close(lpcc([noise + tones]).values, lpcc([noise]).values, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    ("build", "key"),
    [
        (lambda: PlpConfig(cepstra=0), "method.plp.cepstra"),
        (lambda: PlpConfig(order=24), "method.plp.mel_bins"),
        (lambda: LpccConfig(order=-1), "method.lpcc.order"),
        (lambda: LpccConfig(lifter=-1), "method.lpcc.lifter"),
        (lambda: Lpcc(LpccConfig(order=200), MfccConfig(), 8000), "method.lpcc.order"),
    ],
)
def test_a_bad_setting_is_named(build, key):
    with pytest.raises(ComboError, match=key):
        build()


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
