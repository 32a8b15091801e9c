"""The text of small ELAN files and TextGrids, and a check of ELAN's constraints."""

from itertools import count, pairwise
from xml.etree import ElementTree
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
            '<ANNOTATION_DOCUMENT FORMAT="3.0" VERSION="3.0" xsi:noNamespaceSchemaLocation="EAF" '
            'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">'
            '<HEADER TIME_UNITS="milliseconds">',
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


def check_elan(path):
    """Assert what ELAN demands of a file, beyond well-formed XML."""
    root = ElementTree.parse(path).getroot()
    order = ["HEADER", "TIME_ORDER", "TIER", "LINGUISTIC_TYPE", "LOCALE", "LANGUAGE", "CONSTRAINT"]
    ranks = [order.index(child.tag) if child.tag in order else len(order) for child in root]
    assert ranks == sorted(ranks)

    def by(key):
        elements = root.findall(f".//*[@{key}]")
        assert len({element.get(key) for element in elements}) == len(elements), key
        return {element.get(key): element for element in elements}

    times = {name: int(slot.get("TIME_VALUE")) for name, slot in by("TIME_SLOT_ID").items()}
    assert list(times.values()) == sorted(times.values())
    tiers, types, stereotypes = by("TIER_ID"), by("LINGUISTIC_TYPE_ID"), by("STEREOTYPE")
    last_id = int(root.find("HEADER/PROPERTY[@NAME='lastUsedAnnotationId']").text)
    assert all(int(name[1:]) <= last_id for name in by("ANNOTATION_ID"))

    def spans(tier):
        timed = tier.iter("ALIGNABLE_ANNOTATION")
        return sorted(
            (times[a.get("TIME_SLOT_REF1")], times[a.get("TIME_SLOT_REF2")]) for a in timed
        )

    for tier in tiers.values():
        constraint = types[tier.get("LINGUISTIC_TYPE_REF")].get("CONSTRAINTS")
        assert constraint in stereotypes if tier.get("PARENT_REF") else constraint is None
        assert all(start < end for start, end in spans(tier))
        assert all(first[1] <= second[0] for first, second in pairwise(spans(tier)))
        if constraint == "Included_In":
            parent = tiers[tier.get("PARENT_REF")]
            assert types[parent.get("LINGUISTIC_TYPE_REF")].get("TIME_ALIGNABLE") == "true"
            assert all(any(a <= c and d <= b for a, b in spans(parent)) for c, d in spans(tier))
        elif constraint == "Symbolic_Association":
            parents = [child.get("ANNOTATION_REF") for child in tier.iter("REF_ANNOTATION")]
            own = {a.get("ANNOTATION_ID") for a in tiers[tier.get("PARENT_REF")].iter()}
            assert len(set(parents)) == len(parents) and set(parents) <= own


def _attributes(values):
    return " ".join(f"{name}={quoteattr(value)}" for name, value in values.items())
