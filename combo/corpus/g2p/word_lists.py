"""A user's new words: a lexicon in which any word may stand alone, with no pronunciation."""

import re
from collections.abc import Sequence
from pathlib import Path

from combo.corpus import limits
from combo.corpus.faults import Faults, refusal
from combo.corpus.g2p.guessing import Pronouncer
from combo.corpus.lexicon import Lexicon, parse_entries
from combo.corpus.lexicons.columns import Entry, find_entries
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.words import Speller
from combo.corpus.text import read_lines

_BARE = re.compile(r"(?!sep=)[^\s,;|#][^\s,;|]*[\s,;|]*")  # and any empty cells


def read_new_words(
    path: Path, encoding: str | None, pronouncer: Pronouncer, phones: Sequence[str]
) -> list[str]:
    """The file's words, as ``pronouncer`` spells them once it has gained them.

    ``phones`` are those that a pronunciation may use.
    """
    lines, spelling = read_lines(path, encoding), pronouncer.spelling
    if len(lines) > limits.LEXICON_LINES:
        raise refusal(path, f"the lexicon is over the limit of {limits.LEXICON_LINES:,} lines")
    bare = {number: line for number, line in lines if _BARE.fullmatch(line)}
    entries = find_entries(path, [(number, line) for number, line in lines if number not in bare])
    bare |= {entry.line: spelling.entry(entry.word) for entry in entries if not entry.fields}
    entries = [entry for entry in entries if entry.fields]
    given: Lexicon = {}
    with Faults() as faults:
        with faults.collecting():
            given = parse_entries(path, entries, None, spelling)
        _check_phones(path, given, entries, phones, faults)
        pronouncer.include(given)
        speller = Speller(pronouncer.lexicon, spelling)
        alone = {number: speller.words(bare[number]) for number in sorted(bare)}
        pronouncer.require(path, alone)
    respell = Speller(pronouncer.lexicon, spelling).respell
    words = [*given, *(word for own in alone.values() for word in own if not is_marker(word))]
    if not words:
        raise refusal(path, "the lexicon holds no words")
    return list(dict.fromkeys(map(respell, words)))


def _check_phones(
    path: Path, given: Lexicon, entries: Sequence[Entry], phones: Sequence[str], faults: Faults
) -> None:
    """Each strange phone is a fault of the first line that has it."""
    users = {p: word for word in reversed(given) for each in given[word] for p in each.phones}
    advice = f". Its phones are: {' '.join(phones)}"
    for phone in sorted(users.keys() - set(phones)):
        word = users[phone]
        having = [entry for entry in entries if phone in entry.fields]
        having += [entry for entry in entries if phone in "".join(entry.fields)]  # unspaced IPA
        place = f"{path}:{having[0].line}" if having else path
        faults.add(place, f"{word} has the phone {phone}, which the checkpoint lacks{advice}")
        advice = ""
