"""Tells the tiers that combo has added to a file from those that hold its transcript.

A draft has tiers of words, phones and doubtful words under its phrases, and a search writes one of
hits. They no longer match once a person has corrected the phrases, and so they are never read.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from combo.corpus.tiers import named_speaker, with_text
from combo.formats.base import Tier, Transcript

PHRASES, WORDS, PHONES, DOUBTFUL, HITS = "utterances", "words", "phones", "doubtful", "hits"

# combo's own files have "words" and "Ana - words", and a user's file gains "tx: words".
_ADDED = re.compile(
    rf"(?:(?P<owner>.+)(?P<joint> - |: ))?(?P<kind>{WORDS}|{PHONES}|{DOUBTFUL})(?: \(\d+\))?", re.S
)
_HITS = re.compile(rf"{HITS}( \(\d+\))?( - {WORDS})?")
_NUMBERED_SPEAKER = re.compile(r"(speaker|Channel) \d+( \(\d+\))?")


def without_added_tiers(transcript: Transcript, kept: Collection[str] = ()) -> Transcript:
    """Return a transcript without the tiers that combo added, and with a draft's phrases marked.

    An aligner's tier of words stays if the file has no text that it was made from.

    Args:
        kept: The names of tiers that stay all the same, since the user has asked for them.
    """
    added = {tier: parts for tier in transcript.tiers if (parts := _ADDED.fullmatch(tier.name))}
    doubtful = {tier: parts for tier, parts in added.items() if parts["kind"] == DOUBTFUL}
    owners = {parts["owner"] for parts in doubtful.values()}
    drafted = {
        tier.parent or parts["owner"] or PHRASES  # ELAN keeps track of a parent that is renamed.
        for tier, parts in doubtful.items()
        if parts["joint"] != ": "
    }
    texts = {tier.name for tier in with_text(transcript.tiers)} if added else set()

    def is_added(tier: Tier) -> bool:
        if tier not in added:
            return bool(_HITS.fullmatch(tier.name))
        owner = added[tier]["owner"]
        has_source = (owner or PHRASES) in texts or (owner is not None and tier.parent in texts)
        return owner in owners or has_source

    tiers = [
        replace(tier, is_drafted=True) if tier.name in drafted else tier
        for tier in transcript.tiers
        if tier.name in kept or not is_added(tier)
    ]
    return replace(transcript, tiers=tiers)


def speaker_in(audio: Path, tier: Tier) -> str | None:
    """Return a tier's speaker. One whom a draft has only numbered is in no other recording."""
    speaker = named_speaker(tier)
    if not tier.is_drafted or not _NUMBERED_SPEAKER.fullmatch(speaker or tier.name):
        return speaker
    if not _NUMBERED_SPEAKER.fullmatch(tier.name):  # The user has given the tier a person's name.
        return tier.name
    return f"{speaker or tier.name} of {audio.parent.name}/{audio.stem}"
