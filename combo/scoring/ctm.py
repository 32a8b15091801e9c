"""Reads any recogniser's CTM: ``<id> <channel> <start> <duration> <word> [<confidence> ...]``."""

from pathlib import Path

from combo.corpus.faults import Faults, refusal, report
from combo.corpus.text import read_lines
from combo.corpus.words import compose, fold, is_marker
from combo.scoring.hypotheses import Hypothesis, Word
from combo.scoring.links import number

Track = tuple[str, str]  # a recording's or an utterance's id, and a channel

_NULL_WORD = "@"
_NO_CONFIDENCE = {"na", "<na>", "-", "*"}
_MAX_CONFIDENCE = 1.05  # sums of rounded posteriors pass one by a little
_ALTERNATION = {"<ALT_BEGIN>", "<ALT>", "<ALT_END>"}


def read_ctm(
    path: Path, encoding: str | None = None, need_confidences: bool = False
) -> dict[Track, Hypothesis]:
    """The words of each track in order of time, without silence, noise and the null word ``@``.

    Of the alternatives between ``<ALT_BEGIN>`` and ``<ALT_END>``, the first is read. With
    ``need_confidences``, each word must have a confidence between zero and one.
    """
    tracks: dict[Track, list[Word]] = {}
    markers = []
    with Faults() as faults:
        for place, fields in _records(Path(path), encoding, faults):
            with faults.collecting():
                words = tracks.setdefault((compose(fields[0]), fields[1]), [])
                if is_marker(fields[4]):
                    markers.append(f"{fields[4]} at {place}")
                elif fields[4] != _NULL_WORD and fold(fields[4]):
                    words.append(_word(place, fields, need_confidences))
    report("Silence and noise markers, which are left out", markers)
    return {
        track: Hypothesis(tuple(sorted(words, key=lambda word: word.start)))
        for track, words in tracks.items()
    }


def read_ctm_transcripts(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """The words of each id, which must have one channel."""
    transcripts = {}
    for (name, _), hypothesis in read_ctm(path, encoding).items():
        if name in transcripts:
            raise refusal(path, f"{name} has several channels. Give each an id of its own")
        transcripts[name] = [word.text for word in hypothesis.words]
    return transcripts


def _records(path: Path, encoding: str | None, faults: Faults) -> list[tuple[str, list[str]]]:
    """The place and fields of each line but comments and later alternatives."""
    records, passed_over = [], []
    opened, is_first = None, True
    for line_number, line in read_lines(path, encoding):
        place, fields = f"{path}:{line_number}", line.split()
        if line.startswith(";;"):
            continue
        fields = fields[: fields.index(";;")] if ";;" in fields else fields
        if len(fields) < 5:
            faults.add(place, "expected <id> <channel> <start> <duration> <word> [<confidence>]")
        elif (tag := fields[4].upper()) in _ALTERNATION:
            if (tag == "<ALT_BEGIN>") != (opened is None):
                faults.add(place, f"{tag} is out of place")
            opened, is_first = None if tag == "<ALT_END>" else opened or place, tag != "<ALT>"
        elif is_first:
            records.append((place, fields))
        else:
            passed_over.append(f"{fields[4]} at {place}")
    if opened:
        faults.add(opened, "<ALT_BEGIN> has no <ALT_END>")
    report("Words in alternatives after the first, which are left out", passed_over)
    return records


def _word(place: str, fields: list[str], need_confidence: bool) -> Word:
    start, duration = (
        number(place, "the start", fields[2]),
        number(place, "the duration", fields[3]),
    )
    if min(start, duration) < 0:
        raise refusal(place, f"the start {fields[2]} or the duration {fields[3]} is negative")
    confidence = None
    if len(fields) > 5 and fields[5].lower() not in _NO_CONFIDENCE:
        confidence = number(place, "the confidence", fields[5])
    if need_confidence:
        if confidence is None or not 0 <= confidence <= _MAX_CONFIDENCE:
            raise refusal(place, "the word needs a confidence from 0 to 1, or vote=frequency")
        confidence = min(confidence, 1.0)
    return Word(fields[4], start, start + duration, confidence)
