"""An encoder's settings and weights, from a folder or the Hugging Face Hub.

Only JSON and weights are ever fetched or opened, and of those only what the layers need. A model
is named by a folder, an id or ``id@revision``, and then any ``:language`` for an adapter of MMS.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
from torch import Tensor

from combo.common.errors import ComboError, abridge, require
from combo.features.encoders.families import SAMPLE_RATE, transformers
from combo.features.encoders.files import Source, Unreachable
from combo.features.encoders.network import family_of, outline
from combo.features.encoders.pickled import PickledWeights

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # in order of preference
_ADAPTER = ".adapter_layer."  # in the name of each weight that belongs to one language
_PREFIXES = ("", "encoder.", "model.encoder.", "wav2vec2.", "hubert.", "wavlm.", "wav2vec2_bert.")
_OLDER_NAMES = {
    "parametrizations.weight.original0": "weight_g",
    "parametrizations.weight.original1": "weight_v",
}


def read_settings(model: str) -> dict[str, Any]:
    """Return the settings that decide the network."""
    library, source = transformers(), Source.parse(model)
    path = source.find("config.json")
    require(path, f"{model} has no config.json, so it is no model in transformers' format.")
    published, inputs = _read_json(path), _input_settings(source)
    family, kind = family_of(published, model), published["model_type"]
    require(
        inputs.get("sampling_rate", SAMPLE_RATE) == SAMPLE_RATE,
        f"{model} reads audio at {inputs.get('sampling_rate')} Hz, and not {SAMPLE_RATE}.",
    )
    # Defaults are written out, since a later version of the library may have others.
    known = library.AutoConfig.for_model(kind).to_dict()
    settings = {key: published.get(key, known[key]) for key in family.KEYS if key in known}
    return {"model_type": kind, "do_normalize": inputs.get("do_normalize", True), **settings}


def read_weights(model: str, settings: dict[str, Any]) -> dict[str, Tensor]:
    """Return the weights of a network of these settings, by its own names, without any head."""
    source, wanted = Source.parse(model), list(outline(settings, model).model.state_dict())
    adapter = _adapter_weights(source, [name for name in wanted if _ADAPTER in name])
    shared = [name for name in wanted if name not in adapter]
    return _read_named(source, shared, _weight_files(source)) | adapter


def _input_settings(source: Source) -> dict[str, Any]:
    """Return the feature extractor's settings. As in transformers, a processor's come first."""
    alone = _read_json(source.find("preprocessor_config.json"))
    try:
        path = source.find("processor_config.json")
    except Unreachable:
        if not alone:
            raise
        return alone  # a model in the cache stays usable without a network
    processor = _read_json(path)
    inputs = processor.get("feature_extractor", processor.get("audio_processor", alone))
    require(isinstance(inputs, dict), f"{path} must hold its feature extractor as a JSON object.")
    return inputs


def _adapter_weights(source: Source, wanted: list[str]) -> dict[str, Tensor]:
    """Return the chosen language's weights, or none if the model's own are the only ones."""
    model, language = source
    if not wanted:
        require(not language, f"{model} has no language adapters. Leave out :{language}.")
        return {}
    if not language:
        vocabularies = _read_json(source.find("vocab.json"))
        languages = [code for code, own in vocabularies.items() if isinstance(own, dict)]
        if len(languages) > 1:
            raise ComboError(
                f"{model} has an adapter for each of {len(languages)} languages. Name yours or the "
                f"nearest, as in {model}:{languages[0]}. Its vocab.json has {abridge(languages)}."
            )
        return {}
    for file in (f"adapter.{language}.safetensors", f"adapter.{language}.bin"):
        if path := source.find(file):
            weights = _read_named(source, wanted, dict.fromkeys(_names_in(path, file), file))
            missing = [name for name in wanted if name not in weights]
            require(not missing, f"{path} lacks {abridge(missing)}.")
            return weights
    raise ComboError(
        f"{model} has no adapter.{language}.safetensors. Its vocab.json lists its languages."
    )


def _read_named(source: Source, wanted: list[str], files: Mapping[str, str]) -> dict[str, Tensor]:
    """Return those of the ``wanted`` weights that exist. ``files`` has the file of each."""
    prefix = max(_PREFIXES, key=lambda each: sum(each + name in files for name in wanted))
    stored = {name: _stored_name(prefix + name, files) for name in wanted}
    weights: dict[str, Tensor] = {}
    for file in sorted({files[each] for each in stored.values() if each in files}):
        if (path := source.find(file)) is None:
            raise ComboError(f"{source.model} lacks {file}, which its index of weights names.")
        own = {name: key for name, key in stored.items() if files.get(key) == file}
        if file.endswith(".bin"):
            pickled = PickledWeights(path)
            weights |= {
                name: pickled.tensor(key) for name, key in own.items() if key in pickled.names()
            }
        else:
            with _open_safetensors(path) as tensors:
                weights |= {name: tensors.get_tensor(key) for name, key in own.items()}
    return weights


def _stored_name(name: str, names: Collection[str]) -> str:
    older = name
    for new, old in _OLDER_NAMES.items():
        older = older.replace(new, old)
    return name if name in names else older


def _weight_files(source: Source) -> dict[str, str]:
    """Return the file of each weight."""
    for file in _WEIGHTS:
        if path := source.find(file):
            return dict.fromkeys(_names_in(path, file), file)
        if path := source.find(f"{file}.index.json"):
            files = _read_json(path).get("weight_map")
            require(
                isinstance(files, dict) and all(Path(str(f)).name == f for f in files.values()),
                f"{path} needs a weight_map, of files beside it.",
            )
            return dict(files or {})
    raise ComboError(f"{source.model} has no weights: neither {' nor '.join(_WEIGHTS)}.")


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


def _read_json(path: Path | None) -> dict[str, Any]:
    """Return a file's object, which is empty if there is no file."""
    try:
        found = {} if path is None else json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise ComboError(f"{path} cannot be read as JSON: {error}") from error
    require(isinstance(found, dict), f"{path} must hold a JSON object.")
    return found
