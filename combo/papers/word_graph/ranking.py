"""Which trained systems are worth combining."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from statistics import fmean
from typing import TYPE_CHECKING

from combo.scoring.mismatch import Mismatch, phones_of, ranked
from combo.system.recogniser import Recogniser
from combo.system.system import single_systems

if TYPE_CHECKING:
    from lhotse.cut import Cut

# The paper's Figure 3: a union has so much less than the mean of its members' errors, as a share
# of it, for each point of their mismatch rate.
_GAIN_BY_MISMATCH = 0.0053


def rank_pairs(systems: Mapping[str, Recogniser], cuts: Iterable["Cut"]) -> list[Mismatch]:
    """Every pair of ``systems`` as (name, name, phoneme mismatch rate), the highest rate first.

    The cuts need no transcripts. The systems should share a phone set.
    """
    cuts, phones = list(cuts), {}
    for name, system in systems.items():
        inventory = single_systems(system)[0].model.hmm.inventory
        phones[name] = phones_of(system.transcribe_cuts(cuts), system.vocabulary, inventory)
    return ranked(phones)


def most_promising(
    errors: Mapping[str, float], mismatches: Sequence[Mismatch], size: int
) -> list[str]:
    """The ``size`` systems whose union should have the fewest errors, in the order of ``errors``.

    The highest mismatch rate alone would pick the worst system, which differs by being wrong.
    """
    rates = {frozenset([first, second]): rate for first, second, rate in mismatches}

    def expected_errors(group: Sequence[str]) -> float:
        mismatch = fmean(rates[frozenset(pair)] for pair in combinations(group, 2))
        return fmean(errors[name] for name in group) * (1 - _GAIN_BY_MISMATCH * mismatch)

    return list(min(combinations(errors, size), key=expected_errors))
