"""The samples of a lhotse cut, and what is worked out from them before any feature.

:func:`read_audio` is the one way in which the rest of combo gets at audio. Beside it are a hash of
a cut's audio for caches, a test for audio in which nothing happens, and speed perturbation as in
Kaldi.
"""

import hashlib
import json
import logging
import shlex
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from lhotse import AudioSource, CutSet, MonoCut, Recording
from lhotse.cut import Cut

from combo.audio.resampling import resample
from combo.audio.sources import SOURCE_TYPES, load_with_lhotse, reading, source_name
from combo.common.errors import input_error
from combo.common.files import hash_file

log = logging.getLogger(__name__)


_NOT_AUDIO = frozenset({"id", "supervisions", "features", "custom"})  # fields that are not hashed


_STEADY_BLOCK_SECONDS = 0.1
_MIN_STEADY_BLOCKS = 10  # Anything shorter may be one vowel.
_STEADY_ENERGY_RATIO = 2.0  # This is 3 dB. Speech spans more, even under a noise as loud as itself.
_SILENT_ENERGY = (2 / 32768) ** 2  # the energy of the last bit of 16
_GLANCE_SECONDS = 2.0  # Nearly all speech shows that it is not steady within this time.


def read_audio(cut: Cut, sample_rate: int) -> np.ndarray:
    """Return a cut's samples at ``sample_rate``: float32, one-dimensional, finite and in [-1, 1].

    Several threads may call this at once. Of a cut with several channels, it reads the first.

    Raises:
        InputError: If the audio cannot be read. The message names the file and the cause.
    """
    source = plain_source(cut)
    samples, rate = _read_span(cut, source) if source else load_with_lhotse(cut)
    if not np.isfinite(samples).all():
        samples = np.nan_to_num(samples, posinf=1.0, neginf=-1.0)
    if rate != sample_rate and len(samples):
        if rate < sample_rate:
            _warn_of_low_rate(rate, sample_rate)
        samples = resample(samples.clip(-1.0, 1.0), rate, sample_rate, zero_crossings=16)
    return samples.clip(-1.0, 1.0, out=samples)


def speaker_of(cut: Cut) -> str:
    """Return the name of a cut's speaker, or the cut's id if it has none, as Kaldi would use."""
    speaker = cut.supervisions[0].speaker if cut.supervisions else None
    return speaker or cut.id


def plain_source(cut: Cut) -> AudioSource | None:
    """Return the source that holds a cut's samples with no transform, or None if none does."""
    if isinstance(cut, MonoCut) and cut.recording is not None and not cut.recording.transforms:
        for source in cut.recording.sources:
            if cut.channel in source.channels and source.type in SOURCE_TYPES:
                return source
    return None


def _read_span(cut: MonoCut, source: AudioSource) -> tuple[np.ndarray, int]:
    with reading(source) as audio:
        column = source.channels.index(cut.channel)
        if column >= audio.channels:
            raise input_error(source_name(source), f"there is no channel {cut.channel}")
        samples = audio.read(round(cut.start * audio.rate), round(cut.duration * audio.rate))
    return np.ascontiguousarray(samples[:, column]), audio.rate


@cache
def _warn_of_low_rate(rate: int, target: int) -> None:
    log.warning(
        "Audio at %d Hz lacks high frequencies that a %d Hz model uses. Expect more errors.",
        rate,
        target,
    )


def audio_fingerprints(cuts: Iterable[Cut]) -> list[str]:
    """Return a hash of each cut's audio, which is the same wherever the files lie.

    It covers the files' bytes and the span, channel and transforms, but not ids or transcripts.
    """
    hash_of_file = cache(_hash_file)
    descriptions = (_describe(cut, hash_of_file) for cut in cuts)
    return [_hash(json.dumps(item, sort_keys=True, default=repr).encode()) for item in descriptions]


def _describe(item: Any, hash_of_file: Callable[[str], str]) -> Any:
    """Return a lhotse object as plain data, with hashes for its sources and without labels."""
    if isinstance(item, AudioSource):
        return [item.channels, _hash_source(item, hash_of_file)]
    if isinstance(item, Recording):
        transforms = item.to_dict().get("transforms")
        return [_describe(item.sources, hash_of_file), transforms]
    if isinstance(item, list):
        return [_describe(element, hash_of_file) for element in item]
    if hasattr(item, "__dataclass_fields__"):
        fields = (name for name in item.__dataclass_fields__ if name not in _NOT_AUDIO)
        return {name: _describe(getattr(item, name), hash_of_file) for name in fields}
    return item


def _hash_source(source: AudioSource, hash_of_file: Callable[[str], str]) -> str:
    if isinstance(source.source, bytes):
        return _hash(source.source)
    if source.type == "file":
        return hash_of_file(source.source)
    # A command's output may be dithered, so the files that it names stand for its audio.
    words = source.source.split()
    with suppress(ValueError):
        words = shlex.split(source.source)
    return " ".join(hash_of_file(word) if _is_file(word) else word for word in words)


def _is_file(word: str) -> bool:
    try:
        return Path(word).is_file()
    except OSError:  # The word is too long to be a path.
        return False


def _hash_file(name: str) -> str:
    try:
        return hash_file(Path(name))
    except OSError as error:
        raise input_error(name, f"cannot be read ({error.strerror})") from None


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def is_steady(cut: Cut) -> bool:
    """Return whether a cut is digital silence, hum or hiss, whose level never changes.

    Normalising such audio moves it to the mean of speech, so a recogniser would find a word in it.
    """
    if cut.duration > _GLANCE_SECONDS and not is_steady(cut.truncate(duration=_GLANCE_SECONDS)):
        return False
    # Taking the differences of the samples weakens rumble and hum.
    changes = np.diff(read_audio(cut, cut.sampling_rate))
    count = round(len(changes) / cut.sampling_rate / _STEADY_BLOCK_SECONDS)
    if not count:
        return not changes.any()
    energies = [np.square(block).mean() for block in np.array_split(changes, count)]
    is_level = count >= _MIN_STEADY_BLOCKS and max(energies) < _STEADY_ENERGY_RATIO * min(energies)
    return bool(is_level or max(energies) < _SILENT_ENERGY)


def with_speed_perturbation(cuts: CutSet, speeds: Sequence[float]) -> CutSet:
    """Return ``cuts``, and a copy of them at each speed, as more speech to train on.

    The pitch changes with the speed, so each copy has speakers of its own.
    """
    copies = [_at_speed(cut, speed) for speed in speeds for cut in cuts]
    return CutSet.from_cuts([*cuts, *copies])


def _at_speed(cut: MonoCut, speed: float) -> MonoCut:
    copy, suffix = cut.perturb_speed(speed), f"@{speed:g}"
    supervision = replace(copy.supervisions[0], speaker=speaker_of(cut) + suffix)
    return replace(copy, id=cut.id + suffix, supervisions=[supervision])
