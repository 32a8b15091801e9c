"""Chooses the tiers that hold the transcript, or asks the user to."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from combo.corpus import limits
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.formats.base import Tier, Transcript
from combo.corpus.orthography.characters import compose
from combo.corpus.pairing.passages import sample_of
from combo.corpus.pairing.tier_names import (
    Content,
    content_of,
    is_speakers_own,
    named_speaker,
    names_wider_language,
    possible_speaker,
)
from combo.corpus.pairing.timelines import Timeline

log = logging.getLogger(__name__)

_MOST_SHOWN = 40  # tiers in a message
_NUMBERING = re.compile(r"(\S+[ ._-])?[^\s\d]*\d[\d._-]*[a-z]?")  # as in story_012


class _Unclear(Exception):
    """Two tiers say different things of the same speech."""


class TierChooser:
    """Chooses in view of all the ``transcripts``. ``finish`` then speaks of its choices at once."""

    def __init__(self, patterns: Sequence[str], transcripts: Sequence[Transcript]) -> None:
        self._patterns = patterns
        every = [tier for each in transcripts for tier in each.tiers if tier.name]
        candidates = [tier for tier in every if content_of(tier) is not Content.OTHER]
        self._has_named = any(content_of(tier) < Content.UNKNOWN for tier in candidates)
        in_use = [tier for tier in candidates if possible_speaker(tier) or _filled([tier])]
        self._names = {tier.name.partition("@")[0] for tier in in_use}
        self._aside = {name for each in transcripts for name in _beside_transcript(each.tiers)}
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
        tiers = _filled(transcript.tiers)
        if len(tiers) > limits.TIERS:
            raise refusal(transcript.path, f"over the limit of {limits.TIERS:,} tiers")
        if not any(tier.name for tier in tiers):
            return tiers
        try:
            chosen = _once(self._named(tiers), True) if self._patterns else self._by_rule(tiers)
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
            tiers |= self._used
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

    def _by_rule(self, tiers: list[Tier]) -> list[Tier]:
        """Return the tiers that are named as transcripts or for speakers, or that have no rival."""
        tiers = [t for t in tiers if content_of(t) is not Content.OTHER and not _is_numbering(t)]
        chosen = _once([t for t in tiers if (t.name, named_speaker(t)) not in self._aside], False)
        named = {named_speaker(tier) for tier in chosen if content_of(tier) < Content.UNKNOWN}
        for tier in chosen:
            if content_of(tier) is Content.UNKNOWN and not is_speakers_own(tier):
                is_new_speaker = bool(named) and named_speaker(tier) not in (None, *named)
                has_rival = bool(self._names - {tier.name.partition("@")[0]})
                may_translate = has_rival and names_wider_language(tier.name)
                if may_translate or (self._has_named and not is_new_speaker):
                    raise _Unclear
        return chosen

    def _named(self, tiers: list[Tier]) -> list[Tier]:
        chosen = []
        for pattern in self._patterns:
            found = _matching(pattern, tiers)
            if not found and "," in pattern:
                found = [t for part in pattern.split(",") for t in _matching(part.strip(), tiers)]
            self._matched.update([pattern] if found else [])
            chosen += found
        return list(dict.fromkeys(chosen))


def depends_on_other_files(transcript: Transcript) -> bool:
    """Whether a file's likeliest tier is the transcript only if the corpus has no better one."""
    tiers = _filled(transcript.tiers)
    if min(map(content_of, tiers), default=Content.OTHER) is not Content.UNKNOWN:
        return False
    return any(
        content_of(tier) is Content.UNKNOWN and possible_speaker(tier) and not is_speakers_own(tier)
        for tier in tiers
    )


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


def _filled(tiers: list[Tier]) -> list[Tier]:
    """Return the tiers that have text, without their empty annotations."""
    return [
        replace(tier, annotations=filled)
        for tier in tiers
        if (filled := [each for each in tier.annotations if each.text.strip()])
    ]


def _beside_transcript(tiers: list[Tier]) -> Iterator[tuple[str, str | None]]:
    """Yield the name and speaker of each tier that gives way to a named one, even an empty one."""
    best = min(map(content_of, tiers), default=Content.OTHER)
    speakers = {None, *(named_speaker(tier) for tier in tiers if content_of(tier) is best)}
    for tier in tiers:
        is_second = best < content_of(tier) <= Content.UNKNOWN and named_speaker(tier) in speakers
        if is_second and (best is Content.TRANSCRIPT or names_wider_language(tier.name)):
            yield tier.name, named_speaker(tier)


def _is_numbering(tier: Tier) -> bool:
    texts = [each.text for each in tier.annotations[:100]]
    return len(set(texts)) == len(texts) and all(_NUMBERING.fullmatch(t[:80]) for t in texts)


def _once(tiers: list[Tier], by_user: bool) -> list[Tier]:
    """One tier for each speaker's speech: the likeliest transcript, in the longest pieces."""
    timeline, content = cache(lambda tier: Timeline(tier.annotations)), cache(content_of)

    def are_rivals(first: Tier, second: Tier) -> bool:
        if not are_different_speakers(first, second):
            if timeline(first).overlap(timeline(second)) < 0.75:
                return False
            lines = timeline(first), timeline(second)
            is_listener = any(a.interjects(b) and not a.repeats(b) for a, b in (lines, lines[::-1]))
            return not (is_listener and _may_be_two_people(first, second))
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
        if content(rival) is Content.SENTENCES and content(tier) is Content.WORDS:
            return True
        raise _Unclear

    kept: list[Tier] = []
    for tier in sorted(tiers, key=lambda each: (content(each), len(each.annotations))):
        if not any(gives_way(tier, rival) for rival in kept if are_rivals(rival, tier)):
            kept.append(tier)
    return kept


def _may_be_two_people(first: Tier, second: Tier) -> bool:
    names = {possible_speaker(first) or "none", possible_speaker(second) or "none"}
    are_names = len(names) == 2 and not any(name[0].islower() for name in names)
    return are_names and content_of(first) == content_of(second)
