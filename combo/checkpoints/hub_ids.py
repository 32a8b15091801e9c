"""Checkpoints on the Hugging Face Hub: telling an id from a path, and downloading the files.

The id ``anna/kichwa`` and the mistyped path ``exp/demo`` have the same form. A path must neither be
sent to a server nor bring a stranger's model, so such a name is an id only if nothing on this
machine suggests a path, and a warning then says so. ``hf://anna/kichwa`` is always an id.
"""

import json
import logging
import os
import re
from os import PathLike
from pathlib import Path

from rapidfuzz.distance import OSA

from combo.common.errors import ComboError, require
from combo.common.hub import HUB_PREFIX, HubModel
from combo.system.saving import CHECKPOINT

log = logging.getLogger(__name__)

_NAME = r"\w(?:[\w.-]*\w)?"
REPOSITORY = re.compile(rf"(?!.*(?:--|\.\.)){_NAME}/{_NAME}", re.ASCII)  # It matches owner/name.
_BARE_ID = re.compile(rf"{REPOSITORY.pattern}(?:@(?:refs/pr/\d+|{_NAME}))?", re.ASCII)
_PREFIXED_ID = re.compile(rf"{HUB_PREFIX}{REPOSITORY.pattern}(?:@{_NAME}(?:/{_NAME})*)?", re.ASCII)

# People give these names to the folders of their work, alone or as in exp2, exp_new and my_runs.
_USUAL_FOLDERS = re.compile(
    r"(?:my[_-]?)?(?:exp|experiment|run|multirun|out|output|result|system|model|checkpoint|ckpt|"
    r"save|saved|trained|data|work|scratch|build|tmp|temp|log|path)s?(?:[\d_.-].*)?",
    re.IGNORECASE,
)
_SNAPSHOT = re.compile(r"models--[^/]+--([^/]+)/snapshots/[0-9a-f]{40}")  # a folder of the cache
_CHECKSUM = re.compile(r"[0-9a-f]{16}")


def is_hub_id(checkpoint: str | PathLike[str]) -> bool:
    """Return whether ``checkpoint`` names a model on the Hub. This uses no network."""
    if not isinstance(checkpoint, str) or os.path.lexists(checkpoint):
        return False
    if checkpoint.startswith(HUB_PREFIX):
        return True
    return bool(_BARE_ID.fullmatch(checkpoint)) and _sign_of_a_path(checkpoint) is None


def why_no_hub_id(checkpoint: str | PathLike[str]) -> str:
    """Return advice for a missing path that has the form of an id, and nothing for any other."""
    if not _BARE_ID.fullmatch(str(checkpoint)) or os.path.lexists(checkpoint):
        return ""
    sign = _sign_of_a_path(checkpoint) if isinstance(checkpoint, str) else "it is given as a Path"
    return (
        f" It is taken for a path, since {sign}. For a model on the Hugging Face Hub, write "
        f"{HUB_PREFIX}{checkpoint}."
    )


def download_checkpoint(hub_id: str) -> Path:
    """Return the folder in the cache that has a checkpoint's two files, from one commit.

    Raises:
        ComboError: The files could not be downloaded, or the model is no checkpoint of combo's.
    """
    if hub_id.startswith(HUB_PREFIX):
        require(
            _PREFIXED_ID.fullmatch(hub_id),
            f"{hub_id} is no id. Write {HUB_PREFIX}owner/name, with any @revision after it.",
        )
    else:
        log.warning(
            "%s is no folder here, so it is taken for a model on the Hugging Face Hub. "
            "Write %s to say so.",
            hub_id,
            HUB_PREFIX + hub_id,
        )
    model = HubModel(hub_id, CHECKPOINT, [CHECKPOINT, "system-*.safetensors"])
    not_ours = f"{hub_id} is on the Hugging Face Hub, but is no checkpoint of combo's"
    if (description := model.download(CHECKPOINT)) is None:
        raise ComboError(f"{not_ours}: it has no {CHECKPOINT}.")
    arrays_files = _arrays_files(description)
    require(arrays_files, f"{not_ours}: its {CHECKPOINT} is damaged, or another program's.")
    commit = description.parent.name  # The branch may move on between the downloads.
    for name in arrays_files:
        require(model.download(name, commit), f"{hub_id} is incomplete: it lacks {name}.")
    log.info("Using %s%s@%s.", HUB_PREFIX, model.repository, commit)
    return description.parent


def name_on_hub(folder: Path) -> str | None:
    """Return the name, without its owner, of a downloaded checkpoint, or None for any other."""
    match = _SNAPSHOT.fullmatch("/".join(folder.parts[-3:]))
    return match[1] if match else None


def _sign_of_a_path(name: str) -> str | None:
    """Return what suggests that a name of two parts is a mistyped path, or None if nothing does."""
    first = name.partition("/")[0]
    if os.path.lexists(first):
        return f"{first} exists here"
    if _USUAL_FOLDERS.fullmatch(first):
        return f"{first} is a usual name for a folder"
    subfolders = sorted(filter(os.path.isdir, Path().glob("*")))
    for folder in subfolders:
        if OSA.distance(first.casefold(), folder.name.casefold()) <= 1:
            return f"the folder {folder} has nearly that name"
    # The command may have been run a level too high, or some levels too low.
    for folder in [*subfolders, *Path.cwd().parents]:
        if any(os.path.lexists(folder / name / part) for part in (CHECKPOINT, "systems")):
            return f"{folder / name} exists"
    return None


def _arrays_files(description: Path) -> list[str]:
    """Return the files of arrays that a checkpoint's JSON names, or none if it is damaged."""
    try:
        document = json.loads(description.read_text(encoding="utf-8"))
        checksums = [document["checksum"], *document.get("bulky", {}).values()]
        if all(map(_CHECKSUM.fullmatch, checksums)):
            return [f"system-{checksum}.safetensors" for checksum in checksums]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    return []
