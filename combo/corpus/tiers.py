"""Chooses the tiers that hold the transcript, or asks the user to."""

import logging
import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from fnmatch import fnmatchcase
from functools import cache
from itertools import accumulate
from pathlib import Path

from combo.common import errors
from combo.common.errors import Faults, input_error, report
from combo.corpus.file_names import words_in
from combo.corpus.recordings import sample_of
from combo.formats.base import Annotation, Tier, Transcript
from combo.language.spelling import compose

log = logging.getLogger(__name__)

# --- What a tier's name says of its content and its speaker.
#
# The names are those of ELAN's templates, Toolbox, FLEx, SayMore, MAUS and forced aligners.


class Content(IntEnum):
    """In the order in which tiers are preferred."""

    TRANSCRIPT = 0
    SENTENCES = 1  # of speech, or perhaps of its translation
    UNKNOWN = 2
    WORDS = 3
    OTHER = 4


_TRANSCRIPT = re.compile(r"trans[ck]ri.*|trascri.*|ort|ort[ho].*|tx|txt|trs|транскрип.*|转写|轉寫")
_SENTENCES = re.compile(r"(text[eo]?|speech|utt(erance)?|sentence|phrase|segment|ipu|turn)s?|текст")
_WORDS = re.compile(r"(word|wd|wrd|token|mot|palabra|palavra)s?|wörter|слова")
_OTHER = re.compile(
    r"transla.*|tradu[ckçz].*|übersetz.*|uebersetz.*|vertaling|terjemahan|перевод.*|翻译|翻譯|訳"
    r"|glos(s|e|a|sa|sing)?e?s?|gls|morph.*|morfem.*|lemmas?|segnum|msa|postag|partofspeech"
    r"|phon(e|es|s|em.*|et.*|olog.*)?|fon[eé][mt].*|ipa|syl(l.*)?|tones?|pitch|prosody|stress"
    r"|not[ea]s?|notizen|comm?ent.*|kommentar.*|remarks?|observa.*|коммент.*|title|topics?"
    r"|gestures?|gaze|noises?|events?|music|background|ref|references?|ids?|silences?"
)
# These may be somebody's initials if they are in capitals.
_OTHER_CODE = re.compile(r"ft[a-z]{0,2}|f[egnr]|g[eglnr]|mb|mp|ps|pos|nt|lit|ph|cf|hn|lx|pho|cmt")
_MAUS_PHONES = frozenset({"KAN", "KAN-MAU", "KAS", "KAS-MAU", "MAU", "MAS"})
_WIDER_LANGUAGE = re.compile(
    r"en|eng|english|ingl[eé]s|spanish|español|castellano|french|français|portuguese|português"
    r"|russian|german|deutsch|indonesian|chinese|mandarin"
)
_SPEAKER = re.compile(
    r"(?<![^\W_])(s|sp|spk|spkr|p|speaker|participant|locuteur|hablante|sprecher)[-_ ]?\d+(?!\d)"
    r"|(?<![^\W_])(speaker|spk|participant)[-_ ][a-z](?![^\W_])|interviewe[er]",
    re.IGNORECASE,
)
_OWNER = re.compile(
    r".*@(.+)|(.+) - (?:words|phones|utterances?)|([A-Z]|.+?(?=_(?:phrase|word|morph)-))_\w+-.*"
)
_NAMELESS = re.compile(r"(default|unnamed|tier|layer|annotations?|main|labels?|)[-_ ]?\d*", re.I)


def content_of(tier: Tier) -> Content:
    """By the tier's name or, if that says nothing, by its linguistic type."""
    if tier.name == tier.participant or (content := _content(tier.name)) is Content.UNKNOWN:
        content = _content(tier.kind)
        return Content.UNKNOWN if content is Content.SENTENCES else content
    return content


def names_wider_language(name: str) -> bool:
    """Whether a name has that of a language into which linguists often translate."""
    return any(map(_WIDER_LANGUAGE.fullmatch, words_in(name)))


def named_speaker(tier: Tier) -> str | None:
    """The participant, or one whom a name such as ``tx@Anna`` or ``S1`` clearly gives."""
    if tier.participant:
        return tier.participant
    if owner := _OWNER.fullmatch(tier.name):
        return next(filter(None, owner.groups()))
    found = _SPEAKER.search(tier.name)
    return found[0] if found else None


def is_speakers_own(tier: Tier) -> bool:
    """Whether the tier is named after its speaker and nothing else."""
    return tier.name == named_speaker(tier)


def possible_speaker(tier: Tier) -> str | None:
    """What is left of the name without the words for its content: ``Anna`` of ``Anna text``."""
    words = re.split(r"[-_\s]+", tier.name)
    rest = [word for word in words if _content(word) is Content.UNKNOWN]
    name = tier.name if rest == words else " ".join(rest).strip("() ")
    return None if _NAMELESS.fullmatch(name) else name


def _content(name: str) -> Content:
    name = name.partition("@")[0].rpartition(" - ")[2] if _OWNER.fullmatch(name) else name
    words, as_written = words_in(name), re.split(r"[\W\d_]+", name)
    is_other = any(map(_OTHER.fullmatch, words)) or any(map(_OTHER_CODE.fullmatch, as_written))
    if is_other or name in _MAUS_PHONES:
        return Content.OTHER
    if name in ("ORT", "ORT-MAU"):
        return Content.WORDS
    for pattern, content in (
        (_WORDS, Content.WORDS),
        (_TRANSCRIPT, Content.TRANSCRIPT),
        (_SENTENCES, Content.SENTENCES),
    ):
        if any(map(pattern.fullmatch, words)):
            is_doubtful = names_wider_language(name) and content is not Content.WORDS
            return Content.UNKNOWN if is_doubtful and "txt" not in words else content
    return Content.UNKNOWN


# --- Compares tiers, to tell whether they annotate the same speech.

_SAMPLE = 100  # annotations that stand for a tier
_NEIGHBOURS = 200  # the most annotations that one is compared with
_SAME_TIME = 0.1  # seconds


class Timeline:
    """A tier's annotations, which can be looked up by time."""

    def __init__(self, annotations: Sequence[Annotation]) -> None:
        self._annotations = sorted(annotations, key=lambda each: each.start)
        self._starts = [each.start for each in self._annotations]
        self._reach = list(accumulate(map(end_of, self._annotations), max))
        self._sample = self._annotations[:: len(annotations) // _SAMPLE + 1]

    def during(self, annotation: Annotation) -> list[Annotation]:
        """The annotations that overlap ``annotation``."""
        first = bisect_right(self._reach, annotation.start)
        last = min(bisect_left(self._starts, end_of(annotation)), first + _NEIGHBOURS)
        return [each for each in self._annotations[first:last] if end_of(each) > annotation.start]

    def covered(self, annotation: Annotation) -> float:
        """The share of the time of ``annotation`` that this tier annotates too."""
        start, end = annotation.start, end_of(annotation)
        shared = sum(min(end, end_of(a)) - max(start, a.start) for a in self.during(annotation))
        if math.isinf(end):
            return float(shared > 0)
        return min(shared / (end - start), 1.0) if end > start else 0.0

    def overlap(self, other: "Timeline") -> float:
        """The larger of the shares of each tier that the other covers."""
        return max(
            _mean([second.covered(each) for each in first._sample])
            for first, second in ((self, other), (other, self))
        )

    def interjects(self, other: "Timeline") -> bool:
        """Whether this tier fills little of the other's annotations in which it has text."""
        hosts = [host for each in self._sample for host in other.during(each)]
        return _mean([self.covered(host) for host in hosts]) < 0.4

    def coincidence(self, other: "Timeline") -> float:
        """The share of this tier's annotations that start and end with one of the other's."""
        return _mean(
            [any(_same_times(each, a) for a in other.during(each)) for each in self._sample]
        )

    def repeats(self, other: "Timeline") -> bool:
        """Whether this tier's text is mostly that which the other has at the same time."""
        found = [
            letters(each.text) in letters("".join(a.text for a in others))
            for each in self._sample
            if (others := other.during(each))
        ]
        return _mean(found) >= 0.7


def letters(text: str) -> str:
    """Text without its spaces, punctuation and letter case."""
    return re.sub(r"[\W_]", "", compose(text).casefold())


def end_of(annotation: Annotation) -> float:
    return math.inf if annotation.end is None else annotation.end


def _same_times(first: Annotation, second: Annotation) -> bool:
    same_end = first.end == second.end or abs(end_of(first) - end_of(second)) < _SAME_TIME
    return same_end and abs(first.start - second.start) < _SAME_TIME


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values) if values else 0.0


# --- Chooses the tiers that hold the transcript, or asks the user to.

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
        if len(tiers) > errors.TIERS:
            raise input_error(transcript.path, f"over the limit of {errors.TIERS:,} tiers")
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
