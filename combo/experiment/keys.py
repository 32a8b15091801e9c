"""A hash of a call: data is known by its content, and functions and classes by their code."""

import copyreg
import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cached_property, partial, singledispatch
from pathlib import Path
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

import combo
from combo.common import storage
from combo.common.errors import require
from combo.common.files import Blob
from combo.experiment import code_keys
from combo.experiment.code_keys import is_combo, library_key, package_of, source_key
from combo.features.dataset import Dataset
from combo.graphs.vocabulary import Vocabulary
from combo.search.engine import Engine
from combo.system.system import System
from combo.training.trainer import Trainer

# --- The inputs that are known by something other than all of their content.


@singledispatch
def stand_in(value: Any, is_combos: bool) -> list[Any] | None:
    """What takes the place of ``value`` in the key of a stage, combo's or not, if anything does."""
    return None


@stand_in.register
def _device(device: torch.device, _: bool) -> list[Any]:
    """A result serves on any."""
    return []


@stand_in.register
def _blob(blob: Blob, _: bool) -> list[Any]:
    return [blob.digest]


@stand_in.register
def _engine(engine: Engine, _: bool) -> list[Any]:
    return [type(engine)]


@stand_in.register
def _system(system: System, _: bool) -> list[Any]:
    """Its engine is not stored with it, but searches for a first pass."""
    return [type(system), storage.arguments(system), system.engine()]


@stand_in.register
def _dataset(data: Dataset, _: bool) -> list[Any]:
    archives = sorted(data.archives.items())
    unkeyed = {"spool": None, "audio": None}  # the archives' keys cover the sound
    return [type(data), storage.arguments(data) | {"archives": archives} | unkeyed]


@stand_in.register
def _trainer(trainer: Trainer, is_combos: bool) -> list[Any] | None:
    """Only the words of the transcripts count, so that a larger lexicon trains nothing again.

    A stage of combo's that reads other words takes the vocabulary as an input.
    """
    if not is_combos:
        return None
    spoken = sorted({word for each in trainer.data.utterances for word in each.words})
    vocabulary = _pronunciations(trainer.vocabulary, spoken)
    return [type(trainer), storage.arguments(trainer) | {"vocabulary": vocabulary}]


def _pronunciations(vocabulary: Vocabulary, words: list[str]) -> list[Any]:
    labels = vocabulary.encode(words)
    variants, starts = vocabulary.variant_splits.tolist(), vocabulary.phone_splits.tolist()
    phones, scores = vocabulary.phones.tolist(), vocabulary.variant_scores.tolist()
    ways = [
        [(scores[v], phones[starts[v] : starts[v + 1]]) for v in range(*variants[w : w + 2])]
        for w in labels
    ]
    pauses = None if vocabulary.pauses is None else vocabulary.pauses[labels]
    return [ways, pauses, vocabulary.pauses_inside_words]


# --- A hash of a call: data is known by its content, and functions and classes by their code.

Part = str | np.ndarray


def key_of(function: Callable[..., Any], inputs: Any, cache: Path | None = None) -> str:
    """It changes with anything that ``function`` runs or ``inputs`` hold, wherever they lie.

    A file within ``cache`` is known by its folder's name, which is the key of its stage.
    """
    description, digest = Description(function, cache), hashlib.sha256(combo.__version__.encode())
    for part in description.whole([function, inputs]):
        if isinstance(part, str):
            digest.update(f"{part}\0".encode())
        else:
            digest.update(part.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:16]


def arrays_in(value: Any) -> Iterator[np.ndarray]:
    """Its arrays and tensors, however deep they lie."""
    return (part for part in Description(arrays_in).data(value) if not isinstance(part, str))


def is_combos(function: Callable[..., Any]) -> bool:
    return is_combo(_home_of(function))


def _home_of(function: Callable[..., Any]) -> str:
    inner = function.func if isinstance(function, partial) else function
    return package_of(getattr(inner, "__module__", None) or "__main__")


class Description:
    """Values as a stream of texts and arrays.

    combo's code is known by the source of its module and of all that this imports, and a
    library's by what was installed. A user's is followed from one definition to the next.
    """

    def __init__(self, stage: Callable[..., Any], cache: Path | None = None) -> None:
        self._cache, self._is_combos = cache, is_combos(stage)
        self._definitions: list[Any] = []  # functions, classes and modules, as they are met
        self._met: dict[int, tuple[str, Any]] = {}  # by id: its name, and what keeps the id taken
        self._adopted = {_home_of(stage)}  # packages that are followed even if they are installed
        self._is_input = True

    def whole(self, value: Any) -> Iterator[Part]:
        yield from self.data(value)
        self._is_input = False
        for definition in self._definitions:  # which grows meanwhile
            yield from self.data(self._code(definition))

    def data(self, value: Any) -> Iterator[Part]:
        """The content of ``value``, in which a function or a class is only a number."""
        value = value.item() if isinstance(value, np.generic) else value
        if id(value) in self._met:
            yield self._met[id(value)][0]
        elif (text := _plain(value)) is not None:
            yield text
        elif isinstance(value, torch.Tensor | np.ndarray) and value.dtype != object:
            yield f"{value.dtype} {tuple(value.shape)}"
            yield _array(value)
        elif isinstance(value, FunctionType | type | ModuleType):
            self._definitions.append(value)
            yield self._meet(value)
        else:
            self._meet(value)  # since it may hold itself
            known = self._members(value)
            members = self._state(value) if known is None else known
            yield f"{len(members)} members"
            for member in members:
                yield from self.data(member)
            if known is not None:  # so that equal data is the same, whether it is shared or copied
                del self._met[id(value)]

    def _meet(self, value: Any) -> str:
        return self._met.setdefault(id(value), (f"number {len(self._met)}", value))[0]

    def _members(self, value: Any) -> list[Any] | None:
        """Of the kinds of data that combo knows."""
        kind = type(value)
        if kind in (list, tuple, nn.ModuleList):
            return list(value)
        if kind in (dict, MappingProxyType):
            return ["dict", *value.items()]
        if kind in (set, frozenset):
            return ["set", *sorted(value, key=repr)]
        if (members := stand_in(value, self._is_combos)) is not None:
            return members
        if storage.is_storable(value) or (is_dataclass(value) and is_combo(kind.__module__)):
            self._adopted.add(_home_of(kind))
            return [kind, storage.arguments(value), storage.own_state(value)]
        if isinstance(value, Path):
            is_cached = self._cache is not None and value.is_relative_to(self._cache)
            return [value.relative_to(self._cache or "").parts if is_cached else str(value)]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        return None

    def _state(self, value: Any) -> list[Any]:
        """Of any other object: the function that it wraps, or what pickle would keep."""
        kind = type(value)
        with suppress(Exception):
            return [kind, value.__wrapped__]
        try:
            reduce = copyreg.dispatch_table.get(kind)
            reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:  # as for a lock or an open file, which code may well name
            require(
                not self._is_input,
                f"A stage cannot be given a {kind.__name__}, whose content the cache cannot read.",
            )
            return [kind]
        parts = [reduced] if isinstance(reduced, str) else reduced
        return [kind, *(_without_cached(part, kind) for part in parts)]

    def _code(self, definition: Any) -> list[Any]:
        module = code_keys.module_of(definition)
        if is_combo(module) or not self._is_followed(module):
            key = source_key(module) if is_combo(module) else library_key(package_of(module))
            held = code_keys.closure_of(definition) if isinstance(definition, FunctionType) else {}
            if not is_combo(module):  # a library's decorator holds the function that it wraps
                held = {name: each for name, each in held.items() if callable(each)}
            return [module, getattr(definition, "__qualname__", ""), key, held]
        if isinstance(definition, FunctionType):
            return code_keys.contents(definition, self._is_followed)
        members = {
            name: member
            for name, member in sorted(vars(definition).items())
            if callable(member) or not name.startswith("__")
        }
        return [getattr(definition, name, None) for name in ("__name__", "__bases__")] + [members]

    def _is_followed(self, module: str) -> bool:
        package = package_of(module)
        return package == "combo" or package in self._adopted or library_key(package) is None


def _plain(value: Any) -> str | None:
    """The text of a value that holds only numbers and texts. JSON is quick for long lists."""
    if value is None or type(value) in (bool, int, float, str, list, tuple, dict):
        with suppress(TypeError, ValueError):
            return json.dumps(value)
    return repr(value) if type(value) in (bytes, complex) else None


def _array(value: torch.Tensor | np.ndarray) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    return np.ascontiguousarray(value)


def _without_cached(state: Any, kind: type) -> Any:
    """A part of a pickled object, less what it has only worked out from the rest."""
    if isinstance(state, Iterator):
        return list(state)
    if type(state) is dict:
        cached = {
            name for name in state if isinstance(getattr(kind, str(name), 0), cached_property)
        }
        return {name: each for name, each in state.items() if name not in cached}
    return state
