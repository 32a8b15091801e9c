"""The list of the training utterances whose transcripts fit worst."""

import logging
import math
from collections.abc import Iterable
from statistics import median

from lhotse import MonoCut

from combo.common import distributed
from combo.common.errors import abridge
from combo.common.outputs import Outputs
from combo.corpus.faults import Fault
from combo.corpus.orthography.transcripts import text_of
from combo.training.goodness import Fits, poor_fits

log = logging.getLogger(__name__)

WORST_FITS = "worst-fits.txt"
_LISTED = 100


def list_worst_fits(outputs: Outputs, cuts: Iterable[MonoCut], shortfalls: Fits) -> None:
    """All that do not align, and then those with the greatest shortfalls."""
    if not distributed.is_leader():
        return
    ranks = {name: math.inf if each is None else each for name, each in shortfalls.items()}
    unaligned = sum(each is None for each in shortfalls.values())
    worst = sorted(cuts, key=lambda cut: -ranks[cut.id])[: unaligned + _LISTED]
    lines = [f"The median shortfall is {median(ranks.values()):.1f}. Times are in the recording."]
    for cut in worst:
        fit = "does not align" if shortfalls[cut.id] is None else f"shortfall {ranks[cut.id]:.1f}"
        about = f"{cut.id}, {cut.start:.2f} to {cut.end:.2f} s, {fit}: {text_of(cut)}"
        lines.append(str(Fault(getattr(cut, "place", cut.recording_id), about)))
    outputs.write(WORST_FITS, "".join(f"{line}\n" for line in lines))
    if bad := unaligned + len(poor_fits(shortfalls)):
        names = abridge([cut.id for cut in worst[:bad]])
        log.info("Transcripts that may be wrong: %s. See %s.", names, outputs.folder / WORST_FITS)
