"""The settings of drafts: what they show, and which annotations of a user's file they fill."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_type_hints

from combo.common.errors import ComboError, require
from combo.config.corpus import CorpusConfig, tier_names
from combo.config.phrases import PhraseConfig
from combo.config.settings import Settings, group, same_as, setting

DRAFT_FORMATS = ("eaf", "textgrid", "srt")  # which are written as a file for each recording


@dataclass
class DraftConfig(Settings):
    """What ``combo transcribe`` and ``combo.write_drafts`` share."""

    channel: int | None = setting(
        None,
        "Only this channel is read, counted from 0. With null, each side of a call is transcribed, "
        "and one channel of any other file.",
        at_least=0,
    )
    speakers: int | None = setting(
        None,
        "This many people speak in each recording. With null, their number is found.",
        at_least=1,
    )
    find_speech: bool = setting(
        True,
        "If true, music and noise give no words. Turn it off for song or whispering, which may be "
        "taken for those.",
    )
    phrases: PhraseConfig = group(PhraseConfig, "These keys say where a phrase ends.")
    plain: bool = setting(
        False, "If true, phrases have the words as they are scored, with no punctuation added."
    )
    doubtful_below: float = setting(
        0.6,
        "A word whose confidence is below this is marked as doubtful. With 0, none is.",
        at_least=0,
        at_most=1,
    )
    phones: bool = setting(
        False, "If true, each phrase also gets the phones that are heard in it, whatever its words."
    )
    fill: bool = setting(
        True,
        "If true, a recording whose own ELAN file or TextGrid is in the folder has that filled, "
        "and gets no new one.",
    )
    tiers: Any = setting(
        None,
        "The tier of this name is filled, or this list of tiers. With null, combo chooses those of "
        "the transcription, and stops where that is unclear.",
        check=lambda _, tiers: tier_names(tiers),
    )
    placeholder: str | None = setting(
        None,
        "The annotations that have this text, such as sounding, are filled in place of the empty "
        "ones.",
    )
    encoding: str | None = same_as(CorpusConfig, "encoding")


def draft_config(keys: Mapping[str, Any]) -> DraftConfig:
    """Return the settings that a caller in Python gives by name.

    Raises:
        ComboError: A key is unknown, or its value has the wrong type or is out of bounds.
    """
    types = get_type_hints(DraftConfig)
    for key, value in keys.items():
        if key not in types:
            (nearest,) = difflib.get_close_matches(key, types, 1, cutoff=0)
            raise ComboError(f"{key} is not a setting of drafts. The nearest is {nearest}.")
        wanted = float | int if types[key] is float else types[key]
        name = getattr(types[key], "__name__", types[key])
        require(wanted is Any or isinstance(value, wanted), f"{key} takes {name}, not {value!r}.")
    return DraftConfig(**keys)
