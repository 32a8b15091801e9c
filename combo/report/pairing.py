"""The errors of each utterance, in a form in which results from any source can be paired.

An utterance is known by its recording, its times and its scored words. Two results therefore pair
only if they were scored on the very same references. A run's errors are counted again from the STM
and the CTM that it wrote for sclite, so runs need to store nothing more.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from lhotse import MonoCut

from combo.checkpoints.results_schema import SplitFigures
from combo.common.errors import ComboError, abridge, require
from combo.corpus.transcripts import text_of
from combo.experiment.results import SplitErrors
from combo.language.spelling import Spelling
from combo.scoring.errors import (
    ErrorCounts,
    count_character_errors,
    count_errors,
    join_words,
    scored_words,
)
from combo.scoring.hypotheses import with_spaceless_ids
from combo.scoring.significance import Groups, choose_groups

_BEFORE_WORDS = "\n"  # It parts an utterance's place from its words, in the utterance's key.


class Segment(NamedTuple):
    """A line of an STM, with the words that were recognised in it. Times are in seconds."""

    recording: str
    channel: str  # Of 1.2, the 1 is the audio's channel, and the 2 keeps overlaps apart.
    speaker: str
    start: float
    end: float
    said: list[str]
    recognised: list[str]


def errors_of_cuts(cuts: Iterable[MonoCut], errors: SplitErrors, spelling: Spelling) -> SplitErrors:
    """Return errors that are keyed by the ids of ``cuts`` under the keys by which results pair."""
    cuts = list(cuts)
    recordings = with_spaceless_ids({cut.recording_id: cut.recording_id for cut in cuts})
    written_names = {recording: written for written, recording in recordings.items()}
    segments = []
    for cut in cuts:
        recording, channel = written_names[cut.recording_id], str(cut.channel + 1)
        said = scored_words(text_of(cut).split(), spelling)
        segments.append(Segment(recording, channel, "", cut.start, cut.end, said, []))
    ids = dict(zip(_keys(segments), (cut.id for cut in cuts), strict=True))
    return SplitErrors(
        {key: errors.words[cut_id] for key, cut_id in ids.items()},
        {key: errors.characters[cut_id] for key, cut_id in ids.items()},
        Groups(errors.groups.unit, {key: errors.groups.names[name] for key, name in ids.items()}),
    )


def stored_errors(folder: Path, split: str, figures: SplitFigures) -> SplitErrors:
    """Count the errors in the hypotheses that a run or ``combo eval`` wrote into ``folder``.

    Args:
        figures: What the results say of those hypotheses.

    Raises:
        ComboError: The files are missing or damaged, or are not those of these figures.
    """
    try:
        segments = read_segments(folder, split)
        utterance_ids = {fields[0] for fields in _read_fields(folder / f"{split}.hyp")}
    except FileNotFoundError as error:
        raise ComboError(f"Its hypotheses are missing: there is no {error.filename}.") from error
    except (OSError, ValueError, LookupError) as error:
        raise ComboError(f"Its hypotheses in {folder} are damaged.") from error
    words, characters, speakers, recordings = {}, {}, {}, {}
    for key, segment in zip(_keys(segments), segments, strict=True):
        said, recognised = segment.said, segment.recognised
        words[key] = count_errors(said, recognised)
        characters[key] = count_character_errors(join_words(said), join_words(recognised))
        recordings[key] = segment.recording
        if segment.speaker not in utterance_ids:  # An utterance with no speaker is given its id.
            speakers[key] = segment.speaker
    expected = ErrorCounts(figures["words"], figures["sub"], figures["del"], figures["ins"])
    character_errors = sum(counts.errors for counts in characters.values())
    require(
        sum(words.values(), ErrorCounts()) == expected
        and character_errors == figures.get("character_errors", character_errors),
        f"The hypotheses in {folder} do not give its figures, so they have been replaced since.",
    )
    return SplitErrors(words, characters, choose_groups(words, speakers, recordings))


def require_same_references(first: SplitErrors, other: SplitErrors) -> None:
    """Raise an error that says how the references of two results differ, if they do."""
    unpaired = first.words.keys() ^ other.words.keys()
    if not unpaired:
        return
    first_places, other_places = (set(map(_place, errors.words)) for errors in (first, other))
    require(
        first_places == other_places,
        f"They were scored on different utterances: {len(first.words):,} and {len(other.words):,}, "
        f"of which they share {len(first_places & other_places):,}. Evaluate both on one split.",
    )
    places = sorted(set(map(_place, unpaired)))
    raise ComboError(
        "They were scored on the same speech, but with different transcripts or spelling rules, "
        f"in {abridge(places, '; ')}."
    )


def summed(results: Sequence[SplitErrors], times: int = 1) -> SplitErrors:
    """Add the counts of results on the same references, so that their rates are the mean rates.

    Args:
        times: How often each result is counted.
    """

    def total(counts: Sequence[Mapping[str, ErrorCounts]]) -> dict[str, ErrorCounts]:
        repeated = times * list(counts)
        return {key: sum((by_key[key] for by_key in repeated), ErrorCounts()) for key in counts[0]}

    words = total([errors.words for errors in results])
    return SplitErrors(words, total([errors.characters for errors in results]), results[0].groups)


def _keys(segments: Iterable[Segment]) -> list[str]:
    """Return a key for each segment. Those that are alike in all respects are numbered."""
    keys, seen = [], Counter[str]()
    for segment in segments:
        channel = segment.channel.partition(".")[0]
        times = f"{segment.start:.3f} to {segment.end:.3f} s"
        place = f"{segment.recording}, channel {channel}, {times}"
        key = place + _BEFORE_WORDS + " ".join(segment.said)
        seen[key] += 1
        keys.append(f"{key} {seen[key]}")
    return keys


def _place(key: str) -> str:
    return key.partition(_BEFORE_WORDS)[0]


def read_segments(folder: Path, split: str) -> list[Segment]:
    """Read the STM, and give each word of the CTM to the segment in which its middle lies."""
    by_channel = defaultdict(list)  # Each channel's segments are in order of time.
    for recording, channel, speaker, start, end, *words in _read_fields(folder / f"{split}.stm"):
        said = list(map(unquote, words))
        segment = Segment(recording, channel, speaker, float(start), float(end), said, [])
        by_channel[recording, channel].append(segment)
    ctm = _read_fields(folder / f"{split}.recordings.ctm")
    for recording, channel, start, duration, word, *_ in ctm:
        segments, middle = by_channel[recording, channel], float(start) + float(duration) / 2
        started = bisect_right(segments, middle, key=lambda segment: segment.start)
        segments[max(started - 1, 0)].recognised.append(unquote(word))
    return [segment for segments in by_channel.values() for segment in segments]


def _read_fields(path: Path) -> list[list[str]]:
    lines = path.read_text(encoding="utf-8-sig").split("\n")
    return [fields for line in lines if (fields := line.split())]
