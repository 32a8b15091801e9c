"""Opens audio files and pipes, and says why when that fails."""

import io
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import soundfile
from lhotse import AudioSource, Recording

from combo.corpus.faults import Fault, InputError, refusal
from combo.corpus.text import LFS_ADVICE, LFS_POINTER

# libsndfile shortens a WAV, AIFF or Ogg file that ends early, and says so only in its log.
_SHORT_OGG = ("lacks an end-of-stream bit", "Junk after the last page")
_SHORT_DATA = re.compile(r"^(?:data| SSND) : (\d+) \(should be (\d+)\)", re.MULTILINE)
_SPHERE_FRAMES = re.compile(rb"^sample_count -i (\d+)", re.MULTILINE)
_STREAMED_BYTES = 0x7FFF0000  # programs that write to a pipe declare this size or more
_UNKNOWN_LENGTH = 2**63 - 1


class PipeError(InputError):
    """A command failed. Unlike a bad file, this is never skipped: the command needs mending."""


def file_source(path: Path) -> AudioSource:
    """A source that stays valid when the working directory changes."""
    return AudioSource(type="file", channels=[0], source=str(path.absolute()))


@contextmanager
def open_audio(source: AudioSource) -> Iterator[soundfile.SoundFile]:
    """Open a file or a command's output. A failure, in the block too, names the source."""
    name = str(source.source)
    try:
        audio = io.BytesIO(_run(name)) if source.type == "command" else name
        with soundfile.SoundFile(audio) as file:
            yield file
    except (soundfile.SoundFileError, OSError, TypeError, ValueError) as error:
        raise _explain(source, error) from None


def probe(source: AudioSource, recording_id: str, needs_sound: bool) -> Recording:
    """Describe a source from its header, and refuse one that is truncated or wrongly silent."""
    with open_audio(source) as file:
        if file.frames == _UNKNOWN_LENGTH:
            raise refusal(source.source, "the audio states no length. Encode it again, or use WAV")
        if _is_truncated(file) or file.frames < _declared_frames(source, file):
            raise refusal(source.source, "the audio is truncated")
        if needs_sound and not _has_sound(file):
            raise refusal(source.source, "the audio is empty or digital silence")
        return Recording(
            id=recording_id,
            sources=[AudioSource(source.type, list(range(file.channels)), source.source)],
            sampling_rate=file.samplerate,
            num_samples=file.frames,
            duration=file.frames / file.samplerate,
        )


def _is_truncated(file: soundfile.SoundFile) -> bool:
    if sizes := _SHORT_DATA.search(file.extra_info):
        return int(sizes[2]) + 1 < int(sizes[1]) < _STREAMED_BYTES
    if all(sign in file.extra_info for sign in _SHORT_OGG):
        return True
    if not file.frames or not (file.format == "FLAC" or _states_length(file)):
        return False
    try:
        file.seek(file.frames - 1)
        return len(file.read(1)) == 0
    except soundfile.SoundFileError:
        return True


def _states_length(file: soundfile.SoundFile) -> bool:
    """Whether it is an MP3 file with a length in its first frame. Any other's is a guess."""
    if file.format != "MP3" or not isinstance(file.name, str):
        return False
    with Path(file.name).open("rb") as raw:
        head = raw.read(10)
        if head.startswith(b"ID3"):  # a tag, whose size has seven bits in a byte
            raw.seek(10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1])))
        return re.search(b"Xing|Info", raw.read(64)) is not None


def _declared_frames(source: AudioSource, file: soundfile.SoundFile) -> int:
    """Of a SPHERE file, whose header libsndfile overrules without a word."""
    if file.format != "NIST" or source.type != "file":
        return 0
    with Path(str(source.source)).open("rb") as raw:
        found = _SPHERE_FRAMES.search(raw.read(1024))
    return int(found[1]) if found else 0


def _has_sound(file: soundfile.SoundFile) -> bool:
    if file.tell():
        file.seek(0)
    while len(block := file.read(1024, dtype="float32")):
        if block.any():
            return True
    return False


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
            return refusal(source.source, f"cannot be read ({problem.strerror})")
        if not head:
            cause = "the file is empty"
        elif head.startswith(LFS_POINTER):
            cause = LFS_ADVICE
        elif head.startswith(b"NIST") and b"shorten" in head:
            cause = "SPHERE audio compressed with shorten cannot be read. Convert it with sph2pipe"
    return refusal(source.source, cause)
