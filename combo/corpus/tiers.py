"""Chooses the tiers that hold the transcript, or asks the user to.

A tier is the transcript if it is named as one or after its speaker, or if it is the only candidate
in the corpus. So the choice rests on two things: what a tier's name says of its content and its
speaker, and whether two tiers annotate the same speech, which a :class:`Timeline` tells.

The known names are those of ELAN's templates, Toolbox, FLEx, SayMore, MAUS and forced aligners.
"""

import logging
import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from statistics import fmean

from combo.common import errors
from combo.common.errors import Faults, input_error, report
from combo.corpus.file_names import words_in
from combo.corpus.recordings import sample_of
from combo.formats.base import Annotation, Tier, Transcript
from combo.language.spelling import compose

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
# These count only in small letters, since in capitals they may be somebody's initials.
_OTHER_CODE = re.compile(r"ft[a-z]{0,2}|f[egnr]|g[eglnr]|mb|mp|ps|pos|nt|lit|ph|cf|hn|lx|pho|cmt")
_MAUS_PHONES = ("KAN", "KAN-MAU", "KAS", "KAS-MAU", "MAU", "MAS")
_MAUS_WORDS = ("ORT", "ORT-MAU")
_WIDER_LANGUAGE = re.compile(
    r"en|eng|english|ingl[eé]s|spanish|español|castellano|french|français|portuguese|português"
    r"|russian|german|deutsch|indonesian|chinese|mandarin"
)
_SPEAKER = re.compile(
    r"(?<![^\W_])(s|sp|spk|spkr|p|speaker|participant|locuteur|hablante|sprecher)[-_ ]?\d+(?!\d)"
    r"|(?<![^\W_])(speaker|spk|participant)[-_ ][a-z](?![^\W_])|interviewe[er]",
    re.IGNORECASE,
)
# The speaker in "tx@Anna", in "Anna - words", or in FLEx's "A_phrase-txt-qvi".
_OWNER = re.compile(
    r".*@(.+)|(.+) - (?:words|phones|utterances?)|([A-Z]|.+?(?=_(?:phrase|word|morph)-))_\w+-.*"
)
_NAMELESS = re.compile(r"(default|unnamed|tier|layer|annotations?|main|labels?|)[-_ ]?\d*", re.I)
_NUMBERING = re.compile(r"(\S+[ ._-])?[^\s\d]*\d[\d._-]*[a-z]?")  # as in story_012

_SAMPLE = 100  # annotations that stand for a tier
_NEIGHBOURS = 200  # the most annotations that one is compared with
_SAME_TIME = 0.1  # seconds
_MOST_SHOWN = 40  # tiers in a message


class Content(IntEnum):
    """What a tier's name says that it holds, in the order in which tiers are preferred."""

    TRANSCRIPT = 0
    SENTENCES = 1  # of speech, or perhaps of its translation
    UNKNOWN = 2
    WORDS = 3
    OTHER = 4  # a translation, glosses, phones, notes or the like


class TierChooser:
    """Chooses the tiers of one file after another, in view of the whole corpus.

    Args:
        patterns: The user's ``corpus.tiers``, which may be empty.
        transcripts: All the files whose tiers bear on the choice.
    """

    def __init__(self, patterns: Sequence[str], transcripts: Sequence[Transcript]) -> None:
        self._patterns = patterns
        tiers = [tier for transcript in transcripts for tier in transcript.tiers]
        # A draft's tiers say nothing of how the user names their own.
        tiers = [tier for tier in tiers if tier.name and not tier.is_drafted]
        self._has_named = any(content_of(tier) < Content.UNKNOWN for tier in tiers)
        self._candidates = {tier.name.partition("@")[0] for tier in tiers if is_candidate(tier)}
        self._outranked = {key for file in transcripts for key in beside_transcript(file.tiers)}
        self._read: dict[str, Tier] = {}  # the first tier of each name
        self._unread: dict[str, Tier] = {}
        self._unclear: dict[Path, list[Tier]] = {}
        self._files_without: list[Path] = []
        self._idle = set(patterns)  # those that have matched no tier yet

    def choose(self, transcript: Transcript) -> list[Tier] | None:
        """Return the tiers to read, without empty annotations, or None if the user must choose."""
        tiers = with_text(transcript.tiers)
        if len(tiers) > errors.TIERS:
            raise input_error(transcript.path, f"over the limit of {errors.TIERS:,} tiers")
        if not any(tier.name for tier in tiers):
            return tiers
        chosen = self._by_patterns(tiers) if self._patterns else self._by_rule(tiers)
        if chosen is None:
            self._unclear[transcript.path] = tiers
            return None
        for tier in tiers:
            (self._read if tier in chosen else self._unread).setdefault(tier.name, tier)
        if not chosen:
            self._files_without.append(transcript.path)
        return [tier for tier in tiers if tier in chosen]

    def finish(self, faults: Faults) -> bool:
        """Report which tiers were read and which were not, or add the question to ``faults``.

        Returns:
            Whether any file had a named tier with text.
        """
        if self._unclear:
            first, *others = self._unclear
            tiers = {tier.name: tier for tiers in self._unclear.values() for tier in tiers}
            where = f" here and in {len(others)} more files" if others else ""
            cause = f"it is unclear which tiers hold the transcript{where}"
            faults.add(first, _question(cause, tiers | self._read))
        elif self._unread and not self._read:
            unmatched = f"no tier matches corpus.tiers={','.join(self._patterns)}"
            cause = unmatched if self._patterns else "no tier looks like a transcript"
            faults.add(self._files_without[0], _question(cause, self._unread))
        elif self._read:
            report("Tiers read as the transcript", list(self._read), logging.INFO)
            unread = [describe_tier(tier) for tier in self._unread.values()]
            level = logging.INFO if self._patterns else logging.WARNING
            report("Tiers not read. corpus.tiers chooses others", unread, level)
            report("Files with none of those tiers", self._files_without)
            report("Names in corpus.tiers that no tier of this split has", sorted(self._idle))
        return bool(self._read or self._unread or self._unclear)

    def _by_patterns(self, tiers: list[Tier]) -> list[Tier]:
        """Return the tiers that the user has named, less copies and the phones of another.

        A draft that has none of those gives its phrases.
        """
        matches = {pattern: matching_tiers(pattern, tiers) for pattern in self._patterns}
        self._idle -= {pattern for pattern in matches if matches[pattern]}
        named = dict.fromkeys(tier for matching in matches.values() for tier in matching)
        if not named:
            return [tier for tier in tiers if tier.is_drafted]
        return [
            tier
            for tier, competitors in _without_copies(list(named)).items()
            if content_of(tier) is not Content.OTHER
            or all(content_of(other) is Content.OTHER for other in competitors)
        ]

    def _by_rule(self, tiers: list[Tier]) -> list[Tier] | None:
        """Return the tiers that are surely transcripts, or None if any may be a translation."""
        candidates = [
            tier
            for tier in tiers
            if is_candidate(tier) and not is_numbering(tier)
            if (tier.name, named_speaker(tier)) not in self._outranked
        ]
        chosen = []
        for tier, competitors in _without_copies(candidates).items():
            if not competitors:
                chosen.append(tier)
            elif not any(_outranks(other, tier) for other in competitors):
                return None
        speakers = {named_speaker(tier) for tier in chosen if content_of(tier) < Content.UNKNOWN}
        for tier in filter(has_unknown_name, chosen):
            is_new_speaker = bool(speakers) and named_speaker(tier) not in (None, *speakers)
            is_only_candidate = self._candidates <= {tier.name.partition("@")[0]}
            may_translate = names_wider_language(tier.name) and not is_only_candidate
            if may_translate or (self._has_named and not is_new_speaker):
                return None
        return chosen


class Timeline:
    """A tier's annotations, which can be looked up by time and compared with another tier's."""

    def __init__(self, annotations: Sequence[Annotation]) -> None:
        self._annotations = sorted(annotations, key=lambda annotation: annotation.start)
        self._starts = [annotation.start for annotation in self._annotations]
        self._latest_ends = list(accumulate(map(end_of, self._annotations), max))
        self._sample = self._annotations[:: len(annotations) // _SAMPLE + 1]

    def during(self, span: Annotation) -> list[Annotation]:
        """Return the annotations that overlap ``span``."""
        first = bisect_right(self._latest_ends, span.start)
        last = min(bisect_left(self._starts, end_of(span)), first + _NEIGHBOURS)
        return [other for other in self._annotations[first:last] if end_of(other) > span.start]

    def covered(self, span: Annotation) -> float:
        """Return the share of the time of ``span`` that this tier annotates too."""
        start, end = span.start, end_of(span)
        shared = sum(min(end, end_of(a)) - max(start, a.start) for a in self.during(span))
        if math.isinf(end):
            return float(shared > 0)
        return min(shared / (end - start), 1.0) if end > start else 0.0

    def covers(self, other: "Timeline") -> bool:
        """Return whether this tier annotates most of the time that the other does."""
        return fmean([self.covered(span) for span in other._sample] or [0]) >= 0.75

    def interjects(self, other: "Timeline") -> bool:
        """Return whether this tier has short texts of its own in the turns of the other."""
        turns = [turn for span in self._sample for turn in other.during(span)]
        return fmean([self.covered(turn) for turn in turns] or [0]) < 0.4 and not self.repeats(
            other
        )

    def coincides(self, other: "Timeline") -> bool:
        """Return whether most annotations start and end with one of the other tier's."""
        matches = [any(_same_times(span, a) for a in other.during(span)) for span in self._sample]
        return fmean(matches or [0]) >= 0.6

    def repeats(self, other: "Timeline") -> bool:
        """Return whether this tier's text is mostly that which the other has at the same time."""
        texts = [(span.text, "".join(a.text for a in other.during(span))) for span in self._sample]
        return fmean([letters(a) in letters(b) for a, b in texts if b] or [0]) >= 0.7


def content_of(tier: Tier) -> Content:
    """Return what a tier holds by its name or, if that says nothing, by its linguistic type."""
    if tier.name != tier.participant and _content_by_name(tier.name) is not Content.UNKNOWN:
        return _content_by_name(tier.name)
    content = _content_by_name(tier.kind)  # Translations too have types such as "text".
    return Content.UNKNOWN if content is Content.SENTENCES else content


def is_candidate(tier: Tier) -> bool:
    """Return whether a tier may be the transcript. ELAN's empty ``default`` tier may not."""
    is_in_use = possible_speaker(tier) or any(span.text.strip() for span in tier.annotations)
    return bool(is_in_use) and content_of(tier) is not Content.OTHER


def has_unknown_name(tier: Tier) -> bool:
    """Return whether a tier is named neither for its content nor after its speaker."""
    is_speakers = tier.is_drafted or tier.name == named_speaker(tier)
    return content_of(tier) is Content.UNKNOWN and not is_speakers


def depends_on_other_files(transcript: Transcript) -> bool:
    """Return whether a file's likeliest tier is the transcript only if the corpus has no better."""
    tiers = with_text(transcript.tiers)
    has_named = any(content_of(tier) < Content.UNKNOWN for tier in tiers)
    return not has_named and any(has_unknown_name(t) and possible_speaker(t) for t in tiers)


def names_wider_language(name: str) -> bool:
    """Return whether a name has that of a language into which linguists often translate."""
    return any(map(_WIDER_LANGUAGE.fullmatch, words_in(name)))


def named_speaker(tier: Tier) -> str | None:
    """Return the participant, or one whom a name such as ``tx@Anna`` or ``S1`` clearly gives."""
    if tier.participant:
        return tier.participant
    if owner := _OWNER.fullmatch(tier.name):
        return next(filter(None, owner.groups()))
    speaker = _SPEAKER.search(tier.name)
    return speaker[0] if speaker else None


def possible_speaker(tier: Tier) -> str | None:
    """Return a tier's name without the words for its content: ``Anna`` of ``Anna text``."""
    words = re.split(r"[-_\s]+", tier.name)
    rest = [word for word in words if _content_by_name(word) is Content.UNKNOWN]
    name = tier.name if rest == words else " ".join(rest).strip("() ")
    return None if _NAMELESS.fullmatch(name) else name


def are_different_speakers(first: Tier, second: Tier) -> bool:
    """Return whether both tiers name their speakers, and name different ones."""
    speakers = {named_speaker(first), named_speaker(second)}
    return len(speakers) == 2 and None not in speakers


def letters(text: str) -> str:
    """Return text without its spaces, punctuation and letter case."""
    return re.sub(r"[\W_]", "", compose(text).casefold())


def end_of(annotation: Annotation) -> float:
    """Return the end, which is infinite for an annotation that lasts as long as its recording."""
    return math.inf if annotation.end is None else annotation.end


@lru_cache(maxsize=4096)
def _content_by_name(name: str) -> Content:
    name = name.partition("@")[0].rpartition(" - ")[2] if _OWNER.fullmatch(name) else name
    words = words_in(name)
    has_other_code = any(map(_OTHER_CODE.fullmatch, re.split(r"[\W\d_]+", name)))
    if has_other_code or name in _MAUS_PHONES or any(map(_OTHER.fullmatch, words)):
        return Content.OTHER
    if name in _MAUS_WORDS or any(map(_WORDS.fullmatch, words)):
        return Content.WORDS
    # "English text" may be a translation, but FLEx's "phrase-txt-en" is not.
    if names_wider_language(name) and "txt" not in words:
        return Content.UNKNOWN
    if any(map(_TRANSCRIPT.fullmatch, words)):
        return Content.TRANSCRIPT
    return Content.SENTENCES if any(map(_SENTENCES.fullmatch, words)) else Content.UNKNOWN


def with_text(tiers: list[Tier]) -> list[Tier]:
    """Return the tiers that have text, without their empty annotations."""
    tiers = [replace(t, annotations=[a for a in t.annotations if a.text.strip()]) for t in tiers]
    return [tier for tier in tiers if tier.annotations]


def matching_tiers(pattern: str, tiers: list[Tier]) -> list[Tier]:
    """Return the tiers that one entry of ``corpus.tiers`` names, in the strictest way that any is.

    The ways are by the whole name; in any case, with wildcards or before ``@``; by the linguistic
    type; and as a list that commas part.
    """
    loose = compose(pattern).casefold()
    names = {tier: compose(tier.name).casefold() for tier in tiers}
    parts = pattern.split(",") if "," in pattern else []
    return (
        [tier for tier in tiers if tier.name == pattern]
        or [
            t
            for t, n in names.items()
            if loose in (n, n.partition("@")[0]) or fnmatchcase(n, loose)
        ]
        or [tier for tier in tiers if tier.kind == pattern]
        or [tier for part in parts for tier in matching_tiers(part.strip(), tiers)]
    )


def is_numbering(tier: Tier) -> bool:
    """Return whether a tier's annotations only number the sentences."""
    texts = [annotation.text for annotation in tier.annotations[:_SAMPLE]]
    return len(set(texts)) == len(texts) and all(_NUMBERING.fullmatch(text[:80]) for text in texts)


def beside_transcript(tiers: list[Tier]) -> Iterator[tuple[str, str | None]]:
    """Yield the name and speaker of each tier that gives way to a named one, even an empty one."""
    best = min(map(content_of, tiers), default=Content.OTHER)
    speakers = {None, *(named_speaker(tier) for tier in tiers if content_of(tier) is best)}
    for tier in tiers:
        is_second = content_of(tier) > best and content_of(tier) <= Content.UNKNOWN
        gives_way = best is Content.TRANSCRIPT or names_wider_language(tier.name)
        if is_second and gives_way and named_speaker(tier) in speakers:
            yield tier.name, named_speaker(tier)


def _without_copies(tiers: list[Tier]) -> dict[Tier, list[Tier]]:
    """Return each tier with the better ones that annotate the same speech, best first.

    A tier is better by its name, and then by its longer pieces. A copy of the best is left out.
    """
    timelines = {tier: Timeline(tier.annotations) for tier in tiers}
    competitors: dict[Tier, list[Tier]] = {}
    for tier in sorted(tiers, key=lambda tier: (content_of(tier), len(tier.annotations))):
        better = [other for other in competitors if are_of_same_speech(other, tier, timelines)]
        if not better or not timelines[tier].repeats(timelines[better[0]]):
            competitors[tier] = better
    return competitors


def are_of_same_speech(first: Tier, second: Tier, timelines: dict[Tier, Timeline]) -> bool:
    """Return whether two tiers annotate one speaker's speech, given the timeline of each."""
    one, other = timelines[first], timelines[second]
    are_named_alike = content_of(first) is content_of(second)
    if are_different_speakers(first, second):
        # A translation may name its translator as the participant, but keeps the times.
        is_doubtful = not are_named_alike or has_unknown_name(first) or has_unknown_name(second)
        return is_doubtful and other.coincides(one)
    if not (one.covers(other) or other.covers(one)):
        return False
    # A listener's "mhm" lies within the turns of another, as a translation does.
    names = {possible_speaker(first), possible_speaker(second)}
    are_people = len(names) == 2 and all(name and not name[0].islower() for name in names)
    return not (are_named_alike and are_people and (one.interjects(other) or other.interjects(one)))


def _outranks(better: Tier, tier: Tier) -> bool:
    """Return whether the names alone settle which of two different texts is the transcript."""
    return content_of(better) is Content.TRANSCRIPT and content_of(tier) is not Content.TRANSCRIPT


def describe_tier(tier: Tier) -> str:
    """Return a tier's name with the start of its text, for a message."""
    return f"{tier.name} {sample_of(annotation.text for annotation in tier.annotations)}"


def _question(cause: str, tiers: dict[str, Tier]) -> str:
    shown = [f"    {describe_tier(tier)}" for tier in list(tiers.values())[:_MOST_SHOWN]]
    advice = "Name them with corpus.tiers=NAME or 'corpus.tiers=[NAME,NAME]'. The tiers are:"
    return "\n".join([f"{cause}. {advice}", *shown])


def _same_times(first: Annotation, second: Annotation) -> bool:
    same_end = first.end == second.end or abs(end_of(first) - end_of(second)) < _SAME_TIME
    return same_end and abs(first.start - second.start) < _SAME_TIME
