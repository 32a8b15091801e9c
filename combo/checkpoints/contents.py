"""What a checkpoint gives away to whoever gets it, which its owner must know before sharing it."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import nn

from combo.common.errors import abridge, require
from combo.common.storable import is_storable
from combo.features.encoder import Encoder
from combo.papers.exponential_spif import LatticeSpif, Spif
from combo.system.model import ForeignModule
from combo.system.recogniser import Recogniser
from combo.system.saving import CHECKPOINT

_TOKEN = re.compile(r"\bhf_[A-Za-z0-9]{30,}")
_ABSOLUTE_PATH = re.compile(r"(~[/\\]|[A-Za-z]:\\|/[^/]+/).+")  # The group is its top folder.


def sensitive_contents(recogniser: Recogniser) -> dict[str, str]:
    """Return a description of each thing in a stored recogniser that may not be free to share.

    The keys are ``text``, which every recogniser has, and any of ``frames``, ``encoder`` and
    ``module``.
    """
    contents = {
        "text": "Its lexicon and language model are made from the training transcripts and from "
        "any other text that it was given. They list its words, names included, and whole "
        "sentences can be recovered from them."
    }
    modules = list(recogniser.modules())
    if any(isinstance(module, Spif | LatticeSpif) for module in modules):
        contents["frames"] = (
            "It holds frames of the training speech, as the exemplars of SPIF. They may reveal "
            "voices and what was said. Each has a short hash of its speaker's name or its "
            "utterance's id, against which a guess can be checked."
        )
    if sources := sorted({module.source for module in modules if isinstance(module, Encoder)}):
        contents["encoder"] = (
            "It holds the weights of a pretrained encoder, which stay under that model's own "
            f"licence: {', '.join(sources)}."
        )
    if names := sorted({*foreign_modules(recogniser), *own_classes(recogniser)}):
        contents["module"] = (
            "It holds all the tensors, but not the code, of a module that is no part of combo, "
            f"with any pretrained weights or data among them: {', '.join(names)}."
        )
    return contents


def foreign_modules(recogniser: nn.Module) -> list[str]:
    """Return the names of the classes that ``combo.load`` must be given as ``emissions``."""
    return sorted({part.name for part in recogniser.modules() if isinstance(part, ForeignModule)})


def own_classes(recogniser: nn.Module) -> list[str]:
    """Return the names of a user's storable classes, which must be imported before loading."""
    classes = {type(part) for part in recogniser.modules() if is_storable(part)}
    return sorted(cls.__name__ for cls in classes if not cls.__module__.startswith("combo."))


def require_no_secrets(folder: Path) -> None:
    """Raise :class:`ComboError` if a checkpoint's JSON has a local path or a Hub token.

    combo's own classes store neither, but the arguments of a user's class may be anything.
    """
    document = json.loads((folder / CHECKPOINT).read_text(encoding="utf-8"))
    texts = set(_texts_in(document["value"]))
    advice = "Take it out of the arguments of the class that stores it, and save the system again."
    has_token = any(_TOKEN.search(text) for text in texts)
    require(not has_token, f"The checkpoint holds a Hugging Face token. {advice}")
    paths = sorted(filter(_is_local_path, texts))
    require(not paths, f"The checkpoint holds a path on this machine: {abridge(paths)}. {advice}")


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _texts_in(item)
    elif isinstance(value, dict) and not value.keys() & {"tensor", "bfloat16", "array", "same"}:
        # The objects that are passed over name places inside the checkpoint, which look like paths.
        yield from _texts_in([*value, *value.values()])


def _is_local_path(text: str) -> bool:
    """Return whether this is an absolute path, and not a word in phonemes such as ``/a/b``."""
    match = _ABSOLUTE_PATH.fullmatch(text)
    return match is not None and (not text.startswith("/") or os.path.lexists(match[1]))
