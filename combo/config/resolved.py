"""The resolved config of a training run: the value of every key, in a file that repeats the run.

The file is a primary config for Hydra, as ``configs/train.yaml`` is. It names only the schemas, so
it depends on no overlay, experiment file, environment variable or working folder.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from combo.config.combine import CombineConfig, ctm_pair
from combo.config.corpus import CorpusConfig
from combo.config.features import EncoderConfig
from combo.config.methods import FeaturesConfig, PretrainedConfig
from combo.config.overrides import NOT_MISSING
from combo.config.paper_methods import WordGraphConfig
from combo.config.schemas import METHOD_SCHEMAS, method_schema
from combo.config.settings import REQUIRED
from combo.config.verbs import TrainConfig

# These keys name files and folders.
_PATHS: dict[type, tuple[str, ...]] = {
    TrainConfig: ("out", "cache", "rescore_lm"),
    CorpusConfig: ("root", "untranscribed", "lexicon", "lm", "text", "letter_to_sound"),
}
# These name a folder if there is one, and otherwise a model on the Hugging Face Hub.
_FOLDERS_OR_IDS: dict[type, tuple[str, ...]] = {
    TrainConfig: ("init", "teacher"),
    EncoderConfig: ("model",),
    FeaturesConfig: ("encoders",),
    PretrainedConfig: ("encoders",),
    WordGraphConfig: ("others",),
    CombineConfig: ("members",),
}
# These say where files are kept, and change no result. Runs that differ only in them are one run.
_HOUSEKEEPING_KEYS = ("out", "cache", "keep_gb", "overwrite")

_INTERPOLATION_START = re.compile(r"(\\*)\$\{")
_HEADER = """\
# These are all the settings of a run. To repeat it, give the folder of this file:
#     combo train --config-dir FOLDER --config-name {name} out=NEW_FOLDER
"""

Scalar = bool | int | float | str


@dataclass(frozen=True)
class ResolvedConfig:
    """The settings of a run, with every interpolation filled in and every path absolute.

    Attributes:
        name: The run's name, such as ``hybrid-5d41402a``: its method, and a hash of its settings.
        values: The settings, as nested dictionaries.
        schemas: Hydra's defaults list, which gives the values their types and bounds.
    """

    name: str
    values: dict[str, Any]
    schemas: list[str]

    @staticmethod
    def of(config: TrainConfig) -> "ResolvedConfig":
        """Return the resolved config of a run that starts in the present working folder."""
        values = _values_of(config)
        values["overwrite"] = False  # A permission for one folder must not pass to another.
        decisive = {key: value for key, value in values.items() if key not in _HOUSEKEEPING_KEYS}
        digest = hashlib.sha256(json.dumps(decisive, default=str).encode()).hexdigest()
        schemas = ["train_schema", "app"]
        for method in METHOD_SCHEMAS:
            if type(config.method) is method_schema(method):
                schemas.append(f"{method}_schema")
        name = f"{_method_name(config.method._target_)}-{digest[:8]}"
        return ResolvedConfig(name, values, schemas)

    @property
    def file_name(self) -> str:
        """Return where the file lies in the run's ``out`` folder."""
        return f"configs/{self.name}.yaml"

    def to_yaml(self) -> str:
        """Return the text of the file."""
        document = {"defaults": [*self.schemas, "_self_"], **_escaped(self.values)}
        return _HEADER.format(name=self.name) + OmegaConf.to_yaml(document)

    def by_key(self) -> dict[str, Scalar]:
        """Return the values by dotted key, as trackers take them. Lists and null are JSON text."""
        return dict(_flattened(self.values, ""))


def _method_name(target: str) -> str:
    """Return the name of a method's function, or of its module if the function is ``run``.

    >>> _method_name("combo.methods.hybrid.run"), _method_name("my_parts.laplace")
    ('hybrid', 'laplace')
    """
    return re.sub(r"\W", "_", target.removesuffix(".run").rpartition(".")[2])


def _values_of(settings: Any) -> dict[str, Any]:
    """Return a group of settings as nested dictionaries, with absolute paths."""
    paths, folders_or_ids = _keys_of(settings, _PATHS), _keys_of(settings, _FOLDERS_OR_IDS)
    values = {}
    for field in fields(settings):
        value = getattr(settings, field.name)
        if is_dataclass(value):
            value = _values_of(value)
        elif value and field.name in paths:
            value = _absolute(value)
        elif value and field.name in folders_or_ids:
            value = _absolute_if_local(value)
        values[field.name] = value
    return values


def _keys_of(settings: Any, keys_by_class: dict[type, tuple[str, ...]]) -> set[str]:
    return {key for ancestor in type(settings).__mro__ for key in keys_by_class.get(ancestor, ())}


def _absolute(name: str) -> str:
    """Return an absolute path. A link keeps its own name, whose suffix may tell its format."""
    path = Path(name).expanduser()
    return str(path.parent.resolve() / path.name)


def _absolute_if_local(source: str | list[str] | dict[str, str]) -> Any:
    if isinstance(source, list):
        return list(map(_absolute_if_local, source))
    if isinstance(source, dict):
        return {name: _absolute_if_local(item) for name, item in source.items()}
    if pair := ctm_pair(source):
        return "+".join(map(_absolute, pair))
    without_language = source.rpartition(":")[0] or source  # An encoder may end in ``:language``.
    is_local = any(Path(name).expanduser().exists() for name in (source, without_language))
    return _absolute(source) if is_local else source


def _escaped(value: Any) -> Any:
    """Return values in which OmegaConf takes no text for an interpolation or a missing value."""
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    if not isinstance(value, str):
        return value
    return NOT_MISSING if value == REQUIRED else _INTERPOLATION_START.sub(r"\1\1\\${", value)


def _flattened(values: dict[str, Any], prefix: str) -> Iterator[tuple[str, Scalar]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, Scalar):
            yield f"{prefix}{key}", value
        else:
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False, default=str)
