"""Lattices on disk: a folder or a file of HTK's, or a text archive of Kaldi's."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from combo.common.files import file_stems, write_text
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.orthography.characters import compose
from combo.corpus.text import read_lines
from combo.graphs.vocabulary import NO_WORD
from combo.scoring.hypotheses import spaceless
from combo.scoring.kaldi_lattices import WORDS_FILE, format_kaldi, format_words, read_kaldi
from combo.scoring.links import ScoredLattice, WordTable
from combo.scoring.slf import format_slf, read_slf
from combo.search.lattice import Lattice, Weights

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
            raise refusal(path, f"the folder has no {', '.join(_SUFFIXES)} files")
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
        raise refusal(path, "the file is empty")
    if any(text.startswith(("N=", "NODES=", "VERSION=", "I=", "J=")) for _, text in lines):
        return read_slf(path, lines, table, frame_seconds, node_times)
    return read_kaldi(path, lines, table, encoding)
