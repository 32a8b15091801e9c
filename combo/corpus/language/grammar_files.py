"""Closed grammars: a list of phrases, an FSA in OpenFst's text form, or a ``k2.Fsa``."""

import json
import re
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from combo.corpus.faults import refusal, report
from combo.corpus.g2p.guessing import Pronouncer
from combo.corpus.language.fsa_text import TextArc, arcs_of_k2, is_fsa, parse_fsa
from combo.corpus.language.word_fsa import WordArc, trimmed, with_single_epsilons
from combo.corpus.ngrams.tables import UNKNOWN
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.words import Speller
from combo.corpus.text import read_lines

if TYPE_CHECKING:
    import k2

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


def read_grammar(
    source: "Path | k2.Fsa", encoding: str | None, pronouncer: Pronouncer
) -> list[WordArc]:
    """Its new words are added to ``pronouncer``. No epsilon of the result follows another."""
    if isinstance(source, Path):
        return _read_file(source, encoding, pronouncer)
    return _acceptor(_IN_MEMORY, arcs_of_k2(source, str(_IN_MEMORY)), pronouncer)


def _read_file(path: Path, encoding: str | None, pronouncer: Pronouncer) -> list[WordArc]:
    lines = [(n, line) for n, line in read_lines(path, encoding) if not _COMMENT.match(line)]
    if not lines:
        raise refusal(path, "the grammar holds no words")
    for pattern, kind in _OTHER_FORMATS.items():
        if re.match(pattern, lines[0][1], re.IGNORECASE):
            raise refusal(f"{path}:{lines[0][0]}", f"this is {kind}")
    if _JSON.match(text := "\n".join(line for _, line in lines)):
        return _phrase_tree(path, _words(path, _json_phrases(path, text), pronouncer))
    if not is_fsa(lines, pronouncer.lexicon):
        return _phrase_tree(path, _words(path, dict(lines), pronouncer))
    return _acceptor(path, parse_fsa(path, lines, pronouncer.lexicon), pronouncer)


def _json_phrases(path: Path, text: str) -> dict[int, str]:
    """Return the phrases of a JSON list, as Vosk takes them, by their numbers from 1."""
    try:
        phrases = json.loads(text)
    except (ValueError, RecursionError):
        phrases = None
    if not isinstance(phrases, list) or not all(isinstance(each, str) for each in phrases):
        raise refusal(
            path, "this is not a JSON list of phrases. Give one, or a phrase on each line"
        )
    return dict(enumerate(phrases, start=1))


def _acceptor(path: Path, arcs: Sequence[TextArc], pronouncer: Pronouncer) -> list[WordArc]:
    words = _words(path, {arc.line: arc.text for arc in arcs}, pronouncer)
    return with_single_epsilons(path, trimmed(path, _word_arcs(arcs, words)))


def _words(path: Path, texts: Mapping[int, str], pronouncer: Pronouncer) -> dict[int, list[str]]:
    """By line. A marker such as ``<unk>`` or ``[noise]`` stands for any speech or noise."""
    speller = Speller(pronouncer.lexicon, pronouncer.spelling)
    written = {number: speller.words(text) for number, text in texts.items()}
    pronouncer.require(path, written)
    respell = Speller(pronouncer.lexicon, pronouncer.spelling).respell
    return {
        number: [UNKNOWN if is_marker(word) else respell(word) for word in words]
        for number, words in written.items()
    }


def _phrase_tree(path: Path, phrases: Mapping[int, list[str]]) -> list[WordArc]:
    """All phrases are equally likely, and those that begin alike share their arcs."""
    if not any(phrases.values()):
        raise refusal(path, "the grammar holds no words")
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


def _word_arcs(arcs: Sequence[TextArc], words: Mapping[int, list[str]]) -> list[WordArc]:
    """States are numbered from the start. A label that is several words becomes a chain."""
    named = dict.fromkeys(s for arc in arcs for s in (arc.source, arc.target) if s is not None)
    numbers = {state: number for number, state in enumerate(named)}
    spare, found = count(len(numbers)), []
    for arc in arcs:
        source = numbers[arc.source]
        *leading, last = words[arc.line] or [""]
        for word in leading:
            inner = next(spare)
            found.append(WordArc(source, inner, word, 0.0, arc.line))
            source = inner
        target = None if arc.target is None else numbers[arc.target]
        found.append(WordArc(source, target, last, -arc.cost, arc.line))
    return found
