"""Acceptors of words in OpenFst's text form, as fstprint writes it with a symbol table.

A ``k2.Fsa`` gives the same arcs, as if each were a line.
"""

import math
import re
from collections.abc import Container, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo.corpus.faults import Faults, refusal
from combo.corpus.k2_input import is_transducer, single_fsa, symbols_by_arc, word_side

if TYPE_CHECKING:
    import k2

Lines = Sequence[tuple[int, str]]

_STATE = re.compile(r"[0-9]{1,18}")
_WEIGHT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
# Beside OpenFst's own: HFST's, Kaldi's disambiguation symbols, and k2's label into the end.
_EPSILON = re.compile(r"<eps(ilon)?>|@0@|@_EPSILON_SYMBOL_@|#\d+|-1", re.IGNORECASE)
_LARGEST_COST = 1e6


class TextArc(NamedTuple):
    """A final state has an arc with no target."""

    line: int
    source: int
    target: int | None
    text: str  # empty for an epsilon
    cost: float  # minus a natural log


def is_fsa(lines: Lines, words: Container[str]) -> bool:
    """Whether most lines start with a state. Numbers that are ``words`` may start phrases too."""
    rows = [line.split() for _, line in lines]
    numbered = [row for row in rows if _STATE.fullmatch(row[0])]
    if all(field in words for row in numbered for field in row):
        return False
    has_arcs = any(len(row) > 2 and _STATE.fullmatch(row[1]) for row in numbered)
    return has_arcs and 2 * len(numbered) >= len(rows)


def parse_fsa(path: Path, lines: Lines, words: Container[str]) -> list[TextArc]:
    """The first line's source is the start. A transducer whose two sides agree is read too."""
    rows = [(number, line.split()) for number, line in lines]
    labels = 2 if _is_transducer([row for _, row in rows]) else 1
    arcs = []
    with Faults() as faults:
        for number, row in rows:
            try:
                arcs.append(_parse_row(number, row, labels))
            except ValueError as error:
                faults.add(f"{path}:{number}", str(error))
    named = [arc for arc in arcs if arc.text]
    if all(arc.text.isdigit() for arc in named) and any(arc.text not in words for arc in named):
        cause = "the labels are numbers, not words. Print them with fstprint --isymbols=words.txt"
        raise refusal(f"{path}:{named[0].line}", cause)
    return arcs


def arcs_of_k2(fsa: "k2.Fsa", name: str) -> list[TextArc]:
    """Its arcs are numbered from 1, as the lines of its text form are."""
    fsa = single_fsa(fsa, name)
    if is_transducer(fsa):
        raise refusal(name, "its labels and aux_labels differ. Give an acceptor of words")
    rows = zip(fsa.arcs.values()[:, :3].tolist(), fsa.scores.tolist(), strict=True)
    symbols, arcs = symbols_by_arc(fsa, word_side(fsa), name), []
    for line, ((source, target, label), score) in enumerate(rows, 1):
        if _LARGEST_COST < abs(score) < math.inf:
            raise refusal(f"{name}:{line}", f"a score must be within ±{_LARGEST_COST:g}")
        text = " ".join(each for each in symbols.get(line - 1, []) if not _EPSILON.fullmatch(each))
        arcs.append(TextArc(line, source, None if label == -1 else target, text, -score))
    if arcs[0].source != 0:
        raise refusal(name, "no arc leaves state 0, the start")
    return arcs


def _is_transducer(rows: Sequence[list[str]]) -> bool:
    """A fourth field is either an acceptor's weight, or an output label."""
    arcs = [row for row in rows if len(row) > 2]
    doubled = sum(len(row) > 3 and (row[2] == row[3] or _is_output(row[3])) for row in arcs)
    return 2 * doubled > len(arcs)


def _is_output(field: str) -> bool:
    return not _WEIGHT.fullmatch(field) and not re.fullmatch(r"[-+.,\d]+|nan", field, re.I)


def _parse_row(number: int, row: list[str], labels: int) -> TextArc:
    is_final = len(row) <= 2
    size = 1 if is_final else 2 + labels
    if len(row) not in (size, size + 1) or not all(map(_STATE.fullmatch, row[: min(size, 2)])):
        arc = "SOURCE TARGET WORD" + " WORD" * (labels - 1)
        found = " ".join(row)[:80]
        raise ValueError(f"expected `{arc} [COST]` or `STATE [COST]`, not `{found}`")
    cost = _parse_cost(row[size]) if len(row) > size else 0.0
    if is_final:
        return TextArc(number, int(row[0]), None, "", cost)
    read, *written = ("" if _EPSILON.fullmatch(label) else label for label in row[2:size])
    if written not in ([], [read]):
        raise ValueError(f"the arc reads {row[2]} and writes {row[3]}. Run fstproject on it first")
    return TextArc(number, int(row[0]), int(row[1]), read, cost)


def _parse_cost(field: str) -> float:
    """Infinity is the cost of what cannot happen."""
    cost = float(field) if _WEIGHT.fullmatch(field) else math.nan
    if not (abs(cost) <= _LARGEST_COST or cost == math.inf):
        raise ValueError(f"{field} is not a cost: a number such as 0.5, within ±{_LARGEST_COST:g}")
    return cost
