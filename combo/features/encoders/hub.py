"""An encoder's settings and weights, from a folder or the Hugging Face Hub.

Only JSON and safetensors are ever fetched or opened, and of those only what the layers need.
"""

import json
import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

import safetensors
from torch import Tensor

from combo.common.errors import ComboError, require
from combo.features.encoders.families import SAMPLE_RATE, transformers
from combo.features.encoders.network import family_of, outline

log = logging.getLogger(__name__)

_WEIGHTS, _INDEX = "model.safetensors", "model.safetensors.index.json"
_PREFIXES = ("", "encoder.", "model.encoder.", "wav2vec2.", "hubert.", "wavlm.", "wav2vec2_bert.")
_OLDER_NAMES = {
    "parametrizations.weight.original0": "weight_g",
    "parametrizations.weight.original1": "weight_v",
}


def read_settings(model: str) -> dict[str, Any]:
    """Those that decide the network. ``model`` is a folder, an id, or ``id@revision``."""
    library = transformers()
    path = _find(model, "config.json")
    require(path, f"{model} has no config.json, so it is no model in transformers' format.")
    published, inputs = _read_json(path), _read_json(_find(model, "preprocessor_config.json"))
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
    """Those that a network of these settings has, by its own names. Any head is left unread."""
    wanted, files = list(outline(settings, model).model.state_dict()), _weight_files(model)
    prefix = max(_PREFIXES, key=lambda each: sum(each + name in files for name in wanted))
    stored = {name: _stored_name(prefix + name, files) for name in wanted}
    weights = {}
    for file in sorted({files[each] for each in stored.values() if each in files}):
        path = _find(model, file)
        require(path, f"{model} lacks {file}, which its {_INDEX} names.")
        try:
            with safetensors.safe_open(path, "pt") as tensors:
                for name in (name for name in wanted if files.get(stored[name]) == file):
                    weights[name] = tensors.get_tensor(stored[name])
        except (OSError, safetensors.SafetensorError) as error:
            raise ComboError(f"{path} is truncated or damaged: {error}") from error
    return weights


def _stored_name(name: str, names: Collection[str]) -> str:
    older = name
    for new, old in _OLDER_NAMES.items():
        older = older.replace(new, old)
    return name if name in names else older


def _weight_files(model: str) -> dict[str, str]:
    """The file of each weight."""
    if path := _find(model, _WEIGHTS):
        try:
            with safetensors.safe_open(path, "pt") as tensors:
                return dict.fromkeys(tensors.keys(), _WEIGHTS)
        except (OSError, safetensors.SafetensorError) as error:
            raise ComboError(f"{path} is truncated or damaged: {error}") from error
    path = _find(model, _INDEX)
    require(
        path,
        f"{model} has no {_WEIGHTS}. combo never reads pytorch_model.bin, since a pickle can run "
        "code. If a pull request on the Hub adds safetensors, give ID@refs/pr/NUMBER. Or, if you "
        "trust the model, convert it with transformers' from_pretrained and save_pretrained, and "
        "give that folder.",
    )
    files = _read_json(path).get("weight_map")
    require(
        isinstance(files, dict) and all(Path(str(each)).name == each for each in files.values()),
        f"{path} needs a weight_map, of files beside it.",
    )
    return dict(files or {})


def _read_json(path: Path | None) -> dict[str, Any]:
    """Empty if there is no file."""
    try:
        found = {} if path is None else json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise ComboError(f"{path} cannot be read as JSON: {error}") from error
    require(isinstance(found, dict), f"{path} must hold a JSON object.")
    return found


def _find(model: str, file: str) -> Path | None:
    """One of the model's files on this machine, or ``None`` if it has no such file."""
    folder = Path(model).expanduser()
    if folder.is_dir():
        return folder / file if (folder / file).is_file() else None
    require(not folder.exists(), f"{model} is a file. Give the folder that has its config.json.")
    return _download(model, file)


def _download(model: str, file: str) -> Path | None:
    from huggingface_hub import errors, hf_hub_download

    name, _, revision = model.partition("@")
    try:
        return Path(hf_hub_download(name, file, revision=revision or None))
    except errors.RemoteEntryNotFoundError:
        return None
    except errors.HFValidationError:
        raise ComboError(f"{model} is no folder, and no id such as openai/whisper-base.") from None
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError) as error:
        raise ComboError(
            f"{model} is no folder, and the Hugging Face Hub shows no such model. Check its name. "
            "For a private or gated one, run: hf auth login"
        ) from error
    except Exception as error:  # the client lets those of its HTTP library through
        if _is_known_absent(name, file, revision or None):
            return None
        log.debug("Downloading %s of %s: %r", file, model, error)
        raise ComboError(
            f"{model} is no folder, and its {file} could not be downloaded from the Hugging Face "
            f"Hub ({type(error).__name__}). Check the name and the network. Or, on another "
            f"machine, run: hf download {name} --include '*.json' --include '*.safetensors' "
            "--local-dir FOLDER, and give that folder."
        ) from error


def _is_known_absent(name: str, file: str, revision: str | None) -> bool:
    """Whether the client noted, while it had a network, that the model has no such file."""
    from huggingface_hub import _CACHED_NO_EXIST, try_to_load_from_cache

    return try_to_load_from_cache(name, file, revision=revision) is _CACHED_NO_EXIST
