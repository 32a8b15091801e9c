"""One system adapts to the words that another heard."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from combo.common.storage import storable
from combo.fusion.ensemble import Ensemble
from combo.scoring.hypotheses import Hypothesis

if TYPE_CHECKING:
    from lhotse.cut import Cut


@storable
class CrossAdapted(Ensemble):
    """Of the two ``members``, the second decodes first. Any supervision is for that one."""

    def transcribe_cuts(
        self, cuts: Iterable["Cut"], nbest: int = 1, supervision: Mapping[str, str] | None = None
    ) -> dict[str, Hypothesis]:
        (pupil, teacher), cuts = self.members, list(cuts)
        heard = teacher.transcribe_cuts(cuts, supervision=supervision)
        return pupil.transcribe_cuts(cuts, nbest, {name: each.text for name, each in heard.items()})
