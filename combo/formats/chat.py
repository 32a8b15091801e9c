"""TalkBank's CHAT, as CLAN writes it. Only the main lines are speech."""

import re

from combo.common import errors
from combo.common.errors import input_error, report
from combo.common.text import read_text
from combo.formats.base import Annotation, Document, Format, MediaLink, Tier, Transcript

_BULLET = re.compile(r"\x15[^\x15]*?(\d{1,12})_(\d{1,12})-?\x15")
_MAIN_LINE = re.compile(r"^\*([^\s:]+):(.*(?:\n[ \t].*)*)", re.MULTILINE)
_MEDIA = re.compile(r"^@Media:\s*([^,\n]+)", re.MULTILINE)
_UNTRANSCRIBED = re.compile(r"&=(\S+)|\b(xxx|yyy|www)\b")


def read_chat(document: Document) -> list[Transcript]:
    text = read_text(document.path, document.encoding, controls="\x01\x02\x15")
    document.require_at_most(text.count("\n*"), errors.ANNOTATIONS, "annotations")
    annotations, line, position = [], 1, 0
    for match in _MAIN_LINE.finditer(text):
        line, position = line + text.count("\n", position, match.start()), match.start()
        words = _as_said(_BULLET.sub("", match[2]), f"{document.path}:{line}")
        times = [int(time) / 1000 for bullet in _BULLET.findall(match[2]) for time in bullet]
        start, end = (times[0], times[-1]) if times else (0.0, None)
        annotations.append(Annotation(start, end, words, line, match[1]))
    if not annotations:
        raise input_error(document.path, "has no line of speech, such as `*CHI: more juice .`")
    links = [MediaLink([name.strip()]) for name in _MEDIA.findall(text)]
    if timed := [each for each in annotations if each.end is not None]:
        untimed = [each.line for each in annotations if each.end is None]
        report(f"{document.path}: lines with no times, which are not read", untimed)
        return [Transcript(document.path, [Tier("", timed)], links)]
    whole = Annotation(0.0, None, "\n".join(each.text for each in annotations), line=0)
    return [Transcript(document.path, [Tier("", [whole])], links, is_timed=False)]


def _as_said(main_line: str, place: str) -> str:
    """Return the words that can be heard, with markers for noise and untranscribed speech."""
    import pylangacq

    line = " ".join(re.sub("[\x01\x02]+", "", main_line).split())
    try:
        utterances = pylangacq.CHAT.from_strs([f"*A:\t{line}\n"], strict=False).utterances()
    except ValueError as error:
        raise input_error(place, f"cannot be read as CHAT ({error})") from None
    words = [word for each in utterances for word in (each.audible or "").split()]
    said = " ".join(word for word in words if re.search(r"[^\W_]", word) and word != "0")
    said = re.sub(r"(?<=\w)[+_](?=\w)", " ", said)  # compounds, such as ice+cream
    said = said.replace(":", "")  # which marks a drawl
    return _UNTRANSCRIBED.sub(lambda match: f"[{match[1] or match[2]}]", said)


CHAT = Format((".cha",), read_chat)
