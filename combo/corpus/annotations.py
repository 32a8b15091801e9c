"""Turns the transcripts of a recording into its segments.

A recording may have several transcripts, such as an ELAN file and the subtitles that were exported
from it, or a file for each speaker. Speech that several of them annotate is used once, from the
best. An aligner's single words are joined into phrases that are long enough to recognise.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from combo.common.errors import Faults, input_error, report
from combo.corpus.added_tiers import speaker_in
from combo.corpus.recordings import Segment, in_seconds, time_unit
from combo.corpus.tiers import (
    Content,
    TierChooser,
    Timeline,
    are_different_speakers,
    content_of,
    end_of,
    letters,
    possible_speaker,
)
from combo.formats.base import Annotation, Tier, Transcript
from combo.formats.plain_text import structure_in

_PAUSE_LABELS = frozenset(
    {"sil", "sp", "pau", "h#", "silb", "sile", "silent", "<sil>", "<eps>", "<p:>", "<p>", "#", "_"}
)
_PAUSE = 0.3  # seconds between words, which end a phrase
_LONG_PHRASE = 15.0  # seconds, after which any gap ends it
_LONGEST_PHRASE = 30.0
_LONGEST_PHONE = 4  # characters
_SUFFIX_ADVICE = "Remove one, or choose by its ending with corpus.transcript_suffix"
_DOUBLED = (
    "has several texts for the same times. Keep one, or name a table's column of tiers, as in "
    "corpus.columns.tier=1"
)
_PROSE_ADVICE = (
    "Leave only the words, or export an ELAN file, a TextGrid or subtitles. If it is a table, "
    "name its columns, as in corpus.columns.start=1 corpus.columns.end=2 corpus.columns.text=3"
)


class Match(NamedTuple):
    """A transcript, and the recording that it is of."""

    transcript: Transcript
    audio: Path
    rank: tuple[int, ...]  # Of one recording's matches, the lowest is preferred.
    offset: float = 0.0  # seconds into the recording at which the transcript's time starts
    is_variant: bool = False  # Its name has more than the recording's, as talk.en.srt has.


class _Layer(NamedTuple):
    """A tier that is read, in the seconds of the recording."""

    match: Match
    tier: Tier
    name: str | None  # the part of the tier's name that may be the speaker's


class TranscriptReader:
    """Reads the transcripts of one recording after another. ``finish`` reports on them all."""

    def __init__(self, chooser: TierChooser, faults: Faults) -> None:
        self._chooser, self._faults = chooser, faults
        self._unread: list[Path] = []
        self._repeated: list[str] = []
        self._pauses: list[str] = []

    def segments(self, matches: Sequence[Match]) -> list[Segment] | None:
        """Return the segments of the recording of ``matches``, or None if its tiers are unclear."""
        chosen = [(match, self._chooser.choose(match.transcript)) for match in matches]
        if any(tiers is None for _, tiers in chosen):
            return None
        timed = [(match, tiers) for match, tiers in chosen if tiers and match.transcript.is_timed]
        timed.sort(key=lambda pair: (pair[0].rank, -sum(len(t.annotations) for t in pair[1])))
        plain = sorted((m for m in matches if not m.transcript.is_timed), key=lambda m: m.rank)
        if plain and (not timed or _are_phones_of(timed[0][1], _text(plain[0]))):
            self._unread += [match.transcript.path for match, _ in timed]
            return [self._whole_recording(*plain)]
        self._unread += [match.transcript.path for match in plain]
        layers: list[_Layer] = []
        for match, tiers in timed:
            new = [self._without_earlier(self._layer(match, tier, tiers), layers) for tier in tiers]
            layers += [layer for layer in new if layer.tier.annotations]
            if not any(layer.tier.annotations for layer in new):
                self._unread.append(match.transcript.path)
        return [segment for layer in layers for segment in _segments(layer)]

    def finish(self) -> None:
        """Report the files and annotations that were left out."""
        report("Not read, since another file annotates the same speech", self._unread)
        report("Annotations of speech that is annotated twice, and used once", self._repeated)
        report("Labels that were taken for pauses", self._pauses, logging.INFO)

    def _whole_recording(self, best: Match, *others: Match) -> Segment:
        """Return the text of the best plain transcript. Others that are as good must agree."""
        path = best.transcript.path
        if structure := structure_in(_text(best)):
            raise input_error(path, f"has {structure}, so it is not read as words. {_PROSE_ADVICE}")
        for other in others:
            if other.rank != best.rank:
                self._unread.append(other.transcript.path)
            elif _text(other).split() != _text(best).split():
                cause = f"disagrees with {path} about {best.audio.stem}. {_SUFFIX_ADVICE}"
                self._faults.add(other.transcript.path, cause)
        return Segment(best.audio, str(path), _text(best))

    def _layer(self, match: Match, tier: Tier, chosen: list[Tier]) -> _Layer:
        """Return a tier in seconds, without pauses and repeats, and with single words joined."""
        self._faults.found += tier.faults
        spoken: dict[tuple[object, ...], Annotation] = {}
        spans = (span for other in match.transcript.tiers for span in other.annotations)
        unit = 1.0 if match.transcript.in_seconds else time_unit(list(spans), match.audio)
        for annotation in (in_seconds(span, unit, match.offset) for span in tier.annotations):
            start, end, text, line, speaker, _ = annotation
            place = f"{match.transcript.path}:{line}"
            if end_of(annotation) < start:
                self._faults.add(place, f"ends at {end:g}, before its start at {start:g}")
            elif _is_pause(annotation):
                self._pauses.append(f"{text} ({place})")
            elif spoken.setdefault((start, end, text, speaker), annotation) is not annotation:
                self._repeated.append(place)
        if 3 * len({(a.start, a.end, a.speaker) for a in spoken.values()}) < 2 * len(spoken):
            self._faults.add(match.transcript.path, _DOUBLED)
        annotations = _joined(list(spoken.values())) if _has_words(tier) else list(spoken.values())
        # A tier that was picked from others with unknown names is named for its language.
        others = [other for other in match.transcript.tiers if tier.name not in other.name]
        is_language = len(chosen) == 1 and Content.UNKNOWN in map(content_of, others)
        name = None if is_language else possible_speaker(tier)
        return _Layer(match, replace(tier, annotations=annotations), name)

    def _without_earlier(self, layer: _Layer, earlier: Sequence[_Layer]) -> _Layer:
        """Return a layer without the speech that better files annotate.

        A layer that mostly says something else of that speech may be a translation, and loses all.
        """
        competitors = [other for other in earlier if _may_be_same_speech(layer.tier, other.tier)]
        if not competitors:
            return layer
        match, annotations, better = layer.match, layer.tier.annotations, competitors[0].match
        taken = Timeline([span for other in competitors for span in other.tier.annotations])
        new = [span for span in annotations if taken.covered(span) < 0.3]
        if 2 * len(new) < len(annotations) and not Timeline(annotations).repeats(taken):
            new = []
            if match.is_variant and match.rank == better.rank:
                cause = f"disagrees with {better.transcript.path}. {_SUFFIX_ADVICE}"
                self._faults.add(match.transcript.path, cause)
        if new:
            lines = sorted(span.line for span in set(annotations) - set(new))
            self._repeated += [f"{match.transcript.path}:{line}" for line in lines]
        return layer._replace(tier=replace(layer.tier, annotations=new))


def _may_be_same_speech(tier: Tier, earlier: Tier) -> bool:
    """Return whether two files' tiers can be of one speaker, whom each may name in its own way."""
    if not are_different_speakers(tier, earlier):
        return True
    one, other = Timeline(tier.annotations), Timeline(earlier.annotations)
    return one.coincides(other) or one.repeats(other)


def _text(plain: Match) -> str:
    return plain.transcript.tiers[0].annotations[0].text


def _is_pause(annotation: Annotation) -> bool:
    return annotation.text.strip().lower() in _PAUSE_LABELS


def _are_phones_of(tiers: list[Tier], text: str) -> bool:
    """Return whether most timed labels are short, and are not words of the plain transcript."""
    words = set(map(letters, text.split()))
    labels = [span.text for tier in tiers for span in tier.annotations if not _is_pause(span)]
    phones = sum(len(label) <= _LONGEST_PHONE and letters(label) not in words for label in labels)
    return bool(words) and 2 * phones > len(labels)


def _has_words(tier: Tier) -> bool:
    """Return whether a tier times the words of running speech, by its name or its pauses."""
    is_marked = content_of(tier) is Content.WORDS or any(map(_is_pause, tier.annotations))
    single = sum(len(annotation.text.split()) == 1 for annotation in tier.annotations)
    return is_marked and single > 0.8 * len(tier.annotations)


def _joined(words: Sequence[Annotation]) -> list[Annotation]:
    """Return phrases of the words that one speaker says without a pause."""
    phrases: list[Annotation] = []
    for word in sorted(words, key=lambda word: word.start):
        if phrases and _continues(phrases[-1], word):
            phrases[-1] = phrases[-1]._replace(end=word.end, text=f"{phrases[-1].text} {word.text}")
        else:
            phrases.append(word)
    return phrases


def _continues(phrase: Annotation, word: Annotation) -> bool:
    gap, length = word.start - end_of(phrase), word.start - phrase.start
    longest_gap = _PAUSE if length < _LONG_PHRASE else 0.01
    return abs(gap) < longest_gap and length < _LONGEST_PHRASE and word.speaker == phrase.speaker


def _segments(layer: _Layer) -> Iterator[Segment]:
    audio, tier_speaker = layer.match.audio, speaker_in(layer.match.audio, layer.tier)
    for start, end, text, line, speaker, _ in layer.tier.annotations:
        place, speaker = f"{layer.match.transcript.path}:{line}", speaker or tier_speaker
        yield Segment(audio, place, text, None, speaker, start, end, is_timed=True, tier=layer.name)
