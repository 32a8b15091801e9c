"""Objects on disk as JSON and safetensors, with no pickle.

A stored object is its class's name and its constructor's arguments, read from the attributes of
the same names. Only classes marked :func:`storable` are ever built, so a file cannot run code.
Their names and arguments are part of the checkpoint format: a new argument needs a default.
"""

import hashlib
import inspect
import json
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
import torch
from torch import nn

from combo.common.errors import ComboError, require
from combo.common.files import atomic_file, write_text

FORMAT_VERSION = 2
_SHARED_BYTES = 2**16  # a larger array that an object holds twice is written once

Class = TypeVar("Class", bound=type)
_classes: dict[str, type] = {}


def storable(cls: Class) -> Class:
    """Let instances of ``cls`` be saved and loaded."""
    _classes[cls.__name__] = cls
    return cls


def is_storable(value: Any) -> bool:
    return _classes.get(type(value).__name__) is type(value)


def arguments(value: Any) -> dict[str, Any]:
    """The constructor arguments that rebuild ``value``."""
    _, *names = inspect.signature(type(value).__init__).parameters
    return {name: getattr(value, name) for name in names}


def _name_of(array: np.ndarray, arrays: dict[str, np.ndarray]) -> str | None:
    alike = (n for n, a in arrays.items() if (a.shape, a.dtype) == (array.shape, array.dtype))
    return next((name for name in alike if np.array_equal(arrays[name], array)), None)


def _encode(value: Any, arrays: dict[str, np.ndarray], path: str, any_dataclass: bool) -> Any:
    """``value`` as JSON, with its tensors and arrays moved into ``arrays``."""

    def inner(key: str | int, item: Any) -> Any:
        return _encode(item, arrays, f"{path}/{key}", any_dataclass)

    kind = type(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.Tensor):
        arrays[path] = value.detach().cpu().contiguous().numpy()
        return {"tensor": path}
    if isinstance(value, np.ndarray):
        if value.nbytes > _SHARED_BYTES and not any_dataclass:
            path = _name_of(value, arrays) or path
        arrays[path] = np.ascontiguousarray(value)
        return {"array": path}
    if is_storable(value) or (any_dataclass and is_dataclass(value)):
        encoded = {name: inner(name, item) for name, item in arguments(value).items()}
        return {"class": kind.__name__, "arguments": encoded}
    if isinstance(value, dict):
        return {"dict": {key: inner(key, item) for key, item in value.items()}}
    if isinstance(value, list | tuple | nn.ModuleList):
        return [inner(index, item) for index, item in enumerate(value)]
    raise ComboError(f"Cannot save the {kind.__name__} at {path}: its class is not storable.")


class _UnknownClass(Exception):
    pass


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return torch.from_numpy(arrays[value["tensor"]])
    if "array" in value:
        return arrays[value["array"]]
    if "dict" in value:
        return {key: _decode(item, arrays) for key, item in value["dict"].items()}
    if value["class"] not in _classes:
        raise _UnknownClass(value["class"])
    return _classes[value["class"]](**_decode({"dict": value["arguments"]}, arrays))


def _hash(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:16]


def fingerprint(*values: Any) -> str:
    """A hash of the content of storable objects, dataclasses, arrays and plain data."""
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_encode(values, arrays, "", any_dataclass=True)) + _hash(arrays)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def arrays_of(value: Any) -> list[np.ndarray]:
    """The tensors and arrays in anything that has a :func:`fingerprint`."""
    arrays: dict[str, np.ndarray] = {}
    _encode(value, arrays, "", any_dataclass=True)
    return list(arrays.values())


def _arrays_file(path: Path, checksum: str) -> Path:
    return path.with_name(f"{path.stem}-{checksum}.safetensors")


def save(value: Any, path: Path) -> None:
    """Write ``path``, a JSON file, and its arrays beside it.

    The arrays' file is named by its content and the JSON is replaced last, so an interrupted
    write leaves the earlier object whole.
    """
    arrays: dict[str, np.ndarray] = {}
    encoded, checksum = _encode(value, arrays, "", any_dataclass=False), _hash(arrays)
    with atomic_file(_arrays_file(path, checksum)) as temporary:
        temporary.touch()
        mode = temporary.stat().st_mode
        try:
            safetensors.numpy.save_file(arrays, temporary)
        except safetensors.SafetensorError as error:
            raise ComboError(f"{path} cannot be written: {error}") from error
        temporary.chmod(mode)  # safetensors leaves it private to its owner
    document = {"format": FORMAT_VERSION, "checksum": checksum, "value": encoded}
    write_text(path, json.dumps(document, ensure_ascii=False, indent=1))
    for old in path.parent.glob(_arrays_file(path, "[0-9a-f]" * len(checksum)).name):
        if old != _arrays_file(path, checksum):
            old.unlink()


def load(path: Path) -> Any:
    """Read what :func:`save` wrote, onto the CPU."""
    reading = path
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
        require(
            document["format"] <= FORMAT_VERSION,
            f"{path} has format {document['format']}, and this combo reads formats up to "
            f"{FORMAT_VERSION}. Upgrade combo.",
        )
        reading = _arrays_file(path, document["checksum"])
        arrays = safetensors.numpy.load_file(reading)
        require(_hash(arrays) == document["checksum"], f"{reading} is damaged: wrong checksum.")
        reading = path
        return _decode(document["value"], arrays)
    except _UnknownClass as error:
        raise ComboError(
            f"{path} holds a {error}, which is no class of this combo. If it is your own, import "
            "its module first: on the command line, with imports=[MODULE]."
        ) from None
    except FileNotFoundError as error:
        raise ComboError(f"{reading} does not exist.") from error
    except (OSError, ValueError, LookupError, TypeError, safetensors.SafetensorError) as error:
        raise ComboError(f"{reading} is truncated or damaged: {error}") from error
