"""Writes and reads lattices in HTK's Standard Lattice Format (SLF) and in Kaldi's text form.

SLF lattices are a folder of files, or several in one file. Kaldi's are an archive of compact
lattices, as ``lattice-copy ark:... ark,t:...`` writes it, with ``words.txt`` beside it.

Either reader turns a file into links between the file's own nodes. :func:`_build_lattice` then
checks the links, finds their times, and numbers them as a :class:`Lattice` needs. Several
recognisers' lattices are read with one :class:`WordTable`, so that they can be fused.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from combo.common.errors import Faults, input_error, report
from combo.common.files import file_stems, write_text
from combo.common.text import parse_number, read_lines
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.language.spelling import DEFAULT_SPELLING, Spelling, compose, is_marker
from combo.scoring.hypotheses import with_spaceless_ids
from combo.search.lattice import Lattice, Weights

# For a file that states no LM weight, this is the inverse of Kaldi's usual acoustic scale.
_USUAL_LM_WEIGHT = 10.0
_MAX_FRAMES = 10**8
_NO_WORDS = {"!null", "!sent_start", "!sent_end", "!enter", "!exit", "<s>", "</s>", "<eps>"}
_SUFFIXES = (".slf", ".lat", ".htk")  # of the files that are read in a folder
_WORDS_FILE = "words.txt"

# A file's nodes are numbered from zero. These two come before and after all of them, and any other
# node that a reader adds has a number below _END.
_START, _END = -1, -2

_SLF_FIELD = re.compile(r"""(\w+)=("(?:\\.|[^"\\])*"(?!\S)|(?:\\.|\S)*)|(\S+)""")
_SLF_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")
_SLF_SHORT_NAMES = {
    "VERSION": "V",
    "UTTERANCE": "U",
    "NODES": "N",
    "LINKS": "L",
    "time": "t",
    "WORD": "W",
    "START": "S",
    "END": "E",
    "acoustic": "a",
    "language": "l",
}


class ScoredLattice(NamedTuple):
    """A lattice, with the LM weight and insertion penalty that its file states or implies."""

    lattice: Lattice
    weights: Weights


class WordTable:
    """Labels for the words of several files. Words that ``spelling`` folds together are one.

    ``words`` has the word of each label, as it was first spelt.
    """

    def __init__(self, spelling: Spelling = DEFAULT_SPELLING) -> None:
        self._spelling = spelling
        self._labels: dict[str, int] = {}
        self.words = ["<eps>", "<unk>"]

    def label(self, word: str) -> int:
        """Return the word's label, adding it if it is new. What is not speech has ``NO_WORD``."""
        key = self._spelling.fold(word)
        if not key or not is_word(word):
            return NO_WORD
        if key not in self._labels:
            self._labels[key] = len(self.words)
            self.words.append("_".join(compose(word).split()))
        return self._labels[key]


def is_word(label: str) -> bool:
    """Return whether a link's label is speech: not a null, sentence boundary, silence or noise."""
    return bool(label) and label.lower() not in _NO_WORDS and not is_marker(label)


def write_lattices(
    folder: Path,
    kind: str,
    lattices: Mapping[str, Lattice],
    weights: Weights,
    words: Sequence[str],
    frame_seconds: float,
) -> None:
    """Write lattices in ``folder``.

    Args:
        folder: Where the files are written.
        kind: ``slf`` for a file for each utterance, or ``kaldi`` for ``all.lat`` and ``words.txt``.
        lattices: The lattices, by utterance id.
        weights: The LM weight and insertion penalty with which they are decoded.
        words: The word of each label.
        frame_seconds: The time from one frame to the next.
    """
    named = with_spaceless_ids(lattices)
    if kind == "kaldi":
        text = "".join(_format_kaldi(name, lattice, weights) for name, lattice in named.items())
        write_text(folder / "all.lat", text)
        symbols = "".join(f"{word} {label}\n" for label, word in enumerate(words))
        write_text(folder / _WORDS_FILE, symbols)
        return
    for stem, (name, lattice) in zip(file_stems(named), named.items(), strict=True):
        text = _format_slf(name, lattice, weights, words, frame_seconds)
        write_text(folder / f"{stem}.slf", text)


def read_lattices(
    path: Path,
    table: WordTable,
    frame_seconds: float,
    encoding: str | None = None,
    node_times: str | None = None,
) -> dict[str, ScoredLattice]:
    """Return the lattices of a file or folder by utterance id, or else by their files' names.

    Args:
        path: A file or a folder. Each file's format is known from its content.
        table: Gives the labels, and receives the words that are new.
        frame_seconds: The length of a frame, to which SLF's times are rounded.
        encoding: That of the files, or None to detect it.
        node_times: Whether the time of an SLF node is the ``end`` of its word, as in HTK, or the
            ``start``, as in PocketSphinx. With None, the file decides.
    """
    files = _lattice_files(path) if path.is_dir() else [path]
    lattices: dict[str, ScoredLattice] = {}
    with Faults() as faults:
        for file in files:
            with faults.collecting():
                for name, scored in _read_file(file, table, frame_seconds, encoding, node_times):
                    name = compose(name or _stem(file))
                    if name in lattices:
                        faults.add(file, f"{name} has a lattice already")
                    lattices[name] = scored
    without_lm = [name for name, scored in lattices.items() if _lacks_lm_scores(scored.lattice)]
    report(f"{path}: lattices with no LM scores, whose words are chosen by sound alone", without_lm)
    return lattices


def _lattice_files(folder: Path) -> list[Path]:
    visible = [file for file in folder.iterdir() if not file.name.startswith(".")]
    files = sorted(file for file in visible if _stem(file) != file.name)
    if not files:
        raise input_error(folder, f"the folder has no {', '.join(_SUFFIXES)} files")
    return files


def _stem(file: Path) -> str:
    """Return a file's name without a lattice's suffix, or the whole name if it has none."""
    plain = Path(file.name.removesuffix(".gz"))
    return plain.stem if plain.suffix.lower() in _SUFFIXES else file.name


def _lacks_lm_scores(lattice: Lattice) -> bool:
    return bool((lattice.labels > NO_WORD).any() and not lattice.scores.any())


def _read_file(
    path: Path, table: WordTable, frame_seconds: float, encoding: str | None, node_times: str | None
) -> Iterator[tuple[str | None, ScoredLattice]]:
    lines = read_lines(path, encoding)
    if not lines:
        raise input_error(path, "the file is empty")
    if any(text.startswith(("N=", "NODES=", "VERSION=", "I=", "J=")) for _, text in lines):
        return _read_slf(path, lines, table, frame_seconds, node_times)
    return _read_kaldi(path, lines, table, encoding)


class _Link(NamedTuple):
    """An arc as a file has it. Scores are natural logarithms."""

    source: int
    target: int
    word: str = ""
    frames: int = 0
    acoustic: float = 0.0
    graph: float = 0.0


def _build_lattice(place: str, links: Sequence[_Link], table: WordTable, advice: str) -> Lattice:
    """Return the lattice of the paths from ``_START`` to ``_END``.

    ``advice`` ends the message for a file whose times do not fit its words.
    """
    ranks = _topological_ranks(place, links)
    links = sorted(links, key=lambda link: ranks[link.source])
    ranks[_END] = len(ranks)  # The final state must be the last.
    reach_end = {_END}
    for link in reversed(links):
        if link.target in reach_end:
            reach_end.add(link.source)
    if _START not in reach_end:
        raise input_error(place, "the lattice has no path from its start to its end")

    times = {_START: 0}  # the frame of each node that has been reached
    rows = []
    for link in links:
        if link.source not in times or link.target not in reach_end:
            continue
        label = FINAL if link.target == _END else table.label(link.word)
        start = times[link.source]
        end = start + link.frames
        fewest_frames = 1 if label > NO_WORD else 0
        if link.frames < fewest_frames or end > _MAX_FRAMES:
            cause = f"{link.word or 'a link'} does not end after it starts"
            raise input_error(place, f"{cause}. {advice}")
        if times.setdefault(link.target, end) != end and label != FINAL:
            raise input_error(place, f"paths reach node {link.target} at different times. {advice}")
        source, target = ranks[link.source], ranks[link.target]
        rows.append((source, target, label, start, end, link.acoustic, link.graph))

    sources, targets, labels, starts, ends, acoustic, scores = np.array(rows).T
    lattice = Lattice(
        pack_arcs(sources, targets, labels, scores),
        starts.astype(np.int32),
        ends.astype(np.int32),
        acoustic.astype(np.float32),
        scores.astype(np.float32),
    )
    return lattice.subset(np.arange(len(rows)))  # This closes the gaps in the states' numbers.


def _topological_ranks(place: str, links: Sequence[_Link]) -> dict[int, int]:
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for link in links:
        sorter.add(link.target, link.source)
    try:
        return {node: rank for rank, node in enumerate(sorter.static_order())}
    except CycleError as error:
        cycle = error.args[1]
        raise input_error(place, f"the lattice has a cycle through node {cycle[0]}") from None


def _parse_node(place: str, name: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 18):
        raise input_error(place, f"{name} must be a whole number from 0, not {text}")
    return int(text)


def _format_slf(
    name: str, lattice: Lattice, weights: Weights, words: Sequence[str], frame_seconds: float
) -> str:
    """Return SLF with words on links. ``l=`` holds all of the graph's score, not only the LM's."""
    times = np.full(lattice.num_states, lattice.ends.max())
    times[lattice.sources] = lattice.starts
    penalty = -weights.insertion_penalty * weights.lm_weight + 0  # Adding zero turns -0 into 0.
    lines = [
        "VERSION=1.0",
        f"UTTERANCE={_slf_escaped(name)}",
        f"lmscale={weights.lm_weight:g} wdpenalty={penalty:g}",
        f"N={len(times)} L={len(lattice.arcs)}",
    ]
    lines += [f"I={state} t={time * frame_seconds:.3f}" for state, time in enumerate(times)]
    columns = (lattice.sources, lattice.targets, lattice.labels)
    arcs = zip(*columns, lattice.acoustic_scores, lattice.scores, strict=True)
    for arc, (source, target, label, acoustic, graph) in enumerate(arcs):
        word = _slf_escaped(words[label]) if label > NO_WORD else "!NULL"
        lines.append(f"J={arc} S={source} E={target} W={word} a={acoustic:.4f} l={graph:.4f}")
    return "\n".join(lines) + "\n"


def _slf_escaped(text: str) -> str:
    return re.sub(r"""^['"]|[\\\s]""", r"\\\g<0>", text)


def _slf_unescaped(text: str) -> str:
    """Undo quotes and backslashes. HTK writes the bytes beyond ASCII in octal."""

    def unescape(match: re.Match[bytes]) -> bytes:
        is_octal = len(match[1]) == 3
        return bytes([int(match[1], 8)]) if is_octal else match[1]

    if len(text) > 1 and text.startswith('"') and text.endswith('"'):
        text = text[1:-1]
    data = _SLF_ESCAPE.sub(unescape, text.encode())
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


class _SlfLine(NamedTuple):
    """The ``NAME=VALUE`` fields of a line, under their short names."""

    place: str
    fields: dict[str, str]

    def value(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self.fields:
            return default
        return parse_number(self.place, f"{key}=", self.fields.get(key, "missing"))

    def node(self, key: str) -> int:
        return _parse_node(self.place, f"{key}=", self.fields.get(key, "missing"))


class _SlfLattice(NamedTuple):
    """The lines of one lattice. Those of its header are merged into one."""

    header: _SlfLine
    nodes: dict[int, _SlfLine]
    links: list[_SlfLine]

    def check(self) -> None:
        """Raise an input error if the lattice is nested or incomplete."""
        header, nodes, links = self
        if "SUBLAT" in header.fields or any("L" in line.fields for line in nodes.values()):
            raise input_error(header.place, "sub-lattices cannot be read. Expand them first")
        for key, lines, kind in [("N", nodes, "nodes"), ("L", links, "links")]:
            if header.node(key) != len(lines):
                cause = f"{key}={header.fields[key]}, but there are {len(lines)} {kind}"
                raise input_error(header.place, f"{cause}. The file may be truncated")
        for line in links:
            if line.node("S") not in nodes or line.node("E") not in nodes:
                raise input_error(line.place, "the link names a node that has no I= line")

    def links_have(self, key: str) -> bool:
        return any(key in line.fields for line in self.links)

    def outer_nodes(self, key: str, frames: Mapping[int, int]) -> list[int]:
        """Return the ``start`` or ``end`` nodes: the header's, or else those with no link beyond.

        Of the latter, any that are not the earliest, or the latest, are left over from pruning.
        """
        if key in self.header.fields:
            return sorted({self.header.node(key)} & self.nodes.keys())
        side, outermost = ("E", min) if key == "start" else ("S", max)
        loose = sorted(self.nodes.keys() - {line.node(side) for line in self.links})
        time = outermost((frames[node] for node in loose), default=0)
        return [node for node in loose if frames[node] == time]


def _read_slf(
    path: Path,
    lines: Sequence[tuple[int, str]],
    table: WordTable,
    frame_seconds: float,
    node_times: str | None,
) -> Iterator[tuple[str | None, ScoredLattice]]:
    """Yield each lattice of a file, after its name if it has one."""
    if any(text.startswith("#") and "pocketsphinx" in text.lower() for _, text in lines):
        node_times = node_times or "start"
    for slf in _split_slf(path, lines):
        yield slf.header.fields.get("U"), _convert_slf(slf, table, frame_seconds, node_times)


def _split_slf(path: Path, lines: Sequence[tuple[int, str]]) -> Iterator[_SlfLattice]:
    """Yield the lines of each lattice. A header's line that follows links starts the next one."""
    slf = _SlfLattice(_SlfLine(str(path), {}), {}, [])
    for line_number, text in lines:
        if text.startswith("#"):
            continue
        line = _SlfLine(f"{path}:{line_number}", {})
        for key, value, stray in _SLF_FIELD.findall(text):
            if stray:
                raise input_error(line.place, f"expected NAME=VALUE, not {stray}")
            line.fields[_SLF_SHORT_NAMES.get(key, key)] = _slf_unescaped(value)
        if "J" in line.fields:
            slf.links.append(line)
        elif "I" in line.fields:
            slf.nodes[line.node("I")] = line
        elif slf.links:
            yield slf
            slf = _SlfLattice(line, {}, [])
        else:
            slf.header.fields.update(line.fields)
    yield slf


def _convert_slf(
    slf: _SlfLattice, table: WordTable, frame_seconds: float, node_times: str | None
) -> ScoredLattice:
    """Convert one lattice to frames and natural logarithms, with its words on arcs."""
    slf.check()
    header = slf.header
    is_unweighted = slf.links_have("l") and header.fields.keys().isdisjoint({"lmscale", "acscale"})
    lm_scale = header.value("lmscale", _USUAL_LM_WEIGHT if is_unweighted else 1.0)
    acoustic_scale, time_scale = header.value("acscale", 1.0), header.value("tscale", 1.0)
    base = header.value("base", math.e)
    if min(lm_scale, acoustic_scale, time_scale, base - 1) <= 1e-6 or lm_scale >= 1e6:
        cause = "lmscale, acscale and tscale must be above 0, and base above 1"
        raise input_error(header.place, cause)

    frames = {
        node: round(line.value("t") * time_scale / frame_seconds)
        for node, line in slf.nodes.items()
    }
    words = {node: line.fields.get("W", "") for node, line in slf.nodes.items()}
    firsts, lasts = slf.outer_nodes("start", frames), slf.outer_nodes("end", frames)
    node_times = node_times or _detect_node_times([words[first] for first in firsts], slf)
    to_natural = math.log(base)
    pronunciation_scale = header.value("prscale", 1.0) / lm_scale

    links = []
    for line in slf.links:
        source, target = line.node("S"), line.node("E")
        word = line.fields.get("W", words[source if node_times == "start" else target])
        graph = to_natural * (line.value("l", 0.0) + pronunciation_scale * line.value("r", 0.0))
        acoustic = to_natural * line.value("a", 0.0)
        links.append(_Link(source, target, word, frames[target] - frames[source], acoustic, graph))
    links += [_Link(_START, first, frames=frames[first]) for first in firsts]
    for last in lasts:
        if node_times == "start" and is_word(words[last]):
            # The file does not say when its last word ends, so that gets one frame.
            links += [_Link(last, _END - 1, words[last], frames=1), _Link(_END - 1, _END)]
        else:
            links.append(_Link(last, _END))

    penalty = -to_natural * header.value("wdpenalty", 0.0) / lm_scale
    weights = Weights(lm_scale / acoustic_scale, penalty)
    advice = f"A node's t= is taken as the {node_times} of its word, unless node_times is set"
    return ScoredLattice(_build_lattice(header.place, links, table, advice), weights)


def _detect_node_times(first_words: Sequence[str], slf: _SlfLattice) -> str:
    """Return ``start`` if words are on nodes and a first node has a sound, which cannot end there.

    Tools that write LM scores may call the first node ``<s>`` without meaning a sound.
    """
    pauses = {"!SENT_START"} if slf.links_have("l") else {"!SENT_START", "<s>"}
    has_sound = any(is_word(word) or word in pauses for word in first_words)
    return "start" if has_sound and not slf.links_have("W") else "end"


def _format_kaldi(name: str, lattice: Lattice, weights: Weights) -> str:
    """Return a compact lattice, with the insertion penalty in its graph costs.

    Only the number of transition ids has a meaning, as the arc's frames. All of them are 1.
    """
    costs = weights.insertion_penalty * (lattice.labels > NO_WORD) - lattice.scores
    columns = (lattice.sources, lattice.targets, lattice.labels, lattice.ends - lattice.starts)
    lines = [f"{name} "]
    for source, target, label, frames, graph, acoustic in zip(
        *columns, costs, -lattice.acoustic_scores, strict=True
    ):
        arc = f"{source}" if label == FINAL else f"{source}\t{target}\t{label}"
        lines.append(f"{arc}\t{graph:.4f},{acoustic:.4f},{'_'.join('1' * frames)}")
    return "\n".join(lines) + "\n\n"


def _read_kaldi(
    path: Path, lines: Sequence[tuple[int, str]], table: WordTable, encoding: str | None
) -> Iterator[tuple[str, ScoredLattice]]:
    """Yield each lattice after its name. Numbered words are looked up in ``words.txt``."""
    blocks: list[list[tuple[str, list[str]]]] = []  # the place and fields of each lattice's lines
    previous = -1
    for line_number, text in lines:
        if line_number != previous + 1:  # A blank line ends a lattice.
            blocks.append([])
        blocks[-1].append((f"{path}:{line_number}", text.split()))
        previous = line_number
    labels = {fields[2] for block in blocks for _, fields in block[1:] if len(fields) > 2} - {"0"}
    is_numbered = bool(labels) and all(label.isdigit() for label in labels)
    words = _read_kaldi_words(path, encoding) if is_numbered else None
    for (place, heading), *rows in blocks:
        if len(heading) > 1:
            cause = "expected an utterance id alone, as a Kaldi text lattice begins"
            raise input_error(place, cause)
        links = [link for row in rows for link in _parse_kaldi_line(*row, words)]
        # As in OpenFst's text form, the source of the first line is the start state.
        links.append(_Link(_START, links[0].source if links else _END))
        advice = "Pass the lattices through lattice-align-words"
        lattice = _build_lattice(place, links, table, advice)
        yield heading[0], ScoredLattice(lattice, Weights(_USUAL_LM_WEIGHT))


def _read_kaldi_words(archive: Path, encoding: str | None) -> dict[str, str]:
    """Return the word of each number, from the symbol table beside ``archive``."""
    path = archive.with_name(_WORDS_FILE)
    if not path.is_file():
        raise input_error(archive, f"its words are numbers, so it needs {path}")
    words = {}
    for line_number, text in read_lines(path, encoding):
        fields = text.split()
        if len(fields) != 2:
            raise input_error(f"{path}:{line_number}", "expected <word> <number>")
        words[fields[1]] = fields[0]
    return words


def _parse_kaldi_line(
    place: str, fields: list[str], words: Mapping[str, str] | None
) -> list[_Link]:
    """Return the link of an arc's line, or the links that lead from a final state to the end."""
    has_weight = len(fields) in (2, 4)
    weight = fields[-1].split(",") if has_weight else ["0", "0", ""]
    if len(fields) > 4 or len(weight) != 3:
        expected = "<from> <to> <word> <graph cost>,<acoustic cost>,<transition ids>"
        raise input_error(place, f"expected {expected}. lattice-copy writes this compact form")
    graph_cost, acoustic_cost, transition_ids = weight
    source = _parse_node(place, "a state", fields[0])
    frames = len(transition_ids.split("_")) if transition_ids else 0
    graph, acoustic = (
        -parse_number(place, "a cost", graph_cost),
        -parse_number(place, "a cost", acoustic_cost),
    )
    if len(fields) < 3:
        # A final weight may hold frames, and so needs a node of its own.
        extra = _END - 1 - source
        return [_Link(source, extra, "", frames, acoustic, graph), _Link(extra, _END)]
    word = "" if fields[2] == "0" else fields[2]
    if words is not None and word:
        if word not in words:
            raise input_error(place, f"{_WORDS_FILE} has no word numbered {word}")
        word = words[word]
    return [_Link(source, _parse_node(place, "a state", fields[1]), word, frames, acoustic, graph)]
