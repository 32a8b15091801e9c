"""What all recognisers of several systems share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NoReturn

from torch import nn

from combo.common.errors import ComboError, require
from combo.scoring.hypotheses import Hypothesis
from combo.system.recogniser import Recogniser
from combo.system.system import System

if TYPE_CHECKING:
    from lhotse.cut import Cut


class Ensemble(Recogniser):
    def __init__(self, members: Sequence[System]) -> None:
        super().__init__()
        self.members, self.vocabulary = list(members), members[0].vocabulary
        self._parts = nn.ModuleList(members)  # so that they move with this module
        require(
            all(member.reader == members[0].reader for member in members),
            "Systems must have the same words and frame rate to be fused.",
        )

    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        return self.members[0].within_grammar(hypotheses, cuts)

    def batches(self, *_: object, **__: object) -> NoReturn:
        raise ComboError("A fusion has no one model to train. Fine-tune each of its members.")
