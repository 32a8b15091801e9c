"""Decoding a recording into the posterior lattice that an index keeps.

This is the only part of a search that needs the model, so it is imported only when there is
something to decode.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from lhotse.cut import Cut

from combo.common.errors import ComboError
from combo.corpus.bare_audio import BareAudio
from combo.fusion.systems import CrossAdapted, Ensemble
from combo.graphs.fsa import FINAL
from combo.graphs.vocabulary import NO_WORD
from combo.keyword_search.matching import ARC, STATE, PosteriorLattice
from combo.keyword_search.terms import SearchVocabulary
from combo.search.lattice import Lattice, Weights, forward_backward
from combo.system.lattice_reader import CONFIDENCE_SCALE, LatticeReader
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.recordings import decoding_groups, divide

_ARC_FLOOR = 1e-3  # An arc with a lower posterior is left out.


def units_of(recogniser: Recogniser) -> SearchVocabulary:
    """Return what a search needs of a recogniser's vocabulary."""
    vocabulary = recogniser.vocabulary
    return SearchVocabulary(vocabulary.words, vocabulary.spelling, vocabulary.pauses_inside_words)


def decode_recording(recogniser: Recogniser, audio: BareAudio) -> PosteriorLattice:
    """Return one lattice for all of a recording, which depends on no other recording.

    The lattices of its pieces are linked, so that a phrase is found across a cut. The sides of a
    call lie end to end, and so do the members of a fusion, which share the posterior equally.

    Raises:
        InputError: If the audio cannot be read.
    """
    tracks: dict[tuple[int, int], dict[float, PosteriorLattice]] = defaultdict(dict)  # by start
    for group in decoding_groups(divide(audio.cuts)):
        decodings = _decode(recogniser, group)
        for number, (member, lattices) in enumerate(decodings):
            weights, reader, share = member.weights, member.reader, 1 / len(decodings)
            for piece in group:
                lattice = posterior_lattice(lattices[piece.id], weights, reader, piece.start, share)
                tracks[number, piece.channel][piece.start] = lattice
    in_order = ([track[start] for start in sorted(track)] for track in tracks.values())
    return PosteriorLattice.joined(list(map(linked, in_order)))


def posterior_lattice(
    lattice: Lattice,
    weights: Weights,
    reader: LatticeReader,
    start: float = 0.0,
    share: float = 1.0,
    floor: float = _ARC_FLOOR,
) -> PosteriorLattice:
    """Turn a lattice's scores into probabilities, and leave out its least likely arcs.

    The arcs that stay keep the probabilities that they had among all.

    Args:
        start: The second of the recording at which the lattice starts.
        share: This multiplies all posteriors.
        floor: An arc stays if its posterior is higher.
    """
    scores = CONFIDENCE_SCALE * lattice.weighted(weights, reader.ends_word(lattice.labels))
    _, posteriors = forward_backward(lattice, scores)
    state_posteriors = np.bincount(lattice.sources, posteriors, lattice.num_states)
    frames = np.full(lattice.num_states, lattice.ends.max())
    frames[lattice.sources] = lattice.starts

    is_kept = posteriors > floor
    sources, targets = lattice.sources[is_kept], lattice.targets[is_kept]
    kept_states = np.union1d(sources, targets)
    states = np.zeros(len(kept_states), STATE)
    states["time"] = np.round(1000 * (start + reader.frame_shift * frames[kept_states]))
    states["posterior"] = share * state_posteriors[kept_states]
    states["num_arcs"] = np.bincount(sources, minlength=lattice.num_states)[kept_states]
    arcs = np.zeros(len(sources), ARC)
    arcs["unit"] = np.where(lattice.labels == FINAL, NO_WORD, lattice.labels)[is_kept]
    arcs["skip"] = np.searchsorted(kept_states, targets) - np.searchsorted(kept_states, sources)
    arcs["probability"] = posteriors[is_kept] / state_posteriors[sources]
    return PosteriorLattice(states, arcs)


def linked(lattices: Sequence[PosteriorLattice]) -> PosteriorLattice:
    """Return the lattices end to end, with a pause from the last state of each to the next."""
    lattices = [lattice for lattice in lattices if len(lattice.states)]
    pause = np.array([(NO_WORD, 1, 1.0)], ARC)
    parts = []
    for states, arcs in lattices[:-1]:
        parts.append(PosteriorLattice(states.copy(), np.concatenate([arcs, pause])))
        parts[-1].states["num_arcs"][-1] = 1
    return PosteriorLattice.joined([*parts, *lattices[-1:]])


def _decode(
    recogniser: Recogniser, cuts: Sequence[Cut]
) -> list[tuple[LatticeRecogniser, Mapping[str, Lattice]]]:
    """Return the recogniser, or each member of one that has no lattices, with its lattices."""
    if isinstance(recogniser, LatticeRecogniser):
        return [(recogniser, recogniser.lattices(cuts))]
    if not isinstance(recogniser, Ensemble):
        raise ComboError("Whisper has no lattices to search. Give a checkpoint that has a graph.")
    if isinstance(recogniser, CrossAdapted):
        student, teacher = recogniser.members
        texts = {
            name: best.text
            for name, best in teacher.transcribe_cuts(cuts, find_speech=False).items()
        }
        return [(student, student.lattices(cuts, texts))]
    return [(member, member.lattices(cuts)) for member in recogniser.members]
