"""The stage cache: work is keyed by the content of all that it depends on."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from filelock import FileLock

import combo
from combo.common import storage
from combo.common.errors import ComboError
from combo.common.files import atomic_folder

log = logging.getLogger(__name__)

Value = TypeVar("Value")


@dataclass(frozen=True)
class Cost:
    cpu_seconds: float
    wall_seconds: float

    @staticmethod
    def clock() -> "Cost":
        return Cost(time.process_time(), time.perf_counter())

    def elapsed(self) -> "Cost":
        """The time since this reading of :meth:`clock`."""
        now = Cost.clock()
        cpu, wall = now.cpu_seconds - self.cpu_seconds, now.wall_seconds - self.wall_seconds
        return Cost(round(cpu, 2), round(wall, 2))


@dataclass(frozen=True)
class Stage(Generic[Value]):
    value: Value
    key: str
    cost: Cost  # of the run that made it


class Cache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._seen: set[str] = set()
        folder.mkdir(parents=True, exist_ok=True)

    def value(self, name: str, inputs: Any, compute: Callable[[], Value]) -> Stage[Value]:
        """The storable result of ``compute``, which may depend on nothing but ``inputs``."""
        return self.files(
            name,
            inputs,
            lambda folder: storage.save(compute(), folder / "value.json"),
            lambda folder: storage.load(folder / "value.json"),
        )

    def files(
        self, name: str, inputs: Any, write: Callable[[Path], None], read: Callable[[Path], Value]
    ) -> Stage[Value]:
        """Read a folder that ``write`` fills, unless it has done so for the same ``inputs``."""
        key = storage.fingerprint(combo.__version__, name, inputs)
        folder = self.folder / f"{name}-{key}"
        is_repeat = key in self._seen
        self._seen.add(key)

        def opened() -> Stage[Value]:
            return Stage(read(folder), key, Cost(**json.loads((folder / "cost.json").read_text())))

        with FileLock(self.folder / f".{folder.name}.lock"):
            if folder.exists():
                try:
                    stage = opened()
                    if not is_repeat:
                        log.info("Reusing %s", name)
                    return stage
                except (ComboError, OSError, ValueError) as error:
                    log.warning("Redoing %s, whose cache entry is damaged: %s", name, error)
            log.info("Making %s", name)
            start = Cost.clock()
            with atomic_folder(folder) as temporary:
                write(temporary)
                (temporary / "cost.json").write_text(json.dumps(asdict(start.elapsed())))
            return opened()
