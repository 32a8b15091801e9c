"""Kaldi's compact lattices in text form, as ``lattice-copy ark:... ark,t:...`` writes them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from combo.corpus.faults import refusal
from combo.corpus.text import number, read_lines
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import NO_WORD
from combo.scoring.links import (
    END,
    START,
    USUAL_LM_WEIGHT,
    Link,
    ScoredLattice,
    WordTable,
    lattice_of,
    node,
)
from combo.search.lattice import Lattice, Weights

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
            raise refusal(place, "expected an utterance id alone, as a Kaldi text lattice begins")
        links = [link for row in rows for link in _links(*row, words)]
        links.append(Link(START, links[0].source if links else END))
        yield name, ScoredLattice(lattice_of(place, links, table, _ADVICE), _WEIGHTS)


def _read_words(lattices: Path, encoding: str | None) -> dict[str, str]:
    path, words = lattices.with_name(WORDS_FILE), {}
    if not path.is_file():
        raise refusal(lattices, f"its words are numbers, so it needs {path}")
    for line_number, text in read_lines(path, encoding):
        if len(fields := text.split()) != 2:
            raise refusal(f"{path}:{line_number}", "expected <word> <number>")
        words[fields[1]] = fields[0]
    return words


def _links(place: str, fields: list[str], words: Mapping[str, str] | None) -> list[Link]:
    weight = (fields[-1] if len(fields) in (2, 4) else "0,0,").split(",")
    if len(fields) > 4 or len(weight) != 3:
        expected = "<from> <to> <word> <graph cost>,<acoustic cost>,<transition ids>"
        raise refusal(place, f"expected {expected}. lattice-copy writes this compact form")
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
            raise refusal(place, f"{WORDS_FILE} has no word numbered {word}")
        word = words[word]
    return [Link(source, node(place, "a state", fields[1]), word, frames, acoustic, graph)]
