"""TalkBank's CHAT, as CLAN writes it.

Only the main lines, such as ``*CHI: more juice .``, are speech. Their times are in "bullets",
which are milliseconds between two control characters. pylangacq turns CHAT's codes into the words
that can be heard.
"""

import re

from combo.common import errors
from combo.common.errors import input_error, report
from combo.common.text import read_text
from combo.formats.base import Annotation, Document, Format, MediaLink, Tier, Transcript

_BULLET = re.compile(r"\x15[^\x15]*?(\d{1,12})_(\d{1,12})-?\x15")
_MAIN_LINE = re.compile(r"^\*(?P<speaker>[^\s:]+):(?P<text>.*(?:\n[ \t].*)*)", re.MULTILINE)
_MEDIA = re.compile(r"^@Media:\s*([^,\n]+)", re.MULTILINE)
_UNTRANSCRIBED = re.compile(r"&=(\S+)|\b(xxx|yyy|www)\b")


def read_chat(document: Document) -> list[Transcript]:
    """Return the main lines that have times or, if none has, all the text as one utterance."""
    text = read_text(document.path, document.encoding, controls="\x01\x02\x15")
    document.require_at_most(text.count("\n*"), errors.ANNOTATIONS, "annotations")
    annotations, line, position = [], 1, 0
    for match in _MAIN_LINE.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        words = _audible_words(_BULLET.sub("", match["text"]), f"{document.path}:{line}")
        times = [int(time) / 1000 for bullet in _BULLET.findall(match["text"]) for time in bullet]
        start, end = (times[0], times[-1]) if times else (0.0, None)
        annotations.append(Annotation(start, end, words, line, match["speaker"]))
    if not annotations:
        raise input_error(document.path, "has no line of speech, such as `*CHI: more juice .`")

    links = [MediaLink([name.strip()]) for name in _MEDIA.findall(text)]
    timed = [annotation for annotation in annotations if annotation.end is not None]
    if timed:
        untimed = [annotation.line for annotation in annotations if annotation.end is None]
        report(f"{document.path}: lines with no times, which are not read", untimed)
        return [Transcript(document.path, [Tier("", timed)], links)]
    whole = Annotation(0.0, None, "\n".join(annotation.text for annotation in annotations), line=0)
    return [Transcript(document.path, [Tier("", [whole])], links, is_timed=False)]


def _audible_words(main_line: str, place: str) -> str:
    """Return the words that can be heard, with markers for noise and untranscribed speech."""
    import pylangacq

    line = " ".join(re.sub("[\x01\x02]+", "", main_line).split())
    try:
        utterances = pylangacq.CHAT.from_strs([f"*A:\t{line}\n"], strict=False).utterances()
    except ValueError as error:
        raise input_error(place, f"cannot be read as CHAT ({error})") from None
    tokens = [token for utterance in utterances for token in (utterance.audible or "").split()]
    # Punctuation goes, and so does 0, which stands for an action without speech.
    text = " ".join(token for token in tokens if re.search(r"[^\W_]", token) and token != "0")
    text = re.sub(r"(?<=\w)[+_](?=\w)", " ", text)  # Compounds are written as ice+cream.
    text = text.replace(":", "")  # A colon marks a drawl.
    return _UNTRANSCRIBED.sub(lambda match: f"[{match[1] or match[2]}]", text)


CHAT = Format((".cha",), read_chat)
