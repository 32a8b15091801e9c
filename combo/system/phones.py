"""Phone recognition: the phones that are heard in some speech, whatever words they may spell.

The acoustic model searches a loop of phones in place of its graph of words. A bigram of the phones
in the training words guides it, as in Kaldi's recipe for TIMIT.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from combo.common.device import evaluating
from combo.common.errors import require
from combo.common.parallel import distributed_map
from combo.graphs.compiler import phone_bigram
from combo.graphs.ctc import CtcHmm
from combo.graphs.fsa import Graph
from combo.graphs.vocabulary import FILLER, POSITIONS
from combo.scoring.hypotheses import Word, shift_words
from combo.search.lattice import Trellis
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel
from combo.system.recogniser import Recogniser
from combo.system.recordings import divide
from combo.system.system import System, single_systems

if TYPE_CHECKING:
    from lhotse import MonoCut

_MOST_PHONES = 300  # The loop grows with the cube of their number.
_SCALE_FACTOR = 2.0  # A bigram of phones needs less weight against the audio than an LM of words.


def phone_recogniser(recogniser: Recogniser) -> System:
    """Return the system that recognises phones: the recogniser itself, or one of its members.

    That is the first with HMMs of phones, or else the first CTC model, whose phones are letters.

    Raises:
        ComboError: If there is none, or it has too many phones, as where each character is one.
    """
    systems = single_systems(recogniser)
    require(systems, "Whisper writes words, and has no phones. Leave out phones.")
    system = min(systems, key=lambda system: isinstance(system.model.hmm, CtcHmm))
    count = len(system.model.hmm.inventory)
    require(
        count <= _MOST_PHONES,
        f"This checkpoint has {count:,} phones, and at most {_MOST_PHONES} can be recognised "
        "without words. Leave out phones.",
    )
    return system


def heard_phones(system: System, cuts: Sequence["MonoCut"]) -> dict[str, list[Word]]:
    """Return the phones of each cut by id, without pauses, in seconds from the start of the cut."""
    model, divided = system.model, divide(cuts)
    if not any(cut.pieces for cut in divided):
        return {cut.id: [] for cut in cuts}
    data = system.adapted([piece for cut in divided for piece in cut.pieces])
    graph = system.compiler.phone_graph(phone_bigram(system.weak_lm, system.vocabulary, model.hmm))
    scale = _SCALE_FACTOR / system.weights.lm_weight
    pruning = replace(system.config.pruning, lattice_beam=0.0, acoustic_scale=scale)
    config = replace(system.config, pruning=pruning)
    decoder = Decoder(model, system.vocabulary, graph, config, system.engine())

    def of_batch(index: int) -> list[tuple[str, list[Word]]]:
        batch = data[index]
        pairs = zip(batch.utterances, decoder.trellises(batch), strict=True)
        return [(u.id, _best_phones(model, *found, scale) if found else []) for u, found in pairs]

    with evaluating(system):
        batches = distributed_map(of_batch, range(len(data)), "Phones")
        by_piece = dict(pair for batch in batches for pair in batch)
    return {
        cut.whole.id: [
            phone
            for name, start in cut.starts.items()
            for phone in shift_words(by_piece[name], start)
        ]
        for cut in divided
    }


def _best_phones(model: AcousticModel, graph: Graph, trellis: Trellis, scale: float) -> list[Word]:
    hmm, step = model.hmm, model.subsampling * model.front_end.frame_shift
    path = graph.transitions[trellis.graph_arcs[trellis.best_path(scale)]]
    bases = hmm.transitions.phone[path] // POSITIONS
    spans = pairwise([*np.flatnonzero(hmm.begins_phone[path]).tolist(), len(path)])
    return [
        Word(hmm.inventory[bases[first]], step * first, step * end)
        for first, end in spans
        if bases[first] > FILLER
    ]
