"""What all recognisers of several systems share."""

from collections.abc import Sequence
from typing import NoReturn

from torch import nn

from combo.common.errors import ComboError, require
from combo.system.recogniser import Recogniser
from combo.system.system import System


class Ensemble(Recogniser):
    def __init__(self, members: Sequence[System]) -> None:
        super().__init__()
        self.members, self.vocabulary = list(members), members[0].vocabulary
        self._parts = nn.ModuleList(members)  # so that they move with this module
        require(
            all(member.reader == members[0].reader for member in members),
            "Systems must have the same words and frame rate to be fused.",
        )

    def batches(self, *_: object, **__: object) -> NoReturn:
        raise ComboError("A fusion has no one model to train. Fine-tune each of its members.")
