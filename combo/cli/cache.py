"""``combo cache``: list a run's cached stages by kind, and prune them by size or by age."""

import math
from collections import defaultdict
from pathlib import Path

from combo.common.errors import require
from combo.common.text import format_columns
from combo.config.verbs import CacheConfig
from combo.experiment.housekeeping import (
    CacheEntry,
    delete_entries,
    entries_to_delete,
    list_entries,
)

_COLUMNS = ["kind", "entries", "MB", "CPU minutes", "days idle"]


def run(config: CacheConfig) -> None:
    """Delete what ``keep_gb`` and ``keep_days`` do not keep, and list the rest, largest first."""
    cache = Path(config.out).expanduser() / "cache"
    require(cache.is_dir(), f"{cache} does not exist. Give the out folder of a train run.")
    if config.keep_gb is not None or config.keep_days is not None:
        max_bytes = math.inf if config.keep_gb is None else config.keep_gb * 1e9
        max_idle_days = math.inf if config.keep_days is None else config.keep_days
        unwanted = entries_to_delete(list_entries(cache), max_bytes, max_idle_days)
        delete_entries(cache, unwanted)
        size = f"{_megabytes(unwanted):,.0f} MB"
        print(f"Deleted {len(unwanted)} entries of {size}. No checkpoint needs them.\n")

    entries = list_entries(cache)
    by_kind = defaultdict(list)
    for entry in entries:
        by_kind[entry.kind].append(entry)
    largest_first = sorted(by_kind, key=lambda kind: -_megabytes(by_kind[kind]))
    rows = [_row(kind, by_kind[kind]) for kind in largest_first]
    print(format_columns([_COLUMNS, *rows, _row("all", entries)], texts=1))


def _row(name: str, entries: list[CacheEntry]) -> list[str]:
    seconds = sum(entry.cpu_seconds for entry in entries if math.isfinite(entry.cpu_seconds))
    idle_days = min((entry.idle_days for entry in entries), default=0)
    figures = [f"{_megabytes(entries):,.1f}", f"{seconds / 60:,.1f}", f"{idle_days:.0f}"]
    return [name, str(len(entries)), *figures]


def _megabytes(entries: list[CacheEntry]) -> float:
    return sum(entry.size for entry in entries) / 1e6
