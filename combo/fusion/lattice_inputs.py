"""Fuses the lattices and N-best lists of any recognisers, by their stored scores."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from combo.common.errors import Faults, input_error, report
from combo.common.progress import track
from combo.common.text import number, read_lines
from combo.config.fusion import FileFusionConfig, is_nbest_list
from combo.fusion.fusions import FUSIONS, Sentence
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.language.spelling import Spelling, compose
from combo.outputs.lattices import ScoredLattice, WordTable, read_lattices
from combo.scoring.hypotheses import Hypothesis, Word, format_ctm, format_text
from combo.search.lattice import Lattice, Weights
from combo.system.reading import LatticeReader

_SILENT = ScoredLattice(Lattice.empty(), Weights(1.0))


def fuse_lattices(config: FileFusionConfig) -> str:
    """Return a CTM, or ``<id> <words>`` lines if an input is an N-best list, which has no times."""
    spelling = Spelling(case=config.case, language=config.language)
    table, inputs = WordTable(spelling), list[Mapping[str, Any]]()
    with Faults() as faults:
        for place, name in enumerate(config.inputs):
            with faults.collecting():
                inputs.append(_read(name, place, table, config))
    names = sorted({name for each in inputs for name in each})
    for path, each in zip(config.inputs, inputs, strict=True):
        report(f"Utterances that {path} lacks", [name for name in names if name not in each])
    fusion: Any = FUSIONS[config.fusion](**config.lattice_settings())
    reader = LatticeReader(table.words, config.frame_seconds, spelling)

    def fuse(name: str) -> Hypothesis:
        found = [each.get(name, _SILENT) for each in inputs]
        if config.fusion == "nbest_rover":
            lists = [f if isinstance(f, list) else fusion.sentences(*f, reader) for f in found]
            return fusion.vote([each[: fusion.nbest] for each in lists], spelling)
        lattices = of_equal_length([each.lattice for each in found])
        return fusion(lattices, [each.weights for each in found], reader)

    fused = {name: fuse(name) for name in track(names, "Fusing", len(names))}
    write = format_text if any(map(is_nbest_list, config.inputs)) else format_ctm
    return write(fused)


def _read(name: str, place: int, table: WordTable, config: FileFusionConfig) -> Mapping[str, Any]:
    path, weight = Path(name).expanduser(), config.lm_weights and config.lm_weights[place]
    if is_nbest_list(name):
        return _read_nbest(path, table, config.encoding, weight or 1.0)
    lattices = read_lattices(path, table, config.frame_seconds, config.encoding, config.node_times)
    return {
        key: each._replace(weights=replace(each.weights, lm_weight=weight)) if weight else each
        for key, each in lattices.items()
    }


def _read_nbest(
    path: Path, table: WordTable, encoding: str | None, divisor: float
) -> dict[str, list[Sentence]]:
    """Lines of ``<id> <log score> <words>``, in any order."""
    lists: dict[str, list[Sentence]] = {}
    with Faults() as faults:
        for line_number, text in read_lines(path, encoding):
            with faults.collecting():
                name, score, *texts = [*text.split(), *["missing"] * (len(text.split()) == 1)]
                value = number(f"{path}:{line_number}", "the log score after the id", score)
                labels = (label for label in map(table.label, texts) if label != NO_WORD)
                words = [Word(table.words[label], 0.0, 0.0) for label in labels]
                lists.setdefault(compose(name), []).append(Sentence(words, value / divisor))
    if not lists:
        raise input_error(path, "the file is empty")
    return {name: sorted(each, key=lambda one: -one.score) for name, each in lists.items()}


def of_equal_length(lattices: Sequence[Lattice]) -> list[Lattice]:
    """With pauses at their ends, where recognisers differ by a frame or two. Empty ones stay so."""
    frames = max(int(lattice.ends.max()) for lattice in lattices)
    return [_padded(lattice, frames) if lattice.ends.any() else lattice for lattice in lattices]


def _padded(lattice: Lattice, frames: int) -> Lattice:
    is_final, last = lattice.labels == FINAL, lattice.num_states - 1
    arcs = pack_arcs(
        np.append(lattice.sources, last),
        np.append(lattice.targets, last + 1),
        np.append(np.where(is_final, NO_WORD, lattice.labels), FINAL),
        np.append(lattice.scores, 0),
    )
    times = (lattice.starts, np.where(is_final, frames, lattice.ends))
    scores = (lattice.acoustic_scores, lattice.lm_scores)
    return Lattice(arcs, *(np.append(t, frames) for t in times), *(np.append(s, 0) for s in scores))
