"""Reading closed grammars: a list of phrases, an FSA in OpenFst's text form, or a ``k2.Fsa``.

A closed grammar takes the place of a language model, as a handwritten ``G.fst`` does in Kaldi. The
text form is what ``fstprint`` writes with a symbol table, and a ``k2.Fsa`` is read as if each arc
were a line of it. Every form becomes a list of :class:`WordArc`, trimmed and with no cycle of
epsilons, which ``combo.graphs.grammar.closed_grammar`` then numbers.
"""

import json
import math
import re
from collections import defaultdict, deque
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo.common.errors import Faults, input_error, report
from combo.common.k2_input import is_transducer, single_fsa, symbols_by_arc, word_side
from combo.common.text import read_lines
from combo.language.g2p import Pronouncer
from combo.language.ngram import UNKNOWN
from combo.language.spelling import is_marker
from combo.language.words import Speller

if TYPE_CHECKING:
    import k2

_ROUNDING = 1e-9  # a smaller gain in score is no better path

_Lines = Sequence[tuple[int, str]]  # each with its number in the file

_STATE = re.compile(r"[0-9]{1,18}")
_WEIGHT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
# Beside OpenFst's own: HFST's, Kaldi's disambiguation symbols, and k2's label into the end.
_EPSILON = re.compile(r"<eps(ilon)?>|@0@|@_EPSILON_SYMBOL_@|#\d+|-1", re.IGNORECASE)
_LARGEST_COST = 1e6

_IN_MEMORY = Path("<grammar>")  # stands for a file's name in errors
_ADVICE = "Give its phrases, or an FSA in OpenFst's text form"
_OTHER_FORMATS = {
    r"\\data\\": "an ARPA file. Give it as lm",
    r"#JSGF\b": f"a JSGF grammar. {_ADVICE}",
    r"#ABNF\b|<\?xml|<grammar\b": f"an SRGS grammar. {_ADVICE}",
    r"FSG_BEGIN\b": f"a Sphinx grammar. {_ADVICE}",
}
_JSON = re.compile(r"""\[\s*(["'{]|\[\s*")|\{\s*["']""")
_COMMENT = re.compile(r"#+(\s|$)")


class WordArc(NamedTuple):
    """An arc of a word acceptor. State 0 is the start, and a final state's arc has no target."""

    source: int
    target: int | None
    word: str  # empty for an epsilon
    score: float  # a natural log
    line: int  # of the file


def read_grammar(
    source: "Path | k2.Fsa", encoding: str | None, pronouncer: Pronouncer
) -> list[WordArc]:
    """Read a grammar, and add its new words to ``pronouncer``.

    Returns:
        The arcs. Each lies on a path from the start to an end, and no epsilon follows another.

    Raises:
        InputError: The grammar is malformed or empty, or has a word that cannot be pronounced.
    """
    if isinstance(source, Path):
        return _read_file(source, encoding, pronouncer)
    return _acceptor(_IN_MEMORY, _arcs_of_k2(source, str(_IN_MEMORY)), pronouncer)


class _TextArc(NamedTuple):
    """An arc as a line of the file has it. A final state's arc has no target."""

    line: int
    source: int
    target: int | None
    text: str  # empty for an epsilon
    cost: float  # minus a natural log


def _read_file(path: Path, encoding: str | None, pronouncer: Pronouncer) -> list[WordArc]:
    """Read a grammar in whichever form the file's content shows."""
    lines = [
        (number, line) for number, line in read_lines(path, encoding) if not _COMMENT.match(line)
    ]
    if not lines:
        raise input_error(path, "the grammar holds no words")
    for pattern, kind in _OTHER_FORMATS.items():
        if re.match(pattern, lines[0][1], re.IGNORECASE):
            raise input_error(f"{path}:{lines[0][0]}", f"this is {kind}")
    text = "\n".join(line for _, line in lines)
    if _JSON.match(text):
        return _phrase_tree(path, _spell_lines(path, _json_phrases(path, text), pronouncer))
    if not _is_fsa(lines, pronouncer.lexicon):
        return _phrase_tree(path, _spell_lines(path, dict(lines), pronouncer))
    return _acceptor(path, _parse_fsa(path, lines, pronouncer.lexicon), pronouncer)


def _json_phrases(path: Path, text: str) -> dict[int, str]:
    """Return the phrases of a JSON list, as Vosk takes them, by their numbers from 1."""
    try:
        phrases = json.loads(text)
    except (ValueError, RecursionError):
        phrases = None
    if not isinstance(phrases, list) or not all(isinstance(phrase, str) for phrase in phrases):
        raise input_error(
            path, "this is not a JSON list of phrases. Give one, or a phrase on each line"
        )
    return dict(enumerate(phrases, start=1))


def _phrase_tree(path: Path, phrases: Mapping[int, list[str]]) -> list[WordArc]:
    """Return a prefix tree of the phrases, in which all are equally likely."""
    if not any(phrases.values()):
        raise input_error(path, "the grammar holds no words")
    empty = [line for line, words in phrases.items() if not words]
    report(f"{path}: lines with no words, which are skipped", empty)
    children: dict[tuple[int, str], int] = {}
    arcs, ends = [], {}
    for line, words in phrases.items():
        state = 0
        for word in words:
            if (state, word) not in children:
                children[state, word] = len(children) + 1
                arcs.append(WordArc(state, len(children), word, 0.0, line))
            state = children[state, word]
        ends[state] = line
    return arcs + [WordArc(state, None, "", 0.0, line) for state, line in ends.items() if state]


def _acceptor(path: Path, arcs: Sequence[_TextArc], pronouncer: Pronouncer) -> list[WordArc]:
    words = _spell_lines(path, {arc.line: arc.text for arc in arcs}, pronouncer)
    return _with_single_epsilons(path, _trimmed(path, _word_arcs(arcs, words)))


def _spell_lines(
    path: Path, texts: Mapping[int, str], pronouncer: Pronouncer
) -> dict[int, list[str]]:
    """Return the words of each line, spelt as in the lexicon, which gains those that are new.

    A marker such as ``[noise]`` becomes ``<unk>``, which stands for any speech or noise.
    """
    speller = Speller(pronouncer.lexicon, pronouncer.spelling)
    written = {number: speller.words(text) for number, text in texts.items()}
    pronouncer.require(path, written)
    respell = Speller(pronouncer.lexicon, pronouncer.spelling).respell
    return {
        number: [UNKNOWN if is_marker(word) else respell(word) for word in words]
        for number, words in written.items()
    }


def _word_arcs(arcs: Sequence[_TextArc], words: Mapping[int, list[str]]) -> list[WordArc]:
    """Number the states from the start, and make a chain of each label that is several words."""
    states = dict.fromkeys(
        state for arc in arcs for state in (arc.source, arc.target) if state is not None
    )
    numbers = {state: number for number, state in enumerate(states)}
    new_states, word_arcs = count(len(numbers)), []
    for arc in arcs:
        source = numbers[arc.source]
        *leading, last = words[arc.line] or [""]
        for word in leading:
            inner = next(new_states)
            word_arcs.append(WordArc(source, inner, word, 0.0, arc.line))
            source = inner
        target = None if arc.target is None else numbers[arc.target]
        word_arcs.append(WordArc(source, target, last, -arc.cost, arc.line))
    return word_arcs


def _is_fsa(lines: _Lines, words: Container[str]) -> bool:
    """Return whether most lines start with a state. Numbers in ``words`` may start phrases too."""
    rows = [line.split() for _, line in lines]
    numbered = [row for row in rows if _STATE.fullmatch(row[0])]
    if all(field in words for row in numbered for field in row):
        return False
    has_arcs = any(len(row) > 2 and _STATE.fullmatch(row[1]) for row in numbered)
    return has_arcs and 2 * len(numbered) >= len(rows)


def _parse_fsa(path: Path, lines: _Lines, words: Container[str]) -> list[_TextArc]:
    """Parse an acceptor, or a transducer whose sides agree. The first line has the start."""
    rows = [(number, line.split()) for number, line in lines]
    num_labels = 2 if _is_transducer([row for _, row in rows]) else 1
    arcs = []
    with Faults() as faults:
        for number, row in rows:
            try:
                arcs.append(_parse_row(number, row, num_labels))
            except ValueError as error:
                faults.add(f"{path}:{number}", str(error))
    labelled = [arc for arc in arcs if arc.text]
    if all(arc.text.isdigit() for arc in labelled) and any(
        arc.text not in words for arc in labelled
    ):
        cause = "the labels are numbers, not words. Print them with fstprint --isymbols=words.txt"
        raise input_error(f"{path}:{labelled[0].line}", cause)
    return arcs


def _is_transducer(rows: Sequence[list[str]]) -> bool:
    """Return whether the fourth field of most arcs is an output label, and not a weight."""
    arcs = [row for row in rows if len(row) > 2]
    doubled = sum(len(row) > 3 and (row[2] == row[3] or _is_output(row[3])) for row in arcs)
    return 2 * doubled > len(arcs)


def _is_output(field: str) -> bool:
    return not _WEIGHT.fullmatch(field) and not re.fullmatch(r"[-+.,\d]+|nan", field, re.I)


def _parse_row(number: int, row: list[str], num_labels: int) -> _TextArc:
    is_final = len(row) <= 2
    size = 1 if is_final else 2 + num_labels
    if len(row) not in (size, size + 1) or not all(map(_STATE.fullmatch, row[: min(size, 2)])):
        arc = "SOURCE TARGET WORD" if num_labels == 1 else "SOURCE TARGET WORD WORD"
        line = " ".join(row)[:80]
        raise ValueError(f"expected `{arc} [COST]` or `STATE [COST]`, not `{line}`")
    cost = _parse_cost(row[size]) if len(row) > size else 0.0
    if is_final:
        return _TextArc(number, int(row[0]), None, "", cost)
    read, *written = ("" if _EPSILON.fullmatch(label) else label for label in row[2:size])
    if written not in ([], [read]):
        raise ValueError(f"the arc reads {row[2]} and writes {row[3]}. Run fstproject on it first")
    return _TextArc(number, int(row[0]), int(row[1]), read, cost)


def _parse_cost(field: str) -> float:
    """Parse a cost, which is infinite for what cannot happen."""
    cost = float(field) if _WEIGHT.fullmatch(field) else math.nan
    if not (abs(cost) <= _LARGEST_COST or cost == math.inf):
        raise ValueError(f"{field} is not a cost: a number such as 0.5, within ±{_LARGEST_COST:g}")
    return cost


def _arcs_of_k2(fsa: "k2.Fsa", name: str) -> list[_TextArc]:
    """Return the arcs of a k2 acceptor, numbered from 1 as the lines of its text form are."""
    fsa = single_fsa(fsa, name)
    if is_transducer(fsa):
        raise input_error(name, "its labels and aux_labels differ. Give an acceptor of words")
    rows = zip(fsa.arcs.values()[:, :3].tolist(), fsa.scores.tolist(), strict=True)
    symbols, arcs = symbols_by_arc(fsa, word_side(fsa), name), []
    for line, ((source, target, label), score) in enumerate(rows, 1):
        if _LARGEST_COST < abs(score) < math.inf:
            raise input_error(f"{name}:{line}", f"a score must be within ±{_LARGEST_COST:g}")
        text = " ".join(word for word in symbols.get(line - 1, []) if not _EPSILON.fullmatch(word))
        arcs.append(_TextArc(line, source, None if label == -1 else target, text, -score))
    if arcs[0].source != 0:
        raise input_error(name, "no arc leaves state 0, the start")
    return arcs


def _trimmed(path: Path, arcs: Sequence[WordArc]) -> list[WordArc]:
    """Return the arcs on a path from the start to an end, and report the lines of the others."""
    if all(arc.target is not None for arc in arcs):
        cause = "the grammar has no final state. Give each a line that holds only its number"
        raise input_error(f"{path}:{arcs[-1].line}", cause)
    possible = [arc for arc in arcs if arc.score > -math.inf]
    accessible = _reachable(0, ((arc.source, arc.target) for arc in possible))
    coaccessible = _reachable(None, ((arc.target, arc.source) for arc in possible))
    useful = [arc for arc in possible if arc.source in accessible and arc.target in coaccessible]
    if not any(arc.word for arc in useful):
        cause = "no path with a word leads from this line's state, the start, to a final state"
        raise input_error(f"{path}:{arcs[0].line}", cause)
    lost = sorted({arc.line for arc in possible} - {arc.line for arc in useful})
    report(f"{path}: lines that are on no path from the start to a final state", lost)
    return useful


def _reachable(
    start: int | None, steps: Iterable[tuple[int | None, int | None]]
) -> set[int | None]:
    following = defaultdict(list)
    for source, target in steps:
        following[source].append(target)
    reached, pending = {start}, [start]
    while pending:
        new = set(following[pending.pop()]) - reached
        reached |= new
        pending += new
    return reached


def _with_single_epsilons(path: Path, arcs: Sequence[WordArc]) -> list[WordArc]:
    """Replace each run of epsilons by one with its best score, so that no cycle of them is left.

    Removing them outright would copy a long list of words for every state that leads to it.
    """
    epsilons: dict[int, list[WordArc]] = defaultdict(list)
    others: dict[int, list[WordArc]] = defaultdict(list)
    for arc in arcs:
        if arc.word or arc.target is None:
            others[arc.source].append(arc)
        else:
            epsilons[arc.source].append(arc)
    shift = 1 + max(arc.source for arc in arcs)

    def after_epsilons(state: int) -> int:
        """Return the state, or if epsilons leave it, a copy that has only its other arcs."""
        return state + shift if state in epsilons else state

    new_arcs = []
    for state, leaving in others.items():
        new_arcs += [arc._replace(source=after_epsilons(state)) for arc in leaving]
    for state in list(epsilons):
        for end, score in _epsilon_closure(path, state, epsilons).items():
            if end in others:
                line = epsilons[state][0].line
                new_arcs.append(WordArc(state, after_epsilons(end), "", score, line))
    return new_arcs


def _epsilon_closure(
    path: Path, start: int, epsilons: dict[int, list[WordArc]]
) -> dict[int, float]:
    """Return the best score of reaching each state with no word, by Bellman and Ford's method."""
    scores, pending = {start: 0.0}, deque([(start, 0)])
    while pending:
        state, steps = pending.popleft()
        for arc in epsilons.get(state, []):
            assert arc.target is not None
            score = scores[state] + arc.score
            if score > scores.get(arc.target, -math.inf) + _ROUNDING:
                if steps > len(scores):
                    cause = "a cycle of epsilons here has a negative cost, so no path is best"
                    raise input_error(f"{path}:{arc.line}", cause)
                scores[arc.target] = score
                pending.append((arc.target, steps + 1))
    return scores
