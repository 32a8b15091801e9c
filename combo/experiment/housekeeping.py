"""Seeing what a cache holds, and deleting from it."""

import json
import logging
import math
import os
import re
import shutil
import time
import uuid
import weakref
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from combo.common.errors import ComboError

log = logging.getLogger(__name__)

COST = "cost.json"
UNFINISHED = "unfinished"

_STAGE = re.compile(r"(.+)-[0-9a-f]{16}")
_LEFTOVER = re.compile(r"\..+-[0-9a-f]{16}\.(journal|[0-9a-f]{8}\.(partial|old))")
_DAY = 24 * 3600


@dataclass(frozen=True)
class CacheEntry:
    folder: Path
    kind: str
    size: int  # in bytes
    cpu_seconds: float  # that making it took
    idle_days: float  # since a run made or used it


def entries(cache: Path) -> list[CacheEntry]:
    """Its stages, and what killed runs left. Anything else in the folder is not combo's."""
    found = []
    for folder in sorted(cache.iterdir()):
        is_leftover, stage = _LEFTOVER.fullmatch(folder.name), _STAGE.fullmatch(folder.name)
        if folder.is_dir() and not folder.is_symlink() and (is_leftover or stage):
            with suppress(FileNotFoundError):  # which a run has just finished with
                size = sum(path.stat().st_size for path in folder.iterdir())
                idle = max(time.time() - folder.stat().st_mtime, 0) / _DAY
                kind = stage[1] if stage else UNFINISHED
                found.append(CacheEntry(folder, kind, size, _cpu_seconds(folder), idle))
    return found


def _cpu_seconds(folder: Path) -> float:
    """A journal may hold hours of a network's training, so it goes last."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return float(json.loads((folder / COST).read_text())["cpu_seconds"])
    return math.inf if folder.suffix == ".journal" else 0.0


def to_delete(
    found: list[CacheEntry], most_bytes: float, most_idle_days: float
) -> list[CacheEntry]:
    """The idle ones, and then those that free most room for the work of making them again."""
    doomed = [each for each in found if each.idle_days > most_idle_days]
    others = [each for each in found if each.idle_days <= most_idle_days]
    size = sum(each.size for each in others)
    for each in sorted(others, key=lambda each: each.cpu_seconds / max(each.size, 1)):
        if size > most_bytes:
            doomed.append(each)
            size -= each.size
    return doomed


def delete(cache: Path, doomed: list[CacheEntry]) -> None:
    """Refused while a run uses the cache, since a run reads its features from there."""
    with FileLock(cache / ".users.lock"):
        for path in cache.glob(".user-*.lock"):
            try:
                with FileLock(path, timeout=0):
                    path.unlink()
            except Timeout:
                raise ComboError(f"A run is using {cache}. Prune it once that has ended.") from None
        for each in doomed:
            # Under this name, a folder that is half deleted is never read.
            gone = each.folder.rename(cache / f".gone-{uuid.uuid4().hex[:16]}.{'0' * 8}.old")
            shutil.rmtree(gone)
            (cache / f".{each.folder.name}.lock").unlink(missing_ok=True)


def prune_own(cache: Path, keys: Collection[str], most_bytes: float) -> None:
    """Cut the stages of a run that has ended down to a size. Other runs' stages stay."""
    own = [each for each in entries(cache) if each.folder.name.rpartition("-")[2] in keys]
    if not (doomed := to_delete(own, most_bytes, math.inf)):
        return
    try:
        delete(cache, doomed)
    except ComboError:
        log.info("Another run is using %s, so it is not pruned.", cache)
        return
    megabytes = sum(each.size for each in doomed) / 1e6
    minutes = math.ceil(sum(each.cpu_seconds for each in doomed) / 60)
    log.info(f"Pruned {megabytes:,.0f} MB from the cache. Making it again takes {minutes} min.")


def mark_in_use(cache: Path, user: object) -> Callable[[], None]:
    """For as long as ``user`` and its process live, or until the result is called."""
    path = cache / f".user-{uuid.uuid4().hex[:8]}.lock"
    lock = FileLock(path, thread_local=False)
    with FileLock(cache / ".users.lock"):
        lock.acquire()
    return weakref.finalize(user, _release, lock, os.getpid())


def _release(lock: FileLock, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


def mark_used(folder: Path) -> None:
    with suppress(OSError):  # in a cache that belongs to someone else
        os.utime(folder)
