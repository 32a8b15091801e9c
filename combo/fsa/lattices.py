"""Give out a system's scores and lattices as k2 has them, and rescore or fuse a user's lattices.

A word lattice that is given out has ``starts`` and ``ends`` in frames, unscaled
``acoustic_scores``, and ``lm_scores``. Its ``scores`` are the weighted sum of all the parts.

A lattice that is taken in may be such a one, an acceptor with no times, or a transducer with an arc
for each frame, as k2 decodes it. Each becomes a :class:`_UserLattice`, which holds one of combo's
own word lattices, so that combo's rescoring and fusions serve unchanged.
"""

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
import torch

from combo.common.device import evaluating
from combo.common.errors import Faults, abridge, input_error, report, require
from combo.common.jit import kernel
from combo.common.k2_input import is_transducer, single_fsa, symbols_by_arc, word_side
from combo.common.parallel import distributed_map
from combo.config.decoding import EXHAUSTIVE
from combo.features.frames import Frames
from combo.fsa.graphs import require_kind, symbol_table, transducer
from combo.fusion.fusions import FUSIONS, SentenceVote
from combo.fusion.lattice_inputs import pad_to_equal_length
from combo.graphs.fsa import FINAL, Fsa, Graph, pack_arcs
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD, Vocabulary
from combo.language.g2p import Pronouncer
from combo.language.ngram import UNKNOWN, read_arpa
from combo.language.spelling import Spelling
from combo.language.subwords import JOINER
from combo.outputs.lattices import WordTable, is_word
from combo.papers.word_graph_rescoring import rescore_arcs, rescorers_of
from combo.scoring.hypotheses import Hypothesis
from combo.search.k2_engine import dense_fsa_vec
from combo.search.lattice import Lattice, Trellis, Weights, state_scores
from combo.search.rescoring import rescore
from combo.search.word_lattice import word_lattice
from combo.system.frame_values import emission_scores
from combo.system.lattice_reader import LatticeReader
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.rescoring import WordLm
from combo.system.system import System, single_systems

if TYPE_CHECKING:
    from lhotse.cut import Cut

_AS_SCORED = Weights(math.inf)  # for a lattice whose scores hold their acoustic part already
_USUAL_FRAME_SHIFT = 0.01  # seconds, for a lattice that does not give its own
_END_TOLERANCE = 0.1  # seconds by which a lattice may miss the end of its cut


def dense_scores(system: Recogniser, cuts: Iterable["Cut"]) -> k2.DenseFsaVec:
    """Return each cut's log-likelihoods over the LM weight, after speaker adaptation.

    Gradients reach the emissions, unless MLLR adapts them.

    Returns:
        A row for each frame and a column for each tied state, with the cuts in the order given.
        ``k2.intersect_dense`` needs that to be longest first.
    """
    system = require_kind(system, System, "set of scores")
    cuts = list(cuts)
    require(cuts, "There are no cuts to score.")
    data = system.adapted(cuts)
    with evaluating(system):
        by_id = dict(emission_scores(system.model, data))
    empty = [name for name, scores in by_id.items() if not len(scores)]
    require(
        not empty, f"Some cuts are shorter than a frame, which k2 cannot hold: {abridge(empty)}"
    )
    rows = [by_id[cut.id] for cut in cuts]
    lengths = np.array([len(scores) for scores in rows])
    return dense_fsa_vec(Frames(torch.cat(rows) / system.weights.lm_weight, lengths))


def lattices(system: Recogniser, cuts: Iterable["Cut"]) -> dict[str, k2.Fsa]:
    """Return each cut's lattice of whole words, by id.

    Its best path is what the system transcribes. Label 0 is a pause, and ``lm_scores`` are right
    only along whole paths.
    """
    system = require_kind(system, LatticeRecogniser, "lattice")  # type: ignore[type-abstract]
    decoded = system.lattices(cuts)
    in_words, reader = system.reader.in_words(decoded.values(), repeat(system.weights))
    words, device = symbol_table(reader.words), single_systems(system)[0].model.device
    return {
        name: _to_k2(lattice, system.weights, words, reader.frame_shift).to(device)
        for name, lattice in zip(decoded, in_words, strict=True)
    }


def rescore_lm(
    lattices: Mapping[str, k2.Fsa], lm: str | PathLike[str], encoding: str | None = None
) -> dict[str, k2.Fsa]:
    """Return word lattices in which an ARPA file's exact scores take the place of ``lm_scores``.

    Args:
        lattices: Acyclic FSAs with symbol tables for their words, by utterance id.
        lm: The ARPA file. A word that it lacks counts as its unknown word, with a warning.
        encoding: The file's code page, if it is not Unicode.
    """
    require(isinstance(lm, str | PathLike), "lm is an ARPA file. For an FSA, use k2.compose.")
    inputs, spelling = _read_lattices(lattices), Spelling()
    model = WordLm.build(read_arpa(Path(lm).expanduser(), [], encoding, spelling), spelling)
    labels = _labels(inputs.values(), model.words, spelling)
    lacking = [word for word, label in labels.items() if label == UNKNOWN_WORD and word != UNKNOWN]
    report(f"Words that {lm} lacks, and that count as its unknown word", lacking)
    symbols = symbol_table(["<eps>", *labels])
    rescored = {}
    for name, (lattice, words, frame_shift) in inputs.items():
        lattice = rescore(lattice, model.grammar, np.array([labels[word] for word in words]))
        lattice = lattice.relabelled([symbols[word] for word in words])
        fsa = _to_k2(lattice, _AS_SCORED, symbols, frame_shift)
        rescored[name] = fsa.to(lattices[name].device)
    return rescored


def rescore_acoustics(
    lattices: Mapping[str, k2.Fsa], system: Recogniser, cuts: Iterable["Cut"]
) -> dict[str, k2.Fsa]:
    """Return word lattices with the scores and weights of ``system``, and their own ``lm_scores``.

    Each word is aligned within its own times, and one that the system lacks gets a guessed
    pronunciation. A lattice is left out, with a warning, if none of its paths gives every word
    enough time.

    Args:
        lattices: Acyclic FSAs with times and with symbol tables for their words, by utterance id.
        cuts: The speech, which must have a cut for each of those ids.
    """
    system = require_kind(system, System, "acoustic model")
    inputs = _read_lattices(lattices)
    cuts = [cut for cut in cuts if cut.id in inputs]
    _check_times(inputs, {cut.id: cut.duration for cut in cuts})
    vocabulary = _vocabulary_for(inputs.values(), system)
    labels = _labels(inputs.values(), vocabulary.words, vocabulary.spelling)
    data, frame_shift = system.adapted(cuts), system.reader.frame_shift

    def rescore_batch(index: int) -> dict[str, Lattice | None]:
        by_id: dict[str, Lattice | None] = {}
        rescorers = rescorers_of(system, data[index], weight=1.0)
        for utterance, rescorer in zip(data.groups[index], rescorers, strict=True):
            original = inputs[utterance.id]
            lattice = original.in_frames_of(frame_shift)
            lattice = lattice.relabelled([labels[word] for word in original.words])
            lattice = _ending_at(lattice, utterance.length)
            if lattice.ends.any():
                by_id[utterance.id] = rescore_arcs(lattice, vocabulary, [rescorer])
            else:
                by_id[utterance.id] = lattice  # It has no frames to score.
        return by_id

    rescored = {}
    with evaluating(system):
        for batch in distributed_map(rescore_batch, range(len(data)), "Rescoring"):
            rescored.update(batch)
    lost = [name for name in inputs if rescored[name] is None]
    report("Lattices that are left out, since their words are too short for the HMMs", lost)
    words = symbol_table(vocabulary.words)
    fsas = {}
    for name in inputs:
        lattice = rescored[name]
        if lattice is not None:
            fsa = _to_k2(lattice, system.weights, words, frame_shift)
            fsas[name] = fsa.to(lattices[name].device)
    return fsas


def fuse(
    inputs: Sequence[Mapping[str, k2.Fsa]], fusion: str = "consensus", **settings: Any
) -> dict[str, Hypothesis]:
    """Fuse the lattices of several recognisers, and return each utterance's words by id.

    Words are matched by their symbols, so the inputs may differ in their labels, and in their frame
    rates too.

    Args:
        inputs: Each recogniser's lattices by utterance id, with the best recogniser first.
        fusion: The way to fuse them, named as in ``combo fuse``.
        settings: The keys of that fusion, such as ``system_weights``.
    """
    require(fusion in FUSIONS, f"fusion={fusion} is unknown. Choose {', '.join(FUSIONS)}.")
    fusion_class: Any = FUSIONS[fusion]
    known = [field.name for field in fields(fusion_class)]
    require(settings.keys() <= set(known), f"The settings of {fusion} are {', '.join(known)}.")
    require(
        isinstance(inputs, Sequence) and inputs, "Give a list, with a dict for each recogniser."
    )
    fuse_utterance = fusion_class(**settings)
    systems = [_read_lattices(fsas) for fsas in inputs]

    entries = [entry for system in systems for entry in system.items()]
    timeless = [name for name, lattice in entries if lattice.frame_shift is None]
    require(
        not timeless or isinstance(fuse_utterance, SentenceVote),
        f"Some lattices have no times: {abridge(timeless)}. "
        'Give their arcs starts and ends, or use fusion="nbest_rover" or "letter_vote".',
    )
    names = list(dict.fromkeys(name for name, _ in entries))
    for index, system in enumerate(systems):
        report(
            f"Utterances that input {index} lacks", [name for name in names if name not in system]
        )

    # All lattices get one table of words, and the shortest frames that any has.
    table = WordTable()
    shifts = [lattice.frame_shift for _, lattice in entries if lattice.frame_shift]
    reader = LatticeReader(table.words, min(shifts, default=1.0))

    def in_common_terms(original: _UserLattice | None) -> Lattice:
        if original is None:
            return Lattice.empty()
        labels = [table.label(word) for word in original.words]
        return original.in_frames_of(reader.frame_shift).relabelled(labels)

    hypotheses = {}
    for name in names:
        members = pad_to_equal_length([in_common_terms(system.get(name)) for system in systems])
        hypotheses[name] = fuse_utterance(members, [_AS_SCORED] * len(systems), reader)
    return hypotheses


class _UserLattice(NamedTuple):
    """A user's lattice in combo's form. Its scores hold their acoustic part already."""

    lattice: Lattice
    words: list[str]  # by label
    frame_shift: float | None  # seconds, or None if it has no times and each word takes one frame

    def in_frames_of(self, seconds: float) -> Lattice:
        """Return the lattice with its times in frames of that length, or zero if it has none."""
        lattice = self.lattice
        stretch = (self.frame_shift or 0) / seconds
        starts = np.floor(stretch * lattice.starts + 0.5)
        ends = np.floor(stretch * lattice.ends + 0.5)
        return replace(lattice, starts=starts.astype(np.int32), ends=ends.astype(np.int32))


def _to_k2(
    lattice: Lattice, weights: Weights, words: k2.SymbolTable, frame_shift: float | None
) -> k2.Fsa:
    """Return a lattice as an FSA on the CPU. Without a ``frame_shift``, it has no times."""
    arcs = lattice.with_scores(lattice.weighted(weights)).arcs
    attributes = {"acoustic_scores": lattice.acoustic_scores, "lm_scores": lattice.lm_scores}
    if frame_shift is None:
        return transducer(arcs, lattice.labels, words, words, **attributes)
    times = {"starts": lattice.starts, "ends": lattice.ends}
    fsa = transducer(arcs, lattice.labels, words, words, **attributes, **times)
    fsa.frame_shift = frame_shift
    return fsa


def _read_lattices(fsas: Mapping[str, k2.Fsa]) -> dict[str, _UserLattice]:
    """Convert a user's lattices, by utterance id. One error lists all the unsuitable ones."""
    require(isinstance(fsas, Mapping), "Give lattices as a dict from utterance id to k2.Fsa.")
    converted = {}
    with Faults() as faults:
        for name, fsa in fsas.items():
            with faults.collecting():
                converted[name] = _from_k2(fsa, f"The lattice of {name}")
    return converted


def _from_k2(fsa: k2.Fsa, name: str) -> _UserLattice:
    """Convert a lattice of words, or a transducer from frames to words."""
    fsa = _sorted_paths(single_fsa(fsa, name), name)
    labels, words = _word_labels(fsa, name)
    has_times = hasattr(fsa, "starts") and hasattr(fsa, "ends")
    by_frames = not has_times and is_transducer(fsa)
    is_word_arc = labels > NO_WORD
    if has_times:
        # k2 gives zeros to the arcs that it adds, so only the differences hold.
        durations = _per_arc(fsa, "ends") - _per_arc(fsa, "starts")
    elif by_frames:
        durations = (labels != FINAL).astype(np.int64)
    else:
        durations = is_word_arc.astype(np.int64)
    if (durations < is_word_arc).any():
        raise input_error(
            name, "a word does not end after it starts, or a pause ends before it starts"
        )

    scores, lm_scores = _per_arc(fsa, "scores"), _per_arc(fsa, "lm_scores")
    states = fsa.arcs.values().numpy()
    graph = Fsa(pack_arcs(states[:, 0], states[:, 1], labels, scores))
    # With durations as scores, the best path to a state is the longest, and negated the shortest.
    latest = state_scores(graph, durations, summed=False)[0]
    earliest = -state_scores(graph, -durations, summed=False)[0]
    if (has_times or by_frames) and (latest != earliest)[:-1].any():
        raise input_error(
            name, "paths reach one state at different frames, so its words have no times"
        )
    starts = latest[graph.sources].astype(np.int32)
    ends = starts + durations.astype(np.int32)
    if hasattr(fsa, "acoustic_scores"):
        acoustic_scores = _per_arc(fsa, "acoustic_scores")
    else:
        acoustic_scores = scores - lm_scores
    lattice = Lattice(graph.arcs, starts, ends, acoustic_scores, lm_scores)
    if by_frames:
        begins = _per_arc(fsa, "begins_word") if hasattr(fsa, "begins_word") else labels
        lattice = _join_frames(lattice, (begins > 0) | (graph.sources == 0))
    frame_shift = getattr(fsa, "frame_shift", _USUAL_FRAME_SHIFT)
    if not (isinstance(frame_shift, int | float) and 0 < frame_shift <= 1):
        raise input_error(name, "frame_shift must be the seconds of a frame, such as 0.04")
    return _UserLattice(lattice, words, frame_shift if has_times or by_frames else None)


def _sorted_paths(fsa: k2.Fsa, name: str) -> k2.Fsa:
    """Return the arcs that lie on a path, between states in topological order."""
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
        states.prepare()  # k2.top_sort would fail on a cycle without naming it.
    except CycleError:
        advice = "If that is a loop of epsilon, run k2.remove_epsilon_self_loops"
        raise input_error(name, f"it has a cycle. {advice}") from None
    return k2.top_sort(fsa)


def _word_labels(fsa: k2.Fsa, name: str) -> tuple[np.ndarray, list[str]]:
    """Return each arc's label, and the word of each label."""
    numbers = {"<eps>": NO_WORD}
    labels = np.where(fsa.labels.numpy() == FINAL, FINAL, NO_WORD)
    for arc, symbols in symbols_by_arc(fsa, word_side(fsa), name).items():
        if len(symbols) > 1 or labels[arc] == FINAL:
            rule = "but may have one word at most, and a final arc none"
            raise input_error(name, f"an arc holds {' '.join(symbols)}, {rule}")
        labels[arc] = numbers.setdefault(symbols[0], len(numbers))
    if any(JOINER in word for word in numbers):
        raise input_error(name, "it holds subword units. combo.fsa.lattices gives whole words")
    return labels, list(numbers)


def _per_arc(fsa: k2.Fsa, attribute: str) -> np.ndarray:
    """Return an attribute, or zeros if there is none. The values of joined arcs are added."""
    values = getattr(fsa, attribute, None)
    if values is None:
        return np.zeros(fsa.num_arcs, np.float32)
    if isinstance(values, k2.RaggedTensor):
        values = values.sum()
    return values.detach().float().numpy()


def _join_frames(frames: Lattice, begins: np.ndarray) -> Lattice:
    """Join the arcs of single frames, from one that ``begins`` a word or a pause to the next.

    A word keeps its best start for each word that it can follow, so the best path is exact. The
    scores of ``frames`` hold its acoustic scores too, and so do those of the result.
    """
    previous = _last_words(frames.sources, frames.targets, frames.labels, frames.scores)
    # word_lattice asks the graph that was searched for each arc's word, and for a state that
    # stands for the word before it. Here every arc is its own arc of that graph.
    arc_numbers = np.arange(len(begins))
    arcs = pack_arcs(previous[frames.sources], frames.targets, frames.labels, frames.scores)
    graph = Graph(arcs, frames.labels, arc_numbers, frames.lm_scores)
    without_acoustics = frames.with_scores(frames.scores - frames.acoustic_scores)
    trellis = Trellis(without_acoustics.arcs, arc_numbers, frames.starts, frames.acoustic_scores)
    words = word_lattice(trellis, graph, begins, EXHAUSTIVE).lattice
    return words.with_scores(words.scores + words.acoustic_scores)


@kernel
def _last_words(
    sources: np.ndarray, targets: np.ndarray, labels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Return the last word on the best path to each state. The arcs are in topological order."""
    best, words = np.full(targets.max() + 1, -np.inf), np.full(targets.max() + 1, NO_WORD)
    best[0] = 0.0
    for arc in range(len(scores)):
        source, target = sources[arc], targets[arc]
        if best[source] + scores[arc] > best[target]:
            best[target] = best[source] + scores[arc]
            words[target] = labels[arc] if labels[arc] > NO_WORD else words[source]
    return words


def _labels(inputs: Iterable[_UserLattice], known: list[str], spelling: Spelling) -> dict[str, int]:
    """Return the index in ``known`` of each of the lattices' symbols.

    Of those that it lacks, a word becomes the unknown word, and a mark of silence or noise a pause.
    """
    indices = {spelling.fold(word): index for index, word in enumerate(known)}
    labels = {}
    for lattice in inputs:
        for word in lattice.words:
            labels[word] = indices.get(
                spelling.fold(word), UNKNOWN_WORD if is_word(word) else NO_WORD
            )
    return labels


def _check_times(inputs: Mapping[str, _UserLattice], durations: Mapping[str, float]) -> None:
    """Refuse the lattices that have no cut or no times, or that end apart from their cut."""
    with Faults() as faults:
        for name, (lattice, _, frame_shift) in inputs.items():
            place = f"The lattice of {name}"
            if name not in durations:
                faults.add(place, "no cut has this id")
            elif frame_shift is None:
                faults.add(place, "it has no times. Give its arcs starts and ends")
            else:
                ends = frame_shift * lattice.starts[lattice.labels == FINAL]
                wrong = ends[abs(ends - durations[name]) > _END_TOLERANCE].tolist()
                if wrong:
                    cause = f"a path lasts {wrong[0]:.2f} s, and its cut {durations[name]:.2f} s"
                    faults.add(place, f"{cause}. Is its frame_shift {frame_shift}?")


def _vocabulary_for(inputs: Iterable[_UserLattice], system: System) -> Vocabulary:
    """Return the system's whole words, and those of the lattices with guessed pronunciations."""
    known, inventory = system.vocabulary, system.model.hmm.inventory
    words = [word for lattice in inputs for word in lattice.words if is_word(word)]
    pronouncer = Pronouncer(known.lexicon(inventory), known.spelling)
    pronouncer.add(words)
    pronouncer.report_guesses()
    report("Words that cannot be pronounced, and count as noise", pronouncer.missing(words))
    return Vocabulary.build(pronouncer.lexicon, inventory, known.spelling)


def _ending_at(lattice: Lattice, length: int) -> Lattice:
    """Make every path take ``length`` frames. Front ends differ by a frame or two at the end."""
    end = min(length, lattice.starts[lattice.labels == FINAL].min())
    starts = np.where(lattice.starts < end, lattice.starts, length)
    ends = np.where(lattice.ends < end, lattice.ends, length)
    return replace(lattice, starts=starts, ends=ends)
