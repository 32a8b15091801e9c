"""Synthetic music and noise of many kinds, in which a recogniser should find no words."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import signal

RATE = 16000
_SCALE = np.array([0, 2, 4, 5, 7, 9, 11, 12])  # the semitones of a major scale

# An instrument gives the samples of one note, from its pitch in hertz and the samples' times.
Instrument = Callable[[float, np.ndarray, Generator], np.ndarray]


def sound(kind: str, seconds: float, seed: int = 0, level: float = 0.05) -> np.ndarray:
    """Return one of the ``SOUNDS`` as float32 at ``RATE``, with a root mean square of ``level``."""
    samples = SOUNDS[kind](np.arange(round(seconds * RATE)) / RATE, np.random.default_rng(seed))
    return (level * samples / np.sqrt(np.mean(samples**2))).clip(-1, 1).astype(np.float32)


def _harmonics(pitch: float | np.ndarray, times: np.ndarray, gains: np.ndarray) -> np.ndarray:
    phase = 2 * np.pi * np.cumsum(np.broadcast_to(pitch, times.shape)) / RATE
    audible = gains[: int(RATE / 2 / np.max(pitch))]
    return sum(gain * np.sin(number * phase) for number, gain in enumerate(audible, 1))


def _held(times: np.ndarray) -> np.ndarray:
    return np.minimum(times, times[-1] - times).clip(max=0.04) / 0.04


def _band(samples: np.ndarray, low: float, high: float) -> np.ndarray:
    return signal.sosfilt(signal.butter(2, [low, high], "band", fs=RATE, output="sos"), samples)


def _hiss(times: np.ndarray, random: Generator, low: float, high: float) -> np.ndarray:
    samples = _band(random.normal(size=len(times)), low, high)
    return samples / samples.std()


def _drift(times: np.ndarray, random: Generator, hertz: float) -> np.ndarray:
    """Return a curve from zero to one that changes course about so many times a second."""
    knots = np.arange(0, times[-1] + 1 / hertz, 1 / hertz)
    return np.interp(times, knots, random.random(len(knots)))


def _piano(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    return _harmonics(pitch, times, 1 / np.arange(1, 9) ** 1.3) * np.exp(-4 * times)


def _guitar(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    period = round(RATE / pitch)
    pluck = np.pad(random.uniform(-1, 1, period), (0, len(times)))[: len(times)]
    return signal.lfilter([1], [1, *[0] * (period - 1), -0.497, -0.497], pluck)


def _flute(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    tone = _harmonics(2 * pitch * (1 + 0.008 * np.sin(33 * times)), times, np.array([1, 0.3, 0.1]))
    return (tone + 0.05 * _hiss(times, random, 500, 4000)) * _held(times)


def _violin(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    string = _harmonics(pitch * (1 + 0.012 * np.sin(38 * times)), times, 1 / np.arange(1, 25))
    return (_band(string, 400, 600) + _band(string, 2000, 3000) + 0.2 * string) * _held(times)


def _organ(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    gains = np.array([1, 0.6, 0.4, 0.3])
    return sum(_harmonics(pitch * ratio, times, gains) for ratio in (1, 1.26, 1.5)) * _held(times)


def _synthesiser(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    return _harmonics(pitch, times, np.resize([1, 0], 15) / np.arange(1, 16)) * _held(times)


def _bass(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    return _harmonics(pitch / 2, times, 1 / np.arange(1, 13)) * np.sin(np.pi * times / times[-1])


def _bell(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    ratios = (2, 2.4, 3, 4, 5.4)
    return sum(
        np.sin(2 * np.pi * pitch * ratio * times) * np.exp(-ratio * times) for ratio in ratios
    )


def _drum(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    kick = np.sin(2 * np.pi * (50 * times - 4 * np.exp(-30 * times))) * np.exp(-12 * times)
    snare = _hiss(times, random, 200, 6000) * np.exp(-20 * times) / 2
    cymbal = _hiss(times, random, 5000, 7800) * np.exp(-40 * times) / 4
    return (kick, snare, cymbal)[random.integers(3)]


def _tune(*instruments: Instrument) -> Callable[[np.ndarray, Generator], np.ndarray]:
    """Return the sound of some instruments that play random notes in one key and tempo."""

    def play(times: np.ndarray, random: Generator) -> np.ndarray:
        key, beat = random.uniform(130, 300), round(RATE * random.uniform(0.15, 0.35))
        samples = np.zeros(len(times))
        for instrument in instruments:
            start = 0
            while start < len(times):
                length = beat * random.choice([1, 1, 2, 3])
                pitch = key * 2 ** (random.choice(_SCALE) / 12)
                note = instrument(pitch, np.arange(length) / RATE, random) * random.uniform(0.5, 1)
                samples[start : start + length] += note[: len(times) - start]
                start += length
        return samples

    return play


def _wind(times: np.ndarray, random: Generator) -> np.ndarray:
    return _hiss(times, random, 30, random.uniform(300, 1200)) * (
        0.1 + _drift(times, random, 2) ** 2
    )


def _howl(times: np.ndarray, random: Generator) -> np.ndarray:
    phase = 2 * np.pi * np.cumsum(250 + 600 * _drift(times, random, 1)) / RATE
    return _hiss(times, random, 1, 40) * np.sin(phase) * _drift(times, random, 1.5)


def _impacts(
    per_second: float, low: float, high: float, decay: float
) -> Callable[[np.ndarray, Generator], np.ndarray]:
    """Return the sound of bursts of noise at random times, which fall by e in ``decay`` seconds."""

    def play(times: np.ndarray, random: Generator) -> np.ndarray:
        hits = (random.random(len(times)) < per_second / RATE) * random.random(len(times))
        envelope = signal.lfilter([1], [1, -np.exp(-1 / (decay * RATE))], hits)
        return _hiss(times, random, low, high) * (0.003 + envelope)

    return play


def _engine(times: np.ndarray, random: Generator) -> np.ndarray:
    firing = _harmonics(40 + 70 * _drift(times, random, 0.4), times, 1 / np.arange(1, 20))
    return (firing + 0.3 * _hiss(times, random, 50, 2000)) * (0.3 + _drift(times, random, 0.5))


def _siren(times: np.ndarray, random: Generator) -> np.ndarray:
    pitch = 800 + 300 * np.sin(random.uniform(2, 15) * times)
    return _harmonics(pitch, times, np.array([1, 0.3, 0.3]))


def _beep(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    tones = random.choice([697, 770, 852]), random.choice([1209, 1336, 1477])
    return sum(np.sin(2 * np.pi * tone * times) for tone in tones) * (times < 0.12)


def _bird(pitch: float, times: np.ndarray, random: Generator) -> np.ndarray:
    glide = 10 * pitch * (1 + 0.2 * np.sin(random.uniform(20, 90) * times))
    return _harmonics(glide, times, np.ones(1)) * np.sin(np.pi * (times / 0.15).clip(max=1))


def _hum(times: np.ndarray, random: Generator) -> np.ndarray:
    return _harmonics(50, times, random.random(20)) + 0.1 * _hiss(times, random, 20, 7000)


def _static(times: np.ndarray, random: Generator) -> np.ndarray:
    return _hiss(times, random, 100, 5000) * _drift(times, random, 8) ** 2


SOUNDS: dict[str, Callable[[np.ndarray, Generator], np.ndarray]] = {
    "piano": _tune(_piano),
    "guitar": _tune(_guitar),
    "flute": _tune(_flute),
    "violin": _tune(_violin),
    "organ": _tune(_organ),
    "synthesiser": _tune(_synthesiser),
    "bass": _tune(_bass),
    "bells": _tune(_bell),
    "drums": _tune(_drum),
    "band": _tune(_guitar, _flute, _bass, _drum),
    "wind": _wind,
    "howling wind": _howl,
    "rain": _impacts(200, 500, 7000, 0.003),
    "applause": _impacts(25, 400, 3500, 0.012),
    "knocks": _impacts(3, 80, 700, 0.04),
    "engine": _engine,
    "siren": _siren,
    "telephone keys": _tune(_beep),
    "birds": _tune(_bird),
    "hum": _hum,
    "static": _static,
}
