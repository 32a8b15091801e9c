"""``combo cache``"""

import math
from collections import defaultdict
from pathlib import Path

from combo.common.errors import require
from combo.config.verbs import CacheConfig
from combo.experiment.housekeeping import CacheEntry, delete, entries, to_delete
from combo.report.tables import format_columns


def run(config: CacheConfig) -> None:
    cache = Path(config.out).expanduser() / "cache"
    require(cache.is_dir(), f"{cache} does not exist. Give the out folder of a train run.")
    if config.keep_gb is not None or config.keep_days is not None:
        most_bytes = math.inf if config.keep_gb is None else config.keep_gb * 1e9
        days = math.inf if config.keep_days is None else config.keep_days
        delete(cache, doomed := to_delete(entries(cache), most_bytes, days))
        megabytes = sum(each.size for each in doomed) / 1e6
        print(f"Deleted {len(doomed)} entries of {megabytes:,.0f} MB. No checkpoint needs them.\n")
    found, kinds = entries(cache), defaultdict(list)
    for each in found:
        kinds[each.kind].append(each)
    largest_first = sorted(kinds.items(), key=lambda item: -sum(each.size for each in item[1]))
    rows = [_row(name, own) for name, own in [*largest_first, ("all", found)]]
    print(format_columns([["kind", "entries", "MB", "CPU minutes", "days idle"], *rows], texts=1))


def _row(name: str, own: list[CacheEntry]) -> list[str]:
    seconds = sum(each.cpu_seconds for each in own if math.isfinite(each.cpu_seconds))
    idle = min((each.idle_days for each in own), default=0)
    megabytes = sum(each.size for each in own) / 1e6
    return [name, str(len(own)), f"{megabytes:,.1f}", f"{seconds / 60:,.1f}", f"{idle:.0f}"]
