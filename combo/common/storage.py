"""Saving objects as JSON and safetensors, with no pickle, and hashing their content.

A stored object is the name of its class and the arguments of its constructor, which are read from
the attributes of the same names. The weights that a module makes for itself are stored beside
those. Only classes marked ``storable`` are ever built, so a file cannot run code. Their names
and arguments are part of the checkpoint format, so a new argument needs a default.

:class:`ContentWalk` takes objects apart in the same way to hash them. It gives :func:`fingerprint`,
and the stage cache extends it to code.
"""

import hashlib
import importlib
import inspect
import json
import pkgutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
import zstandard
from torch import nn

from combo.common.errors import ComboError, require
from combo.common.files import Blob, atomic_file, write_text
from combo.common.storable import Bulky, Packable, is_storable, storable_class

FORMAT_VERSION = 5
_FIRST_WITH_JSON_CHECKSUM = 5
_HASH_DIGITS = 16
_SHARED_BYTES = 2**16  # A larger array that an object holds twice is written only once.
_GLIMPSE_VALUES = 64  # Two arrays are compared in full only if so many of their values agree.
_PACKAGES_WITH_STORABLES = ("features", "emissions", "system", "fusion", "papers")
_SIGNS_OF_DAMAGE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RecursionError,
    safetensors.SafetensorError,
    zstandard.ZstdError,
)

Builders = Mapping[str, Callable[..., Any]]  # What builds an object from its arguments, by class.
Given = Mapping[str, Bulky]  # Objects that a file only names, by their fingerprints.
ContentPart = str | np.ndarray


def import_storables() -> None:
    """Import every module that may define a storable class, and so register them all."""
    for name in _PACKAGES_WITH_STORABLES:
        package = importlib.import_module(f"combo.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"combo.{name}."):
            if not module.name.endswith(".gpu_kernels"):  # These need Triton, and store nothing.
                importlib.import_module(module.name)


def arguments(value: Any) -> dict[str, Any]:
    """Return the constructor arguments that rebuild ``value``, by name."""
    _, *names = inspect.signature(type(value).__init__).parameters
    return {name: getattr(value, name) for name in names}


def own_state(value: Any) -> dict[str, Any]:
    """Return the weights that a module makes for itself, and so are in none of its arguments."""
    if not isinstance(value, nn.Module) or isinstance(value, Bulky):
        return {}
    in_arguments = {id(tensor) for tensor in _tensors_in(arguments(value))}
    state = value.state_dict(keep_vars=True)
    return {name: tensor for name, tensor in state.items() if id(tensor) not in in_arguments}


def save(value: Any, path: Path, given: Given | None = None) -> None:
    """Write ``value`` to the JSON file ``path``, and its arrays to a safetensors file beside it.

    The large arrays of a ``Bulky`` object get a file of their own, which is the same whatever holds
    that object. Each file of arrays is named by its content and the JSON is replaced last, so an
    interrupted write leaves the earlier object whole.

    Args:
        given: Objects that :func:`load` will be given too, and that are therefore only named.

    Raises:
        ComboError: ``value`` holds an object that is not storable, or a file cannot be written.
    """
    writer = _ObjectWriter(given or {})
    encoded = writer.encode(value)
    checksum = _write_arrays(path, writer.arrays)
    bulky = {place: _write_arrays(path, arrays) for place, arrays in writer.bulky_arrays.items()}
    for blob in writer.blobs:
        with atomic_file(_blob_file(path, blob.digest)) as temporary, temporary.open("wb") as file:
            file.writelines(blob.blocks())
    document: dict[str, Any] = {
        "format": FORMAT_VERSION,
        "checksum": checksum,
        "json_checksum": _json_checksum(encoded),
        "value": encoded,
    }
    if bulky:
        document["bulky"] = bulky
    write_text(path, json.dumps(document, ensure_ascii=False, indent=1))
    written = {_arrays_file(path, one) for one in (checksum, *bulky.values())}
    for earlier_file in path.parent.glob(_arrays_file(path, "[0-9a-f]" * _HASH_DIGITS).name):
        if earlier_file not in written:
            earlier_file.unlink()


def load(
    path: Path,
    migration: Callable[[int], Builders] = lambda version: {},
    given: Given | None = None,
) -> Any:
    """Read what :func:`save` wrote, onto the CPU. Tuples come back as lists.

    Args:
        migration: Given the file's format, it returns builders for the classes whose arguments
            have changed since.
        given: The objects that :func:`save` was given. The result holds these, and no copies.

    Raises:
        ComboError: A file is missing, damaged or too new, or names a class that is not storable.
    """
    being_read = path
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
        arrays: dict[str, np.ndarray] = {}
        for place, checksum in [("", document["checksum"]), *document.get("bulky", {}).items()]:
            being_read = _arrays_file(path, checksum)
            in_file = safetensors.numpy.load_file(being_read)
            is_whole = _arrays_checksum(in_file) == checksum
            require(is_whole, f"{being_read} is damaged: wrong checksum.")
            arrays |= {place + name: array for name, array in in_file.items()}
        being_read = path
        reader = _ObjectReader(path, arrays, migration(document["format"]), given or {})
        return reader.decode(document["value"])
    except _UnknownClass as error:
        raise ComboError(
            f"{path} holds a {error}, which is no class of this combo. If it is your own, import "
            "its module first: on the command line, with imports=[MODULE]."
        ) from None
    except FileNotFoundError as error:
        raise ComboError(f"{error.filename or being_read} does not exist.") from error
    except _SIGNS_OF_DAMAGE as error:
        raise ComboError(f"{being_read} is truncated or damaged: {error}") from error


def fingerprint(*values: Any) -> str:
    """Return a hash of the content of storable objects, dataclasses, arrays and plain data.

    It compares values within one version of combo, and is no part of any stored format.

    >>> fingerprint(np.arange(3), ["a"]) == fingerprint(np.arange(3), ("a",))
    True
    >>> fingerprint(np.arange(3)) == fingerprint(np.arange(4))
    False
    """
    return hash_parts(ContentWalk().parts(values))


def hash_parts(parts: Iterable[ContentPart]) -> str:
    """Return 16 hexadecimal digits of the SHA-256 of some texts and contiguous arrays."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(f"{part}\0".encode() if isinstance(part, str) else _bytes_of(part))
    return digest.hexdigest()[:_HASH_DIGITS]


class ContentWalk:
    """A walk through an object that gives its content as a stream of texts and arrays.

    Equal content gives the same stream, on any device and whether it is shared or copied.
    """

    def parts(self, value: Any) -> Iterator[ContentPart]:
        """Yield the content of ``value``, depth first."""
        if isinstance(value, np.generic):
            value = value.item()
        if (text := _as_text(value)) is not None:
            yield text
        elif isinstance(value, torch.Tensor | np.ndarray) and value.dtype != object:
            yield f"{value.dtype} {tuple(value.shape)}"
            yield as_array(value)
        else:
            yield from self._compound_parts(value)

    def _compound_parts(self, value: Any) -> Iterator[ContentPart]:
        """Yield the content of a value that is neither plain data nor an array."""
        return self._member_parts(self._members(value))

    def _member_parts(self, members: list[Any]) -> Iterator[ContentPart]:
        yield f"{len(members)} members"
        for member in members:
            yield from self.parts(member)

    def _members(self, value: Any) -> list[Any]:
        """Return the values that make up a container, a blob, a storable or a dataclass."""
        if isinstance(value, Blob):
            return [value.digest]
        if isinstance(value, Bulky):
            return [self._class_identity(type(value)), value.summary()]
        if is_storable(value) or is_dataclass(value):
            return [self._class_identity(type(value)), arguments(value), own_state(value)]
        if isinstance(value, dict):
            return ["dict", *value.items()]
        if isinstance(value, list | tuple | nn.ModuleList):
            return list(value)
        if isinstance(value, int | float | str):  # A subclass of these, such as an enumeration.
            return [json.dumps(value)]
        raise ComboError(f"Cannot hash a {type(value).__name__}: its class is not storable.")

    def _class_identity(self, cls: type) -> Any:
        """Return what stands for the class of an object in its content."""
        return cls.__name__


class _ObjectWriter:
    """Turns values into JSON, and moves their tensors and arrays into ``arrays``.

    A value's path says where it lies within the whole, as ``/model/emissions/means`` does. An
    object that is held twice is written once and comes back as one, unless it is, or lies within,
    an object whose class sets ``loads_apart``.

    Attributes:
        arrays: The arrays by their paths, but for those of ``bulky_arrays``.
        bulky_arrays: The large arrays of each bulky object, by its path and then by the rest of
            theirs.
    """

    def __init__(self, given: Given) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.bulky_arrays: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        self.blobs: list[Blob] = []
        self._given = given
        self._bulky_paths: list[str] = []
        self._large_by_glimpse: dict[Any, dict[str, np.ndarray]] = defaultdict(dict)
        # The path of each object by its id, with the object itself to keep that id taken.
        self._written: dict[int, tuple[str, Any]] = {}

    def encode(self, value: Any, path: str = "") -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, torch.Tensor):
            kind = "bfloat16" if value.dtype == torch.bfloat16 else "tensor"
            return {kind: self._add_array(as_array(value), path)}
        if isinstance(value, np.ndarray):
            return {"array": self._add_array(as_array(value), path)}
        if isinstance(value, Blob):
            self.blobs.append(value)
            return {"blob": value.digest}
        if self._given and isinstance(value, Bulky) and fingerprint(value) in self._given:
            return {"given": fingerprint(value)}
        if isinstance(value, Packable):
            return {"packed": self._object(value.packed(), path)}
        if is_storable(value):
            return self._object(value, path)
        if isinstance(value, dict):
            return {"dict": self._items(value, path)}
        if isinstance(value, list | tuple | nn.ModuleList):
            return [self.encode(item, f"{path}/{index}") for index, item in enumerate(value)]
        class_name = type(value).__name__
        raise ComboError(f"Cannot save the {class_name} at {path}: its class is not storable.")

    def _items(self, items: dict[str, Any], path: str) -> dict[str, Any]:
        return {key: self.encode(item, f"{path}/{key}") for key, item in items.items()}

    def _object(self, value: Any, path: str) -> dict[str, Any]:
        if id(value) in self._written:
            return {"same": self._written[id(value)][0]}
        written_outside = self._written
        if getattr(value, "loads_apart", False):
            self._written = {}
        self._written[id(value)] = path, value
        if isinstance(value, Bulky):
            self._bulky_paths.append(path)
        encoded = {"class": type(value).__name__, "arguments": self._items(arguments(value), path)}
        if state := own_state(value):
            encoded["state"] = self._items(state, f"{path}/.state")
        self._written = written_outside
        return encoded

    def _add_array(self, array: np.ndarray, path: str) -> str:
        """Return the path under which ``array`` is stored: its own, or that of an equal one."""
        if array.nbytes > _SHARED_BYTES:
            glimpse = array.reshape(-1)[:: array.size // _GLIMPSE_VALUES].tobytes()
            alike = self._large_by_glimpse[array.dtype, array.shape, glimpse]
            for other_path, other in alike.items():
                if np.array_equal(other, array):
                    return other_path
            alike[path] = array
            for owner in self._bulky_paths:
                if path.startswith(f"{owner}/"):
                    self.bulky_arrays[owner][path.removeprefix(owner)] = array
                    return path
        self.arrays[path] = array
        return path


class _UnknownClass(Exception):
    """A file names a class that is not registered as storable."""


class _ObjectReader:
    """Builds values again from what :class:`_ObjectWriter` made of them."""

    def __init__(
        self, file: Path, arrays: dict[str, np.ndarray], builders: Builders, given: Given
    ) -> None:
        self._file = file
        self._arrays = arrays
        self._builders = builders
        self._given = given
        self._objects: dict[str, Any] = {}  # By path.
        self._unpacked: dict[str, Any] = {}  # By the fingerprint of the packed form.

    def decode(self, value: Any, path: str = "") -> Any:
        if isinstance(value, list):
            return [self.decode(item, f"{path}/{index}") for index, item in enumerate(value)]
        if not isinstance(value, dict):
            return value
        if "tensor" in value:
            return self._tensor(value["tensor"], path)
        if "bfloat16" in value:
            return self._tensor(value["bfloat16"], path).view(torch.bfloat16)
        if "given" in value:
            return self._given[value["given"]]
        if "array" in value:
            return self._arrays[value["array"]]
        if "blob" in value:
            file = _blob_file(self._file, value["blob"])
            blob = Blob.open(file)
            require(blob.digest == value["blob"], f"{file} is damaged: wrong checksum.")
            return blob
        if "packed" in value:
            return self._unpack(self.decode(value["packed"], path))
        if "dict" in value:
            return self._items(value["dict"], path)
        if "same" in value:
            return self._objects[value["same"]]
        self._objects[path] = self._object(value, path)
        return self._objects[path]

    def _tensor(self, stored_path: str, path: str) -> torch.Tensor:
        """Return a stored array. A second holder gets a copy, so that it can change its own."""
        array = self._arrays[stored_path]
        return torch.from_numpy(array if stored_path == path else array.copy())

    def _unpack(self, packed: Any) -> Any:
        """Unpack a value. Equal ones become one object."""
        key = fingerprint(packed)
        if key not in self._unpacked:
            self._unpacked[key] = packed.unpacked()
        return self._unpacked[key]

    def _items(self, items: dict[str, Any], path: str) -> dict[str, Any]:
        return {key: self.decode(item, f"{path}/{key}") for key, item in items.items()}

    def _object(self, value: dict[str, Any], path: str) -> Any:
        name = value["class"]
        builder = self._builders.get(name) or _class_named(name)
        instance = builder(**self._items(value["arguments"], path))
        if "state" in value:
            state = self._items(value["state"], f"{path}/.state")
            problem = f"The weights in {self._file} do not fit the class {name} as it is now"
            differing = ", ".join(sorted(set(state) ^ set(own_state(instance))))
            require(not differing, f"{problem}: only one of the two has {differing}.")
            try:
                instance.load_state_dict(state, strict=False)
            except RuntimeError as error:
                raise ComboError(f"{problem}: {error}") from error
        return instance


def _class_named(name: str) -> type:
    # Most files need few of combo's modules, so the others are imported only for a missing class.
    if storable_class(name) is None:
        import_storables()
    if (cls := storable_class(name)) is None:
        raise _UnknownClass(name)
    return cls


def _tensors_in(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, nn.Module):
        yield from chain(value.parameters(), value.buffers())
    elif isinstance(value, dict):
        yield from _tensors_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors_in(item)


def _as_text(value: Any) -> str | None:
    """Return the text of a value that holds only numbers and strings, or None for any other.

    JSON is far quicker for a long list than a walk through its items.
    """
    if value is None or type(value) in (bool, int, float, str, list, tuple, dict):
        with suppress(TypeError, ValueError):
            return json.dumps(value)
    return repr(value) if type(value) in (bytes, complex) else None


def as_array(value: torch.Tensor | np.ndarray) -> np.ndarray:
    """Return a contiguous array on the host. NumPy has no bfloat16, so its bits are given."""
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value)
    tensor = value.detach().cpu().contiguous()
    return (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy()


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> str:
    """Write arrays beside the JSON file ``path``, and return the checksum in their file's name."""
    checksum = _arrays_checksum(arrays)
    with atomic_file(_arrays_file(path, checksum)) as temporary:
        temporary.touch()
        mode = temporary.stat().st_mode
        try:
            safetensors.numpy.save_file(arrays, temporary)
        except safetensors.SafetensorError as error:
            raise ComboError(f"{path} cannot be written: {error}") from error
        temporary.chmod(mode)  # safetensors leaves the file private to its owner.
    return checksum


def _arrays_checksum(arrays: dict[str, np.ndarray]) -> str:
    """Return the checksum of a file's arrays. Its formula is a part of the format."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(_bytes_of(array))
    return digest.hexdigest()[:_HASH_DIGITS]


def _json_checksum(encoded: Any) -> str:
    """Return a hash of the values, which stays the same if the file is only laid out anew."""
    return hashlib.sha256(json.dumps(encoded).encode()).hexdigest()[:_HASH_DIGITS]


def _arrays_file(path: Path, checksum: str) -> Path:
    return path.with_name(f"{path.stem}-{checksum}.safetensors")


def _blob_file(path: Path, digest: str) -> Path:
    return path.with_name(f"{path.stem}-{digest}.bytes")
