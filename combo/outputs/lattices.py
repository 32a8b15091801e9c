"""Lattices on disk: a folder or a file of HTK's, or a text archive of Kaldi's."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from combo.common.errors import Faults, input_error, report
from combo.common.files import file_stems, write_text
from combo.common.text import number, read_lines
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.language.spelling import DEFAULT_SPELLING, Spelling, compose, is_marker
from combo.scoring.hypotheses import spaceless
from combo.search.lattice import Lattice, Weights

# --- From the links of any recogniser's lattice file to a checked lattice.

START, END = -1, -2  # nodes beside those of a file
USUAL_LM_WEIGHT = 10.0  # for a file that states none: the inverse of Kaldi's acoustic scale
MAX_FRAMES = 10**8
_NO_WORDS = {"!null", "!sent_start", "!sent_end", "!enter", "!exit", "<s>", "</s>", "<eps>"}


class Link(NamedTuple):
    source: int
    target: int
    word: str = ""
    frames: int = 0
    acoustic: float = 0.0  # natural logs
    graph: float = 0.0


class ScoredLattice(NamedTuple):
    lattice: Lattice
    weights: Weights


class WordTable:
    """Labels for the words of several files. Those that ``spelling`` folds together are one."""

    def __init__(self, spelling: Spelling = DEFAULT_SPELLING) -> None:
        self._spelling = spelling
        self.words, self._labels = ["<eps>", "<unk>"], dict[str, int]()

    def label(self, word: str) -> int:
        key = self._spelling.fold(word)
        if not key or not is_word(word):
            return NO_WORD
        if key not in self._labels:
            self._labels[key] = len(self.words)
            self.words.append("_".join(compose(word).split()))
        return self._labels[key]


def is_word(label: str) -> bool:
    """Whether a link's label is speech, and no null, sentence boundary, silence or noise."""
    return bool(label) and label.lower() not in _NO_WORDS and not is_marker(label)


def node(place: str, name: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 18):
        raise input_error(place, f"{name} must be a whole number from 0, not {text}")
    return int(text)


def lattice_of(place: str, links: Sequence[Link], table: WordTable, advice: str) -> Lattice:
    """The paths from START to END. ``advice`` is for a file whose words lack their times."""
    graph: TopologicalSorter[int] = TopologicalSorter()
    for link in links:
        graph.add(link.target, link.source)
    try:
        ranks = {each: rank for rank, each in enumerate(graph.static_order())}
    except CycleError as error:
        raise input_error(
            place, f"the lattice has a cycle through node {error.args[1][0]}"
        ) from None
    links, useful, times = sorted(links, key=lambda link: ranks[link.source]), {END}, {START: 0}
    for link in reversed(links):
        if link.target in useful:
            useful.add(link.source)
    if START not in useful:
        raise input_error(place, "the lattice has no path from its start to its end")
    rows, ranks[END] = [], len(ranks)
    for link in links:
        if link.source not in times or link.target not in useful:
            continue
        label = FINAL if link.target == END else table.label(link.word)
        start, end = times[link.source], times[link.source] + link.frames
        if not start + (label > NO_WORD) <= end <= MAX_FRAMES:
            raise input_error(
                place, f"{link.word or 'a link'} does not end after it starts. {advice}"
            )
        if times.setdefault(link.target, end) != end and label != FINAL:
            raise input_error(place, f"paths reach node {link.target} at different times. {advice}")
        rows.append((ranks[link.source], ranks[link.target], label, start, end, *link[-2:]))
    sources, targets, labels, starts, ends, acoustic, scores = np.array(rows).T
    columns = (starts.astype(np.int32), ends.astype(np.int32), acoustic.astype(np.float32))
    arcs = pack_arcs(sources, targets, labels, scores)
    return Lattice(arcs, *columns, scores.astype(np.float32)).subset(np.arange(len(rows)))


# --- HTK's Standard Lattice Format.

_FIELD = re.compile(r"""(\w+)=("(?:\\.|[^"\\])*"(?!\S)|(?:\\.|\S)*)|(\S+)""")
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")
_SHORT = {"VERSION": "V", "UTTERANCE": "U", "NODES": "N", "LINKS": "L", "time": "t", "WORD": "W"}
_SHORT |= {"START": "S", "END": "E", "acoustic": "a", "language": "l"}


class _SlfLine(NamedTuple):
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

    header: _SlfLine
    nodes: dict[int, _SlfLine]
    links: list[_SlfLine]

    def check(self) -> None:
        header, nodes, links = self
        if "SUBLAT" in header.fields or any("L" in line.fields for line in nodes.values()):
            raise input_error(header.place, "sub-lattices cannot be read. Expand them first")
        for key, found, kind in [("N", nodes, "nodes"), ("L", links, "links")]:
            if header.node(key) != len(found):
                cause = f"{key}={header.fields[key]}, but there are {len(found)} {kind}"
                raise input_error(header.place, f"{cause}. The file may be truncated")
        for line in links:
            if line.node("S") not in nodes or line.node("E") not in nodes:
                raise input_error(line.place, "the link names a node that has no I= line")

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
    listing = _Listing(_SlfLine(str(path), {}), {}, [])
    for line_number, text in lines:
        if text.startswith("#"):
            continue
        line = _SlfLine(f"{path}:{line_number}", {})
        for key, value, stray in _FIELD.findall(text):
            if stray:
                raise input_error(line.place, f"expected NAME=VALUE, not {stray}")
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
        raise input_error(
            header.place, "lmscale, acscale and tscale must be above 0, and base above 1"
        )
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


# --- Kaldi's compact lattices in text form, as ``lattice-copy ark:... ark,t:...`` writes them.

WORDS_FILE = "words.txt"
_WEIGHTS = Weights(USUAL_LM_WEIGHT)
_ADVICE = "Pass the lattices through lattice-align-words"


def format_kaldi(name: str, lattice: Lattice, weights: Weights) -> str:
    """The insertion penalty is in the graph costs. Every frame has the transition id 1."""
    costs = weights.insertion_penalty * (lattice.labels > NO_WORD) - lattice.scores
    columns = (lattice.sources, lattice.targets, lattice.labels, lattice.ends - lattice.starts)
    lines = [f"{name} "]
    for source, target, label, frames, graph, acoustic in zip(
        *columns, costs, -lattice.acoustic_scores, strict=True
    ):
        arc = f"{source}" if label == FINAL else f"{source}\t{target}\t{label}"
        lines.append(f"{arc}\t{graph:.4f},{acoustic:.4f},{'_'.join('1' * frames)}")
    return "\n".join(lines) + "\n\n"


def format_words(words: Sequence[str]) -> str:
    return "".join(f"{word} {label}\n" for label, word in enumerate(words))


def read_kaldi(
    path: Path, lines: Sequence[tuple[int, str]], table: WordTable, encoding: str | None
) -> Iterator[tuple[str, ScoredLattice]]:
    """Each lattice after its name. Numbered words are looked up in the ``words.txt`` beside it."""
    blocks: list[list[tuple[str, list[str]]]] = []
    previous = -1
    for line_number, text in lines:
        if line_number != previous + 1:  # a blank line ends a lattice
            blocks.append([])
        blocks[-1].append((f"{path}:{line_number}", text.split()))
        previous = line_number
    labels = [fields[2] for block in blocks for _, fields in block[1:] if len(fields) > 2]
    is_numbered = all(label.isdigit() for label in labels) and set(labels) - {"0"}
    words = _read_words(path, encoding) if is_numbered else None
    for (place, (name, *rest)), *rows in blocks:
        if rest:
            raise input_error(
                place, "expected an utterance id alone, as a Kaldi text lattice begins"
            )
        links = [link for row in rows for link in _links(*row, words)]
        links.append(Link(START, links[0].source if links else END))
        yield name, ScoredLattice(lattice_of(place, links, table, _ADVICE), _WEIGHTS)


def _read_words(lattices: Path, encoding: str | None) -> dict[str, str]:
    path, words = lattices.with_name(WORDS_FILE), {}
    if not path.is_file():
        raise input_error(lattices, f"its words are numbers, so it needs {path}")
    for line_number, text in read_lines(path, encoding):
        if len(fields := text.split()) != 2:
            raise input_error(f"{path}:{line_number}", "expected <word> <number>")
        words[fields[1]] = fields[0]
    return words


def _links(place: str, fields: list[str], words: Mapping[str, str] | None) -> list[Link]:
    weight = (fields[-1] if len(fields) in (2, 4) else "0,0,").split(",")
    if len(fields) > 4 or len(weight) != 3:
        expected = "<from> <to> <word> <graph cost>,<acoustic cost>,<transition ids>"
        raise input_error(place, f"expected {expected}. lattice-copy writes this compact form")
    source, frames = node(place, "a state", fields[0]), len(weight[2].split("_")) * bool(weight[2])
    graph, acoustic = (-number(place, "a cost", cost) for cost in weight[:2])
    if len(fields) < 3:  # a final weight may hold frames, and so needs a node of its own
        return [
            Link(source, END - 1 - source, "", frames, acoustic, graph),
            Link(END - 1 - source, END),
        ]
    word = "" if fields[2] == "0" else fields[2]
    if words is not None and word:
        if word not in words:
            raise input_error(place, f"{WORDS_FILE} has no word numbered {word}")
        word = words[word]
    return [Link(source, node(place, "a state", fields[1]), word, frames, acoustic, graph)]


# --- Lattices on disk: a folder or a file of HTK's, or a text archive of Kaldi's.

_SUFFIXES = (".slf", ".lat", ".htk")


def write_lattices(
    folder: Path,
    kind: str,
    lattices: Mapping[str, Lattice],
    weights: Weights,
    words: Sequence[str],
    frame_seconds: float,
) -> None:
    """Write an ``slf`` file for each utterance, or one ``kaldi`` archive."""
    named = spaceless(lattices)
    if kind == "kaldi":
        text = "".join(format_kaldi(name, each, weights) for name, each in named.items())
        write_text(folder / "all.lat", text)
        write_text(folder / WORDS_FILE, format_words(words))
        return
    for stem, (name, lattice) in zip(file_stems(named), named.items(), strict=True):
        text = format_slf(name, lattice, weights, words, frame_seconds)
        write_text(folder / f"{stem}.slf", text)


def read_lattices(
    path: Path,
    table: WordTable,
    frame_seconds: float,
    encoding: str | None = None,
    node_times: str | None = None,
) -> dict[str, ScoredLattice]:
    """By utterance id. Each file's format is known from its content.

    ``node_times`` is as for :func:`read_slf`.
    """
    files, found = [path], {}
    if path.is_dir():
        files = sorted(each for each in path.iterdir() if _stem(each) != each.name)
        files = [each for each in files if not each.name.startswith(".")]
        if not files:
            raise input_error(path, f"the folder has no {', '.join(_SUFFIXES)} files")
    with Faults() as faults:
        for file in files:
            with faults.collecting():
                lattices = _read_file(file, table, frame_seconds, encoding, node_times)
                for given, lattice in lattices:
                    if (name := compose(given or _stem(file))) in found:
                        faults.add(file, f"{name} has a lattice already")
                    found[name] = lattice
    bare = [name for name, (each, _) in found.items() if _lacks_lm_scores(each)]
    report(f"{path}: lattices with no LM scores, whose words are chosen by sound alone", bare)
    return found


def _lacks_lm_scores(lattice: Lattice) -> bool:
    return bool((lattice.labels > NO_WORD).any() and not lattice.scores.any())


def _stem(file: Path) -> str:
    plain = Path(file.name.removesuffix(".gz"))
    return plain.stem if plain.suffix.lower() in _SUFFIXES else file.name


def _read_file(
    path: Path, table: WordTable, frame_seconds: float, encoding: str | None, node_times: str | None
) -> Iterator[tuple[str | None, ScoredLattice]]:
    lines = read_lines(path, encoding)
    if not lines:
        raise input_error(path, "the file is empty")
    if any(text.startswith(("N=", "NODES=", "VERSION=", "I=", "J=")) for _, text in lines):
        return read_slf(path, lines, table, frame_seconds, node_times)
    return read_kaldi(path, lines, table, encoding)
