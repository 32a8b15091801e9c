"""The passages of a recording from its transcripts. What several of them annotate is used once."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from combo.common.errors import Faults, input_error, report
from combo.corpus.recordings import Segment, time_unit
from combo.corpus.tiers import (
    Content,
    TierChooser,
    Timeline,
    are_different_speakers,
    content_of,
    end_of,
    letters,
    named_speaker,
    possible_speaker,
)
from combo.formats.base import Annotation, Tier, Transcript
from combo.formats.plain_text import structure_in

# --- Turns a tier's annotations into stretches of speech that are long enough to recognise.

_PAUSES = frozenset(
    {"sil", "sp", "pau", "h#", "silb", "sile", "silent", "<sil>", "<eps>", "<p:>", "<p>", "#", "_"}
)
_PAUSE = 0.3  # seconds between words, which end a phrase
_LONG_PHRASE = 15.0  # seconds, after which any gap ends it
_LONGEST_PHRASE = 30.0


def is_pause(annotation: Annotation) -> bool:
    """Whether the whole of the text is an aligner's label for silence."""
    return annotation.text.strip().lower() in _PAUSES


def is_aligned(tier: Tier) -> bool:
    """Whether a tier times the words of running speech, by its name or its labelled pauses."""
    is_marked = content_of(tier) is Content.WORDS or any(map(is_pause, tier.annotations))
    single = sum(len(each.text.split()) == 1 for each in tier.annotations)
    return is_marked and single > 0.8 * len(tier.annotations)


def join_words(words: Sequence[Annotation]) -> list[Annotation]:
    """Phrases of the words that one speaker says without a pause."""
    phrases: list[list[Annotation]] = []
    for word in sorted(words, key=lambda each: each.start):
        if phrases and _goes_on(phrases[-1], word):
            phrases[-1].append(word)
        else:
            phrases.append([word])
    return [
        phrase[0]._replace(end=phrase[-1].end, text=" ".join(word.text for word in phrase))
        for phrase in phrases
    ]


def _goes_on(phrase: list[Annotation], word: Annotation) -> bool:
    gap, length = word.start - end_of(phrase[-1]), word.start - phrase[0].start
    allowed = _PAUSE if length < _LONG_PHRASE else 0.01
    return abs(gap) < allowed and length < _LONGEST_PHRASE and word.speaker == phrase[0].speaker


# --- The passages of a recording from its transcripts. What several of them annotate is used once.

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
    rank: tuple[int, ...]  # of one recording's matches, the lowest is preferred
    offset: float = 0.0
    is_variant: bool = False  # its name has more than the recording's, as talk.en.srt has


class _Layer(NamedTuple):
    match: Match
    tier: Tier  # in the recording's seconds
    timeline: Timeline
    label: str | None  # from the tier's name, if that may be a speaker's


class TranscriptReader:
    """Reads the transcripts of one recording after another. ``finish`` reports on them all."""

    def __init__(self, tiers: TierChooser, faults: Faults) -> None:
        self._tiers, self._faults = tiers, faults
        self._spare: list[str] = []
        self._repeated: list[str] = []
        self._pauses: list[str] = []

    def passages(self, matches: Sequence[Match]) -> list[Segment] | None:
        """Those of the one recording of all ``matches``. ``None`` if a fault stands in the way."""
        chosen = [(match, self._tiers.choose(match.transcript)) for match in matches]
        if any(tiers is None for _, tiers in chosen):
            return None
        timed = [(m, tiers) for m, tiers in chosen if tiers and m.transcript.is_timed]
        timed.sort(key=lambda each: (each[0].rank, -sum(len(t.annotations) for t in each[1])))
        plain = sorted((m for m in matches if not m.transcript.is_timed), key=lambda m: m.rank)
        if plain and (not timed or _holds_phones(timed[0][1], plain[0])):
            self._spare += [str(match.transcript.path) for match, _ in timed]
            return [self._whole(plain)]
        self._spare += [str(match.transcript.path) for match in plain]
        layers: list[_Layer] = []
        for match, tiers in timed:
            own = [self._layer(match, tier, tiers) for tier in tiers]
            new = [rest for layer in own if (rest := self._unannotated(layer, layers))]
            self._spare += [] if new else [str(match.transcript.path)]
            layers += new
        return [passage for layer in layers for passage in _passages(layer)]

    def finish(self) -> None:
        report("Not read, since another file annotates the same speech", self._spare)
        report("Annotations of speech that is annotated twice, and used once", self._repeated)
        report("Labels that were taken for pauses", self._pauses, logging.INFO)

    def _whole(self, plain: Sequence[Match]) -> Segment:
        first, *others = plain
        path = first.transcript.path
        if structure := structure_in(_text(first)):
            raise input_error(path, f"has {structure}, so it is not read as words. {_PROSE_ADVICE}")
        for other in others:
            if other.rank != first.rank:
                self._spare.append(str(other.transcript.path))
            elif _text(other).split() != _text(first).split():
                cause = f"disagrees with {path} about {first.audio.stem}. {_SUFFIX_ADVICE}"
                self._faults.add(other.transcript.path, cause)
        return Segment(first.audio, str(path), _text(first))

    def _layer(self, match: Match, tier: Tier, chosen: list[Tier]) -> _Layer:
        self._faults.found += tier.faults
        others = [other for other in match.transcript.tiers if tier.name not in other.name]
        is_picked = len(chosen) == 1 and any(content_of(o) is Content.UNKNOWN for o in others)
        label = None if is_picked else possible_speaker(tier)  # that one is named for its language
        tier = _in_seconds(tier, match)
        spoken: dict[tuple[object, ...], Annotation] = {}
        for each in tier.annotations:
            place, key = f"{match.transcript.path}:{each.line}", (*each[:3], each.speaker)
            if end_of(each) < each.start:
                self._faults.add(place, f"ends at {each.end:g}, before its start at {each.start:g}")
            elif is_pause(each):
                self._pauses.append(f"{each.text} ({place})")
            elif spoken.setdefault(key, each) is not each:
                self._repeated.append(place)
        annotations = list(spoken.values())
        spans = {(each.start, each.end, each.speaker) for each in annotations}
        if 3 * len(spans) < 2 * len(annotations):
            self._faults.add(match.transcript.path, _DOUBLED)
        if is_aligned(tier):
            annotations = join_words(annotations)
        return _Layer(match, replace(tier, annotations=annotations), Timeline(annotations), label)

    def _unannotated(self, layer: _Layer, earlier: Sequence[_Layer]) -> _Layer | None:
        """What is left of a layer without the speech that files before it annotate."""
        rivals = [
            other
            for other in earlier
            if not are_different_speakers(other.tier, layer.tier)
            or layer.timeline.coincidence(other.timeline) >= 0.6
            or layer.timeline.repeats(other.timeline)
        ]
        if not rivals:
            return layer
        taken = Timeline([each for other in rivals for each in other.tier.annotations])
        match, first = layer.match, rivals[0].match
        is_new = [taken.covered(each) < 0.3 for each in layer.tier.annotations]
        if 2 * sum(is_new) < len(is_new) and not layer.timeline.repeats(taken):
            if match.is_variant and match.rank == first.rank:
                cause = f"disagrees with {first.transcript.path}. {_SUFFIX_ADVICE}"
                self._faults.add(match.transcript.path, cause)
            return None
        if not any(is_new):
            return None
        pairs = list(zip(layer.tier.annotations, is_new, strict=True))
        self._repeated += [f"{match.transcript.path}:{a.line}" for a, new in pairs if not new]
        return layer._replace(tier=replace(layer.tier, annotations=[a for a, new in pairs if new]))


def _text(match: Match) -> str:
    return match.transcript.tiers[0].annotations[0].text


def _holds_phones(tiers: list[Tier], plain: Match) -> bool:
    """Whether timed labels are short, and are not the words of the plain transcript."""
    words = set(map(letters, _text(plain).split()))
    labels = [each for tier in tiers for each in tier.annotations if not is_pause(each)]
    phones = [a for a in labels if len(a.text) <= _LONGEST_PHONE and letters(a.text) not in words]
    return bool(words) and 2 * len(phones) > len(labels)


def _in_seconds(tier: Tier, match: Match) -> Tier:
    unit = 1.0
    if not match.transcript.in_seconds:
        every = [each for own in match.transcript.tiers for each in own.annotations]
        unit = time_unit([(each.start, each.end or each.start) for each in every], match.audio)

    def seconds(time: float) -> float:
        return max(round(time * unit + match.offset, 7), 0.0)

    annotations = [
        each._replace(start=seconds(each.start), end=each.end and seconds(each.end))
        for each in tier.annotations
    ]
    return replace(tier, annotations=annotations)


def _passages(layer: _Layer) -> Iterator[Segment]:
    path, speaker = layer.match.transcript.path, named_speaker(layer.tier)
    for each in layer.tier.annotations:
        yield Segment(
            layer.match.audio,
            f"{path}:{each.line}",
            each.text,
            speaker=each.speaker or speaker,
            start=each.start,
            end=each.end,
            is_timed=True,
            tier=layer.label,
        )
