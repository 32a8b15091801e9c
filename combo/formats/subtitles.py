"""SubRip, WebVTT and SubViewer subtitles, under their own suffixes or saved as text.

pysubs2 is not used for these, since it takes WebVTT's notes and cue names for speech.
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

# --- What subtitles of any format show other than speech: repeated text, and speakers' names.

_LABEL = re.compile(r"^([^\s:]{1,40}(?: [^\s:]{1,40}){0,4})(?::(?: |$)|：)", re.MULTILINE)
_COLON_IN_A_WORD = re.compile(r"[^\W\d_]:[^\W\d_]")
_LONGEST_GAP = 1.0  # seconds between two cues that highlight words of one sentence


def as_spoken(cues: list[Annotation], written: list[str]) -> list[Annotation]:
    """Return what is said in cues of plain lines. ``written`` has their texts with markup."""
    joined: list[Annotation] = []
    for index, cue in enumerate(cues):
        is_next = index > 0 and abs(cue.start - (cues[index - 1].end or 0)) < _LONGEST_GAP
        is_repeat = is_next and (cue.text, cue.speaker) == (joined[-1].text, joined[-1].speaker)
        if is_repeat and written[index] != written[index - 1]:  # only the highlight has moved
            joined[-1] = joined[-1]._replace(end=cue.end)
        else:
            joined.append(cue)
    return [cue._replace(text=" ".join(cue.text.split())) for cue in _without_names(joined)]


def _without_names(cues: list[Annotation]) -> list[Annotation]:
    """Turn a name before a colon into the speaker, who goes on until another is named."""
    labels = [_LABEL.findall(cue.text) for cue in cues]
    counts, labelled = Counter(label for own in labels for label in own), sum(map(bool, labels))
    is_habit = 2 * labelled > len(cues) or (labelled > 1 and bool(labels[0]))
    if labelled < len(cues) and any(_COLON_IN_A_WORD.search(cue.text) for cue in cues):
        is_habit = False  # the colon is a letter, as in ta:pa

    def is_name(label: str) -> bool:
        is_capitalised = not label[0].islower() and not label.split()[-1][0].islower()
        is_marked = (label.isupper() and len(label) > 2) or label[0] + label[-1] == "[]"
        return is_marked or (is_habit and (is_capitalised or counts[label] > 1))

    spoken, speaker = [], None
    for cue, own in zip(cues, labels, strict=True):
        names = {label.strip("[]") for label in own if is_name(label)}
        if names or not is_habit:
            speaker = names.pop() if len(names) == 1 else None
        text = _LABEL.sub(lambda match: "" if is_name(match[1]) else match[0], cue.text)
        spoken.append(cue._replace(text=text, speaker=cue.speaker or speaker))
    return spoken


# --- SubRip, WebVTT and SubViewer subtitles, under their own suffixes or saved as text.
#
# pysubs2 is not used for these, since it takes WebVTT's notes and cue names for speech.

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
    document.require_at_most(document.text.count("-->"), errors.ANNOTATIONS, "annotations")
    cues = list(_cues(document, is_webvtt=is_marked or document.suffix == ".vtt"))
    if opening and not cues and not is_marked:
        raise input_error(
            document.path, "has no line of times, such as 00:00:01,000 --> 00:00:02,500"
        )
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
            raise input_error(f"{document.path}:{number}", f"cannot read the times in {line[:60]}")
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


# --- SubStation Alpha subtitles, as Aegisub writes them. Each style is a tier.


def read_substation(document: Document) -> list[Transcript]:
    import pysubs2

    document.require_at_most(len(document.lines), errors.ANNOTATIONS, "annotations")
    numbers = [n for n, line in document.lines if line.startswith(("Dialogue:", "Comment:"))]
    styles: dict[str, list[Annotation]] = defaultdict(list)
    written: dict[str, list[str]] = defaultdict(list)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # of a time that it cannot read
            events = pysubs2.SSAFile.from_string(document.text, document.suffix[1:])
        for line, event in zip(numbers, events, strict=True):
            if event.is_text:
                span = event.start / 1000, event.end / 1000
                written[event.style].append(event.text)
                styles[event.style].append(
                    Annotation(*span, event.plaintext, line, event.name or None)
                )
    except (pysubs2.Pysubs2Error, RuntimeWarning, ValueError, LookupError) as error:
        raise input_error(document.path, f"cannot be read as subtitles ({error})") from None
    tiers = [Tier(name, as_spoken(cues, written[name])) for name, cues in styles.items()]
    return [Transcript(document.path, tiers)]


SUBSTATION = Format((".ass", ".ssa"), read_substation)
