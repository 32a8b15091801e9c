"""Writing a checkpoint into a folder, so that one which is there already is not lost."""

import filecmp
import logging
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from combo.common.errors import require
from combo.common.files import atomic_file, hash_file
from combo.common.outputs import Outputs

if TYPE_CHECKING:
    from torch import nn

log = logging.getLogger(__name__)

CHECKPOINT = "system.json"  # the file in a checkpoint's folder that describes the recogniser
_STEM_BY_CONTENT = "system-" + "[0-9a-f]" * 16  # This matches the names of its other files.


def save_checkpoint(recogniser: "nn.Module", folder: Path, replaceable: str | None) -> str | None:
    """Write a checkpoint, and return the hash by which a later save may replace it, if any may.

    Args:
        replaceable: The hash of a checkpoint that is replaced with no copy. Any other is first
            copied to the backups in ``folder``.
    """
    require_no_run(folder)
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file. Give a folder.")
    path = folder / CHECKPOINT
    if not path.is_file() or hash_file(path) == replaceable:
        _write(recogniser, path)
        return hash_file(path)
    # If the two are the same, no copy is made now, and so the next save must make it.
    return hash_file(path) if _replace_with_backup(recogniser, folder) else None


def share_arrays(folder: Path, systems: Path) -> None:
    """Let a new checkpoint share the disk with any in ``systems`` that have the same large arrays.

    Each such file becomes a hard link, so both checkpoints stay whole if one is moved or deleted.
    """
    for file in list(folder.glob(f"{_STEM_BY_CONTENT}.safetensors")):
        twins = systems.glob(f"*/{file.name}")
        if twin := next((twin for twin in twins if filecmp.cmp(file, twin, shallow=False)), None):
            # Some file systems have no links, and the copy then stays.
            with suppress(OSError), atomic_file(file) as temporary:
                temporary.hardlink_to(twin)


def require_no_run(folder: Path) -> None:
    """Refuse to put a checkpoint in a run's folder, since that path means the run's best system."""
    require(
        not _holds_run(folder),
        f"{folder} holds a training run. Name another folder for the new checkpoint.",
    )


def _write(recogniser: "nn.Module", path: Path) -> None:
    # A search of an index finds its checkpoint through this module, without torch.
    from combo.common import storage

    storage.save(recogniser, path)


def _holds_run(folder: Path) -> bool:
    return (folder / "results.json").exists() and (folder / "systems").is_dir()


def _replace_with_backup(recogniser: "nn.Module", folder: Path) -> bool:
    """Replace the checkpoint in ``folder``, and return whether it differed, and so was copied."""
    outputs = Outputs(folder, "save", overwrite=True)
    with outputs.staging([f"{_STEM_BY_CONTENT}.*"], keeps=True) as staged:
        _write(recogniser, staged / CHECKPOINT)
        written = {path.name for path in staged.iterdir()}
    if outputs.backup is None:
        return False
    for arrays in folder.glob(f"{_STEM_BY_CONTENT}.safetensors"):
        if arrays.name not in written:
            arrays.unlink()
    log.warning("%s held another checkpoint, which is now in %s.", folder, outputs.backup)
    run = folder.resolve().parent.parent
    if _holds_run(run):
        log.warning("The results in %s still describe that earlier checkpoint.", run)
    return True
