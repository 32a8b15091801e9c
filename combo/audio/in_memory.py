"""Audio that a caller holds in memory, as a source that is read exactly as a file is.

Samples are put behind the header of a WAV file. Choosing a channel, finding the sides of a call and
resampling are then done by the same code as for a file, and give the same result.
"""

import io
from numbers import Real
from typing import BinaryIO

import numpy as np
import soundfile
import torch
from lhotse import AudioSource, MonoCut, Recording, SupervisionSegment
from lhotse.cut import Cut

from combo.audio.samples import read_audio
from combo.audio.sound_files import LOUD_SAMPLE, LOUD_SHARE
from combo.common.errors import ComboError, require

Samples = np.ndarray | torch.Tensor

_MIN_RATE, _MAX_RATE = 1000, 768_000  # in hertz
_MAX_CHANNELS = 12  # An array with more on both axes is more likely to hold features.
_SUBTYPES = {"int16": "PCM_16", "int32": "PCM_32", "float32": "FLOAT"}


def samples_source(samples: Samples, sample_rate: float | None) -> AudioSource:
    """Return a source that holds a copy of some samples.

    Args:
        samples: (samples,), (channels, samples) or (samples, channels), on any device. Floats have
            a full scale of one, and integers that of their type.
        sample_rate: In hertz.

    Raises:
        ComboError: If the rate is missing or impossible, or the values are not samples.
    """
    rate, pcm = _checked_rate(sample_rate), _as_pcm(_in_columns(_as_array(samples)))
    file = io.BytesIO()
    # RF64 is the form of WAV that has no limit on its size.
    soundfile.write(file, pcm, rate, _SUBTYPES[pcm.dtype.name], format="RF64")
    return AudioSource("memory", list(range(pcm.shape[1])), file.getvalue())


def encoded_source(file: BinaryIO | bytes | bytearray | memoryview) -> AudioSource:
    """Return a source for the bytes of an audio file, or for what is left to read of an open one.

    Raises:
        ComboError: If there are no bytes, or the file is not open for reading them.
    """
    if isinstance(file, bytes | bytearray | memoryview):
        require(len(file), "The bytes are empty. Give the content of an audio file.")
        return AudioSource("memory", [0], bytes(file))
    advice = 'Open it with mode "rb", or give its path.'
    require(not isinstance(file, io.TextIOBase), f"The file is open as text. {advice}")
    try:
        content = file.read()
    except (OSError, ValueError) as error:
        raise ComboError(f"The file cannot be read ({error}). {advice}") from error
    require(
        isinstance(content, bytes | bytearray), f"A {type(file).__name__} gives no bytes. {advice}"
    )
    require(content, "Nothing is left to read in the file. If it was read before, call seek(0).")
    return AudioSource("memory", [0], bytes(content))


def as_mono_cut(cut: Cut) -> MonoCut:
    """Return a cut that can be divided into pieces, with the samples that ``cut`` is read as.

    A mixed or padded cut, or one of several channels, is read into memory. Its supervisions stay.
    """
    if isinstance(cut, MonoCut):
        return cut
    samples, rate = read_audio(cut, cut.sampling_rate), cut.sampling_rate
    duration = len(samples) / rate
    recording = Recording(cut.id, [samples_source(samples, rate)], rate, len(samples), duration)
    supervisions = [
        SupervisionSegment(old.id, cut.id, old.start, old.duration, 0, old.text, None, old.speaker)
        for old in cut.supervisions
    ]
    return MonoCut(cut.id, 0.0, duration, 0, supervisions, recording=recording)


def _checked_rate(sample_rate: float | None) -> int:
    if sample_rate is None:
        raise ComboError("Samples need their rate in hertz, such as sample_rate=16000.")
    is_in_range = isinstance(sample_rate, Real) and _MIN_RATE <= sample_rate <= _MAX_RATE
    require(
        is_in_range and sample_rate == int(sample_rate),
        f"sample_rate={sample_rate!r} is not allowed. It must be a whole number of hertz, from "
        f"{_MIN_RATE:,} to {_MAX_RATE:,}.",
    )
    return int(sample_rate)


def _as_array(samples: Samples) -> np.ndarray:
    if isinstance(samples, np.ndarray):
        return samples
    on_host = samples.detach().cpu()
    return (on_host.float() if on_host.is_floating_point() else on_host).numpy()


def _in_columns(samples: np.ndarray) -> np.ndarray:
    """Return (samples, channels). The channels are whichever axis is shorter."""
    require(
        samples.ndim == 1 or (samples.ndim == 2 and min(samples.shape) <= _MAX_CHANNELS),
        f"An array of shape {samples.shape} is not one recording. Give (samples,), or up to "
        f"{_MAX_CHANNELS} channels as (channels, samples) or (samples, channels). For several "
        "recordings, give a list of arrays.",
    )
    if samples.ndim == 1 or not samples.size:
        return samples.reshape(samples.size, 1)
    return samples.T if samples.shape[0] < samples.shape[1] else samples


def _as_pcm(samples: np.ndarray) -> np.ndarray:
    """Return the samples in one of the types that a WAV file holds, at the same level."""
    kind = samples.dtype.name
    if samples.dtype.kind == "f":
        _check_floats(samples)
        return samples.astype(np.float32, copy=False)
    if kind in ("int8", "uint8"):
        return (samples.astype(np.int16) - (128 if kind == "uint8" else 0)) * 256
    require(
        kind in _SUBTYPES,
        f"Samples of type {kind} have no known full scale. Give floats from -1 to 1, or PCM as "
        "int16, int32, int8 or uint8.",
    )
    if kind == "int32" and samples.any():
        require(
            samples.min() < -(2**15) or samples.max() >= 2**15,
            "These int32 samples all fit in 16 bits, and would be silence at the full scale of "
            "int32. Give them as int16.",
        )
    return samples.astype(kind, copy=False)  # This gives the machine's own order of bytes.


def _check_floats(samples: np.ndarray) -> None:
    require(np.isfinite(samples).all(), "Some samples are NaN or infinite. Give finite numbers.")
    magnitudes = np.abs(samples)
    require(
        np.count_nonzero(magnitudes > LOUD_SAMPLE) <= LOUD_SHARE * np.count_nonzero(samples),
        f"These floats reach {magnitudes.max(initial=0):.5g}, and samples lie from -1 to 1. If "
        "they are 16-bit values, divide them by 32768. Features cannot stand for audio.",
    )
