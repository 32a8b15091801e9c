"""Features that need more than the audio of one utterance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from torch import nn

if TYPE_CHECKING:
    from lhotse.cut import Cut


class DerivedFeature(nn.Module, ABC):
    """Stands among a front end's extractors, but fills its own archive, as a first pass must."""

    name: ClassVar[str]
    dimension: int

    @abstractmethod
    def write(self, folder: Path | None, cuts: Sequence["Cut"]) -> None:
        """Archive the frames of ``cuts``. Their transcripts are never read."""
