"""The list of the training utterances whose transcripts fit worst."""

import logging
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from statistics import median

from lhotse import MonoCut

from combo.common import distributed
from combo.common.files import write_text
from combo.corpus.faults import Fault
from combo.corpus.orthography.transcripts import text_of

log = logging.getLogger(__name__)

_LISTED, _LOGGED = 100, 5


def list_worst_fits(
    path: Path, cuts: Iterable[MonoCut], shortfalls: Mapping[str, float | None]
) -> None:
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
    write_text(path, "".join(f"{line}\n" for line in lines))
    names = ", ".join(cut.id for cut in worst[:_LOGGED])
    log.info("The transcripts that fit worst are those of %s. More are in %s.", names, path)
