"""Tells plain words from a text that has times, fields or markup, which is never read as words."""

import re

_CLOCK = r"\d{1,2}(:\d\d){1,2}([.,]\d+)?"
_OPENINGS = {
    "markup": re.compile(r"<\?xml|<!doctype|<html|<tei\b|<trans\b|\{\\rtf|\[script info]", re.I),
    "JSON's fields": re.compile(r'\[?\s*\{\s*"|\[\s*"[^"]*"\s*[,\]]'),
    "CHAT's headers": re.compile(r"@(UTF8|Begin)\b"),
}
# What a line may have, in how many lines at least, and in what share of them at least.
_SIGNS = (
    ("backslash codes, as Toolbox writes", re.compile(r"^\\\w+(\s|$)"), 1, 0.0),
    ("times", re.compile(rf"[\[(<#]{_CLOCK}|\d:\d\d:\d\d|\d\.\d+s? ?--?> ?\d"), 1, 0.02),
    ("times", re.compile(rf"^{_CLOCK}\b|\b{_CLOCK}\W?$"), 2, 0.2),
    ("times", re.compile(r"^\W?\d+\.\d+\b|\d\.\d+\b.{1,200}\b\d+\.\d"), 2, 0.5),
    ("fields", re.compile(r'\t|\d"?([,;|])"?[\d.:]+"?\1"?[^\d\s]'), 1, 0.5),
    ("fields", re.compile(r'[;|]"?\d|\d"?[;|]\S|\d,[^\s\d]|[^\s\d],\d'), 2, 0.5),
    ("names or fields", re.compile(r"^[^\sa-z:][^\s:]{0,30}( [^\sa-z:]\S{0,30}){0,2}: "), 2, 0.5),
)


def structure_in(text: str) -> str | None:
    """Return what a text has other than words, with a sample. For prose, return ``None``."""
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    for kind, pattern in _OPENINGS.items():
        if pattern.match(text.lstrip()):
            return f"{kind} ({lines[0][:60]!r})"
    for kind, pattern, fewest, share in _SIGNS:
        found = list(filter(pattern.search, lines))
        if len(found) >= max(fewest, share * len(lines)):
            return f"{kind} ({found[0][:60]!r})"
    return None
