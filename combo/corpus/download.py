"""Downloading the standard corpora.

A download is checked against what its publisher serves, and appears at its path only once it is
complete. A lock lets several runs ask for it side by side. An archive cannot write outside its own
folder.
"""

import hashlib
import http.client
import logging
import shutil
import tarfile
import tempfile
import urllib.request
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from filelock import FileLock

from combo.common import errors
from combo.common.errors import ComboError
from combo.common.files import atomic_file
from combo.common.progress import track

log = logging.getLogger(__name__)

_BLOCK_BYTES = 2**18
_TIMEOUT_SECONDS = 60


@dataclass(frozen=True)
class Published:
    """What is known of a file as its publisher serves it."""

    url: str
    size: int | None = None  # in bytes
    md5: str | None = None
    contents: str | None = None  # the ``folder_digest`` of an archive that is packed on request


def download_file(url: str, path: Path, published: Published | None = None) -> Path:
    """Download ``url`` to ``path``, unless that exists, and return ``path``."""
    if not path.exists():
        with creating(path):
            if not path.exists():  # another process may have held the lock
                with atomic_file(path) as temporary:
                    _fetch(url, temporary, published or Published(url))
    return path


def download_folder(url: str, path: Path, holding: str, published: Published | None = None) -> Path:
    """Download a tar archive and make ``path`` of a folder in it, unless ``path`` exists.

    Args:
        holding: A glob pattern, such as ``etc/*.dic``. The folder is the one in which it matches.
        published: What the download is checked against.
    """
    published = published or Published(url)
    if not path.exists():
        with creating(path), tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
            if not path.exists():  # another process may have held the lock
                archive, unpacked = Path(scratch, "archive"), Path(scratch, "unpacked")
                _fetch(url, archive, published)
                _unpack(archive, unpacked, url)
                match = min(unpacked.rglob(holding), default=None)
                if match is None:
                    raise ComboError(f"{url} is not the expected archive: it has no {holding}.")
                folder = match.parents[holding.count("/")]
                if published.contents and folder_digest(folder) != published.contents:
                    _report_difference(url, published, "the files in it have another SHA-256 hash")
                folder.rename(path)
    return path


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


def folder_digest(folder: Path) -> str:
    """Return the SHA-256 hash of what ``sha256sum`` prints for a folder's files, sorted by name."""
    names = sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )
    lines = (
        f"{hashlib.sha256((folder / name).read_bytes()).hexdigest()}  {name}\n" for name in names
    )
    return hashlib.sha256("".join(lines).encode(errors="surrogateescape")).hexdigest()


def _fetch(url: str, path: Path, published: Published) -> None:
    log.info("Downloading %s", url)
    md5 = hashlib.md5(usedforsecurity=False)
    with path.open("wb") as file:
        for block in _blocks(url):
            file.write(block)
            md5.update(block)
    size = path.stat().st_size
    if published.size not in (None, size):
        _report_difference(url, published, f"it has {size:,} bytes, not {published.size:,}")
    elif published.md5 not in (None, md5.hexdigest()):
        _report_difference(
            url, published, f"its MD5 hash is {md5.hexdigest()}, not {published.md5}"
        )


def _report_difference(url: str, published: Published, how: str) -> None:
    """Raise an error if the publisher's own file differs, but only warn if a mirror's does.

    A mirror that the user has named may serve a version of its own.
    """
    message = f"{url} is not the published file: {how}."
    if url == published.url:
        raise ComboError(f"{message} Try again, or name a mirror with corpus.url.")
    log.warning("%s It is used, but results may differ from others'.", message)


def _blocks(url: str) -> Iterator[bytes]:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            expected, received = int(response.headers.get("Content-Length", 0)), 0
            blocks = iter(lambda: response.read(_BLOCK_BYTES), b"")
            total = -(-expected // _BLOCK_BYTES) or None  # rounded up, or None if it is not known
            for block in track(blocks, url.rpartition("/")[2], total):
                received += len(block)
                if max(received, expected) > errors.DOWNLOAD_BYTES:
                    raise ValueError(f"it is over the limit of {errors.DOWNLOAD_BYTES:,} bytes")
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
                if size > errors.DOWNLOAD_BYTES:
                    raise ComboError(f"{url} unpacks to over {errors.DOWNLOAD_BYTES:,} bytes.")
                if member.isfile() and (content := tar.extractfile(member)):
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    with (folder / name).open("wb") as file:
                        shutil.copyfileobj(content, file)
    except (tarfile.TarError, EOFError, zlib.error):
        raise ComboError(f"{url} is not a complete tar archive. Try again.") from None
