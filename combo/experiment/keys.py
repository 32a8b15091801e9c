"""The key of a stage: a hash of a call, which covers both its data and the code that it runs.

Data is known by its content, through the walk that also gives ``storage.fingerprint``. The walk
here extends that to functions, classes and objects of any kind, with the help of ``code_keys``.
A few inputs count by less than all of their content, so that a change which cannot affect a stage
does not make it again. Those register a :func:`stand_in`.
"""

import copyreg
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
from combo.common.storable import is_storable
from combo.common.storage import ContentPart
from combo.experiment import code_keys
from combo.experiment.code_keys import is_combo, library_key, package_of, source_key
from combo.features.dataset import Dataset
from combo.graphs.vocabulary import Vocabulary
from combo.search.engine import Engine
from combo.system.system import System
from combo.training.trainer import Trainer


def key_of(function: Callable[..., Any], inputs: Any, cache: Path | None = None) -> str:
    """Return a hash that changes with anything that ``function`` runs or ``inputs`` hold.

    Args:
        cache: The folder of the stage cache. A path within it counts without that folder, since
            the rest of the path holds the key of the stage that wrote it.

    Raises:
        ComboError: An input has content that cannot be read, as a lock or an open file has.
    """
    walk = _CallWalk(function, cache)
    return storage.hash_parts(walk.parts_with_code([combo.__version__, function, inputs]))


def arrays_in(value: Any) -> Iterator[np.ndarray]:
    """Yield the arrays and tensors of ``value``, however deep they lie, as arrays on the host."""
    return (part for part in _CallWalk(arrays_in).parts(value) if not isinstance(part, str))


def is_builtin_stage(function: Callable[..., Any]) -> bool:
    """Return whether ``function`` is a part of combo, and not a user's."""
    return is_combo(_package_defining(function))


@singledispatch
def stand_in(value: Any, is_builtin: bool) -> list[Any] | None:
    """Return the values that stand for ``value`` in a key, or None if all its content counts.

    Args:
        is_builtin: Whether the stage is one of combo's, of which it is known what they read.
    """
    return None


@stand_in.register
def _device(device: torch.device, _: bool) -> list[Any]:
    """Leave the device out, since a result serves on any."""
    return []


@stand_in.register
def _engine(engine: Engine, _: bool) -> list[Any]:
    return [type(engine)]


@stand_in.register
def _system(system: System, _: bool) -> list[Any]:
    """Add the engine, which is not stored with a system but makes the search of a first pass."""
    return [type(system), storage.arguments(system), system.engine()]


@stand_in.register
def _dataset(data: Dataset, _: bool) -> list[Any]:
    archives = sorted(data.archives.items())
    left_out = {"frame_cache": None, "audio": None}  # The keys of the archives cover the audio.
    return [type(data), storage.arguments(data) | {"archives": archives} | left_out]


@stand_in.register
def _trainer(trainer: Trainer, is_builtin: bool) -> list[Any] | None:
    """Count only the words of the transcripts, so that a larger lexicon trains nothing again.

    A stage of combo's that reads other words takes the vocabulary as an input.
    """
    if not is_builtin:
        return None
    spoken = sorted({word for utterance in trainer.data.utterances for word in utterance.words})
    vocabulary = _pronunciations(trainer.vocabulary, spoken)
    return [type(trainer), storage.arguments(trainer) | {"vocabulary": vocabulary}]


class _CallWalk(storage.ContentWalk):
    """A walk through the inputs of a stage, and then through all the code that it has met.

    combo's code is known by the source of its module and of all that this imports, and a
    library's by what was installed. A user's is followed from one definition to the next.
    """

    def __init__(self, stage: Callable[..., Any], cache: Path | None = None) -> None:
        self._cache = cache
        self._is_builtin = is_builtin_stage(stage)
        self._definitions: list[Any] = []  # Functions, classes and modules, as they are met.
        # The number of each object by its id, with the object itself to keep that id taken.
        self._numbered: dict[int, tuple[str, Any]] = {}
        # These packages are followed like a user's files, even where they are installed.
        self._followed_packages = {_package_defining(stage)}
        self._is_in_inputs = True

    def parts_with_code(self, value: Any) -> Iterator[ContentPart]:
        """Yield the content of ``value``, and then the code of every definition that it reaches."""
        yield from self.parts(value)
        self._is_in_inputs = False
        for definition in self._definitions:  # The list grows as code names other code.
            yield from self.parts(self._code(definition))

    def _compound_parts(self, value: Any) -> Iterator[ContentPart]:
        """Yield only a number for a definition, or for an object that was met before."""
        if id(value) in self._numbered:
            yield self._numbered[id(value)][0]
            return
        number = f"number {len(self._numbered)}"
        self._numbered[id(value)] = number, value  # Any object may hold itself.
        if isinstance(value, FunctionType | type | ModuleType):
            self._definitions.append(value)
            yield number
        elif (members := self._data_members(value)) is not None:
            yield from self._member_parts(members)
            del self._numbered[id(value)]  # Equal data has one key, whether shared or copied.
        else:
            yield from self._member_parts(self._pickled_state(value))

    def _class_identity(self, cls: type) -> type:
        """Return the class itself, so that its code is a part of the key."""
        self._followed_packages.add(_package_defining(cls))
        return cls

    def _data_members(self, value: Any) -> list[Any] | None:
        """Return the values that make up a kind of data that combo knows, or None for any other."""
        cls = type(value)
        if cls in (list, tuple, dict, nn.ModuleList):
            return self._members(value)
        if cls is MappingProxyType:
            return self._members(dict(value))
        if cls in (set, frozenset):
            return ["set", *sorted(value, key=repr)]
        if (members := stand_in(value, self._is_builtin)) is not None:
            return members
        is_combo_dataclass = is_dataclass(value) and is_combo(cls.__module__)
        if isinstance(value, Blob) or is_storable(value) or is_combo_dataclass:
            return self._members(value)
        if isinstance(value, Path):
            if self._cache is not None and value.is_relative_to(self._cache):
                return [value.relative_to(self._cache).parts]
            return [str(value)]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        return None

    def _pickled_state(self, value: Any) -> list[Any]:
        """Return an object's class, with the function that it wraps or what pickle would keep."""
        cls = type(value)
        with suppress(Exception):
            return [cls, value.__wrapped__]
        try:
            reduce = copyreg.dispatch_table.get(cls)
            reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            # Code may well name a lock or an open file, but an input must be known in full.
            require(
                not self._is_in_inputs,
                f"A stage cannot be given a {cls.__name__}, whose content the cache cannot read.",
            )
            return [cls]
        states = [reduced] if isinstance(reduced, str) else reduced
        return [cls, *(_without_cached_properties(state, cls) for state in states)]

    def _code(self, definition: Any) -> list[Any]:
        """Return the values that decide what a function, a class or a module does."""
        module = code_keys.module_of(definition)
        if is_combo(module) or not self._is_followed(module):
            return _code_known_by_files(definition, module)
        if isinstance(definition, FunctionType):
            return code_keys.function_contents(definition, self._is_followed)
        members = {
            name: member
            for name, member in sorted(vars(definition).items())
            if callable(member) or not name.startswith("__")
        }
        name, bases = getattr(definition, "__name__", None), getattr(definition, "__bases__", None)
        return [name, bases, members]

    def _is_followed(self, module: str) -> bool:
        """Return whether the walk looks at a module's single definitions, as it does a user's."""
        package = package_of(module)
        if package == "combo" or package in self._followed_packages:
            return True
        return library_key(package) is None


def _code_known_by_files(definition: Any, module: str) -> list[Any]:
    """Return the name of a definition of combo's or a library's, its files' key and its closure."""
    closure = code_keys.closure_of(definition) if isinstance(definition, FunctionType) else {}
    name = getattr(definition, "__qualname__", "")
    if is_combo(module):
        return [module, name, source_key(module), closure]
    # A library's decorator holds the function that it wraps, which may be a user's.
    wrapped = {variable: value for variable, value in closure.items() if callable(value)}
    return [module, name, library_key(package_of(module)), wrapped]


def _package_defining(function: Callable[..., Any]) -> str:
    inner = function.func if isinstance(function, partial) else function
    return package_of(getattr(inner, "__module__", None) or "__main__")


def _without_cached_properties(state: Any, cls: type) -> Any:
    """Return a part of a pickled object, less what the object has only worked out from the rest."""
    if isinstance(state, Iterator):
        return list(state)
    if type(state) is not dict:
        return state
    return {
        name: value
        for name, value in state.items()
        if not isinstance(getattr(cls, str(name), None), cached_property)
    }


def _pronunciations(vocabulary: Vocabulary, words: list[str]) -> list[Any]:
    """Return all that a vocabulary says of some words, but not the labels that it gives them."""
    labels = vocabulary.encode(words)
    variant_splits = vocabulary.variant_splits.tolist()
    phone_splits = vocabulary.phone_splits.tolist()
    phones, scores = vocabulary.phones.tolist(), vocabulary.variant_scores.tolist()

    def variants_of(label: int) -> list[tuple[float, list[int]]]:
        return [
            (scores[variant], phones[phone_splits[variant] : phone_splits[variant + 1]])
            for variant in range(variant_splits[label], variant_splits[label + 1])
        ]

    pauses = None if vocabulary.pauses is None else vocabulary.pauses[labels]
    return [[variants_of(label) for label in labels], pauses, vocabulary.pauses_inside_words]
