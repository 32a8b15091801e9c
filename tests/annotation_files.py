"""The text of small ELAN files and TextGrids."""

from itertools import count
from xml.sax.saxutils import escape, quoteattr


def eaf(*tiers, media=(), slots=()):
    """Return an ELAN file. Each tier is its name or its attributes, and its annotations.

    An annotation is ``(start, end, text)`` in seconds or by the names of ``slots``, or else
    ``(parent, text)`` or ``(parent, text, previous)`` by id. Ids are a1, a2 ... in order.
    """
    times, ids, body = dict(slots), count(1), []

    def slot(time):
        if not isinstance(time, str):
            times[f"ts{len(times)}"] = time
            return f"ts{len(times) - 1}"
        return time

    for attributes, annotations in tiers:
        attributes = {"TIER_ID": attributes} if isinstance(attributes, str) else attributes
        body.append(f"<TIER {_attributes(attributes)}>")
        for first, second, *rest in annotations:
            if isinstance(first, str) and first not in times:
                kind, text, links = "REF", second, {"ANNOTATION_REF": first}
                links |= {"PREVIOUS_ANNOTATION": rest[0]} if rest else {}
            else:
                kind, text = "ALIGNABLE", rest[0]
                links = {"TIME_SLOT_REF1": slot(first), "TIME_SLOT_REF2": slot(second)}
            body.append(
                f'<ANNOTATION><{kind}_ANNOTATION ANNOTATION_ID="a{next(ids)}" {_attributes(links)}>'
                f"<ANNOTATION_VALUE>{escape(text)}</ANNOTATION_VALUE></{kind}_ANNOTATION></ANNOTATION>"
            )
        body.append("</TIER>")
    values = {k: "" if t is None else f'TIME_VALUE="{round(1000 * t)}"' for k, t in times.items()}
    return "\n".join(
        [
            '<?xml version="1.0" encoding="UTF-8"?>',
            '<ANNOTATION_DOCUMENT FORMAT="3.0"><HEADER TIME_UNITS="milliseconds">',
            *(f"<MEDIA_DESCRIPTOR {_attributes(medium)}/>" for medium in media),
            "</HEADER><TIME_ORDER>",
            *(f'<TIME_SLOT TIME_SLOT_ID="{key}" {value}/>' for key, value in values.items()),
            "</TIME_ORDER>",
            *body,
            "</ANNOTATION_DOCUMENT>",
        ]
    )


def textgrid(tiers):
    """Return the short form, from each tier's name and its ``(start, end, text)``."""
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", 0, 6, "<exists>"]
    lines.append(len(tiers))
    for name, intervals in tiers.items():
        lines += ['"IntervalTier"', f'"{name}"', 0, 6, len(intervals)]
        lines += [value for start, end, text in intervals for value in (start, end, f'"{text}"')]
    return "\n".join(map(str, lines))


def _attributes(values):
    return " ".join(f"{name}={quoteattr(value)}" for name, value in values.items())
