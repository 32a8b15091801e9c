"""Chooses the tiers that hold the transcript, or asks the user to."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from combo.corpus import limits
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.formats.base import Tier, Transcript
from combo.corpus.orthography.words import compose
from combo.corpus.pairing.passages import sample_of
from combo.corpus.pairing.tier_names import (
    Content,
    content_of,
    is_speakers_own,
    named_speaker,
    names_wider_language,
)
from combo.corpus.pairing.timelines import Timeline

log = logging.getLogger(__name__)

_MOST_SHOWN = 40  # tiers in a message
_NUMBERING = re.compile(r"(\S+[ ._-])?[^\s\d]*\d[\d._-]*[a-z]?")  # as in story_012


class _Unclear(Exception):
    """Two tiers say different things of the same speech."""


class TierChooser:
    """Chooses in each file of a split. ``finish`` then speaks of all the files at once."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns = patterns
        self._used: dict[str, Tier] = {}  # each name's first tier
        self._passed: dict[str, Tier] = {}
        self._unclear: dict[Path, list[Tier]] = {}
        self._without: list[Path] = []
        self._matched: set[str] = set()

    @property
    def has_seen_tiers(self) -> bool:
        return bool(self._used or self._passed or self._unclear)

    def choose(self, transcript: Transcript) -> list[Tier] | None:
        """The tiers to read, without empty annotations. ``None`` if the user must say which."""
        tiers = [
            replace(tier, annotations=filled)
            for tier in transcript.tiers
            if (filled := [each for each in tier.annotations if each.text.strip()])
        ]
        if len(tiers) > limits.TIERS:
            raise refusal(transcript.path, f"over the limit of {limits.TIERS:,} tiers")
        if not any(tier.name for tier in tiers):
            return tiers
        try:
            chosen = _once(self._named(tiers), True) if self._patterns else _guess(tiers)
        except _Unclear:
            self._unclear[transcript.path] = tiers
            return None
        for tier in tiers:
            (self._used if tier in chosen else self._passed).setdefault(tier.name, tier)
        if not chosen:
            self._without.append(transcript.path)
        return [tier for tier in tiers if tier in chosen]

    def finish(self, faults: Faults) -> None:
        """Say which tiers were read and which were not. Add a fault if that must be settled."""
        if self._unclear:
            first, *others = self._unclear
            tiers = {tier.name: tier for each in self._unclear.values() for tier in each}
            where = f" here and in {len(others)} more files" if others else ""
            faults.add(
                first, _question(f"it is unclear which tiers hold the transcript{where}", tiers)
            )
        elif self._passed and not self._used:
            cause = "no tier looks like a transcript"
            if self._patterns:
                cause = f"no tier matches corpus.tiers={','.join(self._patterns)}"
            faults.add(self._without[0], _question(cause, self._passed))
        elif self._used:
            report("Tiers read as the transcript", list(self._used), logging.INFO)
            passed = [describe(tier) for tier in self._passed.values()]
            level = logging.INFO if self._patterns else logging.WARNING
            report("Tiers not read. corpus.tiers chooses others", passed, level)
            report("Files with none of those tiers", self._without)
            idle = [pattern for pattern in self._patterns if pattern not in self._matched]
            report("Names in corpus.tiers that no tier of this split has", idle)

    def _named(self, tiers: list[Tier]) -> list[Tier]:
        chosen = []
        for pattern in self._patterns:
            found = _matching(pattern, tiers)
            if not found and "," in pattern:
                found = [t for part in pattern.split(",") for t in _matching(part.strip(), tiers)]
            self._matched.update([pattern] if found else [])
            chosen += found
        return list(dict.fromkeys(chosen))


def describe(tier: Tier) -> str:
    """A tier's name, with a sample of its text."""
    return f"{tier.name} {sample_of(each.text for each in tier.annotations)}"


def are_different_speakers(first: Tier, second: Tier) -> bool:
    speakers = {named_speaker(first), named_speaker(second)}
    return len(speakers) == 2 and None not in speakers


def _question(cause: str, tiers: dict[str, Tier]) -> str:
    shown = [f"    {describe(tier)}" for tier in list(tiers.values())[:_MOST_SHOWN]]
    advice = "Name them with corpus.tiers=NAME or 'corpus.tiers=[NAME,NAME]'. The tiers are:"
    return "\n".join([f"{cause}. {advice}", *shown])


def _matching(pattern: str, tiers: list[Tier]) -> list[Tier]:
    """By the whole name; or else in any case, with wildcards or before ``@``; or else by type."""
    loose = compose(pattern).casefold()

    def fits(name: str) -> bool:
        name = compose(name).casefold()
        return loose in (name, name.partition("@")[0]) or fnmatchcase(name, loose)

    return (
        [tier for tier in tiers if tier.name == pattern]
        or [tier for tier in tiers if fits(tier.name)]
        or [tier for tier in tiers if tier.kind == pattern]
    )


def _guess(tiers: list[Tier]) -> list[Tier]:
    candidates = [tier for tier in tiers if content_of(tier) is not Content.OTHER]
    return _once([tier for tier in candidates if not _is_numbering(tier)] or candidates, False)


def _is_numbering(tier: Tier) -> bool:
    texts = [each.text for each in tier.annotations[:100]]
    return len(set(texts)) == len(texts) and all(_NUMBERING.fullmatch(t[:80]) for t in texts)


def _once(tiers: list[Tier], by_user: bool) -> list[Tier]:
    """One tier for each speaker's speech: the likeliest transcript, in the longest pieces."""
    timeline, content = cache(lambda tier: Timeline(tier.annotations)), cache(content_of)

    def are_rivals(first: Tier, second: Tier) -> bool:
        if not are_different_speakers(first, second):
            return timeline(first).overlap(timeline(second)) >= 0.75
        are_alike = content(first) == content(second) != Content.UNKNOWN
        if are_alike or (is_speakers_own(first) and is_speakers_own(second)):
            return False
        return timeline(second).coincidence(timeline(first)) >= 0.6

    def gives_way(tier: Tier, rival: Tier) -> bool:
        if timeline(tier).repeats(timeline(rival)):
            return True
        if by_user:
            return content(tier) is Content.OTHER is not content(rival)
        if content(rival) is Content.TRANSCRIPT is not content(tier):
            return True
        if content(rival) is Content.SENTENCES and (
            content(tier) is Content.WORDS or names_wider_language(tier.name)
        ):
            return True
        raise _Unclear

    kept: list[Tier] = []
    for tier in sorted(tiers, key=lambda each: (content(each), len(each.annotations))):
        if any(gives_way(tier, rival) for rival in kept if are_rivals(rival, tier)):
            continue
        is_aside = content(tier) is Content.UNKNOWN and not by_user and bool(kept)
        if is_aside and content(kept[0]) < Content.UNKNOWN and not _is_new_speaker(tier, kept):
            continue
        kept.append(tier)
    return kept


def _is_new_speaker(tier: Tier, others: list[Tier]) -> bool:
    return named_speaker(tier) not in (None, *map(named_speaker, others))
