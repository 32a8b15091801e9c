"""HTK's Standard Lattice Format."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from combo.corpus.faults import refusal
from combo.corpus.text import number
from combo.graphs.vocabulary import NO_WORD
from combo.scoring.links import (
    END,
    START,
    USUAL_LM_WEIGHT,
    Link,
    ScoredLattice,
    WordTable,
    is_word,
    lattice_of,
    node,
)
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


class _Listing(NamedTuple):
    """The lines of one lattice."""

    header: _Line
    nodes: dict[int, _Line]
    links: list[_Line]

    def check(self) -> None:
        header, nodes, links = self
        if "SUBLAT" in header.fields or any("L" in line.fields for line in nodes.values()):
            raise refusal(header.place, "sub-lattices cannot be read. Expand them first")
        for key, found, kind in [("N", nodes, "nodes"), ("L", links, "links")]:
            if header.node(key) != len(found):
                cause = f"{key}={header.fields[key]}, but there are {len(found)} {kind}"
                raise refusal(header.place, f"{cause}. The file may be truncated")
        for line in links:
            if line.node("S") not in nodes or line.node("E") not in nodes:
                raise refusal(line.place, "the link names a node that has no I= line")

    def has(self, key: str) -> bool:
        """Whether any link has that field."""
        return any(key in line.fields for line in self.links)

    def edge(self, key: str, side: str, frames: Mapping[int, int]) -> list[int]:
        """The ``start`` or ``end`` nodes: the header's, or else those on no link's ``side``.

        Of those, any that are not the earliest, or the latest, are left over from pruning.
        """
        if key in self.header.fields:
            return sorted({self.header.node(key)} & self.nodes.keys())
        loose = sorted(self.nodes.keys() - {line.node(side) for line in self.links})
        time = (min if key == "start" else max)((frames[each] for each in loose), default=0)
        return [each for each in loose if frames[each] == time]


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
    path: Path,
    lines: Sequence[tuple[int, str]],
    table: WordTable,
    frame_seconds: float,
    node_times: str | None = None,
) -> Iterator[tuple[str | None, ScoredLattice]]:
    """Each lattice of a file, after its name if it has one.

    A node's time is the ``end`` of its word in HTK, and the ``start`` in PocketSphinx. With no
    ``node_times``, the file decides.
    """
    if any(text.startswith("#") and "pocketsphinx" in text.lower() for _, text in lines):
        node_times = node_times or "start"
    for each in _listings(path, lines):
        yield each.header.fields.get("U"), _lattice(each, table, frame_seconds, node_times)


def _listings(path: Path, lines: Sequence[tuple[int, str]]) -> Iterator[_Listing]:
    listing = _Listing(_Line(str(path), {}), {}, [])
    for line_number, text in lines:
        if text.startswith("#"):
            continue
        line = _Line(f"{path}:{line_number}", {})
        for key, value, stray in _FIELD.findall(text):
            if stray:
                raise refusal(line.place, f"expected NAME=VALUE, not {stray}")
            line.fields[_SHORT.get(key, key)] = _unescaped(value)
        if "J" in line.fields:
            listing.links.append(line)
        elif "I" in line.fields:
            listing.nodes[line.node("I")] = line
        elif listing.links:
            yield listing
            listing = _Listing(line, {}, [])
        else:
            listing.header.fields.update(line.fields)
    yield listing


def _lattice(
    listing: _Listing, table: WordTable, frame_seconds: float, node_times: str | None
) -> ScoredLattice:
    listing.check()
    header, nodes, links = listing
    is_unweighted = listing.has("l") and header.fields.keys().isdisjoint({"lmscale", "acscale"})
    scale = header.value("lmscale", USUAL_LM_WEIGHT if is_unweighted else 1.0)
    acoustic_scale, seconds = header.value("acscale", 1.0), header.value("tscale", 1.0)
    base = header.value("base", math.e)
    if not (min(scale, acoustic_scale, seconds, base - 1) > 1e-6 and scale < 1e6):
        raise refusal(header.place, "lmscale, acscale and tscale must be above 0, and base above 1")
    frames = {n: round(line.value("t") * seconds / frame_seconds) for n, line in nodes.items()}
    words = {n: line.fields.get("W", "") for n, line in nodes.items()}
    firsts, lasts = listing.edge("start", "E", frames), listing.edge("end", "S", frames)
    node_times = node_times or _node_times([words[first] for first in firsts], listing)
    unit, lexical, rows = math.log(base), header.value("prscale", 1.0) / scale, []
    for line in links:
        source, target = line.node("S"), line.node("E")
        word = line.fields.get("W", words[source if node_times == "start" else target])
        graph = line.value("l", 0.0) + lexical * line.value("r", 0.0)
        scores = unit * line.value("a", 0.0), unit * graph
        rows.append(Link(source, target, word, frames[target] - frames[source], *scores))
    rows += [Link(START, first, frames=frames[first]) for first in firsts]
    for last in lasts:
        if node_times == "start" and is_word(words[last]):  # whose end the file does not give
            rows += [Link(last, END - 1, words[last], frames=1), Link(END - 1, END)]
        else:
            rows.append(Link(last, END))
    weights = Weights(scale / acoustic_scale, -unit * header.value("wdpenalty", 0.0) / scale)
    advice = f"A node's t= is taken as the {node_times} of its word, unless node_times is set"
    return ScoredLattice(lattice_of(header.place, rows, table, advice), weights)


def _node_times(first_words: Sequence[str], listing: _Listing) -> str:
    """No sound can end at the first node. Tools with LM scores may still call that node ``<s>``."""
    pauses = {"!SENT_START"} if listing.has("l") else {"!SENT_START", "<s>"}
    has_sound = any(is_word(word) or word in pauses for word in first_words)
    return "start" if has_sound and not listing.has("W") else "end"
