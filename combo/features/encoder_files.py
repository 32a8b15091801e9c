"""Reads an encoder's settings and weights from a folder or the Hugging Face Hub.

A model is named by a folder, an id or ``id@revision``, and then any ``:language`` for an adapter of
MMS. :class:`Source` finds its files. Only JSON and weights are ever fetched or opened, and of those
only what the layers need.
"""

import json
import pickle
import re
import zipfile
from collections import OrderedDict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import safetensors
import torch
from torch import Tensor

from combo.common.errors import ComboError, abridge, require
from combo.common.hub import HubModel, HubUnreachable
from combo.features.encoder_families import SAMPLE_RATE, empty_network, family_of, transformers

_WITH_LANGUAGE = re.compile(r"(.+):([A-Za-z][\w-]*)")
_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")  # in order of preference
_FILE_PATTERNS = ("*.json", "*.safetensors", "pytorch_model*.bin")  # all that may be read
_ADAPTER = ".adapter_layer."  # This is in the name of each weight that belongs to one language.

# A model that was saved with a head, or with a decoder, has one of these before its weights' names.
_PREFIXES = ("", "encoder.", "model.encoder.", "wav2vec2.", "hubert.", "wavlm.", "wav2vec2_bert.")
# Earlier versions of torch had other names for the two parts of a normalised weight.
_OLDER_NAMES = {
    "parametrizations.weight.original0": "weight_g",
    "parametrizations.weight.original1": "weight_v",
}

_STORAGE_TYPES = {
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
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C  # A file from torch before 1.6 opens with this.
_COUNT_BYTES = 8  # In such a file, the count of a storage's values comes before them.


class Source(NamedTuple):
    """A folder, an id or ``id@revision``, and the language of the adapter to load, if any."""

    model: str
    language: str | None = None

    @staticmethod
    def parse(text: str) -> "Source":
        """Split off a ``:language``, unless it is part of a folder's name."""
        match = _WITH_LANGUAGE.fullmatch(text)
        if match is None or Path(text).expanduser().exists():
            return Source(text)
        return Source(match[1], match[2])

    def find(self, file: str) -> Path | None:
        """Return the path of one of the model's files, downloading it if need be.

        The result is None if the model has no such file.
        """
        folder = Path(self.model).expanduser()
        if folder.is_dir():
            return folder / file if (folder / file).is_file() else None
        require(
            not folder.exists(),
            f"{self.model} is a file. Give the folder that has its config.json.",
        )
        return HubModel(self.model, "config.json", _FILE_PATTERNS).download(file)


def read_settings(model: str) -> dict[str, Any]:
    """Return the settings that decide a model's network, and how its audio is scaled."""
    library, source = transformers(), Source.parse(model)
    path = source.find("config.json")
    require(path, f"{model} has no config.json, so it is no model in transformers' format.")
    published, inputs = read_json(path), _extractor_settings(source)
    family, model_type = family_of(published, model), published["model_type"]
    require(
        inputs.get("sampling_rate", SAMPLE_RATE) == SAMPLE_RATE,
        f"{model} reads audio at {inputs.get('sampling_rate')} Hz, and not {SAMPLE_RATE}.",
    )
    # Defaults are written out, since a later version of the library may have others.
    defaults = library.AutoConfig.for_model(model_type).to_dict()
    settings = {key: published.get(key, defaults[key]) for key in family.KEYS if key in defaults}
    return {"model_type": model_type, "do_normalize": inputs.get("do_normalize", True), **settings}


def read_weights(model: str, settings: dict[str, Any]) -> dict[str, Tensor]:
    """Return the weights of a network of these settings, by its own names, without any head."""
    source, wanted = Source.parse(model), list(empty_network(settings, model).model.state_dict())
    adapter = _adapter_weights(source, [name for name in wanted if _ADAPTER in name])
    shared = [name for name in wanted if name not in adapter]
    return _read_tensors(source, shared, _weight_files(source)) | adapter


def read_named_weights(model: str, names: Sequence[str]) -> dict[str, Tensor]:
    """Return those of these weights that a model has, such as its head's. An adapter's win."""
    source = Source.parse(model)
    files = _weight_files(source) | (_adapter_files(source) if source.language else {})
    return _read_tensors(source, list(names), files)


def _extractor_settings(source: Source) -> dict[str, Any]:
    """Return the feature extractor's settings. As in transformers, a processor's come first."""
    preprocessor = read_json(source.find("preprocessor_config.json"))
    try:
        path = source.find("processor_config.json")
    except HubUnreachable:
        if not preprocessor:
            raise
        return preprocessor  # A model in the cache stays usable without a network.
    processor = read_json(path)
    inputs = processor.get("feature_extractor", processor.get("audio_processor", preprocessor))
    require(isinstance(inputs, dict), f"{path} must hold its feature extractor as a JSON object.")
    return inputs


def _adapter_weights(source: Source, wanted: list[str]) -> dict[str, Tensor]:
    """Return the chosen language's weights, or none if the model's own are the only ones."""
    model, language = source
    if not wanted:
        require(not language, f"{model} has no language adapters. Leave out :{language}.")
        return {}
    if not language:
        vocabularies = read_json(source.find("vocab.json"))
        languages = [
            code for code, vocabulary in vocabularies.items() if isinstance(vocabulary, dict)
        ]
        if len(languages) > 1:
            raise ComboError(
                f"{model} has an adapter for each of {len(languages)} languages. Name yours or the "
                f"nearest, as in {model}:{languages[0]}. Its vocab.json has {abridge(languages)}."
            )
        return {}
    files = _adapter_files(source)
    weights = _read_tensors(source, wanted, files)
    missing = [name for name in wanted if name not in weights]
    require(not missing, f"The adapter {language} of {model} lacks {abridge(missing)}.")
    return weights


def _adapter_files(source: Source) -> dict[str, str]:
    """Return the file that holds each weight of the chosen language, by its stored name."""
    model, language = source
    for file in (f"adapter.{language}.safetensors", f"adapter.{language}.bin"):
        if path := source.find(file):
            return dict.fromkeys(_names_in(path, file), file)
    raise ComboError(
        f"{model} has no adapter.{language}.safetensors. Its vocab.json lists its languages."
    )


def _read_tensors(source: Source, wanted: list[str], files: Mapping[str, str]) -> dict[str, Tensor]:
    """Return those of the ``wanted`` weights that exist. ``files`` has each stored name's file."""

    def matches(prefix: str) -> int:
        return sum(prefix + name in files for name in wanted)

    prefix = max(_PREFIXES, key=matches)
    keys = {name: _stored_name(prefix + name, files) for name in wanted}
    weights: dict[str, Tensor] = {}
    for file in sorted({files[key] for key in keys.values() if key in files}):
        if (path := source.find(file)) is None:
            raise ComboError(f"{source.model} lacks {file}, which its index of weights names.")
        keys_in_file = {name: key for name, key in keys.items() if files.get(key) == file}
        if file.endswith(".bin"):
            pickled = PickledWeights(path)
            for name, key in keys_in_file.items():
                if key in pickled.names():
                    weights[name] = pickled.tensor(key)
        else:
            with _open_safetensors(path) as tensors:
                weights |= {name: tensors.get_tensor(key) for name, key in keys_in_file.items()}
    return weights


def _stored_name(name: str, names: Collection[str]) -> str:
    """Return ``name`` if it is among ``names``, and otherwise its older form."""
    older = name
    for new, old in _OLDER_NAMES.items():
        older = older.replace(new, old)
    return name if name in names else older


def _weight_files(source: Source) -> dict[str, str]:
    """Return the file that holds each weight, by its stored name."""
    for file in _WEIGHT_FILES:
        if path := source.find(file):
            return dict.fromkeys(_names_in(path, file), file)
        if path := source.find(f"{file}.index.json"):
            files = read_json(path).get("weight_map")
            require(
                isinstance(files, dict)
                and all(Path(str(name)).name == name for name in files.values()),
                f"{path} needs a weight_map, of files beside it.",
            )
            return dict(files or {})
    raise ComboError(f"{source.model} has no weights: neither {' nor '.join(_WEIGHT_FILES)}.")


def _names_in(path: Path, file: str) -> Collection[str]:
    if file.endswith(".bin"):
        return PickledWeights(path).names()
    with _open_safetensors(path) as tensors:
        return tensors.keys()


@contextmanager
def _open_safetensors(path: Path) -> Iterator[Any]:
    try:
        with safetensors.safe_open(path, "pt") as tensors:
            yield tensors
    except (OSError, safetensors.SafetensorError) as error:
        raise ComboError(f"{path} is truncated or damaged: {error}") from error


def read_json(path: Path | None) -> dict[str, Any]:
    """Return a file's object, which is empty if there is no file."""
    try:
        content = {} if path is None else json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise ComboError(f"{path} cannot be read as JSON: {error}") from error
    require(isinstance(content, dict), f"{path} must hold a JSON object.")
    return content


class PickledWeights:
    """The tensors of a ``pytorch_model.bin``, which are read without running any of it.

    The file is what ``torch.save`` wrote, as a zip archive or in its earlier format. A pickle runs
    whatever functions it names. Here every name stands for an inert record of where a tensor's
    numbers lie, or else is refused. ``torch.load`` is not used, since several of its versions have
    had flaws that let a file past ``weights_only``.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._types: dict[str, torch.dtype] = {}
        self._spans: dict[str, tuple[int, int]] = {}  # each storage's offset and size, if no zip
        self._folder: str | None = None  # the top folder, if the file is a zip archive
        try:
            with path.open("rb") as file:
                is_archive = file.read(2) == b"PK"
                file.seek(0)
                stored = self._open_archive(file) if is_archive else self._open_legacy(file)
            self._views = {name: view for name, view in stored.items() if isinstance(view, _View)}
        except Exception as error:  # A damaged pickle can raise any kind.
            raise self._error(error) from error

    def names(self) -> Collection[str]:
        """Return the names of the tensors."""
        return self._views.keys()

    def tensor(self, name: str) -> Tensor:
        """Read one tensor, and none of the others."""
        view = self._views[name]
        try:
            values = torch.frombuffer(self._bytes(view.storage), dtype=self._types[view.storage])
            return values.as_strided(view.shape, view.strides, view.offset)  # It checks the bounds.
        except Exception as error:
            raise self._error(error) from error

    def _open_archive(self, file: IO[bytes]) -> Any:
        with zipfile.ZipFile(file) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError("it is compressed, as torch's files never are")
            self._folder = archive.namelist()[0].partition("/")[0]
            with archive.open(f"{self._folder}/data.pkl") as index:
                return _Unpickler(index, self._types).load()

    def _open_legacy(self, file: IO[bytes]) -> Any:
        """Read the five pickles that come first, and find the storages that the last one lists."""
        if _Unpickler(file, self._types).load() != _LEGACY_MAGIC:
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


class _View(NamedTuple):
    """A tensor, as a part of the storage that has the key ``storage``."""

    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Unpickler(pickle.Unpickler):
    """An unpickler that gives a :class:`_View` for a tensor, and fills in storages' ``types``."""

    def __init__(self, file: IO[bytes], types: dict[str, torch.dtype]) -> None:
        super().__init__(file)
        self._types = types

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name in _STORAGE_TYPES:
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
        self._types[key] = _STORAGE_TYPES[kind]
        return key
