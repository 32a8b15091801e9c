"""New LM scores or new acoustic scores, for lattices that are given as ``k2.Fsa``."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import k2
import numpy as np

from combo.common.errors import require
from combo.common.modes import evaluating
from combo.common.parallel import shared_map
from combo.corpus.arpa import read_arpa
from combo.corpus.faults import Faults, report
from combo.corpus.g2p.guessing import Pronouncer
from combo.corpus.ngrams.tables import UNKNOWN
from combo.corpus.orthography.spelling import Spelling
from combo.fsa.building import require_kind, symbol_table
from combo.fsa.conversion import AS_SCORED, OwnLattice, lattice_to_k2, own_lattices
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD, Vocabulary
from combo.papers.word_graph.segments import rescore_arcs, rescorers_of
from combo.scoring.links import is_word
from combo.search.lattice import Lattice
from combo.search.rescoring import rescore
from combo.system.recogniser import Recogniser
from combo.system.rescoring import WordLm
from combo.system.system import System

if TYPE_CHECKING:
    from lhotse.cut import Cut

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
