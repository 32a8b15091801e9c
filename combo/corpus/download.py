"""Downloads that are atomic, safe to run side by side, and confined to their folder."""

import http.client
import logging
import shutil
import tarfile
import tempfile
import urllib.request
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from filelock import FileLock

from combo.common.errors import ComboError
from combo.common.files import atomic_file
from combo.common.progress import track
from combo.corpus import limits

log = logging.getLogger(__name__)

_BLOCK_BYTES = 2**18
_TIMEOUT_SECONDS = 60


@contextmanager
def creating(path: Path) -> Iterator[None]:
    """Hold the lock under which ``path`` is made, and explain a failure to write it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(f".{path.name}.lock")):
            yield
    except OSError as error:
        raise ComboError(
            f"Cannot write {path} ({error.strerror}). Set corpus.root to a folder that holds the "
            "corpus, or to one that can be written."
        ) from None


def download_file(url: str, path: Path) -> Path:
    """Download ``url`` to ``path``, unless that exists."""
    if not path.exists():
        with creating(path):
            if not path.exists():  # another process may have held the lock
                with atomic_file(path) as temporary:
                    _fetch(url, temporary)
    return path


def download_folder(url: str, path: Path, holding: str) -> Path:
    """Download a tar archive, and make ``path`` of the folder in it that matches ``holding``.

    ``holding`` is a glob pattern, such as ``etc/*.dic``. Nothing happens if ``path`` exists.
    """
    if not path.exists():
        with creating(path), tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
            if not path.exists():  # another process may have held the lock
                archive, unpacked = Path(scratch, "archive"), Path(scratch, "unpacked")
                _fetch(url, archive)
                _unpack(archive, unpacked, url)
                found = min(unpacked.rglob(holding), default=None)
                if found is None:
                    raise ComboError(f"{url} is not the expected archive: it has no {holding}.")
                found.parents[holding.count("/")].rename(path)
    return path


def _fetch(url: str, path: Path) -> None:
    log.info("Downloading %s", url)
    with path.open("wb") as file:
        for block in _blocks(url):
            file.write(block)


def _blocks(url: str) -> Iterator[bytes]:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            expected, received = int(response.headers.get("Content-Length", 0)), 0
            blocks = iter(lambda: response.read(_BLOCK_BYTES), b"")
            total = -(-expected // _BLOCK_BYTES) or None
            for block in track(blocks, url.rpartition("/")[2], total):
                received += len(block)
                if max(received, expected) > limits.DOWNLOAD_BYTES:
                    raise ValueError(f"it is over the limit of {limits.DOWNLOAD_BYTES:,} bytes")
                yield block
            if received < expected:
                raise ValueError(f"it stopped after {received:,} of {expected:,} bytes")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise ComboError(
            f"Cannot download {url}: {error}. Try again, name a mirror with corpus.url, or set "
            "corpus.root to a copy of the corpus."
        ) from None


def _unpack(archive: Path, folder: Path, url: str) -> None:
    """Write out the archive's regular files. Links and devices are never made."""
    size = 0
    try:
        with tarfile.open(archive) as tar:
            for member in tar:
                name = PurePosixPath(member.name.replace("\\", "/"))
                if name.is_absolute() or ".." in name.parts or ":" in member.name:
                    raise ComboError(f"{url} is unsafe: {member.name} leads out of its folder.")
                size += member.size
                if size > limits.DOWNLOAD_BYTES:
                    raise ComboError(f"{url} unpacks to over {limits.DOWNLOAD_BYTES:,} bytes.")
                if member.isfile() and (content := tar.extractfile(member)):
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    with (folder / name).open("wb") as file:
                        shutil.copyfileobj(content, file)
    except (tarfile.TarError, EOFError, zlib.error):
        raise ComboError(f"{url} is not a complete tar archive. Try again.") from None
