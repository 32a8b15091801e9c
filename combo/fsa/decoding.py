"""What a system makes of speech: the scores of its frames, and its word lattices."""

from collections.abc import Iterable
from itertools import repeat
from typing import TYPE_CHECKING

import k2

from combo.common.errors import abridge, require
from combo.common.modes import evaluating
from combo.features.frames import Frames
from combo.fsa.building import require_kind, symbol_table
from combo.fsa.conversion import lattice_to_k2
from combo.search.k2_fsas import dense_vector
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.system import System, single_systems

if TYPE_CHECKING:
    from lhotse.cut import Cut


def dense_scores(system: Recogniser, cuts: Iterable["Cut"]) -> k2.DenseFsaVec:
    """Each cut's log-likelihoods over the LM weight, in order, after speaker adaptation.

    Gradients reach the emissions, unless MLLR adapts them. ``k2.intersect_dense`` needs the cuts
    longest first.
    """
    system, cuts, by_id = require_kind(system, System, "set of scores"), list(cuts), {}
    require(cuts, "There are no cuts to score.")
    data = system.adapted(cuts)
    with evaluating(system):
        for index, utterances in enumerate(data.groups):
            scores = Frames.join([each.scores() for each in system.model.decodables(data[index])])
            for place, utterance in enumerate(utterances):
                by_id[utterance.id] = scores.part(slice(place, place + 1))
    empty = [name for name, own in by_id.items() if not len(own.values)]
    require(
        not empty, f"Some cuts are shorter than a frame, which k2 cannot hold: {abridge(empty)}"
    )
    scores = Frames.join([by_id[cut.id] for cut in cuts])
    return dense_vector(scores.with_values(scores.values / system.weights.lm_weight))


def lattices(system: Recogniser, cuts: Iterable["Cut"]) -> dict[str, k2.Fsa]:
    """Each cut's lattice of whole words, by id. Its best path is what the system transcribes."""
    system = require_kind(system, LatticeRecogniser, "lattice")  # type: ignore[type-abstract]
    found = system.lattices(cuts)
    in_words, reader = system.reader.in_words(found.values(), repeat(system.weights))
    words, device = symbol_table(reader.words), single_systems(system)[0].model.device
    return {
        name: lattice_to_k2(lattice, system.weights, words, reader.frame_shift).to(device)
        for name, lattice in zip(found, in_words, strict=True)
    }
