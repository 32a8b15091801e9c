"""The samples of a cut, and a hash of them for caches."""

import hashlib
import json
import logging
import shlex
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from lhotse import AudioSource, MonoCut, Recording
from lhotse.cut import Cut

from combo.common.files import hash_file
from combo.corpus.faults import refusal
from combo.corpus.sound.resampling import resampled
from combo.corpus.sound.sources import SOURCE_TYPES, name_of, reading
from combo.corpus.sound.transformed import load_with_lhotse

log = logging.getLogger(__name__)

_NOT_AUDIO = frozenset({"id", "supervisions", "features", "custom"})


def read_audio(cut: Cut, sample_rate: int) -> np.ndarray:
    """A cut's samples at ``sample_rate``: float32, one-dimensional, finite and in [-1, 1].

    Safe to call from several threads. Of a cut with several channels, this reads the first.
    """
    source = plain_source(cut)
    samples, rate = _decode(cut, source) if source else load_with_lhotse(cut)
    if not np.isfinite(samples).all():
        samples = np.nan_to_num(samples, posinf=1.0, neginf=-1.0)
    if rate != sample_rate and len(samples):
        if rate < sample_rate:
            _warn_of_low_rate(rate, sample_rate)
        samples = resampled(samples.clip(-1.0, 1.0), rate, sample_rate, zero_crossings=16)
    return samples.clip(-1.0, 1.0, out=samples)


def speaker_of(cut: Cut) -> str:
    """The speaker's name, or the cut's id if it has none."""
    return (cut.supervisions and cut.supervisions[0].speaker) or cut.id


def audio_fingerprints(cuts: Iterable[Cut]) -> list[str]:
    """A hash of each cut's audio, which is the same wherever the files lie.

    It covers the files' bytes and the span, channel and transforms, but not ids or transcripts.
    """
    hash_of = cache(_hash_file)
    descriptions = (_describe(cut, hash_of) for cut in cuts)
    return [_hash(json.dumps(item, sort_keys=True, default=repr).encode()) for item in descriptions]


def plain_source(cut: Cut) -> AudioSource | None:
    """The source that holds the cut's samples as they are, if there is one."""
    if isinstance(cut, MonoCut) and cut.recording is not None and not cut.recording.transforms:
        for source in cut.recording.sources:
            if cut.channel in source.channels and source.type in SOURCE_TYPES:
                return source
    return None


def _decode(cut: MonoCut, source: AudioSource) -> tuple[np.ndarray, int]:
    with reading(source) as audio:
        column = source.channels.index(cut.channel)
        if column >= audio.channels:
            raise refusal(name_of(source), f"there is no channel {cut.channel}")
        samples = audio.read(round(cut.start * audio.rate), round(cut.duration * audio.rate))
    return np.ascontiguousarray(samples[:, column]), audio.rate


@cache
def _warn_of_low_rate(rate: int, target: int) -> None:
    log.warning(
        "Audio at %d Hz lacks high frequencies that a %d Hz model uses. Expect more errors.",
        rate,
        target,
    )


def _describe(item: Any, hash_of: Callable[[str], str]) -> Any:
    """A lhotse object as plain data, with hashes for its sources and without its labels."""
    if isinstance(item, AudioSource):
        return [item.channels, _hash_source(item, hash_of)]
    if isinstance(item, Recording):
        transforms = item.to_dict().get("transforms")
        return [_describe(item.sources, hash_of), transforms]
    if isinstance(item, list):
        return [_describe(element, hash_of) for element in item]
    if hasattr(item, "__dataclass_fields__"):
        fields = (name for name in item.__dataclass_fields__ if name not in _NOT_AUDIO)
        return {name: _describe(getattr(item, name), hash_of) for name in fields}
    return item


def _hash_source(source: AudioSource, hash_of: Callable[[str], str]) -> str:
    if isinstance(source.source, bytes):
        return _hash(source.source)
    if source.type == "file":
        return hash_of(source.source)
    # A command's output may be dithered, so the files that it names stand for its audio.
    words = source.source.split()
    with suppress(ValueError):
        words = shlex.split(source.source)
    return " ".join(hash_of(word) if _is_file(word) else word for word in words)


def _is_file(word: str) -> bool:
    try:
        return Path(word).is_file()
    except OSError:  # too long to be a path
        return False


def _hash_file(name: str) -> str:
    try:
        return hash_file(Path(name))
    except OSError as error:
        raise refusal(name, f"cannot be read ({error.strerror})") from None


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
