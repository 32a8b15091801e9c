"""More training speech, from playing it faster and slower."""

from collections.abc import Sequence
from dataclasses import replace

from lhotse import CutSet, MonoCut

from combo.corpus.audio import speaker_of


def with_speeds(cuts: CutSet, speeds: Sequence[float]) -> CutSet:
    """``cuts``, and a copy at each speed. Pitch changes too, so a copy is of new speakers."""
    copies = [_at_speed(cut, speed) for speed in speeds for cut in cuts]
    return CutSet.from_cuts([*cuts, *copies])


def _at_speed(cut: MonoCut, speed: float) -> MonoCut:
    copy, mark = cut.perturb_speed(speed), f"@{speed:g}"
    said = replace(copy.supervisions[0], speaker=speaker_of(cut) + mark)
    return replace(copy, id=cut.id + mark, supervisions=[said])
