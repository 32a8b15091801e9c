"""The stage cache: work is keyed by the content of all that it depends on."""

import json
import logging
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch
from filelock import FileLock, Timeout
from torch import nn

import combo
from combo.common import journal, storage
from combo.common.cost import Cost
from combo.common.errors import ComboError, require
from combo.common.files import atomic_folder, remove_leftovers

log = logging.getLogger(__name__)

Value = TypeVar("Value")

_COST, _CURVES, _CHECKSUM = "cost.json", "curves.json", "checksum"


@dataclass(frozen=True)
class Stage(Generic[Value]):
    value: Value
    key: str
    cost: Cost  # of the run that made it
    curves: dict[str, list[float]] = field(default_factory=dict)  # by measure and iteration


class Cache:
    """A stage is a folder named by its kind and key. Its kind is the last word of its name, so
    that ``bmmi-graph`` reuses ``lda-graph`` if their inputs are equal."""

    def __init__(
        self, folder: Path, report: Callable[[str, Stage[Any]], None], device: torch.device
    ) -> None:
        """``report`` hears once of each stage that is used."""
        self.folder, self._report, self._device = folder, report, device
        self.costs: dict[str, Cost] = {}  # of the stages that this run has used, by key
        self.uses: list[str] = []  # their keys, once for every use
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
            cost = Cost(**json.loads((folder / _COST).read_text()))
            curves = folder / _CURVES
            return Stage(
                read(folder), key, cost, json.loads(curves.read_text()) if curves.exists() else {}
            )

        stage, is_new = None, key not in self.costs
        with _locked(folder, name):
            if folder.exists():
                try:
                    if is_new:
                        _verify(folder)
                    stage = opened()
                    log.log(logging.INFO if is_new else logging.DEBUG, "Reusing %s", name)
                except (ComboError, OSError, TypeError, ValueError) as error:
                    log.warning("Redoing %s, whose cache entry is damaged: %s", name, error)
            if stage is None:
                _make(folder, name, write)
                stage = opened()
            shutil.rmtree(_journal_of(folder), ignore_errors=True)
        self.uses.append(key)
        if is_new:
            self.costs[key] = stage.cost
            self._report(name, stage)
        return stage


@contextmanager
def _locked(folder: Path, name: str) -> Iterator[None]:
    """The lock ends with its process, so a run that was killed holds none."""
    lock = FileLock(folder.with_name(f".{folder.name}.lock"))
    try:
        lock.acquire(timeout=1)
    except Timeout:
        log.info("Waiting for another run, which is making %s", name)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _journal_of(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.journal")


def _make(folder: Path, name: str, write: Callable[[Path], None]) -> None:
    remove_leftovers(folder.parent, folder.name)
    notes, start = journal.Journal(_journal_of(folder)), Cost.clock()
    log.info("Resuming %s" if notes.folder.exists() else "Making %s", name)
    with atomic_folder(folder) as temporary, journal.keeping(notes):
        write(temporary)
        (temporary / _COST).write_text(json.dumps(asdict(start.elapsed() + notes.spared)))
        if notes.curves:
            (temporary / _CURVES).write_text(json.dumps(notes.curves))
        (temporary / _CHECKSUM).write_text(_checksum(temporary))


def _checksum(folder: Path) -> str:
    """Of the names and bytes of its files. Stored arrays are checked whenever they are loaded."""
    total = 0
    for path in sorted(folder.iterdir()):
        if path.name != _CHECKSUM and path.suffix != ".safetensors":
            total = zlib.crc32(path.name.encode(), total)
            with path.open("rb") as file:
                while block := file.read(2**20):
                    total = zlib.crc32(block, total)
    return f"{total:08x}"


def _verify(folder: Path) -> None:
    if (path := folder / _CHECKSUM).exists():
        require(path.read_text() == _checksum(folder), f"{folder} has the wrong checksum.")
