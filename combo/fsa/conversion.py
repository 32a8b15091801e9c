"""Between word lattices and ``k2.Fsa``, in which ``scores`` are the sum of all the parts."""

import math
from collections.abc import Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import k2
import numpy as np

from combo.common.errors import require
from combo.corpus.faults import Faults, refusal
from combo.corpus.k2_input import is_transducer, single_fsa, symbols_by_arc, word_side
from combo.corpus.language.subwords import JOINER
from combo.fsa.building import transducer
from combo.fsa.frame_lattices import join_frames
from combo.graphs.graph import FINAL, Fsa, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.search.lattice import Lattice, Weights
from combo.search.paths import state_scores

AS_SCORED = Weights(math.inf)  # for a lattice whose scores hold their acoustic part already
_USUAL_FRAME_SHIFT = 0.01


class OwnLattice(NamedTuple):
    """A user's lattice, to be weighed ``AS_SCORED``."""

    lattice: Lattice
    words: list[str]  # by label
    frame_shift: float | None  # None if it has no times. Each word then takes one frame

    def in_frames_of(self, seconds: float) -> Lattice:
        """With its times in frames of another length, or all zero if it has none."""
        lattice, stretch = self.lattice, (self.frame_shift or 0) / seconds
        starts, ends = (np.floor(stretch * each + 0.5) for each in (lattice.starts, lattice.ends))
        return replace(lattice, starts=starts.astype(np.int32), ends=ends.astype(np.int32))


def lattice_to_k2(
    lattice: Lattice, weights: Weights, words: k2.SymbolTable, frame_shift: float | None
) -> k2.Fsa:
    arcs = lattice.with_scores(lattice.weighted(weights)).arcs
    attributes = {"acoustic_scores": lattice.acoustic_scores, "lm_scores": lattice.lm_scores}
    if frame_shift is None:
        return transducer(arcs, lattice.labels, words, words, **attributes)
    times = {"starts": lattice.starts, "ends": lattice.ends}
    fsa = transducer(arcs, lattice.labels, words, words, **attributes, **times)
    fsa.frame_shift = frame_shift
    return fsa


def own_lattices(fsas: Mapping[str, k2.Fsa]) -> dict[str, OwnLattice]:
    """By utterance id. All the unsuitable ones are refused together."""
    require(isinstance(fsas, Mapping), "Give lattices as a dict from utterance id to k2.Fsa.")
    found = {}
    with Faults() as faults:
        for name, fsa in fsas.items():
            with faults.collecting():
                found[name] = _from_k2(fsa, f"The lattice of {name}")
    return found


def _from_k2(fsa: k2.Fsa, name: str) -> OwnLattice:
    """From a lattice of words, or a transducer with an arc for each frame and words as output."""
    fsa = _sorted_paths(single_fsa(fsa, name), name)
    labels, words = _word_labels(fsa, name)
    has_times = hasattr(fsa, "starts") and hasattr(fsa, "ends")
    by_frames = not has_times and is_transducer(fsa)
    if has_times:  # k2 gives zeros to the arcs that it adds, so only the differences hold
        frames = _per_arc(fsa, "ends") - _per_arc(fsa, "starts")
    else:
        frames = labels != FINAL if by_frames else labels > NO_WORD
    if (frames < (labels > NO_WORD)).any():
        raise refusal(name, "a word does not end after it starts, or a pause ends before it starts")

    scores, lm_scores = _per_arc(fsa, "scores"), _per_arc(fsa, "lm_scores")
    states = fsa.arcs.values().numpy()
    graph = Fsa(pack_arcs(states[:, 0], states[:, 1], labels, scores))
    latest, earliest = (state_scores(graph, s * frames, summed=False)[0] for s in (1, -1))
    if (has_times or by_frames) and (latest != -earliest)[:-1].any():
        raise refusal(name, "paths reach one state at different frames, so its words have no times")
    starts = latest[graph.sources].astype(np.int32)
    acoustic = scores - lm_scores
    if hasattr(fsa, "acoustic_scores"):
        acoustic = _per_arc(fsa, "acoustic_scores")
    lattice = Lattice(graph.arcs, starts, starts + frames.astype(np.int32), acoustic, lm_scores)
    if by_frames:
        begins = _per_arc(fsa, "begins_word") if hasattr(fsa, "begins_word") else labels
        lattice = join_frames(lattice, (begins > 0) | (graph.sources == 0))
    frame_shift = getattr(fsa, "frame_shift", _USUAL_FRAME_SHIFT)
    if not (isinstance(frame_shift, int | float) and 0 < frame_shift <= 1):
        raise refusal(name, "frame_shift must be the seconds of a frame, such as 0.04")
    return OwnLattice(lattice, words, frame_shift if has_times or by_frames else None)


def _sorted_paths(fsa: k2.Fsa, name: str) -> k2.Fsa:
    """The arcs that lie on a path, between states in topological order."""
    fsa = k2.connect(fsa)
    if not fsa.num_arcs:
        raise refusal(name, "the lattice has no path from its start to its end")
    if not fsa.scores.isfinite().all():
        raise refusal(name, "some scores are minus infinity. Prune those arcs first")
    arcs = fsa.arcs.values()
    if (arcs[:, 0] < arcs[:, 1]).all():
        return fsa
    states: TopologicalSorter[int] = TopologicalSorter()
    for source, target in arcs[:, :2].tolist():
        states.add(target, source)
    try:
        states.prepare()  # since k2.top_sort fails on a cycle without naming it
    except CycleError:
        advice = "If that is a loop of epsilon, run k2.remove_epsilon_self_loops"
        raise refusal(name, f"it has a cycle. {advice}") from None
    return k2.top_sort(fsa)


def _word_labels(fsa: k2.Fsa, name: str) -> tuple[np.ndarray, list[str]]:
    """Each arc's label, and the word of each label."""
    numbers, labels = {"<eps>": NO_WORD}, np.where(fsa.labels.numpy() == FINAL, FINAL, NO_WORD)
    for arc, symbols in symbols_by_arc(fsa, word_side(fsa), name).items():
        if len(symbols) > 1 or labels[arc] == FINAL:
            rule = "but may have one word at most, and a final arc none"
            raise refusal(name, f"an arc holds {' '.join(symbols)}, {rule}")
        labels[arc] = numbers.setdefault(symbols[0], len(numbers))
    if any(JOINER in word for word in numbers):
        raise refusal(name, "it holds subword units. combo.fsa.lattices gives whole words")
    return labels, list(numbers)


def _per_arc(fsa: k2.Fsa, attribute: str) -> np.ndarray:
    """Zeros if there is no such attribute. Where k2 has joined arcs, their values are added."""
    values = getattr(fsa, attribute, None)
    if values is None:
        return np.zeros(fsa.num_arcs, np.float32)
    values = values.sum() if isinstance(values, k2.RaggedTensor) else values
    return values.detach().float().numpy()
