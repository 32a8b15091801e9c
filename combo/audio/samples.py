"""The samples of a cut, and a hash of them for caches."""

import hashlib
import json
import logging
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from lhotse import AudioSource, CutSet, MonoCut, Recording, SupervisionSegment
from lhotse.cut import Cut

from combo.audio.resampling import resampled
from combo.audio.sources import SOURCE_TYPES, load_with_lhotse, name_of, reading
from combo.common.errors import input_error
from combo.common.files import hash_file

log = logging.getLogger(__name__)

# --- The samples of a cut, and a hash of them for caches.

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
            raise input_error(name_of(source), f"there is no channel {cut.channel}")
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
        raise input_error(name, f"cannot be read ({error.strerror})") from None


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


# --- Long recordings in pieces, so that memory does not grow with their length.

Value = TypeVar("Value")

LONG_SECONDS = 180.0  # a longer cut is recognised in pieces
UNTIMED_SECONDS = 60.0  # a longer cut's transcript is aligned, and trained on, in pieces
_SHORTEST, _LONGEST = 2000, 4000  # of a piece, in steps
_STEP, _PAUSE_STEPS = 0.01, 30
_BLOCK_SECONDS = 60.0  # of audio in memory
_MARK = "\0"  # in the id of a piece. No user's id holds a null.


def is_long(cut: Cut, untimed: bool = False) -> bool:
    """Too long to recognise whole or, with ``untimed``, to align whole."""
    limit = UNTIMED_SECONDS if untimed else LONG_SECONDS
    return isinstance(cut, MonoCut) and cut.duration > limit


def blocks(cut: Cut) -> Iterator[np.ndarray]:
    """A cut's samples at their own rate, a minute at a time."""
    for start in np.arange(0, cut.duration, _BLOCK_SECONDS).tolist():
        duration = min(_BLOCK_SECONDS, cut.duration - start)
        yield read_audio(
            replace(cut, start=cut.start + start, duration=duration), cut.sampling_rate
        )


def at_pauses(cut: MonoCut) -> list[MonoCut]:
    """Pieces of 20 to 40 seconds, which part where the audio is quietest."""
    energies, step = [], cut.sampling_rate * _STEP
    for samples in blocks(cut):
        starts = np.arange(0, len(samples) - step / 2, step).astype(int)
        energies.append(np.add.reduceat(np.square(samples), starts))
    loudness = np.convolve(np.concatenate(energies), np.hanning(_PAUSE_STEPS), "same")
    edges = [0]
    while len(loudness) - edges[-1] > _LONGEST:
        first = edges[-1] + _SHORTEST
        end = min(edges[-1] + _LONGEST, len(loudness) - _SHORTEST // 2)
        edges.append(first + int(loudness[first:end].argmin()))
    times = [*(_STEP * edge for edge in edges), cut.duration]
    return [piece(cut, *span) for span in pairwise(times)]


def piece(
    cut: MonoCut, start: float, end: float, text: str | None = None, name: str | None = None
) -> MonoCut:
    """A span of ``cut``. If that has no speaker, nor has the piece: it is grouped by its voice."""
    name = name or f"{cut.id}{_MARK}{start:09.3f}"
    speaker = name if speaker_of(cut) == cut.id else speaker_of(cut)
    said = SupervisionSegment(
        name, cut.recording_id, 0, end - start, cut.channel, text, None, speaker
    )
    return replace(cut, id=name, start=cut.start + start, duration=end - start, supervisions=[said])


def in_pieces(cuts: Iterable[Cut]) -> list[Cut]:
    """``cuts`` as they are recognised. The pieces of a long one have no transcript."""
    return [each for cut in cuts for each in (at_pauses(cut) if is_long(cut) else [cut])]


def by_origin(pieces: Mapping[str, Value]) -> dict[str, dict[float, Value]]:
    """Values by the id of a whole cut, and then in order by their start in it."""
    wholes: dict[str, dict[float, Value]] = {}
    for name, value in pieces.items():
        whole, _, start = name.partition(_MARK)
        wholes.setdefault(whole, {})[float(start or 0)] = value
    return {whole: dict(sorted(own.items())) for whole, own in wholes.items()}


# --- Audio in which nothing happens: digital silence, hum, or a steady hiss.
#
# Normalising such audio moves it to the mean of speech, so a recogniser would find a word in it.

_STEADY_BLOCK_SECONDS = 0.1
_LEAST_BLOCKS = 10  # anything shorter may be one vowel
_STEADY_RANGE = 2.0  # of the blocks' energies: 3 dB. Speech spans more, even under as loud a noise
_SILENT_ENERGY = (2 / 32768) ** 2  # the last bit of 16
_GLANCE_SECONDS = 2.0  # which settle it for nearly all speech


def is_steady(cut: Cut) -> bool:
    """Whether the level of ``cut`` never changes as that of speech does."""
    if cut.duration > _GLANCE_SECONDS and not is_steady(cut.truncate(duration=_GLANCE_SECONDS)):
        return False
    changes = np.diff(read_audio(cut, cut.sampling_rate))  # which weigh rumble and hum down
    count = round(len(changes) / cut.sampling_rate / _STEADY_BLOCK_SECONDS)
    if not count:
        return not changes.any()
    energies = [np.square(block).mean() for block in np.array_split(changes, count)]
    is_level = count >= _LEAST_BLOCKS and max(energies) < _STEADY_RANGE * min(energies)
    return bool(is_level or max(energies) < _SILENT_ENERGY)


# --- More training speech, from playing it faster and slower.


def with_speeds(cuts: CutSet, speeds: Sequence[float]) -> CutSet:
    """``cuts``, and a copy at each speed. Pitch changes too, so a copy is of new speakers."""
    copies = [_at_speed(cut, speed) for speed in speeds for cut in cuts]
    return CutSet.from_cuts([*cuts, *copies])


def _at_speed(cut: MonoCut, speed: float) -> MonoCut:
    copy, mark = cut.perturb_speed(speed), f"@{speed:g}"
    said = replace(copy.supervisions[0], speaker=speaker_of(cut) + mark)
    return replace(copy, id=cut.id + mark, supervisions=[said])
