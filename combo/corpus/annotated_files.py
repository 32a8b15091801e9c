"""A user's own ELAN files and TextGrids: their recordings, and which annotations are to be filled.

The tiers are chosen by the names and rules by which training reads them. But a tier that is still
to be transcribed has no text to judge it by, so any doubt is left to the user.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from lhotse import MonoCut

from combo.common.errors import Faults, InputError, input_error, report
from combo.config.corpus import CorpusConfig
from combo.corpus.added_tiers import speaker_in
from combo.corpus.annotations import Match
from combo.corpus.audio_folder import name_segments
from combo.corpus.documents import Documents, read_documents
from combo.corpus.file_names import is_audio, is_hidden, walk
from combo.corpus.recordings import Recordings, Segment, in_seconds
from combo.corpus.tiers import (
    Content,
    Timeline,
    are_of_same_speech,
    beside_transcript,
    content_of,
    describe_tier,
    end_of,
    has_unknown_name,
    is_numbering,
    matching_tiers,
    named_speaker,
    names_wider_language,
    possible_speaker,
    with_text,
)
from combo.corpus.transcripts import (
    OovPolicy,
    in_plain_notation,
    report_unknown,
    spell,
    written_text,
)
from combo.corpus.utterances import CutMaker, check_split
from combo.formats.base import Annotation, Tier
from combo.language.orthography import corpus_spelling
from combo.language.spelling import Spelling

FORMATS = {".eaf": "eaf", ".textgrid": "textgrid"}  # by suffix

_SHORTEST_SECONDS = 0.1  # A shorter annotation holds no word.


class AnnotatedFiles(NamedTuple):
    """The ELAN files or TextGrids at a path."""

    base: Path  # the folder that holds them all
    matches: list[Match]  # each with its recording
    media: set[Path]  # all the files that they are about, even if one of them has faults
    recordings: Recordings  # all those at the path


class Blank(NamedTuple):
    """An annotation that is to be filled.

    Attributes:
        annotation: It has the file's own times. Where the tier has no annotation yet, it is the
            one of the parent tier that the new annotation will refer to.
        cut: Its audio, with the tier's speaker.
        others: The spans within it that another tier of a TextGrid has, in the file's times.
    """

    tier: Tier
    annotation: Annotation
    cut: MonoCut
    others: Sequence[Annotation]


def format_of(path: Path) -> str | None:
    """Return ``eaf`` or ``textgrid`` for a path with the suffix of one, and otherwise None."""
    return FORMATS.get(path.suffix.lower())


def list_annotated(path: Path, format: str | None = None) -> list[Path]:
    """Return the one file, or those below a folder, that are in ``format`` or in either format."""
    paths = walk(path) if path.is_dir() else [path]
    return [path for path in paths if format_of(path) and format in (None, format_of(path))]


def _recordings_near(path: Path) -> Recordings:
    """Return the recordings below a folder, or those that lie beside a file."""
    if path.is_dir():
        return Recordings([file for file in walk(path) if is_audio(file.name)], path)
    if not path.exists():
        raise input_error(path, "does not exist")
    beside = (file for file in sorted(path.parent.iterdir()) if not is_hidden(file.name))
    return Recordings([file for file in beside if is_audio(file.name)], path.parent)


def read_annotated(
    path: Path, files: Sequence[Path], config: CorpusConfig, faults: Faults
) -> AnnotatedFiles:
    """Read ``files``, which lie at ``path``, and find their recordings as training would.

    Args:
        faults: This gets each file that is broken or has no recording, which is then left out.
    """
    recordings = _recordings_near(path)
    documents = Documents(files, recordings, config, faults)
    matches, reading = documents.matches, documents.reading
    known = reading.used | {match.transcript.path for match in matches}
    for file in files:
        if file not in known:
            advice = "Put it beside this file, under the same name, or give a folder that has both"
            faults.add(file, f"its recording was not found. {advice}")
    media = reading.linked | reading.settled | {match.audio for match in matches}
    media |= {version for medium in media for version in recordings.versions(medium)}
    return AnnotatedFiles(path if path.is_dir() else path.parent, matches, media, recordings)


def read_transcribed(
    path: Path,
    files: Sequence[Path],
    config: CorpusConfig,
    vocabulary: Collection[str],
    spelling: Spelling,
) -> list[MonoCut]:
    """Return the utterances of ``files``, which lie at ``path``, as a corpus's split would.

    Args:
        vocabulary: A checkpoint's whole words.
        spelling: Its spelling rule.
    """
    base, spelling = path if path.is_dir() else path.parent, corpus_spelling(config, spelling)
    with Faults() as faults:
        recordings = _recordings_near(path)
        reading = read_documents(files, recordings, base, config, faults, with_model_labelled=True)
        utterances = name_segments(reading.segments, base)
        utterances = in_plain_notation(utterances, config.notation, spelling, faults)
        cuts = check_split(utterances, str(path), config.channel, faults, spelling)
    spell(cuts, str(path), vocabulary, spelling, config)
    report_unknown(cuts, str(path), vocabulary, OovPolicy.ALIGNED)
    return cuts


def source_of(cut: MonoCut) -> Path:
    """Return the file that lists a corpus's cut."""
    return Path(re.sub(r":\d+$", "", cut.place))


def tiers_of_cuts(match: Match, cuts: Sequence[MonoCut]) -> list[Tier]:
    """Return the tier that each of a file's cuts was read from."""
    by_place: dict[tuple[str, float], dict[str, Tier]] = defaultdict(dict)
    for tier in match.transcript.tiers:
        for annotation in (annotation for annotation in tier.annotations if annotation.text):
            place = f"{match.transcript.path}:{annotation.line}"
            start = in_seconds(annotation, 1.0, match.offset).start
            by_place[place, start].setdefault(annotation.text, tier)
    tiers = []
    for cut in cuts:
        # In a file without line breaks, only its text tells an annotation from its translation.
        by_text = by_place[cut.place, cut.start]
        tiers.append(by_text.get(written_text(cut)) or min(by_text.values(), key=content_of))
    return tiers


def find_blanks(
    files: AnnotatedFiles,
    patterns: Sequence[str],
    placeholder: str | None,
    channel: int | None,
    faults: Faults,
) -> dict[Path, list[Blank]]:
    """Return the annotations that are to be filled in each file, by its path.

    Args:
        patterns: The names of the tiers to fill. With none, those of the transcription are chosen.
        placeholder: The text of the annotations to fill, or None for the empty ones.
        channel: The channel to read, or None for each speaker's own.
        faults: This gets each file whose tiers are unclear or whose audio is bad. It is left out.
    """
    segments: list[Segment] = []
    blanks: dict[Path, list[Blank]] = {}
    origins = {}
    for match in files.matches:
        path = match.transcript.path
        # With no text at all, a cut has its speech found first, as what may be a pause needs.
        text = None if format_of(path) == "textgrid" and placeholder is None else ""
        with faults.collecting():
            for tier, annotation, others in _empty_annotations(match, patterns, placeholder):
                name = f"annotation {len(segments) + 1}"
                origins[name] = (path, tier, annotation, others)
                segments.append(_segment(match, tier, annotation, name)._replace(text=text))
            blanks[path] = []
    maker = CutMaker(channel)
    for utterance in name_segments(segments, files.base):
        path, tier, annotation, others = origins[utterance.id]
        try:
            if path in blanks:
                blanks[path].append(Blank(tier, annotation, maker.cut(utterance), others))
        except InputError as error:
            faults.found += error.faults
            del blanks[path]
    cuts = [blank.cut for of_file in blanks.values() for blank in of_file]
    maker.keep_speakers_on_their_channels(cuts)
    maker.report(cuts)
    return blanks


def _segment(match: Match, tier: Tier, annotation: Annotation, name: str) -> Segment:
    start, end, *_ = in_seconds(annotation, 1.0, match.offset)
    place, speaker = f"{match.transcript.path}:{annotation.line}", speaker_in(match.audio, tier)
    segment = Segment(match.audio, place, None, name, speaker, start, end, is_timed=True)
    return segment._replace(tier=possible_speaker(tier))


def _empty_annotations(
    match: Match, patterns: Sequence[str], placeholder: str | None
) -> list[tuple[Tier, Annotation, list[Annotation]]]:
    """Return what to fill in a file: each annotation with its tier, and what others have of it."""
    path = match.transcript.path
    has_gaps = format_of(path) == "textgrid"  # There, each pause is an empty interval too.
    tiers = [_with_vacancies(tier, match.transcript.tiers) for tier in match.transcript.tiers]
    candidates = _candidates(tiers)
    chosen = _named(tiers, patterns, path) if patterns else candidates
    if not patterns:
        _require_clear(candidates, tiers, has_gaps, path)
    found, untimed = [], []
    for tier in chosen:
        rivals = [
            Timeline(other.annotations)
            for other in dict.fromkeys([*chosen, *candidates])
            if has_gaps and placeholder is None and other is not tier
            if other in chosen or not _share_speech(tier, other, has_gaps)
        ]
        for annotation in (a for a in tier.annotations if a.text == (placeholder or "")):
            others = [a for rival in rivals for a in rival.during(annotation)]
            others = [other for other in others if _has_the_speech(other, annotation)]
            is_gap = Timeline(others).covered(annotation) >= 0.5
            if not annotation.key or annotation.end is None:
                untimed.append(f"{path}:{annotation.line}")
            elif _seconds(annotation) >= _SHORTEST_SECONDS and not is_gap:
                found.append((tier, annotation, others))
    report("Annotations that have no times of their own, and stay empty", untimed)
    return found


def _has_the_speech(interval: Annotation, empty: Annotation) -> bool:
    """Return whether speech in two tiers' intervals is the first one's, and not ``empty``'s.

    One speaker's turn lies within a longer gap of the other's tier. Of two that are as long,
    neither is known to be the turn.
    """
    return bool(interval.text) or _seconds(interval) <= _seconds(empty)


def _seconds(annotation: Annotation) -> float:
    return end_of(annotation) - annotation.start


def _with_vacancies(tier: Tier, tiers: Sequence[Tier]) -> Tier:
    """Give a referring tier an empty annotation under each one of its parent's that has none."""
    parents = [other for other in tiers if other.name == tier.parent and tier.is_symbolic]
    taken = {annotation[:2] for annotation in tier.annotations}
    vacant = [a._replace(text="") for p in parents for a in p.annotations if a[:2] not in taken]
    return replace(tier, annotations=[*tier.annotations, *vacant])


def _candidates(tiers: list[Tier]) -> list[Tier]:
    """Return the tiers with annotations that may be for the transcription."""
    possible = [
        tier
        for tier in tiers
        if content_of(tier) < Content.WORDS and not tier.has_vocabulary
        if not any(map(is_numbering, with_text([tier])))
    ]
    outranked = set(beside_transcript(possible))
    possible = [tier for tier in possible if (tier.name, named_speaker(tier)) not in outranked]
    return [
        tier
        for tier in possible
        if tier.annotations and not any(_only_segments(tier, child) for child in possible)
    ]


def _only_segments(parent: Tier, child: Tier) -> bool:
    """Return whether a tier only marks the times of the text that belongs in ``child``."""
    if child.parent != parent.name or with_text([parent]) or names_wider_language(child.name):
        return False
    is_named_better = "segment" in parent.name.lower() or content_of(child) < content_of(parent)
    return is_named_better and content_of(parent) is not Content.TRANSCRIPT


def _require_clear(candidates: list[Tier], tiers: list[Tier], has_gaps: bool, path: Path) -> None:
    """Raise an input error unless each candidate is the transcription of its own speech."""
    if not candidates and any(tier.annotations for tier in tiers):
        raise _question(path, "no tier looks like a transcription", tiers)
    named = [tier for tier in candidates if content_of(tier) < Content.UNKNOWN]
    may_be_other = any(
        names_wider_language(tier.name) or (named and not named_speaker(tier))
        for tier in filter(has_unknown_name, candidates)
    )
    pairs = combinations(candidates, 2)
    if len(candidates) > 1 and (may_be_other or any(_share_speech(*p, has_gaps) for p in pairs)):
        raise _question(path, "it is unclear which tiers are for the transcription", tiers)


def _share_speech(first: Tier, second: Tier, has_gaps: bool) -> bool:
    """Return whether two tiers annotate the same speech, as a text and its translation do."""
    pair = with_text([first, second]) if has_gaps else [first, second]
    if len(pair) < 2:  # Only the boundaries tell.
        one, other = Timeline(first.annotations), Timeline(second.annotations)
        return one.coincides(other) or other.coincides(one)
    return are_of_same_speech(pair[0], pair[1], {tier: Timeline(tier.annotations) for tier in pair})


def _named(tiers: list[Tier], patterns: Sequence[str], path: Path) -> list[Tier]:
    """Return the tiers that the user has named. A wildcard passes over translations and notes."""
    named = []
    for pattern in patterns:
        matches = matching_tiers(pattern, tiers)
        named += [tier for tier in matches if content_of(tier) < Content.WORDS] or matches
    if not named:
        raise _question(path, f"no tier matches tiers={','.join(patterns)}", tiers)
    return list(dict.fromkeys(named))


def _question(path: Path, cause: str, tiers: list[Tier]) -> InputError:
    listing = "".join(
        f"\n    {describe_tier(texts[0]) if (texts := with_text([tier])) else tier.name}"
        for tier in tiers
    )
    advice = "Name those to fill with tiers=NAME or 'tiers=[NAME,NAME]'. The tiers are:"
    return input_error(path, f"{cause}. {advice}{listing}")
