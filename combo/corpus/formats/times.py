"""Times, as people and programs write them."""

import re

_NUMBER = re.compile(r"(\d{1,15}([.,]\d*)?|\.\d+)([eE][-+]?\d{1,2})?( ?s)?")
_CLOCK = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):(\d{1,2}(?:[.,]\d+)?)")


def parse_time(text: str) -> float | None:
    """The value of ``61.5``, ``61,5``, ``1:01.5`` or ``00:01:01,500``. Of other text, ``None``."""
    if _NUMBER.fullmatch(text):
        return float(text.removesuffix("s").replace(",", "."))
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return round(3600 * hours + 60 * minutes + seconds, 9)
    return None


def is_count(text: str) -> bool:
    """Whether a time is a whole number, which may count seconds, milliseconds or samples."""
    return text.isdecimal()
