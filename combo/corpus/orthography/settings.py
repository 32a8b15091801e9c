"""From ``corpus.letters`` and the other settings of spelling to a rule."""

import logging
from dataclasses import replace
from typing import Any, Protocol

from combo.common.errors import require
from combo.corpus.config import CorpusConfig, noise_patterns
from combo.corpus.orthography.letter_groups import with_letter_groups
from combo.corpus.orthography.spelling import DOTLESS_I, Spelling

log = logging.getLogger(__name__)


class SpellingSettings(Protocol):
    """As a user gives them. None leaves the choice to a checkpoint, or else to the default."""

    letters: str | None
    case: str | None
    language: str | None
    noise: Any


def choose_spelling(
    settings: SpellingSettings, trained: Spelling | None = None, prefix: str = "corpus."
) -> Spelling:
    """The rule that ``settings`` give, or that of a checkpoint, ``trained``.

    A checkpoint's words and phones were made by its rule, so a setting may only repeat that
    rule or add noise patterns to it. ``prefix`` is how messages name the settings.
    """
    noise = noise_patterns(settings.noise)
    given = Spelling(settings.letters or "", settings.case or "fold", settings.language, noise)
    language = given.language
    if language and (language not in DOTLESS_I or (trained or given).case == "keep"):
        log.info(
            "%slanguage=%s changes nothing here: it matters only where I is folded to ı.",
            *(prefix, settings.language),
        )
    if trained is None:
        return given
    agrees = {
        "letters": set(given.letters) <= set(trained.letters),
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
    return replace(trained, noise=(*trained.noise, *given.noise))


def corpus_spelling(config: CorpusConfig, trained: Spelling | None = None) -> Spelling:
    """Return the rule of :func:`choose_spelling`, with the settings that only a corpus has."""
    spelling = choose_spelling(config, trained)
    named = with_letter_groups(spelling, config)
    if trained is None:
        spelling = named
    else:
        differing = [letters for letters, _ in sorted(set(named.sounds) - set(trained.sounds))]
        require(
            not differing,
            "corpus.digraphs or corpus.letter_to_sound differs from the spelling rule that the "
            f"checkpoint was trained with, for {', '.join(differing)}. "
            "Leave the setting out, or train again with it.",
        )
    both = set((config.punctuation or "").replace("’", "'")) & set(spelling.letters)
    source = "the checkpoint's spelling rule" if trained else "another setting"
    require(
        not both,
        f"corpus.punctuation has {' '.join(sorted(both))}, which {source} makes a letter.",
    )
    return spelling
