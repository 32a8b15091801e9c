"""Telling which checkpoint an index belongs to, without loading the checkpoint."""

import tempfile
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from combo.checkpoints.runs import CHECKPOINT, find_checkpoint
from combo.common.errors import ComboError, require
from combo.common.files import hash_file

if TYPE_CHECKING:
    import torch

    from combo.system.recogniser import Recogniser


class LazyCheckpoint:
    """A checkpoint, which is known by its hash and is loaded only when it must decode."""

    def __init__(
        self,
        checkpoint: "str | PathLike[str] | Recogniser",
        device: "str | torch.device",
        engine: str,
    ) -> None:
        self._device, self._engine = device, engine
        self._recogniser: Recogniser | None = None
        if isinstance(checkpoint, str | PathLike):
            self._folder = find_checkpoint(checkpoint).absolute()
            self.digest = _digest_of(self._folder)
            return
        from combo.system import recogniser

        if not isinstance(checkpoint, recogniser.Recogniser):
            raise ComboError(
                "checkpoint must be a checkpoint's folder, or what combo.load returns."
            )
        require(
            device == engine == "auto",
            "A recogniser that is loaded keeps its device and engine. Give those to combo.load.",
        )
        self._recogniser = checkpoint
        with tempfile.TemporaryDirectory() as folder:
            checkpoint.save(folder)
            self.digest = _digest_of(Path(folder))

    def load(self) -> "Recogniser":
        """Return the recogniser, which the first call loads."""
        if self._recogniser is None:
            from combo.checkpoints.loading import load

            recogniser = load(self._folder, self._device, self._engine)
            require(
                _digest_of(self._folder) == self.digest,
                f"{self._folder} has changed since the index was opened. Open the index again.",
            )
            self._recogniser = recogniser
        return self._recogniser


def _digest_of(folder: Path) -> str:
    """Return the hash of a checkpoint's JSON, which holds the checksum of all its arrays."""
    return hash_file(folder / CHECKPOINT)
