"""Reads any recogniser's CTM, NIST's format of timed words.

A line is ``<id> <channel> <start> <duration> <word> [<confidence> ...]``, with times in seconds.
Fusion reads the words alone with :func:`read_ctm`. Scoring also needs sclite's alternations, which
:func:`read_ctm_entries` keeps.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from combo.common.errors import Faults, input_error, report
from combo.common.text import parse_number, read_lines
from combo.language.spelling import compose, is_marker
from combo.language.words import fold
from combo.scoring.hypotheses import Hypothesis, Word

_NULL_WORD = "@"
_NO_CONFIDENCE = {"na", "<na>", "-", "*"}
MAX_CONFIDENCE = 1.05  # Sums of rounded posteriors pass one by a little.
_ROUNDING_SECONDS = 0.05  # by which a word may seem to end before it starts
_ALTERNATION_TAGS = {"<ALT_BEGIN>", "<ALT>", "<ALT_END>"}
_CHANNEL_NUMBERS = {"a": "1", "b": "2"}

Track = tuple[str, str]  # a recording's or an utterance's id, and a channel
_Value = TypeVar("_Value")


class CtmEntry(NamedTuple):
    """A word, or the alternatives between ``<ALT_BEGIN>`` and ``<ALT_END>``."""

    place: str  # the file and line
    track: Track
    alternatives: list[list[Word]]  # A plain word is one alternative of one word.


def read_ctm(
    path: Path, encoding: str | None = None, need_confidences: bool = False
) -> dict[Track, Hypothesis]:
    """Return the words of each track in order of time, without silence, noise and null words.

    Of the alternatives between ``<ALT_BEGIN>`` and ``<ALT_END>``, the first is read. With
    ``need_confidences``, each word must have a confidence between zero and one.
    """
    tracks: dict[Track, list[Word]] = {}
    markers, passed_over = [], []
    for place, track, (first, *others) in read_ctm_entries(path, encoding, need_confidences):
        words = tracks.setdefault(track, [])
        words += [word for word in first if fold(word.text) and not is_marker(word.text)]
        markers += [f"{word.text} at {place}" for word in first if is_marker(word.text)]
        passed_over += [f"{word.text} at {place}" for other in others for word in other]
    report("Words in alternatives after the first, which are left out", passed_over)
    report("Silence and noise markers, which are left out", markers)
    return {
        track: Hypothesis(tuple(sorted(words, key=lambda word: word.start)))
        for track, words in tracks.items()
    }


def read_ctm_entries(
    path: Path, encoding: str | None = None, need_confidences: bool = False
) -> list[CtmEntry]:
    """Return all that the file holds, in its order, except for comments and the null word ``@``."""
    entries: list[CtmEntry] = []
    in_alternation = False
    with Faults() as faults:
        for place, fields in _split_lines(Path(path), encoding, faults):
            tag = fields[4].upper()
            if not in_alternation:
                entries.append(CtmEntry(place, (compose(fields[0]), fields[1]), [[]]))
            alternatives = entries[-1].alternatives
            if tag in _ALTERNATION_TAGS:
                must_be_inside = tag != "<ALT_BEGIN>"
                if must_be_inside != in_alternation:
                    faults.add(place, f"{tag} is out of place")
                if tag == "<ALT>":
                    alternatives.append([])
                in_alternation = tag != "<ALT_END>"
            elif is_marker(fields[4]):
                # A marker's times and confidence are never used, so they are not checked.
                alternatives[-1].append(Word(fields[4], 0.0, 0.0))
            elif tag != _NULL_WORD:
                with faults.collecting():
                    alternatives[-1].append(_parse_word(place, fields, need_confidences))
        if in_alternation:
            faults.add(entries[-1].place, "<ALT_BEGIN> has no <ALT_END>")
    return entries


def with_shared_channel_names(
    inputs: Sequence[Mapping[Track, _Value]],
) -> list[dict[Track, _Value]]:
    """Return the inputs with each channel named as in the first input that has it.

    Recognisers call an only channel 0, 1 or A, and a pair 1 and 2 or A and B.

    >>> with_shared_channel_names([{("talk", "1"): "one"}, {("talk", "A"): "won"}])
    [{('talk', '1'): 'one'}, {('talk', '1'): 'won'}]
    """
    channel_sets = [{channel for _, channel in tracks} for tracks in inputs]
    are_mono = all(len(channels) <= 1 for channels in channel_sets)

    def identity(channel: str) -> str:
        return "" if are_mono else channel_number(channel)

    first_names: dict[str, str] = {}
    renamed = []
    for tracks, channels in zip(inputs, channel_sets, strict=True):
        if len(set(map(identity, channels))) < len(channels):
            renamed.append(dict(tracks))  # A file with both 1 and A means two channels.
            continue
        names = {name: first_names.setdefault(identity(name), name) for name in channels}
        renamed.append({(key, names[channel]): value for (key, channel), value in tracks.items()})
    return renamed


def channel_number(channel: str) -> str:
    """Return ``1`` or ``2`` for the channels A and B, and any other name in small letters."""
    return _CHANNEL_NUMBERS.get(channel.lower(), channel.lower())


def _split_lines(path: Path, encoding: str | None, faults: Faults) -> list[tuple[str, list[str]]]:
    """Return the place and fields of each line that is not a comment."""
    rows = []
    for line_number, line in read_lines(path, encoding):
        if line.startswith(";;"):
            continue
        place, fields = f"{path}:{line_number}", line.split()
        if ";;" in fields:
            fields = fields[: fields.index(";;")]
        if len(fields) < 5:
            faults.add(place, "expected <id> <channel> <start> <duration> <word> [<confidence>]")
        else:
            rows.append((place, fields))
    return rows


def _parse_word(place: str, fields: list[str], need_confidence: bool) -> Word:
    start = parse_number(place, "the start", fields[2])
    duration = parse_number(place, "the duration", fields[3])
    if start < 0 or duration < -_ROUNDING_SECONDS:
        raise input_error(place, f"the start {fields[2]} or the duration {fields[3]} is negative")
    confidence = None
    if len(fields) > 5 and fields[5].lower() not in _NO_CONFIDENCE:
        confidence = parse_number(place, "the confidence", fields[5])
    if need_confidence:
        if confidence is None or not 0 <= confidence <= MAX_CONFIDENCE:
            raise input_error(place, "the word needs a confidence from 0 to 1, or vote=frequency")
        confidence = min(confidence, 1.0)
    return Word(fields[4], start, start + max(duration, 0.0), confidence)
