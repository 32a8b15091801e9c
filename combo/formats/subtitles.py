"""Subtitles: SubRip, WebVTT, SubViewer and SubStation Alpha.

Subtitles show more than is said. Besides markup, they have speakers' names, lines that scroll
through two cues, and sentences that are shown again for each word that is highlighted. All of
these are removed here.

pysubs2 reads only SubStation Alpha, since it takes WebVTT's notes and cue names for speech.
"""

import html
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise

from combo.common import errors
from combo.common.errors import input_error
from combo.formats.base import Annotation, Document, Format, Tier, Transcript, parse_time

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
# Up to five words before a colon, at the start of a line. They may be a speaker's name.
_LABEL = re.compile(r"^([^\s:]{1,40}(?: [^\s:]{1,40}){0,4})(?::(?: |$)|：)", re.MULTILINE)
_COLON_IN_A_WORD = re.compile(r"[^\W\d_]:[^\W\d_]")
_LONGEST_GAP = 1.0  # seconds between two cues that highlight words of one sentence

_Lines = list[tuple[int, str]]  # the number and the text of lines that are not blank


def read_subtitles(document: Document) -> list[Transcript]:
    """Return the transcript of SubRip, WebVTT or SubViewer subtitles, also if saved as ``.txt``."""
    opening = [line for _, line in document.lines[:3]]
    has_signature = bool(opening) and opening[0].startswith("WEBVTT")
    if document.suffix == ".txt" and not (has_signature or any(map(_match_timing, opening))):
        return []
    document.require_at_most(document.text.count("-->"), errors.ANNOTATIONS, "annotations")
    cues = list(_cues(document, is_webvtt=has_signature or document.suffix == ".vtt"))
    if opening and not cues and not has_signature:
        cause = "has no line of times, such as 00:00:01,000 --> 00:00:02,500"
        raise input_error(document.path, cause)
    cues = _without_roll_up(cues)
    annotations = _as_spoken(list(map(_without_markup, cues)), [cue.text for cue in cues])
    return [Transcript(document.path, [Tier("", annotations)])]


def read_substation(document: Document) -> list[Transcript]:
    """Return the transcript of SubStation Alpha subtitles. Each style is a tier."""
    import pysubs2

    document.require_at_most(len(document.lines), errors.ANNOTATIONS, "annotations")
    event_lines = [
        number for number, line in document.lines if line.startswith(("Dialogue:", "Comment:"))
    ]
    cues_by_style: dict[str, list[Annotation]] = defaultdict(list)
    marked_up_by_style: dict[str, list[str]] = defaultdict(list)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # pysubs2 only warns of a bad time.
            events = pysubs2.SSAFile.from_string(document.text, document.suffix[1:])
        for line, event in zip(event_lines, events, strict=True):
            if event.is_text:
                start, end = event.start / 1000, event.end / 1000
                cue = Annotation(start, end, event.plaintext, line, event.name or None)
                cues_by_style[event.style].append(cue)
                marked_up_by_style[event.style].append(event.text)
    except (pysubs2.Pysubs2Error, RuntimeWarning, ValueError, LookupError) as error:
        raise input_error(document.path, f"cannot be read as subtitles ({error})") from None
    tiers = [
        Tier(style, _as_spoken(cues, marked_up_by_style[style]))
        for style, cues in cues_by_style.items()
    ]
    return [Transcript(document.path, tiers)]


SUBTITLES = Format((".srt", ".vtt", ".sbv", ".txt"), read_subtitles)
SUBSTATION = Format((".ass", ".ssa"), read_substation)


def _match_timing(line: str) -> re.Match[str] | None:
    return _TIMING.fullmatch(line) or _ONE_LINE_CUE.match(line)


def _cues(document: Document, is_webvtt: bool) -> Iterator[Annotation]:
    """Yield each cue, with its text as written. That runs up to the next line of times."""
    lines = _without_comments(document.lines) if is_webvtt else document.lines
    timings = []
    for index, (number, line) in enumerate(lines):
        if timing := _match_timing(line):
            timings.append((index, timing))
        elif "-->" in line and re.search(r"\d:\d", line):
            raise input_error(f"{document.path}:{number}", f"cannot read the times in {line[:60]}")
    next_cues = [index for index, _ in timings[1:]] + [len(lines)]
    for (index, timing), next_cue in zip(timings, next_cues, strict=False):
        texts = [line for _, line in lines[index + 1 : next_cue]]
        is_last = next_cue == len(lines)
        if texts and not is_last and _names_cue(lines[next_cue - 2 : next_cue + 1], is_webvtt):
            texts.pop()
        start, end, *same_line = timing.groups()
        text = "\n".join([*same_line, *texts]).strip()
        yield Annotation(parse_time(start) or 0.0, parse_time(end), text, lines[index][0])


def _names_cue(lines: _Lines, is_webvtt: bool) -> bool:
    """Return whether the middle one of three lines is the number or name of the next cue."""
    (before, _), (number, line), (after, _) = lines
    opens_block, touches_times = number > before + 1, number + 1 == after
    if is_webvtt:
        return opens_block and touches_times
    return line.isdecimal() and (opens_block or touches_times)


def _without_comments(lines: _Lines) -> _Lines:
    """Leave out WebVTT's header, notes and styles. Each runs to a blank line or a cue."""
    cue_lines, is_comment, previous = [], False, -1
    for number, line in lines:
        if number > previous + 1:
            is_comment = bool(_NOT_A_CUE.match(line))
        is_comment = is_comment and not _TIMING.fullmatch(line)
        if not is_comment:
            cue_lines.append((number, line))
        previous = number
    return cue_lines


def _without_roll_up(cues: list[Annotation]) -> list[Annotation]:
    """Remove from scrolling captions the line that each cue repeats from the one before."""
    shown = [[_plain(line) for line in cue.text.split("\n")] for cue in cues]
    repeats = [False] + [lines[0] == before[-1] for before, lines in pairwise(shown)]
    if 2 * sum(repeats) <= len(cues) or all(len(lines) == 1 for lines in shown):
        return cues
    return [
        cue._replace(text=cue.text.partition("\n")[2]) if is_repeat else cue
        for cue, is_repeat in zip(cues, repeats, strict=True)
    ]


def _without_markup(cue: Annotation) -> Annotation:
    """Return a cue in plain text. It has a speaker if its voice tags all name the same one."""
    speakers = {html.unescape(name).strip() for name in _VOICE.findall(cue.text)}
    text = "\n".join(map(_plain, cue.text.split("\n")))
    return cue._replace(text=text, speaker=speakers.pop() if len(speakers) == 1 else None)


def _plain(text: str) -> str:
    text = _MARKUP.sub("", _VOICE.sub(" ", text))
    text = re.sub(r"&#?\w{1,30};", lambda entity: html.unescape(entity[0]), text)
    return " ".join(_DIALOGUE_DASH.sub("", text).split())


def _as_spoken(cues: list[Annotation], marked_up: list[str]) -> list[Annotation]:
    """Return what is said in cues of plain text. ``marked_up`` has their texts as written."""
    joined = cues[:1]
    for (before, cue), (markup_before, markup) in zip(
        pairwise(cues), pairwise(marked_up), strict=True
    ):
        follows = abs(cue.start - (before.end or 0)) < _LONGEST_GAP
        is_repeat = follows and (cue.text, cue.speaker) == (before.text, before.speaker)
        if is_repeat and markup != markup_before:  # Only the highlight has moved.
            joined[-1] = joined[-1]._replace(end=cue.end)
        else:
            joined.append(cue)
    return [cue._replace(text=" ".join(cue.text.split())) for cue in _without_names(joined)]


def _without_names(cues: list[Annotation]) -> list[Annotation]:
    """Turn a name before a colon into the speaker.

    ``ANA:`` and ``[SPEAKER_00]:`` are always names. Other labels are names only in a file that
    makes a habit of them, and there a speaker goes on until another is named.
    """
    labels_by_cue = [_LABEL.findall(cue.text) for cue in cues]
    counts = Counter(label for labels in labels_by_cue for label in labels)
    labelled = sum(map(bool, labels_by_cue))
    is_habit = 2 * labelled > len(cues) or (labelled > 1 and bool(labels_by_cue[0]))
    if labelled < len(cues) and any(_COLON_IN_A_WORD.search(cue.text) for cue in cues):
        is_habit = False  # The colon is a letter, as in ta:pa.

    def is_name(label: str) -> bool:
        is_bracketed = label.startswith("[") and label.endswith("]")
        if is_bracketed or (label.isupper() and len(label) > 2):
            return True
        is_capitalised = not label[0].islower() and not label.split()[-1][0].islower()
        return is_habit and (is_capitalised or counts[label] > 1)

    spoken, speaker = [], None
    for cue, labels in zip(cues, labels_by_cue, strict=True):
        names = {label.strip("[]") for label in labels if is_name(label)}
        if names or not is_habit:
            speaker = names.pop() if len(names) == 1 else None
        text = _LABEL.sub(lambda match: "" if is_name(match[1]) else match[0], cue.text)
        spoken.append(cue._replace(text=text, speaker=cue.speaker or speaker))
    return spoken
