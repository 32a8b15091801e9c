"""Fuses lattices that are given as ``k2.Fsa``, whichever recognisers made them."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import k2

from combo.common.errors import abridge, require
from combo.corpus.faults import report
from combo.fsa.conversion import AS_SCORED, OwnLattice, own_lattices
from combo.fusion.fusions import FUSIONS
from combo.fusion.lattice_inputs import of_equal_length
from combo.scoring.hypotheses import Hypothesis
from combo.scoring.links import WordTable
from combo.search.lattice import Lattice
from combo.system.reading import LatticeReader


def fuse(
    inputs: Sequence[Mapping[str, k2.Fsa]], fusion: str = "consensus", **settings: Any
) -> dict[str, Hypothesis]:
    """The words of each utterance, from each recogniser's lattices by id. Put the best first.

    ``fusion`` and its ``settings`` are named as in ``combo fuse``. Words are matched by their
    symbols, so the inputs may differ in their labels, and in their frame rates too.
    """
    require(fusion in FUSIONS, f"fusion={fusion} is unknown. Choose {', '.join(FUSIONS)}.")
    kind: Any = FUSIONS[fusion]
    known = [field.name for field in fields(kind)]
    require(settings.keys() <= set(known), f"The settings of {fusion} are {', '.join(known)}.")
    require(
        isinstance(inputs, Sequence) and inputs, "Give a list, with a dict for each recogniser."
    )
    chosen, systems = kind(**settings), [own_lattices(each) for each in inputs]
    timeless = [name for each in systems for name, own in each.items() if own.frame_shift is None]
    require(
        not timeless or fusion == "nbest_rover",
        f"Some lattices have no times: {abridge(timeless)}. "
        'Give their arcs starts and ends, or use fusion="nbest_rover".',
    )
    shifts = [own.frame_shift for each in systems for own in each.values() if own.frame_shift]
    names = list(dict.fromkeys(name for each in systems for name in each))
    for place, each in enumerate(systems):
        report(f"Utterances that input {place} lacks", [name for name in names if name not in each])
    table = WordTable()
    reader = LatticeReader(table.words, min(shifts, default=1.0))

    def in_common(own: OwnLattice) -> Lattice:
        return own.in_frames_of(reader.frame_shift).relabelled([*map(table.label, own.words)])

    def fused(name: str) -> Hypothesis:
        lattices = [in_common(each[name]) if name in each else Lattice.empty() for each in systems]
        return chosen(of_equal_length(lattices), [AS_SCORED] * len(lattices), reader)

    return {name: fused(name) for name in names}
