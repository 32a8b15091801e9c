"""Opens audio files and pipes, and says why when that fails.

libsndfile reads the files whose length it knows. FFmpeg reads the rest, among them every MP3 file.
"""

import errno
import hashlib
import io
import os
import shutil
import subprocess
import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile
from lhotse import AudioSource, Recording
from lhotse.augmentation import AudioTransform, Speed, Tempo
from lhotse.cut import Cut, MixedCut
from lhotse.utils import compute_num_samples

from combo.audio.ffmpeg import MediaError, SoundTrack
from combo.audio.resampling import resampled, torchaudio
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
from combo.common.errors import ComboError, Fault, InputError, input_error
from combo.common.text import LFS_ADVICE, LFS_POINTER

# --- Recordings in which one cannot seek exactly and quickly, decoded once and kept for a while.
#
# A long one goes into a nameless temporary file, so memory does not grow with its length, and
# nothing is left behind if the process is killed.

_SHORT_SECONDS = 30  # a shorter recording stays in memory, and costs little to decode again
_SHORT_KEPT = 8
_SPOOL_BYTES = 8 * 2**30  # or a quarter of the free space, if that is less
_LONGEST_HOURS = 48


class _Spool:
    """A temporary file of samples that only grows. It is deleted with this object."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._size = 0
        self._room = min(_SPOOL_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 4)

    @property
    def is_full(self) -> bool:
        return self._size > self._room

    def append(self, block: np.ndarray) -> int:
        """Write ``block``, and give its offset in bytes."""
        with self._lock:
            offset = self._file.seek(self._size)
            try:
                if self._file.write(block.tobytes()) < block.nbytes:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            except OSError as error:
                raise ComboError(
                    f"Decoded audio cannot be written in {tempfile.gettempdir()} "
                    f"({error.strerror}). Set TMPDIR to a folder with more room."
                ) from None
            self._size += block.nbytes
        return offset

    def read(self, offset: int, samples: np.ndarray) -> None:
        """Fill ``samples`` from ``offset``."""
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(samples.data)


class DecodedRecording:
    """All the samples of a recording. Safe to read from several threads."""

    def __init__(self, rate: int, channels: int, blocks: Iterable[np.ndarray]) -> None:
        self.rate, self.channels, self.frames = rate, channels, 0
        self.missing_seconds = 0.0  # of the length that the file states
        self._invalid = 0
        self.oddities: list[str] = []  # what else a user should hear of
        self.spool: _Spool | None = None
        self._starts = [0]
        self._blocks: list[np.ndarray | int] = []  # samples, or their offset in the spool
        for block in blocks:
            self._append(block)

    @property
    def invalid_share(self) -> float:
        """The share of the samples that are NaN or infinite."""
        return self._invalid / max(self.frames * self.channels, 1)

    def _append(self, block: np.ndarray) -> None:
        self._invalid += block.size - int(np.count_nonzero(np.isfinite(block)))
        self.frames += len(block)
        if self.frames > _LONGEST_HOURS * 3600 * self.rate:
            raise ValueError(f"it is over the limit of {_LONGEST_HOURS} hours")
        if self.spool is None and self.frames > _SHORT_SECONDS * self.rate:
            self.spool = _kept.spool()
            self._blocks = [self.spool.append(np.asarray(each)) for each in self._blocks]
        self._starts.append(self.frames)
        self._blocks.append(block if self.spool is None else self.spool.append(block))

    def read(self, start: int, count: int) -> np.ndarray:
        """At most ``count`` frames from ``start``, as float32 ``(frames, channels)``."""
        samples = np.empty((max(min(count, self.frames - start), 0), self.channels), np.float32)
        index, done = bisect_right(self._starts, start) - 1, 0
        while done < len(samples):
            skipped = start + done - self._starts[index]
            part, block = samples[done : self._starts[index + 1] - start], self._blocks[index]
            if isinstance(block, np.ndarray):
                part[:] = block[skipped : skipped + len(part)]
            elif self.spool is not None:
                self.spool.read(block + skipped * samples.strides[0], part)
            index, done = index + 1, done + len(part)
        return samples


class _Kept:
    """The last few short recordings, and the long ones of the current spool."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._decoding: weakref.WeakValueDictionary = weakref.WeakValueDictionary()  # locks
        self._short: dict[Hashable, DecodedRecording] = {}
        self._long: dict[Hashable, DecodedRecording] = {}
        self._spool: _Spool | None = None

    def spool(self) -> _Spool:
        with self._lock:
            if self._spool is None or self._spool.is_full:
                # The newest recording stays, since another thread may be in the middle of it.
                self._spool, self._long = _Spool(), dict(list(self._long.items())[-1:])
            return self._spool

    def get(self, key: Hashable, decode: Callable[[], DecodedRecording]) -> DecodedRecording:
        with self._lock:
            own_lock = self._decoding.setdefault(key, threading.Lock())
        with own_lock:
            if (found := self._long.get(key) or self._short.get(key)) is None:
                found = decode()
                with self._lock:
                    (self._short if found.spool is None else self._long)[key] = found
                    if len(self._short) > _SHORT_KEPT:
                        del self._short[next(iter(self._short))]
        return found


_kept = _Kept()
if hasattr(os, "register_at_fork"):  # or parent and child would write over each other
    os.register_at_fork(after_in_child=_kept.forget)


def decoded_once(key: Hashable, decode: Callable[[], DecodedRecording]) -> DecodedRecording:
    """What ``decode`` gives, or gave lately for ``key``. Other threads wait, and share it."""
    return _kept.get(key, decode)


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


# --- Cuts that lhotse perturbs, pads or mixes. It does that work, on samples that combo decodes.

_TEMPO_PADDING = 0.25  # seconds, which push the last of the speech out of the filter


def load_with_lhotse(cut: Cut) -> tuple[np.ndarray, int]:
    """The samples of a cut's first channel, and their rate."""
    if not cut.has_recording:
        raise input_error(f"cut {cut.id}", "has no recording")
    try:
        samples = _adapted_cut(cut).load_audio()
    except Exception as error:  # lhotse raises errors of every kind
        first: BaseException = error  # and raises each again, with its own arguments in the message
        while isinstance(first.__context__, InputError):
            first = first.__context__
        if isinstance(first, InputError):
            raise first from None
        raise input_error(f"cut {cut.id}", f"cannot be read as audio ({error})") from None
    return np.array(samples[0], dtype=np.float32), cut.sampling_rate


def _adapted_cut(cut: Any) -> Cut:
    if isinstance(cut, MixedCut):
        tracks = [replace(track, cut=_adapted_cut(track.cut)) for track in cut.tracks]
        return replace(cut, tracks=tracks)
    if getattr(cut, "recording", None) is None:  # padding
        return cut
    return replace(cut, recording=_adapted_recording(cut.recording))


def _adapted_recording(recording: Recording) -> Recording:
    sources = [
        _Source(each.type, each.channels, each.source, each.video) if _is_ours(each) else each
        for each in recording.sources
    ]
    transforms = [
        each if isinstance(each, AudioTransform) else AudioTransform.from_dict(each)
        for each in recording.transforms or []
    ]
    return replace(recording, sources=sources, transforms=[*map(_adapted, transforms)] or None)


def _adapted(transform: AudioTransform) -> AudioTransform:
    if isinstance(transform, Speed):
        return _Speed(transform.factor)
    if isinstance(transform, Tempo) and not _has_sox():
        return _FfmpegTempo(transform.factor)
    return transform


def _is_ours(source: AudioSource) -> bool:
    """lhotse also has paths that lead into a tar archive."""
    is_in_archive = source.type == "file" and ".tar/" in str(source.source)
    return source.type in SOURCE_TYPES and (not is_in_archive or Path(source.source).exists())


def _has_sox() -> bool:
    return hasattr(torchaudio(), "sox_effects")


class _Source(AudioSource):
    def load_audio(
        self, offset: float = 0.0, duration: float | None = None, **unused: object
    ) -> np.ndarray:
        with reading(self) as audio:
            count = audio.frames if duration is None else compute_num_samples(duration, audio.rate)
            return audio.read(compute_num_samples(offset, audio.rate), count).T


class _Speed(Speed):
    """Gives what lhotse's own does, in less time."""

    def __call__(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        rates = (round(sampling_rate * self.factor), int(sampling_rate))
        return np.stack([resampled(row, *rates, zero_crossings=6) for row in samples])


class _FfmpegTempo(Tempo):
    """Changes the tempo and keeps the pitch. lhotse's own needs SoX, which torchaudio dropped."""

    def __call__(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        return np.stack([_at_tempo(row, int(sampling_rate), self.factor) for row in samples])


def _at_tempo(samples: np.ndarray, rate: int, factor: float) -> np.ndarray:
    import av

    if not 0.25 <= factor <= 100:
        raise ValueError(f"a tempo perturbation of {factor:g} is outside 0.25 to 100")
    graph = av.filter.Graph()
    source = graph.add_abuffer(
        sample_rate=rate, format="flt", layout="mono", time_base=Fraction(1, rate)
    )
    steps = [factor] if factor >= 0.5 else [factor**0.5] * 2  # the filter goes no lower
    filters = [graph.add("atempo", repr(float(step))) for step in steps]
    graph.link_nodes(source, *filters, graph.add("abuffersink")).configure()
    padded = np.pad(samples.astype(np.float32), (0, round(_TEMPO_PADDING * rate * max(factor, 1))))
    frame = av.AudioFrame.from_ndarray(padded[None], "flt", "mono")
    frame.sample_rate, frame.pts = rate, 0
    graph.push(frame)
    graph.push(None)
    blocks = []
    try:
        while True:
            blocks.append(np.array(graph.pull().to_ndarray()[0]))
    except av.EOFError:
        return np.concatenate(blocks)[: round(len(samples) / factor)]
