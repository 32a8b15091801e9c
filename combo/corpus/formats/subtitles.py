"""SubRip, WebVTT and SubViewer subtitles, under their own suffixes or saved as text.

pysubs2 is not used for these, since it takes WebVTT's notes and cue names for speech.
"""

import html
import re
from collections.abc import Iterator
from itertools import pairwise

from combo.corpus import limits
from combo.corpus.faults import refusal
from combo.corpus.formats.base import Annotation, Document, Format, Tier, Transcript
from combo.corpus.formats.cues import as_spoken
from combo.corpus.formats.times import parse_time

_TIME = r"(\d{1,4}(?::\d{1,2}){1,2}(?:[.,]\d{1,9})?)"
_TIMING = re.compile(rf"{_TIME} ?(?:\s*--?>\s*|,(?=\d+:)){_TIME}(?:\s+\S+:\S+)*")
_ONE_LINE_CUE = re.compile(rf"\[{_TIME} *--?> *{_TIME}\](.*)")  # as Whisper prints them
_NOT_A_CUE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)\b")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s([^<>]*)>")
_MARKUP = re.compile(
    r"<rt>[^<]*(</rt>)?|</?(?:[bcisuv]|font|lang|ruby|span)(?:[.\s][^<>]*)?>"
    r"|<[\d:.]+>|\{\\[^{}]*\}",
    re.IGNORECASE,
)
_DIALOGUE_DASH = re.compile(r"^(?:[-–—]|>>) ", re.MULTILINE)

_Block = list[tuple[int, str]]


def read_subtitles(document: Document) -> list[Transcript]:
    opening = [line for _, line in document.lines[:3]]
    is_marked = bool(opening) and opening[0].startswith("WEBVTT")
    has_cue = any(_TIMING.fullmatch(line) or _ONE_LINE_CUE.match(line) for line in opening)
    if document.suffix == ".txt" and not (is_marked or has_cue):
        return []
    document.require_at_most(document.text.count("-->"), limits.ANNOTATIONS, "annotations")
    cues = list(_cues(document, is_webvtt=is_marked or document.suffix == ".vtt"))
    if opening and not cues and not is_marked:
        raise refusal(document.path, "has no line of times, such as 00:00:01,000 --> 00:00:02,500")
    cues = _without_roll_up(cues)
    annotations = as_spoken(list(map(_without_markup, cues)), [cue.text for cue in cues])
    return [Transcript(document.path, [Tier("", annotations)])]


def _cues(document: Document, is_webvtt: bool) -> Iterator[Annotation]:
    """Each cue, with its text as written."""
    lines = _without_comments(document.lines) if is_webvtt else document.lines
    timings = []
    for index, (number, line) in enumerate(lines):
        if match := _TIMING.fullmatch(line) or _ONE_LINE_CUE.match(line):
            timings.append((index, match))
        elif "-->" in line and re.search(r"\d:\d", line):
            raise refusal(f"{document.path}:{number}", f"cannot read the times in {line[:60]}")
    ends = [index for index, _ in timings[1:]] + [len(lines)]
    for (index, match), end in zip(timings, ends, strict=False):
        if index + 1 < end < len(lines) and _names_cue(lines[end - 2 : end + 1], is_webvtt):
            end -= 1
        text = "\n".join([*match.groups()[2:], *(line for _, line in lines[index + 1 : end])])
        start = parse_time(match[1]) or 0.0
        yield Annotation(start, parse_time(match[2]), text.strip(), lines[index][0])


def _names_cue(lines: _Block, is_webvtt: bool) -> bool:
    """Whether the middle one of three lines is the number or name of the cue that follows."""
    (before, _), (number, line), (after, _) = lines
    opens_block, touches_times = number > before + 1, number + 1 == after
    if line.isdecimal() and not is_webvtt:
        return opens_block or touches_times
    return is_webvtt and opens_block and touches_times


def _without_comments(lines: _Block) -> _Block:
    """Leave out WebVTT's header, notes and styles. Each runs to a blank line or a cue."""
    kept, is_comment, previous = [], False, -1
    for number, line in lines:
        if number > previous + 1:
            is_comment = bool(_NOT_A_CUE.match(line))
        is_comment = is_comment and not _TIMING.fullmatch(line)
        if not is_comment:
            kept.append((number, line))
        previous = number
    return kept


def _without_roll_up(cues: list[Annotation]) -> list[Annotation]:
    """Captions that scroll show each line again in the next cue. It is said only once."""
    shown = [[_plain(line) for line in cue.text.split("\n")] for cue in cues]
    repeats = [False] + [now[0] == before[-1] for before, now in pairwise(shown)]
    if 2 * sum(repeats) <= len(cues) or all(len(lines) == 1 for lines in shown):
        return cues
    return [
        cue._replace(text=cue.text.partition("\n")[2]) if is_repeat else cue
        for cue, is_repeat in zip(cues, repeats, strict=True)
    ]


def _without_markup(cue: Annotation) -> Annotation:
    """The cue has a speaker if one voice says all of it."""
    voices = {html.unescape(name).strip() for name in _VOICE.findall(cue.text)}
    text = "\n".join(map(_plain, cue.text.split("\n")))
    return cue._replace(text=text, speaker=voices.pop() if len(voices) == 1 else None)


def _plain(text: str) -> str:
    text = _MARKUP.sub("", _VOICE.sub(" ", text))
    text = re.sub(r"&#?\w{1,30};", lambda entity: html.unescape(entity[0]), text)
    return " ".join(_DIALOGUE_DASH.sub("", text).split())


SUBTITLES = Format((".srt", ".vtt", ".sbv", ".txt"), read_subtitles)
