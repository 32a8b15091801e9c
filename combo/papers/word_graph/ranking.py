"""Which trained systems are worth combining."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from combo.scoring.mismatch import Mismatch, phones_of, ranked
from combo.system.recogniser import Recogniser
from combo.system.system import single_systems

if TYPE_CHECKING:
    from lhotse.cut import Cut


def rank_pairs(systems: Mapping[str, Recogniser], cuts: Iterable["Cut"]) -> list[Mismatch]:
    """Every pair of ``systems`` as (name, name, phoneme mismatch rate), the highest rate first.

    The cuts need no transcripts. The systems should share a phone set.
    """
    cuts, phones = list(cuts), {}
    for name, system in systems.items():
        inventory = single_systems(system)[0].model.hmm.inventory
        phones[name] = phones_of(system.transcribe_cuts(cuts), system.vocabulary, inventory)
    return ranked(phones)
