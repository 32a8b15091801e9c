"""Between word lattices and ``k2.Fsa``, in which ``scores`` are the sum of all the parts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from graphlib import CycleError, TopologicalSorter
from itertools import repeat
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import k2
import numpy as np

from combo.common.device import evaluating
from combo.common.errors import Faults, abridge, input_error, report, require
from combo.common.jit import kernel
from combo.common.k2_input import is_transducer, single_fsa, symbols_by_arc, word_side
from combo.common.parallel import shared_map
from combo.config.decoding import EXHAUSTIVE
from combo.features.frames import Frames
from combo.fsa.graphs import require_kind, symbol_table, transducer
from combo.fusion.fusions import FUSIONS
from combo.fusion.lattice_inputs import of_equal_length
from combo.graphs.fsa import FINAL, Fsa, Graph, pack_arcs
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD, Vocabulary
from combo.language.g2p import Pronouncer
from combo.language.ngram import UNKNOWN, read_arpa
from combo.language.spelling import Spelling
from combo.language.subwords import JOINER
from combo.outputs.lattices import WordTable, is_word
from combo.papers.word_graph_rescoring import rescore_arcs, rescorers_of
from combo.scoring.hypotheses import Hypothesis
from combo.search.k2_engine import dense_vector
from combo.search.lattice import Lattice, Trellis, Weights, state_scores
from combo.search.rescoring import rescore
from combo.search.word_lattice import word_lattice
from combo.system.reading import LatticeReader
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.rescoring import WordLm
from combo.system.system import System, single_systems

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- From a lattice with an arc for each frame, as k2 decodes it, to a lattice of words.


def join_frames(frames: Lattice, begins: np.ndarray) -> Lattice:
    """An arc for each run of frames from one that ``begins`` a word or a pause to the next.

    A word keeps its best start for each word that it can follow, so the best path is exact. The
    scores of ``frames`` hold its acoustic scores too, and so do those of the result.
    """
    previous = _last_words(frames.sources, frames.targets, frames.labels, frames.scores)
    # word_lattice asks the graph that was searched for each arc's word, and for a state that
    # stands for the word before it. Here every arc is its own arc of that graph.
    places = np.arange(len(begins))
    arcs = pack_arcs(previous[frames.sources], frames.targets, frames.labels, frames.scores)
    graph = Graph(arcs, frames.labels, places, frames.lm_scores)
    apart = frames.with_scores(frames.scores - frames.acoustic_scores)
    trellis = Trellis(apart.arcs, places, frames.starts, frames.acoustic_scores)
    words = word_lattice(trellis, graph, begins, EXHAUSTIVE).lattice
    return words.with_scores(words.scores + words.acoustic_scores)


@kernel
def _last_words(
    sources: np.ndarray, targets: np.ndarray, labels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """The last word on the best path to each state."""
    best, words = np.full(targets.max() + 1, -np.inf), np.full(targets.max() + 1, NO_WORD)
    best[0] = 0.0
    for arc in range(len(scores)):
        source, target = sources[arc], targets[arc]
        if best[source] + scores[arc] > best[target]:
            best[target] = best[source] + scores[arc]
            words[target] = labels[arc] if labels[arc] > NO_WORD else words[source]
    return words


# --- Between word lattices and ``k2.Fsa``, in which ``scores`` are the sum of all the parts.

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
        raise input_error(
            name, "a word does not end after it starts, or a pause ends before it starts"
        )

    scores, lm_scores = _per_arc(fsa, "scores"), _per_arc(fsa, "lm_scores")
    states = fsa.arcs.values().numpy()
    graph = Fsa(pack_arcs(states[:, 0], states[:, 1], labels, scores))
    latest, earliest = (state_scores(graph, s * frames, summed=False)[0] for s in (1, -1))
    if (has_times or by_frames) and (latest != -earliest)[:-1].any():
        raise input_error(
            name, "paths reach one state at different frames, so its words have no times"
        )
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
        raise input_error(name, "frame_shift must be the seconds of a frame, such as 0.04")
    return OwnLattice(lattice, words, frame_shift if has_times or by_frames else None)


def _sorted_paths(fsa: k2.Fsa, name: str) -> k2.Fsa:
    """The arcs that lie on a path, between states in topological order."""
    fsa = k2.connect(fsa)
    if not fsa.num_arcs:
        raise input_error(name, "the lattice has no path from its start to its end")
    if not fsa.scores.isfinite().all():
        raise input_error(name, "some scores are minus infinity. Prune those arcs first")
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
        raise input_error(name, f"it has a cycle. {advice}") from None
    return k2.top_sort(fsa)


def _word_labels(fsa: k2.Fsa, name: str) -> tuple[np.ndarray, list[str]]:
    """Each arc's label, and the word of each label."""
    numbers, labels = {"<eps>": NO_WORD}, np.where(fsa.labels.numpy() == FINAL, FINAL, NO_WORD)
    for arc, symbols in symbols_by_arc(fsa, word_side(fsa), name).items():
        if len(symbols) > 1 or labels[arc] == FINAL:
            rule = "but may have one word at most, and a final arc none"
            raise input_error(name, f"an arc holds {' '.join(symbols)}, {rule}")
        labels[arc] = numbers.setdefault(symbols[0], len(numbers))
    if any(JOINER in word for word in numbers):
        raise input_error(name, "it holds subword units. combo.fsa.lattices gives whole words")
    return labels, list(numbers)


def _per_arc(fsa: k2.Fsa, attribute: str) -> np.ndarray:
    """Zeros if there is no such attribute. Where k2 has joined arcs, their values are added."""
    values = getattr(fsa, attribute, None)
    if values is None:
        return np.zeros(fsa.num_arcs, np.float32)
    values = values.sum() if isinstance(values, k2.RaggedTensor) else values
    return values.detach().float().numpy()


# --- What a system makes of speech: the scores of its frames, and its word lattices.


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


# --- New LM scores or new acoustic scores, for lattices that are given as ``k2.Fsa``.

_END_TOLERANCE = 0.1  # seconds by which a lattice may miss the end of its cut


def rescore_lm(
    lattices: Mapping[str, k2.Fsa], lm: str | PathLike[str], encoding: str | None = None
) -> dict[str, k2.Fsa]:
    """Word lattices in which the exact scores of an ARPA file take the place of ``lm_scores``."""
    require(isinstance(lm, str | PathLike), "lm is an ARPA file. For an FSA, use k2.compose.")
    given, spelling = own_lattices(lattices), Spelling()
    model = WordLm.build(read_arpa(Path(lm).expanduser(), [], encoding, spelling), spelling)
    labels = _labels(given.values(), model.words, spelling)
    lacking = [word for word, label in labels.items() if label == UNKNOWN_WORD and word != UNKNOWN]
    report(f"Words that {lm} lacks, and that count as its unknown word", lacking)
    symbols, found = symbol_table(["<eps>", *labels]), {}
    for name, own in given.items():
        lattice = rescore(own.lattice, model.grammar, np.array([labels[w] for w in own.words]))
        lattice = lattice.relabelled([symbols[word] for word in own.words])
        fsa = lattice_to_k2(lattice, AS_SCORED, symbols, own.frame_shift)
        found[name] = fsa.to(lattices[name].device)
    return found


def rescore_acoustics(
    lattices: Mapping[str, k2.Fsa], system: Recogniser, cuts: Iterable["Cut"]
) -> dict[str, k2.Fsa]:
    """Word lattices with the scores and weights of ``system``, and with their own ``lm_scores``.

    Each word is aligned within its own times. A lattice is left out, with a warning, if none of
    its paths gives every word enough time.
    """
    system, given = require_kind(system, System, "acoustic model"), own_lattices(lattices)
    cuts = [cut for cut in cuts if cut.id in given]
    _check_times(given, {cut.id: cut.duration for cut in cuts})
    vocabulary = _vocabulary_for(given.values(), system)
    labels = _labels(given.values(), vocabulary.words, vocabulary.spelling)
    data, frame_shift = system.adapted(cuts), system.reader.frame_shift

    def rescore_batch(index: int) -> dict[str, Lattice | None]:
        found: dict[str, Lattice | None] = {}
        rescorers = rescorers_of(system, data[index], weight=1.0)
        for utterance, rescorer in zip(data.groups[index], rescorers, strict=True):
            own = given[utterance.id]
            lattice = own.in_frames_of(frame_shift).relabelled([labels[w] for w in own.words])
            lattice = _ending_at(lattice, utterance.length)
            has_frames = lattice.ends.any()
            found[utterance.id] = (
                rescore_arcs(lattice, vocabulary, [rescorer]) if has_frames else lattice
            )
        return found

    with evaluating(system):
        batches = shared_map(rescore_batch, range(len(data)), "Rescoring")
        scored = {name: lattice for batch in batches for name, lattice in batch.items()}
    lost = [name for name in given if scored[name] is None]
    report("Lattices that are left out, since their words are too short for the HMMs", lost)
    words = symbol_table(vocabulary.words)
    return {
        name: lattice_to_k2(lattice, system.weights, words, frame_shift).to(lattices[name].device)
        for name in given
        if (lattice := scored[name]) is not None
    }


def _labels(given: Iterable[OwnLattice], known: list[str], spelling: Spelling) -> dict[str, int]:
    """The place in ``known`` of each symbol of the lattices. Silence and noise marks are pauses."""
    places = {spelling.fold(word): place for place, word in enumerate(known)}
    return {
        word: places.get(spelling.fold(word), UNKNOWN_WORD if is_word(word) else NO_WORD)
        for own in given
        for word in own.words
    }


def _check_times(given: Mapping[str, OwnLattice], durations: Mapping[str, float]) -> None:
    with Faults() as faults:
        for name, (lattice, _, frame_shift) in given.items():
            place = f"The lattice of {name}"
            if name not in durations:
                faults.add(place, "no cut has this id")
            elif frame_shift is None:
                faults.add(place, "it has no times. Give its arcs starts and ends")
            else:
                ends = frame_shift * lattice.starts[lattice.labels == FINAL]
                if wrong := ends[abs(ends - durations[name]) > _END_TOLERANCE].tolist():
                    cause = f"a path lasts {wrong[0]:.2f} s, and its cut {durations[name]:.2f} s"
                    faults.add(place, f"{cause}. Is its frame_shift {frame_shift}?")


def _vocabulary_for(given: Iterable[OwnLattice], system: System) -> Vocabulary:
    """The system's whole words, and those of the lattices with guessed pronunciations."""
    known, inventory = system.vocabulary, system.model.hmm.inventory
    words = [word for own in given for word in own.words if is_word(word)]
    pronouncer = Pronouncer(known.lexicon(inventory), known.spelling)
    pronouncer.add(words)
    pronouncer.report_guesses()
    report("Words that cannot be pronounced, and count as noise", pronouncer.missing(words))
    return Vocabulary.build(pronouncer.lexicon, inventory, known.spelling)


def _ending_at(lattice: Lattice, length: int) -> Lattice:
    """Front ends differ by a frame or two at the end, and every path must take all the frames."""
    end = min(length, lattice.starts[lattice.labels == FINAL].min())
    starts, ends = (
        np.where(times < end, times, length) for times in (lattice.starts, lattice.ends)
    )
    return replace(lattice, starts=starts, ends=ends)


# --- Fuses lattices that are given as ``k2.Fsa``, whichever recognisers made them.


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
