"""The stage cache: work is keyed by the content of all that it depends on."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch
from filelock import FileLock
from torch import nn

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

    def __add__(self, other: "Cost") -> "Cost":
        cpu, wall = self.cpu_seconds + other.cpu_seconds, self.wall_seconds + other.wall_seconds
        return Cost(round(cpu, 2), round(wall, 2))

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
    """A stage is a folder named by its kind and key. Its kind is the last word of its name, so
    that ``bmmi-graph`` reuses ``lda-graph`` if their inputs are equal."""

    def __init__(
        self, folder: Path, report: Callable[[str, Cost], None], device: torch.device
    ) -> None:
        """``report`` hears once of each stage that is used, and what it cost when it was made."""
        self.folder, self._report, self._device = folder, report, device
        self._seen: set[str] = set()
        folder.mkdir(parents=True, exist_ok=True)

    def value(self, name: str, inputs: Any, compute: Callable[[], Value]) -> Stage[Value]:
        """The storable result of ``compute``, which may depend on nothing but ``inputs``."""
        stage = self.files(
            name,
            inputs,
            lambda folder: storage.save(compute(), folder / "value.json"),
            lambda folder: storage.load(folder / "value.json"),
        )
        for each in stage.value if isinstance(stage.value, list) else [stage.value]:
            if isinstance(each, nn.Module):
                each.to(self._device)
        return stage

    def files(
        self, name: str, inputs: Any, write: Callable[[Path], None], read: Callable[[Path], Value]
    ) -> Stage[Value]:
        """Read a folder that ``write`` fills, unless it has done so for the same ``inputs``."""
        kind = name.rpartition("-")[2]
        key = storage.fingerprint(combo.__version__, kind, inputs)
        folder = self.folder / f"{kind}-{key}"

        def opened() -> Stage[Value]:
            return Stage(read(folder), key, Cost(**json.loads((folder / "cost.json").read_text())))

        stage = None
        with FileLock(self.folder / f".{folder.name}.lock"):
            if folder.exists():
                try:
                    stage = opened()
                    log.log(
                        logging.DEBUG if key in self._seen else logging.INFO, "Reusing %s", name
                    )
                except (ComboError, OSError, ValueError) as error:
                    log.warning("Redoing %s, whose cache entry is damaged: %s", name, error)
            if stage is None:
                log.info("Making %s", name)
                start = Cost.clock()
                with atomic_folder(folder) as temporary:
                    write(temporary)
                    (temporary / "cost.json").write_text(json.dumps(asdict(start.elapsed())))
                stage = opened()
        if key not in self._seen:
            self._seen.add(key)
            self._report(name, stage.cost)
        return stage
