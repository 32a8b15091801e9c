"""Fuses the lattices and N-best lists of any recognisers, by the scores that their files hold.

This is the counterpart of Kaldi's ``lattice-combine`` and ``lattice-mbr-decode``, and needs no
model. The ways to fuse are those of ``fusions``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from combo.common.errors import Faults, input_error, report
from combo.common.progress import track
from combo.common.text import parse_number, read_lines
from combo.config.fusion import FileFusionConfig, is_nbest_list
from combo.fusion.fusions import FUSIONS, SentenceVote, best_sentences
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.language.spelling import Spelling, compose
from combo.outputs.lattices import ScoredLattice, WordTable, read_lattices
from combo.scoring.hypotheses import Hypothesis, Word, format_ctm, format_text
from combo.search.lattice import Lattice, Weights
from combo.system.lattice_reader import LatticeReader, ScoredSentence

_NO_LATTICE = ScoredLattice(Lattice.empty(), Weights(1.0))  # for an utterance that an input lacks


def fuse_lattices(config: FileFusionConfig) -> str:
    """Return a CTM, or ``<id> <words>`` lines if an input is an N-best list, which has no times."""
    spelling = Spelling(case=config.case, language=config.language)
    table = WordTable(spelling)
    inputs: list[Mapping[str, Any]] = []  # lattices or N-best lists, by utterance id
    with Faults() as faults:
        for index, path in enumerate(config.inputs):
            lm_weight = config.lm_weights[index] if config.lm_weights else None
            with faults.collecting():
                inputs.append(_read_input(path, lm_weight, table, config))
    names = sorted({name for by_id in inputs for name in by_id})
    for path, by_id in zip(config.inputs, inputs, strict=True):
        report(f"Utterances that {path} lacks", [name for name in names if name not in by_id])
    fusion = FUSIONS[config.chosen_fusion](**config.lattice_settings())
    reader = LatticeReader(table.words, config.frame_seconds, spelling)

    def fuse(name: str) -> Hypothesis:
        outputs = [by_id.get(name, _NO_LATTICE) for by_id in inputs]
        if isinstance(fusion, SentenceVote):
            lists = [_as_nbest(output, fusion.nbest, reader) for output in outputs]
            return fusion.vote(lists, spelling)
        lattices = pad_to_equal_length([output.lattice for output in outputs])
        return fusion(lattices, [output.weights for output in outputs], reader)

    fused = {name: fuse(name) for name in track(names, "Fusing", len(names))}
    write = format_text if any(map(is_nbest_list, config.inputs)) else format_ctm
    return write(fused)


def pad_to_equal_length(lattices: Sequence[Lattice]) -> list[Lattice]:
    """Return the lattices with pauses at their ends, so that all last as long as the longest.

    Recognisers differ by a frame or two on the same audio. An empty lattice stays empty.
    """
    frames = max(int(lattice.ends.max()) for lattice in lattices)
    return [_padded(lattice, frames) if lattice.ends.any() else lattice for lattice in lattices]


def _padded(lattice: Lattice, frames: int) -> Lattice:
    """Turn the final arcs into pauses that end at ``frames``, and add a final arc after them."""
    is_final, last = lattice.labels == FINAL, lattice.num_states - 1
    arcs = pack_arcs(
        np.append(lattice.sources, last),
        np.append(lattice.targets, last + 1),
        np.append(np.where(is_final, NO_WORD, lattice.labels), FINAL),
        np.append(lattice.scores, 0),
    )
    return Lattice(
        arcs,
        np.append(lattice.starts, frames),
        np.append(np.where(is_final, frames, lattice.ends), frames),
        np.append(lattice.acoustic_scores, 0),
        np.append(lattice.lm_scores, 0),
    )


def _as_nbest(
    output: ScoredLattice | list[ScoredSentence], count: int, reader: LatticeReader
) -> list[ScoredSentence]:
    if isinstance(output, ScoredLattice):
        return best_sentences(output.lattice, output.weights, reader, count)
    return output


def _read_input(
    name: str, lm_weight: float | None, table: WordTable, config: FileFusionConfig
) -> Mapping[str, ScoredLattice | list[ScoredSentence]]:
    """Read one recogniser's output. Any ``lm_weight`` takes the place of a lattice's own."""
    path = Path(name).expanduser()
    if is_nbest_list(name):
        return _read_nbest(path, table, config.encoding, lm_weight or 1.0)
    lattices = read_lattices(path, table, config.frame_seconds, config.encoding, config.node_times)
    if not lm_weight:
        return lattices
    return {
        key: ScoredLattice(lattice, replace(weights, lm_weight=lm_weight))
        for key, (lattice, weights) in lattices.items()
    }


def _read_nbest(
    path: Path, table: WordTable, encoding: str | None, divisor: float
) -> dict[str, list[ScoredSentence]]:
    """Return each utterance's sentences, the best first, with their scores over ``divisor``.

    The file has lines of ``<id> <log score> <words>``, in any order.
    """
    lists: dict[str, list[ScoredSentence]] = {}
    with Faults() as faults:
        for line_number, text in read_lines(path, encoding):
            with faults.collecting():
                name, *fields = text.split()
                written = fields[0] if fields else "missing"
                score = parse_number(f"{path}:{line_number}", "the log score after the id", written)
                labels = [table.label(word) for word in fields[1:]]
                words = [Word(table.words[label], 0.0, 0.0) for label in labels if label != NO_WORD]
                lists.setdefault(compose(name), []).append(ScoredSentence(words, score / divisor))
    if not lists:
        raise input_error(path, "the file is empty")
    for sentences in lists.values():
        sentences.sort(key=lambda sentence: -sentence.score)
    return lists
