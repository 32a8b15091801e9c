"""Letters that make one sound, from ``corpus.digraphs`` and from a letter-to-sound file."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from combo.corpus import limits
from combo.corpus.config import CorpusConfig, digraph_names
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.orthography.characters import RESERVED_PHONES, Role, compose
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.text import read_lines

_COMMENT = re.compile(r"^#.*|\s#\s.*")
_LONGEST_GROUP = 12  # characters


def with_letter_groups(spelling: Spelling, config: CorpusConfig) -> Spelling:
    """Return ``spelling`` with the groups that the settings name. Their marks become letters."""
    sounds = {name: name for name in map(spelling.fold, digraph_names(config.digraphs))}
    if config.letter_to_sound:
        path = Path(config.letter_to_sound).expanduser()
        sounds |= read_letter_to_sound(path, config.encoding, spelling)
    marks = "".join(
        character
        for character in "".join(sounds)
        if spelling.role(character) in (Role.INNER, Role.SEPARATOR)
    )
    return replace(spelling, letters=spelling.letters + marks, sounds=tuple(sounds.items()))


def read_letter_to_sound(path: Path, encoding: str | None, spelling: Spelling) -> dict[str, str]:
    """Read a file as Elpis has it: on each line some letters, a space, and their phones.

    Returns:
        The phones, between spaces, of each group of letters in its folded form.
    """
    sounds: dict[str, str] = {}
    with Faults() as faults:
        for number, line in read_lines(path, encoding):
            if not (fields := compose(_COMMENT.sub("", line)).split()):
                continue
            letters, phones = spelling.fold(fields[0]), fields[1:]
            if cause := _fault(letters, phones, sounds.get(letters)):
                faults.add(f"{path}:{number}", f"{fields[0]} {cause}")
            else:
                sounds[letters] = " ".join(phones)
    if not sounds:
        raise refusal(path, "the file holds no letters and sounds")
    return sounds


def report_letter_groups(words: Iterable[str], spelling: Spelling, config: CorpusConfig) -> None:
    """Warn of digraphs that the training ``words`` lack, and of letters that the file lacks."""
    if not config.digraphs and not config.letter_to_sound:
        return
    used = {letter for word in words for letter in spelling.graphemes(spelling.fold(word))}
    unused = [name for name in digraph_names(config.digraphs) if spelling.fold(name) not in used]
    report("Letters of corpus.digraphs that no training word has", unused)
    if config.letter_to_sound:
        unlisted = sorted(filter(spelling.phones, used - dict(spelling.sounds).keys()))
        report(f"{config.letter_to_sound}: letters that it lacks, which are phones too", unlisted)


def _fault(letters: str, phones: list[str], earlier: str | None) -> str | None:
    """Return what is wrong with a line, if anything is."""
    if not phones:
        return "has no sound. Write the letters, a space and their sound, as in `ng ŋ`"
    if not 0 < len(letters) <= _LONGEST_GROUP:
        return f"must be from 1 to {_LONGEST_GROUP} letters. Give whole words in corpus.lexicon"
    if len(phones) > limits.PRONUNCIATION_PHONES:
        return f"is over the limit of {limits.PRONUNCIATION_PHONES} phones"
    if reserved := RESERVED_PHONES.intersection(phones):
        return f"uses {min(reserved)}, which is reserved. Rename that phone"
    if earlier not in (None, " ".join(phones)):
        return (
            f"has the sound {earlier} on an earlier line. Keep one of the two, or set "
            "corpus.case=keep if capitals tell them apart"
        )
    return None
