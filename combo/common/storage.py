"""Objects on disk as JSON and safetensors, with no pickle.

A stored object is its class's name and its constructor's arguments, read from the attributes of
the same names. A module's other weights are stored beside those. Only classes marked
:func:`storable` are ever built, so a file cannot run code.
Their names and arguments are part of the checkpoint format: a new argument needs a default.
"""

import hashlib
import importlib
import inspect
import json
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
import torch
import zstandard
from torch import nn

from combo.common.errors import ComboError, require
from combo.common.files import Blob, atomic_file, write_text

FORMAT_VERSION = 5
_FIRST_WITH_JSON_CHECKSUM = 5
_SHARED_BYTES = 2**16  # a larger array that an object holds twice is written once
_SIGNS_OF_DAMAGE = (
    *(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError),
    *(safetensors.SafetensorError, zstandard.ZstdError),
)

Class = TypeVar("Class", bound=type)
Builders = Mapping[str, Callable[..., Any]]  # of objects from their arguments, by class name
_classes: dict[str, type] = {}


def storable(cls: Class) -> Class:
    """Let instances of ``cls`` be saved and loaded."""
    known = _classes.get(cls.__name__, cls)
    if known.__module__.startswith("combo.") or not cls.__module__.startswith("combo."):
        _classes[cls.__name__] = cls  # a user's class keeps its name, whatever is imported later
    return cls


class Packable(ABC):
    """A value that never changes, and has a smaller form for files."""

    @abstractmethod
    def packed(self) -> Any:
        """A storable object, whose ``unpacked()`` gives this one again."""


def import_storables() -> None:
    """Importing a module is what makes its classes storable."""
    for name in ("features", "emissions", "system", "fusion", "papers"):
        package = importlib.import_module(f"combo.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"combo.{name}."):
            if not module.name.endswith(".gpu_kernels"):  # which need Triton, and store nothing
                importlib.import_module(module.name)


def _class_named(name: str) -> type | None:
    """Most files need few of combo's modules, so the others wait until a class is missing."""
    if name not in _classes:
        import_storables()
    return _classes.get(name)


def is_storable(value: Any) -> bool:
    return _classes.get(type(value).__name__) is type(value)


def arguments(value: Any) -> dict[str, Any]:
    """The constructor arguments that rebuild ``value``."""
    _, *names = inspect.signature(type(value).__init__).parameters
    return {name: getattr(value, name) for name in names}


def own_state(value: Any) -> dict[str, Any]:
    """The weights that a module makes for itself, and so are in none of its arguments."""
    if not isinstance(value, nn.Module):
        return {}
    given = {id(tensor) for tensor in _tensors_in(arguments(value))}
    return {k: v for k, v in value.state_dict(keep_vars=True).items() if id(v) not in given}


def _tensors_in(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, nn.Module):
        yield from chain(value.parameters(), value.buffers())
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors_in(item)


class _Encoder:
    """Turns values to JSON, and moves their tensors and arrays into ``arrays``.

    In a file, an object that is held twice comes back as one, unless it is, or lies within, one
    whose class sets ``loads_apart``. In a hash, only content counts, and any dataclass will do.
    """

    def __init__(self, for_file: bool) -> None:
        self.for_file = for_file
        self.arrays: dict[str, np.ndarray] = {}
        self.blobs: list[Blob] = []
        self._written: dict[int, tuple[str, Any]] = {}  # each object and its path, by id

    def encode(self, value: Any, path: str = "") -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, torch.Tensor):
            tensor = value.float() if value.dtype == torch.bfloat16 else value
            return {"tensor": self._keep(tensor.detach().cpu().contiguous().numpy(), path)}
        if isinstance(value, np.ndarray):
            return {"array": self._keep(np.ascontiguousarray(value), path)}
        if isinstance(value, Blob):
            self.blobs.append(value)
            return {"blob": value.digest}
        if self.for_file and isinstance(value, Packable):
            return {"packed": self._object(value.packed(), path)}
        if is_storable(value) or (is_dataclass(value) and not self.for_file):
            return self._object(value, path)
        if isinstance(value, dict):
            return {"dict": self._items(value, path)}
        if isinstance(value, list | tuple | nn.ModuleList):
            return [self.encode(item, f"{path}/{index}") for index, item in enumerate(value)]
        kind = type(value).__name__
        raise ComboError(f"Cannot save the {kind} at {path}: its class is not storable.")

    def _items(self, items: dict[str, Any], path: str) -> dict[str, Any]:
        return {key: self.encode(item, f"{path}/{key}") for key, item in items.items()}

    def _object(self, value: Any, path: str) -> dict[str, Any]:
        if self.for_file and id(value) in self._written:
            return {"same": self._written[id(value)][0]}
        outside = self._written
        if getattr(value, "loads_apart", False):
            self._written = {}
        self._written[id(value)] = path, value
        encoded = {"class": type(value).__name__, "arguments": self._items(arguments(value), path)}
        if state := own_state(value):
            encoded["state"] = self._items(state, f"{path}/.state")
        self._written = outside
        return encoded

    def _keep(self, array: np.ndarray, path: str) -> str:
        """The path under which ``array`` is found."""
        if self.for_file and array.nbytes > _SHARED_BYTES:
            for known, other in self.arrays.items():
                if other.dtype == array.dtype and np.array_equal(other, array):
                    return known
        self.arrays[path] = array
        return path


class _UnknownClass(Exception):
    pass


class _Decoder:
    def __init__(self, file: Path, arrays: dict[str, np.ndarray], builders: Builders) -> None:
        self._file, self._arrays, self._builders = file, arrays, builders
        self._built: dict[str, Any] = {}  # by path

    def decode(self, value: Any, path: str = "") -> Any:
        if isinstance(value, list):
            return [self.decode(item, f"{path}/{index}") for index, item in enumerate(value)]
        if not isinstance(value, dict):
            return value
        if "tensor" in value:
            array = self._arrays[value["tensor"]]  # a second holder must be free to change its own
            return torch.from_numpy(array if value["tensor"] == path else array.copy())
        if "array" in value:
            return self._arrays[value["array"]]
        if "blob" in value:
            blob = Blob.open(file := _blob_file(self._file, value["blob"]))
            require(blob.digest == value["blob"], f"{file} is damaged: wrong checksum.")
            return blob
        if "packed" in value:
            return self._unpacked(self.decode(value["packed"], path))
        if "dict" in value:
            return self._items(value["dict"], path)
        if "same" not in value:
            self._built[path] = self._object(value, path)
        return self._built[value.get("same", path)]

    def _unpacked(self, packed: Any) -> Any:
        """Equal ones become one object."""
        if (key := fingerprint(packed)) not in self._built:
            self._built[key] = packed.unpacked()
        return self._built[key]

    def _items(self, items: dict[str, Any], path: str) -> dict[str, Any]:
        return {key: self.decode(item, f"{path}/{key}") for key, item in items.items()}

    def _object(self, value: dict[str, Any], path: str) -> Any:
        if (builder := self._builders.get(name := value["class"]) or _class_named(name)) is None:
            raise _UnknownClass(name)
        built = builder(**self._items(value["arguments"], path))
        if "state" in value:
            state = self._items(value["state"], f"{path}/.state")
            misfit = f"The weights in {self._file} do not fit the class {name} as it is now"
            differing = ", ".join(sorted(set(state) ^ set(own_state(built))))
            require(not differing, f"{misfit}: only one of the two has {differing}.")
            try:
                built.load_state_dict(state, strict=False)
            except RuntimeError as error:
                raise ComboError(f"{misfit}: {error}") from error
        return built


def _hash(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:16]


def fingerprint(*values: Any) -> str:
    """A hash of the content of storable objects, dataclasses, arrays and plain data."""
    encoder = _Encoder(for_file=False)
    text = json.dumps(encoder.encode(values)) + _hash(encoder.arrays)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _json_checksum(encoded: Any) -> str:
    """Return a hash of the values, which stays the same if the file is only laid out anew."""
    return hashlib.sha256(json.dumps(encoded).encode()).hexdigest()[:16]


def _arrays_file(path: Path, checksum: str) -> Path:
    return path.with_name(f"{path.stem}-{checksum}.safetensors")


def _blob_file(path: Path, digest: str) -> Path:
    return path.with_name(f"{path.stem}-{digest}.bytes")


def save(value: Any, path: Path) -> None:
    """Write ``path``, a JSON file, and its arrays beside it.

    The arrays' file is named by its content and the JSON is replaced last, so an interrupted
    write leaves the earlier object whole.
    """
    encoder = _Encoder(for_file=True)
    encoded, checksum = encoder.encode(value), _hash(encoder.arrays)
    with atomic_file(_arrays_file(path, checksum)) as temporary:
        temporary.touch()
        mode = temporary.stat().st_mode
        try:
            safetensors.numpy.save_file(encoder.arrays, temporary)
        except safetensors.SafetensorError as error:
            raise ComboError(f"{path} cannot be written: {error}") from error
        temporary.chmod(mode)  # safetensors leaves it private to its owner
    for blob in encoder.blobs:
        with atomic_file(_blob_file(path, blob.digest)) as temporary, temporary.open("wb") as file:
            file.writelines(blob.blocks())
    checksums = {"checksum": checksum, "json_checksum": _json_checksum(encoded)}
    document = {"format": FORMAT_VERSION, **checksums, "value": encoded}
    write_text(path, json.dumps(document, ensure_ascii=False, indent=1))
    for old in path.parent.glob(_arrays_file(path, "[0-9a-f]" * len(checksum)).name):
        if old != _arrays_file(path, checksum):
            old.unlink()


def load(path: Path, migration: Callable[[int], Builders] = lambda version: {}) -> Any:
    """Read what :func:`save` wrote, onto the CPU.

    ``migration`` gives, for a format, what builds the classes whose arguments have changed since.
    """
    reading = path
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
        require(
            document["format"] <= FORMAT_VERSION,
            f"{path} has format {document['format']}, and this combo reads formats up to "
            f"{FORMAT_VERSION}. Upgrade combo.",
        )
        if document["format"] >= _FIRST_WITH_JSON_CHECKSUM or "json_checksum" in document:
            is_whole = _json_checksum(document["value"]) == document["json_checksum"]
            require(is_whole, f"{path} is damaged or has been edited: wrong checksum.")
        reading = _arrays_file(path, document["checksum"])
        arrays = safetensors.numpy.load_file(reading)
        require(_hash(arrays) == document["checksum"], f"{reading} is damaged: wrong checksum.")
        reading = path
        return _Decoder(path, arrays, migration(document["format"])).decode(document["value"])
    except _UnknownClass as error:
        raise ComboError(
            f"{path} holds a {error}, which is no class of this combo. If it is your own, import "
            "its module first: on the command line, with imports=[MODULE]."
        ) from None
    except FileNotFoundError as error:
        raise ComboError(f"{error.filename or reading} does not exist.") from error
    except _SIGNS_OF_DAMAGE as error:
        raise ComboError(f"{reading} is truncated or damaged: {error}") from error
