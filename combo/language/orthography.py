"""Choosing a spelling rule from the user's settings.

``letters``, ``case``, ``language`` and ``noise`` serve every verb. A corpus may also name letters
that make one sound, in ``corpus.digraphs`` or in a letter-to-sound file. Where there is a
checkpoint, its rule holds, and the settings are only checked against it.
"""

import logging
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from combo.common import errors
from combo.common.errors import Faults, input_error, report, require
from combo.common.text import read_lines
from combo.config.corpus import CorpusConfig, digraph_names, noise_patterns
from combo.language.spelling import DOTLESS_I, RESERVED_PHONES, Role, Spelling, compose

log = logging.getLogger(__name__)

_COMMENT = re.compile(r"^#.*|\s#\s.*")
_LONGEST_GROUP = 12  # characters


class SpellingSettings(Protocol):
    """The settings as a user gives them. None leaves the choice to a checkpoint or the default."""

    letters: str | None
    case: str | None
    language: str | None
    noise: Any


def choose_spelling(
    settings: SpellingSettings, trained: Spelling | None = None, prefix: str = "corpus."
) -> Spelling:
    """Return the rule that the settings give, or else a checkpoint's.

    Args:
        trained: The checkpoint's rule, if there is one. Its words and phones were made by that
            rule, so a setting may only repeat it or add noise patterns to it.
        prefix: What stands before the settings' keys in messages.
    """
    noise = noise_patterns(settings.noise)
    requested = Spelling(settings.letters or "", settings.case or "fold", settings.language, noise)
    language = requested.language
    if language and (language not in DOTLESS_I or (trained or requested).case == "keep"):
        log.info(
            "%slanguage=%s changes nothing here: it matters only where I is folded to ı.",
            prefix,
            settings.language,
        )
    if trained is None:
        return requested
    agrees = {
        "letters": set(requested.letters) <= set(trained.letters),
        "case": settings.case in (None, trained.case),
        "language": not language or (language in DOTLESS_I) == (trained.language in DOTLESS_I),
    }
    for key, is_same in agrees.items():
        require(
            is_same,
            f"{prefix}{key}={getattr(settings, key)} differs from the spelling rule that the "
            f"checkpoint was trained with, where {key} is {getattr(trained, key) or 'not set'}. "
            "Leave the setting out, or train again with it.",
        )
    return replace(trained, noise=(*trained.noise, *requested.noise))


def corpus_spelling(config: CorpusConfig, trained: Spelling | None = None) -> Spelling:
    """Return the rule of :func:`choose_spelling`, with the settings that only a corpus has."""
    spelling = choose_spelling(config, trained)
    with_groups = _with_letter_groups(spelling, config)
    if trained is None:
        spelling = with_groups
    else:
        differing = [
            letters for letters, _ in sorted(set(with_groups.sounds) - set(trained.sounds))
        ]
        require(
            not differing,
            "corpus.digraphs or corpus.letter_to_sound differs from the spelling rule that the "
            f"checkpoint was trained with, for {', '.join(differing)}. "
            "Leave the setting out, or train again with it.",
        )
    conflicting = set((config.punctuation or "").replace("’", "'")) & set(spelling.letters)
    source = "the checkpoint's spelling rule" if trained else "another setting"
    require(
        not conflicting,
        f"corpus.punctuation has {' '.join(sorted(conflicting))}, which {source} makes a letter.",
    )
    return spelling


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


def _with_letter_groups(spelling: Spelling, config: CorpusConfig) -> Spelling:
    """Return ``spelling`` with the groups that the settings name. Their marks become letters."""
    sounds = {name: name for name in map(spelling.fold, digraph_names(config.digraphs))}
    if config.letter_to_sound:
        path = Path(config.letter_to_sound).expanduser()
        sounds |= _read_letter_to_sound(path, config.encoding, spelling)
    marks = "".join(
        character
        for character in "".join(sounds)
        if spelling.role(character) in (Role.INNER, Role.SEPARATOR)
    )
    return replace(spelling, letters=spelling.letters + marks, sounds=tuple(sounds.items()))


def _read_letter_to_sound(path: Path, encoding: str | None, spelling: Spelling) -> dict[str, str]:
    """Read a file as Elpis has it: on each line some letters, a space, and their phones.

    Returns:
        The phones, between spaces, of each group of letters in its folded form.
    """
    sounds: dict[str, str] = {}
    with Faults() as faults:
        for number, line in read_lines(path, encoding):
            fields = compose(_COMMENT.sub("", line)).split()
            if not fields:
                continue
            letters, phones = spelling.fold(fields[0]), fields[1:]
            if cause := _fault_of_line(letters, phones, sounds.get(letters)):
                faults.add(f"{path}:{number}", f"{fields[0]} {cause}")
            else:
                sounds[letters] = " ".join(phones)
    if not sounds:
        raise input_error(path, "the file holds no letters and sounds")
    return sounds


def _fault_of_line(letters: str, phones: list[str], earlier: str | None) -> str | None:
    """Return what is wrong with a line, if anything is."""
    if not phones:
        return "has no sound. Write the letters, a space and their sound, as in `ng ŋ`"
    if not 0 < len(letters) <= _LONGEST_GROUP:
        return f"must be from 1 to {_LONGEST_GROUP} letters. Give whole words in corpus.lexicon"
    if len(phones) > errors.PRONUNCIATION_PHONES:
        return f"is over the limit of {errors.PRONUNCIATION_PHONES} phones"
    if reserved := RESERVED_PHONES.intersection(phones):
        return f"uses {min(reserved)}, which is reserved. Rename that phone"
    if earlier not in (None, " ".join(phones)):
        return (
            f"has the sound {earlier} on an earlier line. Keep one of the two, or set "
            "corpus.case=keep if capitals tell them apart"
        )
    return None
