"""Reads any recogniser's CTM: ``<id> <channel> <start> <duration> <word> [<confidence> ...]``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from combo.common.errors import Faults, input_error, report
from combo.common.text import number, read_lines
from combo.language.spelling import compose, is_marker
from combo.language.words import fold
from combo.scoring.hypotheses import Hypothesis, Value, Word

Track = tuple[str, str]  # a recording's or an utterance's id, and a channel

_NULL_WORD = "@"
_NO_CONFIDENCE = {"na", "<na>", "-", "*"}
_MAX_CONFIDENCE = 1.05  # sums of rounded posteriors pass one by a little
_ROUNDING = 0.05  # seconds by which a word may seem to end before it starts
_ALTERNATION = {"<ALT_BEGIN>", "<ALT>", "<ALT_END>"}
_CHANNEL_NUMBERS = {"a": "1", "b": "2"}


class CtmEntry(NamedTuple):
    """A word, or the alternatives between ``<ALT_BEGIN>`` and ``<ALT_END>``."""

    place: str
    track: Track
    choices: list[list[Word]]


def read_ctm(
    path: Path, encoding: str | None = None, need_confidences: bool = False
) -> dict[Track, Hypothesis]:
    """The words of each track in order of time, without silence, noise and the null word ``@``.

    Of the alternatives between ``<ALT_BEGIN>`` and ``<ALT_END>``, the first is read. With
    ``need_confidences``, each word must have a confidence between zero and one.
    """
    tracks: dict[Track, list[Word]] = {}
    markers, passed_over = [], []
    for place, track, (first, *others) in read_ctm_entries(path, encoding, need_confidences):
        words = tracks.setdefault(track, [])
        words += [word for word in first if fold(word.text) and not is_marker(word.text)]
        markers += [f"{word.text} at {place}" for word in first if is_marker(word.text)]
        passed_over += [f"{word.text} at {place}" for choice in others for word in choice]
    report("Words in alternatives after the first, which are left out", passed_over)
    report("Silence and noise markers, which are left out", markers)
    return {
        track: Hypothesis(tuple(sorted(words, key=lambda word: word.start)))
        for track, words in tracks.items()
    }


def read_ctm_entries(
    path: Path, encoding: str | None = None, need_confidences: bool = False
) -> list[CtmEntry]:
    """All that the file holds, in its order, but for comments and null words."""
    entries: list[CtmEntry] = []
    is_open = False
    with Faults() as faults:
        for place, fields in _rows(Path(path), encoding, faults):
            tag = fields[4].upper()
            if not is_open:
                entries.append(CtmEntry(place, (compose(fields[0]), fields[1]), [[]]))
            choices = entries[-1].choices
            if tag in _ALTERNATION:
                if (tag == "<ALT_BEGIN>") == is_open:
                    faults.add(place, f"{tag} is out of place")
                choices += [[]] * (tag == "<ALT>")
                is_open = tag != "<ALT_END>"
            elif is_marker(fields[4]):  # whose times and confidence are of no use
                choices[-1].append(Word(fields[4], 0.0, 0.0))
            elif tag != _NULL_WORD:
                with faults.collecting():
                    choices[-1].append(_word(place, fields, need_confidences))
        if is_open:
            faults.add(entries[-1].place, "<ALT_BEGIN> has no <ALT_END>")
    return entries


def with_shared_channel_names(
    inputs: Sequence[Mapping[Track, Value]],
) -> list[dict[Track, Value]]:
    """Name each channel as the first input that has it does.

    Recognisers call an only channel 0, 1 or A, and a pair 1 and 2 or A and B.
    """
    channels = [{channel for _, channel in each} for each in inputs]
    is_mono = all(len(own) <= 1 for own in channels)
    names: dict[str, str] = {}
    renamed = []
    for each, own in zip(inputs, channels, strict=True):
        keys = {c: "" if is_mono else _CHANNEL_NUMBERS.get(c.lower(), c.lower()) for c in own}
        if len(set(keys.values())) < len(keys):  # a file with both 1 and A means two channels
            renamed.append(dict(each))
            continue
        shared = {channel: names.setdefault(key, channel) for channel, key in keys.items()}
        renamed.append({(name, shared[channel]): words for (name, channel), words in each.items()})
    return renamed


def _rows(path: Path, encoding: str | None, faults: Faults) -> list[tuple[str, list[str]]]:
    """The place and fields of each line that is not a comment."""
    rows = []
    for line_number, line in read_lines(path, encoding):
        place, fields = f"{path}:{line_number}", line.split()
        if line.startswith(";;"):
            continue
        fields = fields[: fields.index(";;")] if ";;" in fields else fields
        if len(fields) < 5:
            faults.add(place, "expected <id> <channel> <start> <duration> <word> [<confidence>]")
        else:
            rows.append((place, fields))
    return rows


def _word(place: str, fields: list[str], need_confidence: bool) -> Word:
    start, duration = (
        number(place, "the start", fields[2]),
        number(place, "the duration", fields[3]),
    )
    if start < 0 or duration < -_ROUNDING:
        raise input_error(place, f"the start {fields[2]} or the duration {fields[3]} is negative")
    confidence = None
    if len(fields) > 5 and fields[5].lower() not in _NO_CONFIDENCE:
        confidence = number(place, "the confidence", fields[5])
    if need_confidence:
        if confidence is None or not 0 <= confidence <= _MAX_CONFIDENCE:
            raise input_error(place, "the word needs a confidence from 0 to 1, or vote=frequency")
        confidence = min(confidence, 1.0)
    return Word(fields[4], start, start + max(duration, 0.0), confidence)
