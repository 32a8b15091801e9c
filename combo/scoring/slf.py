"""HTK's Standard Lattice Format."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from combo.corpus.faults import refusal
from combo.graphs.vocabulary import NO_WORD
from combo.scoring.links import END, START, Link, ScoredLattice, WordTable, lattice_of, node, number
from combo.search.lattice import Lattice, Weights

_FIELD = re.compile(r"""(\w+)=("(?:\\.|[^"\\])*"(?!\S)|(?:\\.|\S)*)|(\S+)""")
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")
_SHORT = {"VERSION": "V", "UTTERANCE": "U", "NODES": "N", "LINKS": "L", "time": "t", "WORD": "W"}
_SHORT |= {"START": "S", "END": "E", "acoustic": "a", "language": "l"}


class _Line(NamedTuple):
    place: str
    fields: dict[str, str]

    def value(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self.fields:
            return default
        return number(self.place, f"{key}=", self.fields.get(key, "missing"))

    def node(self, key: str) -> int:
        return node(self.place, f"{key}=", self.fields.get(key, "missing"))


def format_slf(
    name: str, lattice: Lattice, weights: Weights, words: Sequence[str], frame_seconds: float
) -> str:
    """Words are on links. ``l`` holds all of the graph's score, and not only the LM's."""
    times = np.full(lattice.num_states, lattice.ends.max())
    times[lattice.sources] = lattice.starts
    penalty = -weights.insertion_penalty * weights.lm_weight
    lines = ["VERSION=1.0", f"UTTERANCE={_escaped(name)}"]
    lines += [f"lmscale={weights.lm_weight:g} wdpenalty={penalty + 0:g}"]
    lines += [f"N={len(times)} L={len(lattice.arcs)}"]
    lines += [f"I={state} t={time * frame_seconds:.3f}" for state, time in enumerate(times)]
    columns = (lattice.sources, lattice.targets, lattice.labels)
    scores = (lattice.acoustic_scores, lattice.scores)
    for arc, (source, target, label, a, graph) in enumerate(zip(*columns, *scores, strict=True)):
        word = _escaped(words[label]) if label > NO_WORD else "!NULL"
        lines.append(f"J={arc} S={source} E={target} W={word} a={a:.4f} l={graph:.4f}")
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return re.sub(r"""^['"]|[\\\s]""", r"\\\g<0>", text)


def _unescaped(text: str) -> str:
    """HTK writes bytes beyond ASCII in octal."""
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1]
    data = _ESCAPE.sub(lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], text.encode())
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def read_slf(
    path: Path, lines: Sequence[tuple[int, str]], table: WordTable, frame_seconds: float
) -> Iterator[tuple[str | None, ScoredLattice]]:
    """Each lattice of a file, after its name if it has one."""
    header, nodes, links = _Line(str(path), {}), list[_Line](), list[_Line]()
    for line_number, text in lines:
        if text.startswith("#"):
            continue
        line = _Line(f"{path}:{line_number}", {})
        for key, value, stray in _FIELD.findall(text):
            if stray:
                raise refusal(line.place, f"expected NAME=VALUE, not {stray}")
            line.fields[_SHORT.get(key, key)] = _unescaped(value)
        if "J" in line.fields or "I" in line.fields:
            (links if "J" in line.fields else nodes).append(line)
            continue
        if links:
            yield header.fields.get("U"), _lattice(header, nodes, links, table, frame_seconds)
            header, nodes, links = line, [], []
        header.fields.update(line.fields)
    yield header.fields.get("U"), _lattice(header, nodes, links, table, frame_seconds)


def _lattice(
    header: _Line, nodes: list[_Line], links: list[_Line], table: WordTable, frame_seconds: float
) -> ScoredLattice:
    by_number = {line.node("I"): line for line in nodes}
    if "SUBLAT" in header.fields or any("L" in line.fields for line in nodes):
        raise refusal(header.place, "sub-lattices cannot be read. Expand them first")
    for key, found, kind in [("N", by_number, "nodes"), ("L", links, "links")]:
        if header.node(key) != len(found):
            cause = f"{key}={header.fields[key]}, but there are {len(found)} {kind}"
            raise refusal(header.place, f"{cause}. The file may be truncated")
    base, scale = header.value("base", math.e), header.value("lmscale", 1.0)
    acoustic_scale, seconds = header.value("acscale", 1.0), header.value("tscale", 1.0)
    if not (min(scale, acoustic_scale, seconds, base - 1) > 1e-6 and scale < 1e6):
        raise refusal(header.place, "lmscale, acscale and tscale must be above 0, and base above 1")
    frames = {n: round(line.value("t") * seconds / frame_seconds) for n, line in by_number.items()}
    unit, lexical, rows = math.log(base), header.value("prscale", 1.0) / scale, []
    for line in links:
        source, target = line.node("S"), line.node("E")
        if source not in frames or target not in frames:
            raise refusal(line.place, "the link names a node that has no I= line")
        word = line.fields.get("W", by_number[target].fields.get("W", ""))
        graph = line.value("l", 0.0) + lexical * line.value("r", 0.0)
        scores = unit * line.value("a", 0.0), unit * graph
        rows.append(Link(source, target, word, frames[target] - frames[source], *scores))

    def edge(key: str, inner: set[int]) -> list[int]:
        named = {header.node(key)} if key in header.fields else frames.keys() - inner
        return sorted(named & frames.keys())

    firsts = edge("start", {link.target for link in rows})
    lasts = edge("end", {link.source for link in rows})
    if "start" not in header.fields:  # other nodes that nothing enters are left over from pruning
        earliest = min(frames.values(), default=0)
        firsts = [each for each in firsts if frames[each] == earliest]
    rows += [Link(START, first, frames=frames[first]) for first in firsts]
    latest = max((frames[last] for last in lasts), default=0)
    rows += [Link(last, END) for last in lasts if frames[last] == latest]
    weights = Weights(scale / acoustic_scale, -unit * header.value("wdpenalty", 0.0) / scale)
    advice = "A node's t= must be the end of the word that enters it"
    return ScoredLattice(lattice_of(header.place, rows, table, advice), weights)
