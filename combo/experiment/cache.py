"""The stage cache: work is keyed by its inputs and its code."""

import inspect
import json
import logging
import re
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import torch
from filelock import FileLock, Timeout
from torch import nn

from combo.common import distributed, storage
from combo.common import distributed as journal
from combo.common.errors import ComboError, require
from combo.common.files import atomic_folder, remove_leftovers
from combo.common.parallel import one_thread
from combo.common.progress import Cost
from combo.experiment.code_keys import read_sources
from combo.experiment.housekeeping import COST, mark_in_use, mark_used
from combo.experiment.keys import arrays_in, is_combos, key_of
from combo.system.alignment import Alignments
from combo.training.discriminative import SupervisedData
from combo.training.trainer import Aligned

log = logging.getLogger(__name__)

# --- What a run is doing, in words, from the names of its stages.

# The first pattern that fits a stage's name gives its text. A stage with none is soon over.
_TEXTS = {
    r".*-(weights|choice|rates|scale|pca|components|accuracy|restructured|pace)|targets|budget": "",
    r"(\w+)-folders": r"Comparing the voices in each folder of \1",
    r"(\w+)-voices": r"Grouping the voices of \1",
    r"(train|dev|test)-(?:first|known)_pass-features": r"Adapting to the speakers of \1",
    r"(train|dev|test)-(.+)-features": r"Computing \2 features of \1",
    r"(train|dev|test)-.+-outputs": r"Running a network over \1",
    r"units_\d+-.+": "Trying words and pieces of words on dev",
    r"(.+)-graph": r"Compiling the decoding graph of \1",
    r"(.+)-(dev|test)-\w+": r"Decoding \2 with \1",
    r".*-alignment|stream-transforms": "Aligning the training speech",
    r"shortfalls": "Checking the transcripts against the speech",
    r"denominator-lattices|phone-graphs": "Finding what the training speech is mistaken for",
    r"(.+)-probe": r"Choosing the layers of \1",
    r"(.+)-(\d+)-epoch": r"Training the network of \1, epoch \2",
    r"mfcc-(lda|sat)": r"Training \1",
    r"(aligning|final)-lda": r"Training the \1 Gaussians on the encoder",
    r"letters": "Training a language model of letters",
    r"lexicon": "Counting pronunciations and pauses",
    r"(.+)-(lda|sat|stc|tree|network|stream|theta|posteriors|prior)": r"Training the \2 of \1",
    r"(.+)": r"Training \1",
}


def activity(stage: str) -> str:
    """Several stages in a row may share one. It is empty for a stage that needs no mention."""
    for pattern, text in _TEXTS.items():
        if match := re.fullmatch(pattern, stage, re.DOTALL):
            return match.expand(text)
    return ""


# --- The stage cache: work is keyed by its inputs and its code.

Value = TypeVar("Value")
Inputs = ParamSpec("Inputs")
Writer = Callable[[Path | None], None]  # a process that is not the leader gets no folder

_VALUE, _CURVES, _CHECKSUM = "value.json", "curves.json", "checksum"
_REUSING = "Reusing the work of an earlier run, where nothing has changed"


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
        """``report`` is told once of each stage that is used."""
        self.folder, self._report, self._device = folder, report, device
        self.costs: dict[str, Cost] = {}  # of the stages that this run has used, by key
        self.uses: list[str] = []  # their keys, once for every use
        self._said: list[str] = []  # in the log
        read_sources()
        folder.mkdir(parents=True, exist_ok=True)
        self.release = mark_in_use(folder, self)  # lets the cache be pruned

    def cost_of(self, keys: Iterable[str]) -> Cost:
        """Of these stages, each counted once."""
        return sum((self.costs.get(key, Cost()) for key in sorted(set(keys))), Cost())

    def run(
        self,
        name: str,
        function: Callable[Inputs, Value],
        /,
        *args: Inputs.args,
        **kwargs: Inputs.kwargs,
    ) -> Stage[Value]:
        """The storable result of this call, or of an earlier one with equal inputs and code."""

        def write(folder: Path | None) -> None:
            with _threads_for(function):
                value = function(*args, **kwargs)
            if folder is not None:
                storage.save(value, folder / _VALUE)

        key = self._key(function, args, kwargs)
        stage = self._stage(name, key, write, lambda folder: storage.load(folder / _VALUE))
        for each in stage.value if isinstance(stage.value, list) else [stage.value]:
            if isinstance(each, nn.Module):
                each.to(self._device)
        return stage

    def files(
        self,
        name: str,
        read: Callable[[Path], Value],
        function: Callable[Concatenate[Path | None, Inputs], None],
        /,
        *args: Inputs.args,
        **kwargs: Inputs.kwargs,
    ) -> Stage[Value]:
        """The same for a ``function`` that fills a folder, which ``read`` then opens."""

        def write(folder: Path | None) -> None:
            with _threads_for(function):
                function(folder, *args, **kwargs)

        return self._stage(name, self._key(function, (None, *args), kwargs), write, read)

    def _key(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> str:
        call = inspect.signature(function).bind(*args, **kwargs)
        call.apply_defaults()
        # The leader's counts, as a user's code may name something that differs among processes.
        return distributed.gathered(key_of(function, dict(call.arguments), self.folder))[0]

    def _stage(
        self, name: str, key: str, write: Writer, read: Callable[[Path], Value]
    ) -> Stage[Value]:
        kind = name.rpartition("-")[2]
        key = storage.fingerprint(kind, key)
        folder = self.folder / f"{kind}-{key}"

        def opened() -> Stage[Value]:
            cost = Cost(**json.loads((folder / COST).read_text()))
            curves = folder / _CURVES
            return Stage(
                read(folder), key, cost, json.loads(curves.read_text()) if curves.exists() else {}
            )

        def reused() -> Stage[Value] | None:
            try:
                if is_new:
                    _verify(folder)
                stage = opened()
            except (ComboError, OSError, TypeError, ValueError) as error:
                log.warning("Redoing %s, whose cache entry is damaged: %s", name, error)
                return None
            log.debug("Reusing %s", name)
            mark_used(folder)
            if is_new and _REUSING not in self._said:
                self._say(_REUSING)
            return stage

        is_new, is_leader = key not in self.costs, distributed.is_leader()
        with _locked(folder, name) if is_leader else nullcontext():
            stage = reused() if is_leader and folder.exists() else None
            if distributed.from_leader(lambda: stage is None):
                if text := activity(name):
                    self._say(text + ", from where it stopped" * _journal_of(folder).exists())
                _make(folder, name, write)
            stage = stage or opened()
            if is_leader:
                shutil.rmtree(_journal_of(folder), ignore_errors=True)
        self.uses.append(key)
        if is_new:
            self.costs[key] = stage.cost
            self._report(name, stage)
        return stage

    def _say(self, text: str) -> None:
        if [text] != self._said[-1:]:
            self._said.append(text)
            log.info("%s.", text)


def _threads_for(function: Callable[..., Any]) -> AbstractContextManager[None]:
    """combo's stages give the same result on any number of threads. A user's keep them all."""
    return one_thread() if is_combos(function) else nullcontext()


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


def _make(folder: Path, name: str, write: Writer) -> None:
    notes, start = journal.Journal(_journal_of(folder)), Cost.clock()
    log.debug("Resuming %s" if notes.folder.exists() else "Making %s", name)
    if is_leader := distributed.is_leader():
        remove_leftovers(folder.parent, folder.name)
    with atomic_folder(folder) if is_leader else nullcontext() as temporary, journal.keeping(notes):
        write(temporary)
        own, *others = distributed.gathered(start.elapsed())
        if temporary is not None:
            cost = sum((Cost(each.cpu_seconds) for each in others), own + notes.spared)
            (temporary / COST).write_text(json.dumps(asdict(cost)))
            if notes.curves:
                (temporary / _CURVES).write_text(json.dumps(notes.curves))
            (temporary / _CHECKSUM).write_text(_checksum(temporary))
    distributed.gathered(None)  # all wait until the folder is in its place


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


# --- Which stages a model came from, and so what its training cost.
#
# Methods take models apart and join them in new ways, so a model is traced by the content of its
# arrays: each belongs to the stage that first gave it.

_SMALLEST = 256  # values of an array that two stages do not give alike by chance
_SAMPLE = 4096  # of its values, which tell it from others


class Lineage:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._origins: dict[Any, frozenset[str]] = {}  # stage keys, by array or by folder

    def add(
        self, stage: Stage[Any], value: Any, inputs: Iterable[Any], used: Iterable[str] = ()
    ) -> None:
        """``stage`` made ``value`` of ``inputs``, and read the stages with the keys ``used``."""
        origins = self._of(inputs).union(used, [stage.key])
        for mark in _marks(value):
            self._origins.setdefault(mark, origins)

    def cost(self, *models: Any) -> Cost:
        """Of all the stages behind these models, each counted once."""
        return self._cache.cost_of(self._of(models))

    def _of(self, values: Iterable[Any]) -> frozenset[str]:
        marks = (mark for value in values for mark in _marks(value))
        return frozenset(key for mark in marks for key in self._origins.get(mark, ()))


def _marks(value: Any) -> Iterator[Any]:
    if isinstance(value, SupervisedData):  # whose competitors stay on disk
        yield from (value.folder, *_marks(value.data.transforms))
        return
    if isinstance(value, Aligned) and isinstance(value.alignments, Alignments):  # which do too
        yield value.alignments.entries.digest
    if isinstance(value, Path):
        yield value
    for array in arrays_in(value):
        sample = array.reshape(-1)[:: max(array.size // _SAMPLE, 1)]
        if array.size >= _SMALLEST and (sample != sample[0]).any():
            yield array.shape, zlib.crc32(sample.tobytes())
