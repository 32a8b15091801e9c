"""Reads the tensors of a ``pytorch_model.bin``, without running any of it.

A pickle runs whatever functions it names. Here every name stands for an inert record of where a
tensor's numbers lie, or else is refused. ``torch.load`` is not used, since several of its versions
have had flaws that let a file past ``weights_only``.
"""

import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from combo.common.errors import ComboError

_TYPES = {
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
}
_MAGIC = 0x1950A86A20F9469CFC6C  # with which a file of torch before 1.6 opens
_COUNT_BYTES = 8  # before each storage of such a file


class _View(NamedTuple):
    """A tensor, as a part of the storage that has the key ``storage``."""

    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Unpickler(pickle.Unpickler):
    """Gives a :class:`_View` for each tensor, and notes the type of each storage in ``types``."""

    def __init__(self, file: IO[bytes], types: dict[str, torch.dtype]) -> None:
        super().__init__(file)
        self._types = types

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name in _TYPES:
            return name
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda *fields: _View(*fields[:4])
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda view, *_: view
        raise pickle.UnpicklingError(f"it names {module}.{name}, and combo runs no code of a model")

    def persistent_load(self, saved: Any) -> str:
        _, kind, key, *_ = saved
        self._types[key] = _TYPES[kind]
        return key


class PickledWeights:
    """The tensors that ``torch.save`` wrote, as a zip archive or in its earlier format."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._types: dict[str, torch.dtype] = {}
        self._spans: dict[str, tuple[int, int]] = {}  # of each storage's bytes, if in no archive
        self._folder: str | None = None  # of the archive
        try:
            with path.open("rb") as file:
                is_archive = file.read(2) == b"PK"
                file.seek(0)
                stored = self._open_archive(file) if is_archive else self._open_plain(file)
            self._views = {name: view for name, view in stored.items() if isinstance(view, _View)}
        except Exception as error:  # a damaged pickle can raise any kind
            raise self._error(error) from error

    def names(self) -> Collection[str]:
        """Return the names of the tensors."""
        return self._views.keys()

    def tensor(self, name: str) -> Tensor:
        """Read one tensor, and none of the others."""
        view = self._views[name]
        try:
            values = torch.frombuffer(self._bytes(view.storage), dtype=self._types[view.storage])
            return values.as_strided(view.shape, view.strides, view.offset)  # checks the bounds
        except Exception as error:
            raise self._error(error) from error

    def _open_archive(self, file: IO[bytes]) -> Any:
        with zipfile.ZipFile(file) as archive:
            if any(each.compress_type != zipfile.ZIP_STORED for each in archive.infolist()):
                raise ValueError("it is compressed, as torch's files never are")
            self._folder = archive.namelist()[0].partition("/")[0]
            with archive.open(f"{self._folder}/data.pkl") as index:
                return _Unpickler(index, self._types).load()

    def _open_plain(self, file: IO[bytes]) -> Any:
        """Five pickles come first, and then the storages in the order that the last one gives."""
        if _Unpickler(file, self._types).load() != _MAGIC:
            raise ValueError("torch did not write it")
        _version, _platform, stored, keys = (_Unpickler(file, self._types).load() for _ in range(4))
        for key in keys:
            count = int.from_bytes(file.read(_COUNT_BYTES), "little")
            size = count * torch.empty(0, dtype=self._types[key]).element_size()
            self._spans[key] = (file.tell(), size)
            if file.seek(size, 1) > self._path.stat().st_size:
                raise ValueError("it is truncated")
        return stored

    def _bytes(self, storage: str) -> bytearray:
        if self._folder is not None:
            with zipfile.ZipFile(self._path) as archive:
                return bytearray(archive.read(f"{self._folder}/data/{storage}"))
        start, size = self._spans[storage]
        with self._path.open("rb") as file:
            file.seek(start)
            return bytearray(file.read(size))

    def _error(self, error: Exception) -> ComboError:
        return ComboError(f"{self._path} is damaged, or holds more than plain weights: {error}")
