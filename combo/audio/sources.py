"""Opens audio files and pipes, and says why when that fails.

libsndfile reads the files whose length it knows. FFmpeg reads the rest, among them every MP3 file.
"""

import hashlib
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
    Floats,
    OpenEndedWav,
    Seekable,
    SoundFile,
    is_chained_ogg,
    measure,
    scan_floats,
    stale_wav_size,
)
from combo.audio.transformed_cuts import load_transformed_cut
from combo.common.errors import Fault, InputError, input_error
from combo.common.text import LFS_ADVICE, LFS_POINTER

# --- Opens audio files and pipes, and says why when that fails.
#
# libsndfile reads the files whose length it knows. FFmpeg reads the rest, among them every MP3
# file.

Audio = Seekable | DecodedRecording

SOURCE_TYPES = ("file", "command", "memory")  # those of lhotse's that are opened here

# A file may lack so many seconds at its end, or so large a share, and still be read.
_SMALL_LOSS_SECONDS, _SMALL_LOSS_SHARE = 0.15, 0.03
_MOST_INVALID = 0.01  # the share of a file's samples that may be NaN or infinite
_SOUND_FILE_MARKS = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM", b"NIST")

_floats: dict[Hashable, Floats] = {}  # of files of floats, each of which is scanned once
_plain_files: set[Hashable] = set()  # which libsndfile is known to read whole as they are
_last_read = threading.local()


class PipeError(InputError):
    """A command failed. Unlike a bad file, this is never skipped: the command needs mending."""


class Header(NamedTuple):
    """What a source holds."""

    rate: int
    channels: int
    frames: int
    oddities: list[str]  # what a user should hear of, though the audio can be used


def file_source(path: Path) -> AudioSource:
    """A source that stays valid when the working directory changes."""
    return AudioSource(type="file", channels=[0], source=str(path.absolute()))


def name_of(source: AudioSource) -> str:
    """A source, for a message."""
    return "audio in memory" if source.type == "memory" else str(source.source)


@contextmanager
def open_audio(source: AudioSource) -> Iterator[Audio]:
    """Open a file or a command's output. A failure, in the block too, names the source."""
    with _explained(source):
        audio = _opened(source)
        with audio.file if isinstance(audio, Seekable) else nullcontext():
            yield audio


@contextmanager
def reading(source: AudioSource) -> Iterator[Audio]:
    """Open a source as :func:`open_audio` does, for spans that are read one after another.

    A thread keeps its last file open, since opening an Ogg file costs more than decoding a
    sentence, and libsndfile opens only one file at a time.
    """
    with _explained(source):
        # A forked process must not share its parent's place in a file.
        identity = source.type == "file" and (os.getpid(), _identity(source))
        audio = vars(_last_read).pop("open", {}).get(identity) or _opened(source)
        yield audio
        if identity and isinstance(audio, Seekable) and audio.file.seeks_exactly:
            _last_read.open = {identity: audio}


def probe(source: AudioSource, needs_sound: bool = False) -> Header:
    """Describe a source, and refuse one that is truncated or wrongly silent."""
    with open_audio(source) as audio:
        is_silent = needs_sound and not _has_sound(audio)
        if isinstance(audio, DecodedRecording):
            frames, missing, oddities = audio.frames, audio.missing_seconds, [*audio.oddities]
        else:
            (frames, missing), oddities = measure(audio.file), []
            if audio.scale != 1:
                oddities.append(f"floats on the scale of integers, divided by {audio.scale:.0f}")
        if audio.invalid_share:
            oddities.append("a few samples are NaN or infinite")
    if missing > _bearable_loss(frames / audio.rate):
        raise input_error(name_of(source), "the audio is truncated")
    if is_silent:
        raise input_error(name_of(source), "the audio is empty or digital silence")
    if missing:
        oddities.append(f"truncated: it lacks its last {max(1000 * missing, 1):.0f} ms")
    return Header(audio.rate, audio.channels, frames, oddities)


def _opened(source: AudioSource) -> Audio:
    audio = _with_decoder(source)
    if audio.invalid_share > _MOST_INVALID:
        if isinstance(audio, Seekable):
            audio.file.close()
        raise ValueError(f"{audio.invalid_share:.0%} of its samples are NaN or infinite")
    return audio


def _with_decoder(source: AudioSource) -> Audio:
    if (file := _sound_file(source)) is None:
        return decoded_once(_identity(source), lambda: _decode_media(source))
    if file.seeks_well:
        return Seekable(file, _scanned(source, file))
    with file:
        return decoded_once(_identity(source), lambda: _decode_sound_file(file))


@contextmanager
def _explained(source: AudioSource) -> Iterator[None]:
    try:
        yield
    except (soundfile.SoundFileError, MediaError, OSError, ValueError) as error:
        raise _explain(source, error) from None


def _bearable_loss(seconds: float) -> float:
    """How much may be missing after ``seconds`` of audio: a last block, but not a sentence."""
    return min(max(_SMALL_LOSS_SECONDS, _SMALL_LOSS_SHARE * seconds), seconds, 1.0)


def _has_sound(audio: Audio) -> bool:
    return any(audio.read(start, 1024).any() for start in range(0, audio.frames, 1024))


def _sound_file(source: AudioSource) -> SoundFile | None:
    """Open the source with libsndfile, or return None if that would not read all of it."""
    name = str(source.source) if source.type == "file" else ""
    identity = name and _identity(source)
    if identity in _plain_files:
        return SoundFile(name)
    with ExitStack() as stack:
        raw = stack.enter_context(_open(source))
        mark = raw.read(4)
        # libsndfile would believe the suffix, and its MP3 decoder would print complaints.
        if name.lower().endswith(".mp3") and mark not in _SOUND_FILE_MARKS:
            return None
        if mark == b"OggS" and is_chained_ogg(raw):
            return None
        size_offset = stale_wav_size(raw) if mark == b"RIFF" else None
        raw.seek(0)
        target = (name or raw) if size_offset is None else OpenEndedWav(raw, size_offset)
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
            stack.pop_all()  # since libsndfile reads through the open file
        return file


def _open(source: AudioSource) -> BinaryIO:
    if source.type == "file":
        return Path(str(source.source)).open("rb")
    return io.BytesIO(_run(source.source) if source.type == "command" else source.source)


def _identity(source: AudioSource) -> Hashable:
    """What changes when the audio does."""
    if source.type == "file":
        status = os.stat(source.source)  # noqa: PTH116 (a Path costs more than the call)
        return status.st_ino, status.st_size, status.st_mtime_ns, source.source
    return source.source if source.type == "command" else hashlib.sha256(source.source).digest()


def _scanned(source: AudioSource, file: SoundFile) -> Floats:
    if file.subtype not in ("FLOAT", "DOUBLE"):
        return Floats()
    if (key := _identity(source)) not in _floats:
        _floats[key] = scan_floats(file)
    return _floats[key]


def _decode_sound_file(file: SoundFile) -> DecodedRecording:
    audio = DecodedRecording(file.samplerate, file.channels, file.blocks_to_end())
    _, audio.missing_seconds = measure(file)
    return audio


def _decode_media(source: AudioSource) -> DecodedRecording:
    with _open(source) as file, closing(SoundTrack(file)) as track:
        audio = DecodedRecording(track.rate, track.channels, track.blocks())
    if not audio.frames:
        raise MediaError("none of its sound can be decoded")
    audio.missing_seconds = track.missing_seconds
    if track.damaged_packets:
        audio.oddities.append(f"damaged: silence stands for {track.damaged_packets} packets")
    if track.other_tracks:
        audio.oddities.append(f"only one of {track.other_tracks + 1} sound tracks is read")
    return audio


@lru_cache(maxsize=4)  # the segments of a recording are mostly read one after another
def _run(command: str) -> bytes:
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


def _explain(source: AudioSource, error: Exception) -> InputError:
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
    return input_error(name_of(source), cause)


def load_with_lhotse(cut: Cut) -> tuple[np.ndarray, int]:
    return load_transformed_cut(cut, _with_our_decoders)


def _with_our_decoders(source: AudioSource) -> AudioSource:
    return (
        _Source(source.type, source.channels, source.source, source.video)
        if _is_ours(source)
        else source
    )


def _is_ours(source: AudioSource) -> bool:
    """lhotse also has paths that lead into a tar archive."""
    is_in_archive = source.type == "file" and ".tar/" in str(source.source)
    return source.type in SOURCE_TYPES and (not is_in_archive or Path(source.source).exists())


class _Source(AudioSource):
    def load_audio(
        self, offset: float = 0.0, duration: float | None = None, **unused: object
    ) -> np.ndarray:
        with reading(self) as audio:
            count = audio.frames if duration is None else compute_num_samples(duration, audio.rate)
            return audio.read(compute_num_samples(offset, audio.rate), count).T
