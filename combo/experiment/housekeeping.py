"""Listing what a stage cache holds, and pruning it, for ``combo cache`` and ``keep_gb``.

A run reads its features from the cache for as long as it lasts. So each run holds a lock file
there, and nothing is deleted while any such lock is held.
"""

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

COST_FILE = "cost.json"

_STAGE_FOLDER = re.compile(r"(?P<kind>.+)-[0-9a-f]{16}")
_LEFTOVER_FOLDER = re.compile(r"\..+-[0-9a-f]{16}\.(journal|[0-9a-f]{8}\.(partial|old))")
_SECONDS_PER_DAY = 24 * 3600


@dataclass(frozen=True)
class CacheEntry:
    """A stage's folder, or one of the kind ``unfinished`` that a killed run has left."""

    folder: Path
    kind: str
    size: int  # In bytes.
    cpu_seconds: float  # What it took to make.
    idle_days: float  # The time since a run made or used it.


def list_entries(cache: Path) -> list[CacheEntry]:
    """Return the entries of a cache. Anything else in its folder is not combo's."""
    entries = []
    for folder in sorted(cache.iterdir()):
        stage = _STAGE_FOLDER.fullmatch(folder.name)
        is_entry = stage or _LEFTOVER_FOLDER.fullmatch(folder.name)
        if is_entry and folder.is_dir() and not folder.is_symlink():
            with suppress(FileNotFoundError):  # A run has just finished with it.
                size = sum(path.stat().st_size for path in folder.iterdir())
                idle_days = max(time.time() - folder.stat().st_mtime, 0) / _SECONDS_PER_DAY
                kind = stage["kind"] if stage else "unfinished"
                entries.append(CacheEntry(folder, kind, size, _cpu_seconds(folder), idle_days))
    return entries


def entries_to_delete(
    entries: list[CacheEntry], max_bytes: float, max_idle_days: float
) -> list[CacheEntry]:
    """Return the idle entries, and as many others as bring the rest down to ``max_bytes``.

    Those go first that free most room for the work of making them again.
    """
    unwanted = [entry for entry in entries if entry.idle_days > max_idle_days]
    recent = [entry for entry in entries if entry.idle_days <= max_idle_days]
    size = sum(entry.size for entry in recent)
    for entry in sorted(recent, key=lambda entry: entry.cpu_seconds / max(entry.size, 1)):
        if size > max_bytes:
            unwanted.append(entry)
            size -= entry.size
    return unwanted


def delete_entries(cache: Path, entries: list[CacheEntry]) -> None:
    """Delete entries from a cache.

    Raises:
        ComboError: A run is using the cache.
    """
    with FileLock(cache / ".users.lock"):
        for path in cache.glob(".user-*.lock"):
            try:
                with FileLock(path, timeout=0):
                    path.unlink()
            except Timeout:
                raise ComboError(f"A run is using {cache}. Prune it once that has ended.") from None
        for entry in entries:
            # Under a leftover's name, a folder that is half deleted is never read.
            leftover = entry.folder.rename(cache / f".gone-{uuid.uuid4().hex[:16]}.00000000.old")
            shutil.rmtree(leftover)
            (cache / f".{entry.folder.name}.lock").unlink(missing_ok=True)


def prune_stages(cache: Path, keys: Collection[str], max_bytes: float) -> None:
    """Cut the stages with these keys down to a total size, unless a run is using the cache."""
    entries = [
        entry for entry in list_entries(cache) if entry.folder.name.rpartition("-")[2] in keys
    ]
    unwanted = entries_to_delete(entries, max_bytes, math.inf)
    if not unwanted:
        return
    try:
        delete_entries(cache, unwanted)
    except ComboError:
        log.info("Another run is using %s, so it is not pruned.", cache)
        return
    megabytes = sum(entry.size for entry in unwanted) / 1e6
    minutes = math.ceil(sum(entry.cpu_seconds for entry in unwanted) / 60)
    log.info(f"Pruned {megabytes:,.0f} MB from the cache. Making it again takes {minutes} min.")


def mark_in_use(cache: Path, user: object) -> Callable[[], None]:
    """Keep a cache from being pruned while ``user`` lives, or until the result is called."""
    lock = FileLock(cache / f".user-{uuid.uuid4().hex[:8]}.lock", thread_local=False)
    with FileLock(cache / ".users.lock"):
        lock.acquire()
    return weakref.finalize(user, _release, lock, os.getpid())


def mark_used(folder: Path) -> None:
    """Note that a run has just used a stage, so that it is not idle."""
    with suppress(OSError):  # The cache may belong to someone else.
        os.utime(folder)


def _release(lock: FileLock, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # A forked child must leave its parent's lock alone.
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


def _cpu_seconds(folder: Path) -> float:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return float(json.loads((folder / COST_FILE).read_text())["cpu_seconds"])
    # A journal may hold hours of a network's training, so it is deleted last.
    return math.inf if folder.suffix == ".journal" else 0.0
