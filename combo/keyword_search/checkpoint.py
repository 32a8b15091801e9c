"""Telling which checkpoint an index belongs to, without loading the checkpoint."""

import tempfile
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import require
from combo.common.files import hash_file
from combo.system.saving import CHECKPOINT

if TYPE_CHECKING:
    import torch

    from combo.system.recogniser import Recogniser


class LazyCheckpoint:
    """A checkpoint that is known by its hash, and is loaded only when it must decode.

    Args:
        checkpoint: What ``combo.load`` takes, or what it returns.
        device: Where it is loaded.
        engine: The search engine that it is loaded with.

    Attributes:
        digest: The hash of its JSON, which holds the checksum of all its arrays.
    """

    def __init__(
        self,
        checkpoint: "str | PathLike[str] | Recogniser",
        device: "str | torch.device",
        engine: str,
    ) -> None:
        self._device, self._engine = device, engine
        self._source: Path | Recogniser
        self._loaded: Recogniser | None = None
        if isinstance(checkpoint, str | PathLike):
            self._source = find_checkpoint(checkpoint).absolute()
        else:
            _check_loaded(checkpoint, device, engine)
            self._source = checkpoint
        self.digest = self._present_digest()

    def load(self) -> "Recogniser":
        """Return the recogniser. The first call loads it, if it was named by its folder.

        An index is in the words of one lexicon, so a ``Combination`` gives its leading member.
        """
        from combo.checkpoints.loading import load
        from combo.fusion.combination import Combination

        if self._loaded is None:
            source = self._source
            if isinstance(source, Path):
                self.require_unchanged()
                source = load(source, self._device, self._engine)
            while isinstance(source, Combination):
                source = source.leader
            self._loaded = source
        return self._loaded

    def require_unchanged(self) -> None:
        """Raise an error if the checkpoint has since been trained, tuned or replaced."""
        require(
            self._present_digest() == self.digest,
            "The checkpoint has changed since the index was opened. Open the index again.",
        )

    def _present_digest(self) -> str:
        if isinstance(self._source, Path):
            return hash_file(self._source / CHECKPOINT)
        with tempfile.TemporaryDirectory() as folder:
            self._source.save(folder)
            return hash_file(Path(folder) / CHECKPOINT)


def _check_loaded(checkpoint: object, device: "str | torch.device", engine: str) -> None:
    from combo.system.recogniser import Recogniser

    require(
        isinstance(checkpoint, Recogniser),
        "checkpoint must be a checkpoint's folder, or what combo.load returns.",
    )
    require(
        device == engine == "auto",
        "A recogniser that is loaded keeps its device and engine. Give those to combo.load.",
    )
