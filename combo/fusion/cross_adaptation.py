"""One system adapts to the words that another recognised."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from combo.common.storage import storable
from combo.fusion.ensemble import Ensemble
from combo.scoring.hypotheses import Hypothesis

if TYPE_CHECKING:
    from lhotse.cut import Cut


@storable
class CrossAdapted(Ensemble):
    """Of the two ``members``, the second decodes first. Any supervision is for that one."""

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        pupil, teacher = self.members
        first = teacher.transcribe_cuts(cuts, supervision=supervision)
        return pupil.transcribe_cuts(cuts, nbest, {name: each.text for name, each in first.items()})
