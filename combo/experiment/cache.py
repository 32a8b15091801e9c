"""The stage cache, which does each piece of a run's work once for the same inputs and code.

It takes the place of the stage numbers of a Kaldi recipe. A stage is a call of a function, and its
key (see ``keys``) covers the inputs and the code, so a run that is repeated or resumed works out
for itself what it can reuse. :class:`Lineage` traces which stages a model came from, and so what
its training cost. ``housekeeping`` lists and prunes the cache's folder.
"""

import inspect
import json
import logging
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

import torch
from filelock import FileLock, Timeout
from torch import nn

from combo.common import distributed, journal, storage
from combo.common.errors import ComboError, require
from combo.common.files import atomic_folder, remove_leftovers
from combo.common.parallel import one_thread
from combo.common.progress import Cost
from combo.common.storable import Bulky
from combo.experiment.code_keys import read_sources
from combo.experiment.housekeeping import COST_FILE, mark_in_use, mark_used
from combo.experiment.keys import arrays_in, is_builtin_stage, key_of
from combo.system.alignment import Alignments
from combo.training.ebw_fmpe import SupervisedData
from combo.training.trainer import Aligned

log = logging.getLogger(__name__)

_VALUE_FILE = "value.json"
_CURVES_FILE = "curves.json"
_CHECKSUM_FILE = "checksum"
_REUSING = "Reusing the work of an earlier run, where nothing has changed"

# Two stages do not give equal arrays of this many values by chance.
_SMALLEST_TRACED_ARRAY = 256
_TRACED_VALUES = 4096  # About this many of an array's values tell it from others.

Value = TypeVar("Value")
Inputs = ParamSpec("Inputs")
Writer = Callable[[Path | None], None]  # It fills a folder, which only the leading process gets.


class Task(NamedTuple):
    """The name of a stage, and what the log says while the stage is being made.

    Wherever a task is asked for, a plain name stands for ``Task(name, f"Training {name}")``.

    Attributes:
        name: Its name in ``results.json``. What follows the last hyphen is the stage's kind.
        description: A phrase without a full stop. The log gives it once for several stages in a
            row. A stage that is soon over has none.
    """

    name: str
    description: str = ""

    @staticmethod
    def training(part: str, of: str) -> "Task":
        """Return the task of training one part of a system.

        >>> Task.training("tree", of="hybrid")
        Task(name='hybrid-tree', description='Training the tree of hybrid')
        """
        return Task(f"{of}-{part}", f"Training the {part} of {of}")


@dataclass(frozen=True)
class Stage(Generic[Value]):
    """The result of a stage, with its key and what it cost the run that made it."""

    value: Value
    key: str
    cost: Cost
    curves: journal.Curves = field(default_factory=dict)


class Cache:
    """A folder that holds a subfolder for each stage, named by the stage's kind and key.

    The rest of a stage's name does not count, so ``bmmi-graph`` reuses ``lda-graph`` if their
    inputs are equal. Several runs may share the folder at once.

    Args:
        report: It is called with the name and the stage, when this run first uses each.
        device: Where the modules that stages return are put.
        watch: It is called with the name and the curves of a stage, as they grow.

    Attributes:
        costs: The cost of each stage that this run has used, by key.
        uses: The keys of those stages, once for every use.
        release: A function that lets the cache be pruned, once the run needs it no more.
    """

    def __init__(
        self,
        folder: Path,
        report: Callable[[str, Stage[Any]], None],
        device: torch.device,
        watch: Callable[[str, journal.Curves], None] = lambda name, curves: None,
    ) -> None:
        self.folder = folder
        self.costs: dict[str, Cost] = {}
        self.uses: list[str] = []
        self._report = report
        self._device = device
        self._watch = watch
        self._announced: list[str] = []
        read_sources()
        folder.mkdir(parents=True, exist_ok=True)
        self.release = mark_in_use(folder, self)

    def run(
        self,
        task: Task | str,
        function: Callable[Inputs, Value],
        /,
        *args: Inputs.args,
        **kwargs: Inputs.kwargs,
    ) -> Stage[Value]:
        """Return the storable result of a call, or of an earlier one with equal inputs and code.

        The result is always read back from its file, so it is the same in both cases. A bulky part
        of an input, such as a pretrained encoder, is not written there but shared with the result.
        """
        given = {
            storage.fingerprint(part): part for part in _bulky_parts([*args, *kwargs.values()])
        }

        def write(folder: Path | None) -> None:
            with _threads_for(function):
                value = function(*args, **kwargs)
            if folder is not None:
                storage.save(value, folder / _VALUE_FILE, given)

        def read(folder: Path) -> Value:
            return storage.load(folder / _VALUE_FILE, given=given)

        key = self._key(function, args, kwargs)
        stage = self._stage(task, key, write, read)
        results = stage.value if isinstance(stage.value, list) else [stage.value]
        for result in results:
            if isinstance(result, nn.Module):
                result.to(self._device)
        return stage

    def files(
        self,
        task: Task | str,
        read: Callable[[Path], Value],
        function: Callable[Concatenate[Path | None, Inputs], None],
        /,
        *args: Inputs.args,
        **kwargs: Inputs.kwargs,
    ) -> Stage[Value]:
        """Run a stage whose ``function`` fills a folder, and return what ``read`` opens there."""

        def write(folder: Path | None) -> None:
            with _threads_for(function):
                function(folder, *args, **kwargs)

        return self._stage(task, self._key(function, (None, *args), kwargs), write, read)

    def cost_of(self, keys: Iterable[str]) -> Cost:
        """Return the total cost of the stages with these keys, each counted once."""
        return sum((self.costs.get(key, Cost()) for key in sorted(set(keys))), Cost())

    def total_cost(self) -> Cost:
        """Return the cost of all the stages that this run has made or reused."""
        return self.cost_of(self.uses)

    def _key(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> str:
        call = inspect.signature(function).bind(*args, **kwargs)
        call.apply_defaults()
        # The leader's key counts, as a user's code may name something that differs among processes.
        return distributed.all_gather(key_of(function, dict(call.arguments), self.folder))[0]

    def _stage(
        self, task: Task | str, call_key: str, write: Writer, read: Callable[[Path], Value]
    ) -> Stage[Value]:
        """Open a stage, after making it if it is missing or damaged. Every process calls this."""
        if isinstance(task, str):
            task = Task(task, f"Training {task}")
        kind = task.name.rpartition("-")[2]
        key = storage.fingerprint(kind, call_key)
        folder = self.folder / f"{kind}-{key}"
        is_leader = distributed.is_leader()
        with _locked(folder, task.name) if is_leader else nullcontext():
            stage = None
            if is_leader and folder.exists():
                stage = self._reuse(task.name, folder, key, read)
            if distributed.from_leader(lambda: stage is None):
                self._announce_start(task, is_resumed=_journal_of(folder).exists())
                _make(folder, task.name, write, partial(self._watch, task.name))
            stage = stage or _open(folder, key, read)
            if is_leader:
                shutil.rmtree(_journal_of(folder), ignore_errors=True)
        self.uses.append(key)
        if key not in self.costs:
            self.costs[key] = stage.cost
            self._report(task.name, stage)
        return stage

    def _reuse(
        self, name: str, folder: Path, key: str, read: Callable[[Path], Value]
    ) -> Stage[Value] | None:
        """Return the stage that is in ``folder``, or None if it is damaged."""
        is_first_use = key not in self.costs
        try:
            if is_first_use:
                _verify(folder)
            stage = _open(folder, key, read)
        except (ComboError, OSError, TypeError, ValueError) as error:
            log.warning("Redoing %s, whose cache entry is damaged: %s", name, error)
            return None
        log.debug("Reusing %s", name)
        mark_used(folder)
        if is_first_use and _REUSING not in self._announced:
            self._announce(_REUSING)
        return stage

    def _announce_start(self, task: Task, is_resumed: bool) -> None:
        if task.description and is_resumed:
            self._announce(f"{task.description}, from where it stopped")
        elif task.description:
            self._announce(task.description)

    def _announce(self, text: str) -> None:
        if not self._announced or self._announced[-1] != text:
            self._announced.append(text)
            log.info("%s.", text)


class Lineage:
    """A record of which stages each model came from.

    Methods take models apart and join them in new ways, so a model is traced by the content of its
    arrays. Each array belongs to the stage that first gave it.
    """

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._origins: dict[Any, frozenset[str]] = {}  # The keys of the stages behind each mark.

    def add(
        self, stage: Stage[Any], value: Any, inputs: Iterable[Any], used: Iterable[str] = ()
    ) -> None:
        """Note that ``stage`` made ``value`` of ``inputs``, and read the stages keyed ``used``."""
        origins = self._origins_of(inputs).union(used, [stage.key])
        for mark in _marks(value):
            self._origins.setdefault(mark, origins)

    def cost(self, *models: Any) -> Cost:
        """Return the cost of all the stages behind these models, each counted once."""
        return self._cache.cost_of(self._origins_of(models))

    def _origins_of(self, values: Iterable[Any]) -> frozenset[str]:
        marks = (mark for value in values for mark in _marks(value))
        return frozenset(key for mark in marks for key in self._origins.get(mark, ()))


def _marks(value: Any) -> Iterator[Any]:
    """Yield a small hashable mark for each array or file by which ``value`` can be recognised."""
    # Competitors and alignments stay on disk, so they are known by their files.
    if isinstance(value, SupervisedData):
        yield value.folder
        yield from _marks(value.data.transforms)
        return
    if isinstance(value, Aligned) and isinstance(value.alignments, Alignments):
        yield value.alignments.entries.digest
    if isinstance(value, Path):
        yield value
    for array in arrays_in(value):
        sample = array.reshape(-1)[:: max(array.size // _TRACED_VALUES, 1)]
        if array.size >= _SMALLEST_TRACED_ARRAY and (sample != sample[0]).any():
            yield array.shape, zlib.crc32(sample.tobytes())


def _bulky_parts(inputs: Iterable[Any]) -> Iterator[Bulky]:
    """Yield the bulky parts of the modules, and of the lists of modules, among these inputs."""
    for value in inputs:
        for module in value if isinstance(value, list | tuple) else [value]:
            if isinstance(module, nn.Module):
                yield from (part for part in module.modules() if isinstance(part, Bulky))


def _threads_for(function: Callable[..., Any]) -> AbstractContextManager[None]:
    """Hold the libraries to one thread in a stage of combo's, and leave a user's all of them.

    That is what makes the result of combo's stages the same on any number of threads.
    """
    return one_thread() if is_builtin_stage(function) else nullcontext()


@contextmanager
def _locked(folder: Path, name: str) -> Iterator[None]:
    """Hold a stage's lock. It ends with its process, so a run that was killed holds none."""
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


def _open(folder: Path, key: str, read: Callable[[Path], Value]) -> Stage[Value]:
    cost = Cost(**json.loads((folder / COST_FILE).read_text()))
    curves_file = folder / _CURVES_FILE
    curves = json.loads(curves_file.read_text()) if curves_file.exists() else {}
    return Stage(read(folder), key, cost, curves)


def _make(folder: Path, name: str, write: Writer, watch: Callable[[journal.Curves], None]) -> None:
    """Make a stage, or resume it from its journal. Its folder appears only when it is whole."""
    stage_journal = journal.Journal(_journal_of(folder), watch=watch)
    start = Cost.clock()
    log.debug("Resuming %s" if stage_journal.folder.exists() else "Making %s", name)
    is_leader = distributed.is_leader()
    if is_leader:
        remove_leftovers(folder.parent, folder.name)
    destination = atomic_folder(folder) if is_leader else nullcontext()
    with destination as temporary, journal.using_journal(stage_journal):
        write(temporary)
        leader_cost, *other_costs = distributed.all_gather(start.elapsed())
        if temporary is not None:
            # The processes ran at once, so only their CPU times add up.
            cost = leader_cost + stage_journal.recovered_cost
            for other_cost in other_costs:
                cost += Cost(other_cost.cpu_seconds)
            (temporary / COST_FILE).write_text(json.dumps(asdict(cost)))
            if stage_journal.curves:
                (temporary / _CURVES_FILE).write_text(json.dumps(stage_journal.curves))
            (temporary / _CHECKSUM_FILE).write_text(_checksum(temporary))
    distributed.all_gather(None)  # All processes wait until the folder is in its place.


def _checksum(folder: Path) -> str:
    """Return a CRC of a stage's files, but for stored arrays, which loading always checks."""
    crc = 0
    for path in sorted(folder.iterdir()):
        if path.name != _CHECKSUM_FILE and path.suffix != ".safetensors":
            crc = zlib.crc32(path.name.encode(), crc)
            with path.open("rb") as file:
                while block := file.read(2**20):
                    crc = zlib.crc32(block, crc)
    return f"{crc:08x}"


def _verify(folder: Path) -> None:
    path = folder / _CHECKSUM_FILE
    if path.exists():
        require(path.read_text() == _checksum(folder), f"{folder} has the wrong checksum.")
