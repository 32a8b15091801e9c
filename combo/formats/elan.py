"""ELAN's annotation format, EAF.

pympi-ling is not used, since its parser expands entities and knows no line numbers.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote
from xml.sax import ContentHandler, SAXParseException

from combo.common import errors
from combo.common.errors import input_error
from combo.common.text import read_text
from combo.formats.base import Annotation, Document, Format, MediaLink, Tier, Transcript

_DECLARED_ENCODING = re.compile(r"""<\?xml[^>]*encoding=["']((?:iso-8859|windows)-\d+)""", re.I)
_SECONDS = {"milliseconds": 0.001, "PAL-frames": 1 / 25, "NTSC-frames": 1001 / 30000}


@dataclass(eq=False, slots=True)
class _StoredAnnotation:
    """An annotation as it is stored: between two time slots, or as a child of another."""

    line: int
    slots: tuple[str, str] | None
    parent: str | None
    previous: str | None  # of the same parent's children
    pieces: list[str] = field(default_factory=list)
    span: tuple[float, float | None] | None = None


class _Contents(ContentHandler):
    def __init__(self, parser: Any) -> None:
        super().__init__()
        self._parser = parser
        self._unit = _SECONDS["milliseconds"]
        self._value: list[str] | None = None
        self.links: list[MediaLink] = []
        self.times: dict[str, float | None] = {}  # None is an unaligned slot
        self.tiers: list[tuple[dict[str, str], dict[str, _StoredAnnotation]]] = []

    def startElement(self, name: str, attrs: Any) -> None:
        if name == "TIME_SLOT":
            count = float(attrs.get("TIME_VALUE") or -1)
            is_aligned = 0 <= count < float("inf")
            self.times[attrs["TIME_SLOT_ID"]] = round(count * self._unit, 6) if is_aligned else None
        elif name in ("ALIGNABLE_ANNOTATION", "REF_ANNOTATION"):
            parent = attrs["ANNOTATION_REF"] if name == "REF_ANNOTATION" else None
            slots = None if parent else (attrs["TIME_SLOT_REF1"], attrs["TIME_SLOT_REF2"])
            entry = _StoredAnnotation(
                self._parser.getLineNumber(), slots, parent, attrs.get("PREVIOUS_ANNOTATION")
            )
            if self.tiers[-1][1].setdefault(attrs["ANNOTATION_ID"], entry) is not entry:
                raise ValueError(f"the id {attrs['ANNOTATION_ID']} is repeated")
            self._value = entry.pieces
        elif name == "TIER":
            self.tiers.append(({"TIER_ID": attrs["TIER_ID"], **attrs}, {}))
        elif name == "HEADER":
            self._unit = _SECONDS.get(attrs.get("TIME_UNITS"), self._unit)
        elif name == "MEDIA_DESCRIPTOR":
            urls = filter(None, [attrs.get("RELATIVE_MEDIA_URL"), attrs.get("MEDIA_URL")])
            paths = [re.sub("^file:/*(?=[/.])", "", url) for url in urls]
            offset = int(attrs.get("TIME_ORIGIN") or 0) * self._unit
            self.links.append(MediaLink([*paths, *map(unquote, paths)], offset))

    def endElement(self, name: str) -> None:
        if name in ("ALIGNABLE_ANNOTATION", "REF_ANNOTATION"):
            self._value = None

    def characters(self, content: str) -> None:
        if self._value is not None:
            self._value.append(content)


def read_elan(document: Document) -> list[Transcript]:
    contents = _parse(document)
    entries = {key: entry for _, own in contents.tiers for key, entry in own.items()}
    for _, own in contents.tiers:
        _time_aligned([each for each in own.values() if each.slots], contents.times, document)
    for entry in entries.values():
        _inherit_span(entry, entries, document)
    by_name = {attributes["TIER_ID"]: attributes for attributes, _ in contents.tiers}
    tiers = [
        Tier(
            attributes["TIER_ID"],
            _annotations(own),
            _participant(attributes, by_name),
            attributes.get("LINGUISTIC_TYPE_REF", ""),
        )
        for attributes, own in contents.tiers
    ]
    return [Transcript(document.path, tiers, contents.links)]


def _parse(document: Document) -> _Contents:
    from defusedxml import DefusedXmlException
    from defusedxml.expatreader import create_parser

    text = read_text(document.path, document.encoding or _declared_encoding(document))
    count = text.count("<ALIGNABLE_ANNOTATION") + text.count("<REF_ANNOTATION")
    document.require_at_most(count, errors.ANNOTATIONS, "annotations")
    if "<ANNOTATION_DOCUMENT" not in text:
        raise input_error(document.path, "this is not an ELAN file: it has no ANNOTATION_DOCUMENT")
    parser = create_parser()
    parser.setContentHandler(contents := _Contents(parser))
    try:
        parser.feed(text.lstrip())
        parser.close()
    except SAXParseException as error:
        cause = f"the XML is truncated or damaged ({error.getMessage()})"
    except DefusedXmlException:
        cause = "XML entities are never expanded. Remove the DOCTYPE, or save it again in ELAN"
    except KeyError as error:
        cause = f"the attribute {error} is missing"
    except (IndexError, ValueError, OverflowError) as error:
        cause = f"not valid in an ELAN file ({error})"
    else:
        return contents
    raise input_error(f"{document.path}:{parser.getLineNumber()}", cause)


def _declared_encoding(document: Document) -> str | None:
    try:
        with document.path.open(encoding="latin-1") as file:
            declared = _DECLARED_ENCODING.match(file.read(100))
    except OSError:  # read_text says why
        return None
    return declared[1] if declared else None


def _time_aligned(
    entries: list[_StoredAnnotation], times: dict[str, float | None], file: Document
) -> None:
    """Give a tier's entries their spans. Those that an unaligned slot parts share one span."""
    run: list[_StoredAnnotation] = []
    start = 0.0
    for entry in entries:
        for slot in entry.slots or ():
            if slot not in times:
                raise input_error(f"{file.path}:{entry.line}", f"there is no time slot {slot}")
        first, last = (times[slot] for slot in entry.slots or ())
        if first is not None:
            for open_ended in run:
                open_ended.span = (start, first if first > start else None)
            run, start = [], first
        run.append(entry)
        if last is not None:
            for each in run:
                each.span = (start, last)
            run, start = [], last
    for open_ended in run:
        open_ended.span = (start, None)


def _inherit_span(
    entry: _StoredAnnotation, entries: dict[str, _StoredAnnotation], file: Document
) -> None:
    line, heirs = entry.line, set()
    while entry.span is None:
        if entry in heirs or entry.parent not in entries:
            raise input_error(f"{file.path}:{line}", f"{entry.parent} leads to no timed annotation")
        heirs.add(entry)
        entry = entries[entry.parent]
    for heir in heirs:
        heir.span = entry.span


def _annotations(entries: dict[str, _StoredAnnotation]) -> list[Annotation]:
    """One annotation for each span. The words of a subdivided parent are thus joined again."""
    following = {entry.previous: key for key, entry in entries.items()}
    firsts = [key for key, entry in entries.items() if entry.previous not in entries]
    ordered: dict[str, _StoredAnnotation] = {}
    for first in [*firsts, *entries]:
        key: str | None = first
        while key is not None and key not in ordered:
            ordered[key] = entries[key]
            key = following.get(key)
    by_span: dict[Any, list[_StoredAnnotation]] = defaultdict(list)
    for entry in ordered.values():
        by_span[entry.span].append(entry)
    annotations = []
    for (start, end), group in by_span.items():
        texts = ["".join(entry.pieces).strip() for entry in group]
        if len({entry.slots for entry in group}) == 1 and group[0].slots:
            texts = list(dict.fromkeys(texts))  # copies, not parts
        annotations.append(Annotation(start, end, " ".join(texts).strip(), group[0].line))
    return annotations


def _participant(tier: dict[str, str], tiers: dict[str, dict[str, str]]) -> str | None:
    """The tier's own, or that of its nearest ancestor which has one."""
    for _ in tiers:
        if name := tier.get("PARTICIPANT", "").strip():
            return name
        if tier.get("PARENT_REF") not in tiers:
            break
        tier = tiers[tier["PARENT_REF"]]
    return None


ELAN = Format((".eaf",), read_elan)
