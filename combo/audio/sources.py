"""Opens the source of a recording, and says why when that fails.

A source is lhotse's ``AudioSource``: a file, a command as in Kaldi's ``wav.scp``, or bytes in
memory. libsndfile reads the files whose length it knows, and FFmpeg reads the rest, among them
every MP3 file. Either way the caller gets an :data:`Audio`, from which it reads any span exactly.
"""

import io
import os
import subprocess
import threading
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile
from lhotse import AudioSource
from lhotse.cut import Cut
from lhotse.utils import compute_num_samples

from combo.audio.decoded import DecodedRecording, decoded_once
from combo.audio.ffmpeg import MediaError, SoundTrack
from combo.audio.sound_files import (
    UNKNOWN_LENGTH,
    FloatScan,
    OpenEndedWav,
    Seekable,
    SoundFile,
    is_chained_ogg,
    measure_length,
    scan_floats,
    stale_wav_size,
)
from combo.audio.transformed_cuts import load_transformed_cut
from combo.common.errors import Fault, InputError, input_error
from combo.common.text import LFS_ADVICE, LFS_POINTER

# Both kinds have ``rate``, ``channels``, ``frames``, ``invalid_share`` and ``read(start, count)``.
Audio = Seekable | DecodedRecording

SOURCE_TYPES = ("file", "command", "memory")  # the types of lhotse's sources that are opened here

# A file may lack this many seconds at its end, or this share of its length, and still be read.
_SMALL_LOSS_SECONDS, _SMALL_LOSS_SHARE = 0.15, 0.03
_MAX_INVALID_SHARE = 0.01  # the share of a file's samples that may be NaN or infinite
_MAX_FLOAT_SCANS = 100_000
_SOUND_FILE_MAGIC = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM", b"NIST")

# These two are keyed by _identity, so that each file is examined only once.
_float_scans: dict[Hashable, FloatScan] = {}
_plain_files: set[Hashable] = set()  # the files that libsndfile reads whole as they are
_last_read = threading.local()  # the file that each thread keeps open


class PipeError(InputError):
    """The failure of a command. Unlike a bad file it is never skipped, as it needs mending."""


class AudioInfo(NamedTuple):
    """A description of the audio in a source."""

    rate: int  # in hertz
    channels: int
    frames: int  # the samples that can be read of each channel
    oddities: list[str]  # what a user should be warned of, though the audio can be used


def file_source(path: Path) -> AudioSource:
    """Return a source for a file, which stays valid when the working directory changes."""
    return AudioSource(type="file", channels=[0], source=str(path.absolute()))


def source_name(source: AudioSource) -> str:
    """Return the name by which a message refers to a source."""
    return "audio in memory" if source.type == "memory" else str(source.source)


@contextmanager
def open_audio(source: AudioSource) -> Iterator[Audio]:
    """Open a source for the length of the block.

    Raises:
        InputError: If the source cannot be opened, or if reading it fails within the block.
    """
    with _as_input_errors(source):
        audio = _open_checked(source)
        with audio.file if isinstance(audio, Seekable) else nullcontext():
            yield audio


@contextmanager
def reading(source: AudioSource) -> Iterator[Audio]:
    """Open a source as :func:`open_audio` does, for spans that are read one after another.

    A thread keeps its last file open, since opening an Ogg file costs more than decoding a
    sentence, and libsndfile opens only one file at a time.
    """
    with _as_input_errors(source):
        # The key has the process, since a forked one must not share its parent's place in a file.
        key = (os.getpid(), _identity(source)) if source.type == "file" else None
        # The file is taken out while it is in use, so that it is not kept after a failure.
        left_open = vars(_last_read).pop("open", {})
        audio = left_open.get(key) or _open_checked(source)
        yield audio
        if key and isinstance(audio, Seekable) and audio.file.seeks_exactly:
            _last_read.open = {key: audio}


def probe(source: AudioSource, needs_sound: bool = False) -> AudioInfo:
    """Check a source, and describe its audio.

    Raises:
        InputError: If the audio cannot be read, lacks more than a little of its end, or is
            digital silence though ``needs_sound`` is set.
    """
    with open_audio(source) as audio:
        is_silent = needs_sound and not _has_sound(audio)
        if isinstance(audio, DecodedRecording):
            frames, missing_seconds = audio.frames, audio.missing_seconds
            oddities = list(audio.oddities)
        else:
            frames, missing_seconds = measure_length(audio.file)
            oddities = []
            if audio.scale != 1:
                oddities.append(f"floats on the scale of integers, divided by {audio.scale:.0f}")
        if audio.invalid_share:
            oddities.append("a few samples are NaN or infinite")
    if missing_seconds > _tolerated_loss(frames / audio.rate):
        raise input_error(source_name(source), "the audio is truncated")
    if is_silent:
        raise input_error(source_name(source), "the audio is empty or digital silence")
    if missing_seconds:
        oddities.append(f"truncated: it lacks its last {max(1000 * missing_seconds, 1):.0f} ms")
    return AudioInfo(audio.rate, audio.channels, frames, oddities)


def load_with_lhotse(cut: Cut) -> tuple[np.ndarray, int]:
    """Return the samples of a perturbed, padded or mixed cut's first channel, and their rate."""
    return load_transformed_cut(cut, _with_our_decoders)


def _tolerated_loss(seconds: float) -> float:
    """Return the seconds that may be missing from so much audio: a last block, not a sentence."""
    return min(max(_SMALL_LOSS_SECONDS, _SMALL_LOSS_SHARE * seconds), seconds, 1.0)


def _has_sound(audio: Audio) -> bool:
    return any(audio.read(start, 1024).any() for start in range(0, audio.frames, 1024))


def _open_checked(source: AudioSource) -> Audio:
    audio = _open_with_decoder(source)
    if audio.invalid_share > _MAX_INVALID_SHARE:
        if isinstance(audio, Seekable):
            audio.file.close()
        raise ValueError(f"{audio.invalid_share:.0%} of its samples are NaN or infinite")
    return audio


def _open_with_decoder(source: AudioSource) -> Audio:
    if (file := _open_sound_file(source)) is None:
        return decoded_once(_identity(source), lambda: _decode_media(source))
    if file.seeks_well:
        return Seekable(file, _float_scan(source, file))
    with file:
        return decoded_once(_identity(source), lambda: _decode_sound_file(file))


def _open_sound_file(source: AudioSource) -> SoundFile | None:
    """Open the source with libsndfile, or return None if that would not read all of it."""
    name = str(source.source) if source.type == "file" else ""
    identity = _identity(source) if name else None
    if identity in _plain_files:
        return SoundFile(name)
    with ExitStack() as stack:
        raw = stack.enter_context(_open_bytes(source))
        magic = raw.read(4)
        # libsndfile would believe the suffix, and its MP3 decoder would print complaints.
        if name.lower().endswith(".mp3") and magic not in _SOUND_FILE_MAGIC:
            return None
        if magic == b"OggS" and is_chained_ogg(raw):
            return None
        size_offset = stale_wav_size(raw) if magic == b"RIFF" else None
        raw.seek(0)
        target: str | BinaryIO | OpenEndedWav = name or raw
        if size_offset is not None:
            target = OpenEndedWav(raw, size_offset)
        try:
            file = SoundFile(target)
        except (soundfile.SoundFileError, TypeError, ValueError):
            return None
        # The length of MPEG audio is libsndfile's guess, and it stops reading there.
        if file.frames == UNKNOWN_LENGTH or file.subtype.startswith("MPEG"):
            file.close()
            return None
        if target is name:
            _plain_files.add(identity)
        else:
            stack.pop_all()  # libsndfile reads through ``raw``, which must stay open.
        return file


def _open_bytes(source: AudioSource) -> BinaryIO:
    if source.type == "file":
        return Path(str(source.source)).open("rb")
    return io.BytesIO(_command_output(source.source) if source.type == "command" else source.source)


@lru_cache(maxsize=4)  # The segments of a recording are mostly read one after another.
def _command_output(command: str) -> bytes:
    result = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if result.returncode:
        stderr = " ".join(result.stderr.decode(errors="replace").split())[-400:]
        raise PipeError(Fault(command, f"failed with exit code {result.returncode}: {stderr}"))
    return result.stdout


def _identity(source: AudioSource) -> Hashable:
    """Return a key for a source, which changes when its file does."""
    if source.type == "file":
        status = os.stat(source.source)  # noqa: PTH116 (a Path costs more than the call)
        return status.st_ino, status.st_size, status.st_mtime_ns, source.source
    if source.type == "command":
        return source.source
    return len(source.source), hash(source.source)  # Bytes keep their hash, so it is made once.


def _float_scan(source: AudioSource, file: SoundFile) -> FloatScan:
    if file.subtype not in ("FLOAT", "DOUBLE"):
        return FloatScan()
    key = _identity(source)
    if (scan := _float_scans.get(key)) is None:
        if len(_float_scans) >= _MAX_FLOAT_SCANS:  # A server is given new arrays without end.
            _float_scans.clear()
        scan = _float_scans[key] = scan_floats(file)
    return scan


def _decode_sound_file(file: SoundFile) -> DecodedRecording:
    audio = DecodedRecording(file.samplerate, file.channels, file.blocks_to_end())
    _, audio.missing_seconds = measure_length(file)
    return audio


def _decode_media(source: AudioSource) -> DecodedRecording:
    with _open_bytes(source) as file, closing(SoundTrack(file)) as track:
        audio = DecodedRecording(track.rate, track.channels, track.blocks())
    if not audio.frames:
        raise MediaError("none of its sound can be decoded")
    audio.missing_seconds = track.missing_seconds
    if track.damaged_packets:
        audio.oddities.append(f"damaged: silence stands for {track.damaged_packets} packets")
    if track.other_tracks:
        audio.oddities.append(f"only one of {track.other_tracks + 1} sound tracks is read")
    return audio


@contextmanager
def _as_input_errors(source: AudioSource) -> Iterator[None]:
    try:
        yield
    except (soundfile.SoundFileError, MediaError, OSError, ValueError) as error:
        raise _unreadable_error(source, error) from None


def _unreadable_error(source: AudioSource, error: Exception) -> InputError:
    """Return the error for a source that failed, with the cause that its first bytes suggest."""
    cause = f"cannot be read as audio ({getattr(error, 'error_string', error)})"
    if source.type == "file":
        try:
            with Path(str(source.source)).open("rb") as file:
                head = file.read(1024)
        except OSError as problem:
            return input_error(source.source, f"cannot be read ({problem.strerror})")
        if not head:
            cause = "the file is empty"
        elif head.startswith(LFS_POINTER):
            cause = LFS_ADVICE
        elif head.startswith(b"NIST") and b"shorten" in head:
            cause = "this SPHERE file's shorten compression cannot be read. Try sph2pipe"
    return input_error(source_name(source), cause)


def _with_our_decoders(source: AudioSource) -> AudioSource:
    """Return a source that lhotse reads through this module, unless only lhotse can open it."""
    if source.type not in SOURCE_TYPES:
        return source
    is_in_archive = source.type == "file" and ".tar/" in str(source.source)
    if is_in_archive and not Path(source.source).exists():
        return source
    return _DecodedHere(source.type, source.channels, source.source, source.video)


class _DecodedHere(AudioSource):
    def load_audio(
        self, offset: float = 0.0, duration: float | None = None, **unused: object
    ) -> np.ndarray:
        with reading(self) as audio:
            count = audio.frames if duration is None else compute_num_samples(duration, audio.rate)
            return audio.read(compute_num_samples(offset, audio.rate), count).T
