"""ELAN's annotation format, EAF.

An annotation lies between two time slots, or refers to a parent and has that one's times. A slot
may be unaligned, and so have no time. Reading therefore has two steps: the XML is collected as it
is stored, and then every annotation is given a span.

pympi-ling is not used, since its parser expands entities and knows no line numbers.
"""

import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.sax import ContentHandler, SAXParseException

from combo.common import errors
from combo.common.errors import input_error
from combo.common.text import read_text
from combo.formats.base import Annotation, Document, Format, MediaLink, Tier, Transcript

# This property of a header holds the :func:`annotations_digest` of what a training run wrote.
MODEL_LABELLED = "model-labelled"

_DECLARED_ENCODING = re.compile(r"""<\?xml[^>]*encoding=["']((?:iso-8859|windows)-\d+)""", re.I)
_SECONDS_PER_UNIT = {"milliseconds": 0.001, "PAL-frames": 1 / 25, "NTSC-frames": 1001 / 30000}
_ANNOTATION_ELEMENTS = ("ALIGNABLE_ANNOTATION", "REF_ANNOTATION")


def read_elan(document: Document) -> list[Transcript]:
    """Return the one transcript of an ELAN file, with all of its tiers and linked media."""
    contents = _parse(document)
    entries = {key: entry for tier in contents.tiers for key, entry in tier.entries.items()}
    for stored in contents.tiers:
        aligned = [entry for entry in stored.entries.values() if entry.slots]
        _set_aligned_spans(aligned, contents.slot_times, document.path)
    for entry in entries.values():
        _inherit_span(entry, entries, document.path)
    attributes_by_name = {tier.attributes["TIER_ID"]: tier.attributes for tier in contents.tiers}
    tiers = []
    for attributes, own_entries in contents.tiers:
        kind = attributes.get("LINGUISTIC_TYPE_REF", "")
        declared = contents.types.get(kind, {})
        tier = Tier(attributes["TIER_ID"], _annotations(own_entries), kind=kind)
        tier.participant = _participant(attributes, attributes_by_name)
        tier.parent = attributes.get("PARENT_REF")
        refers = any(entry.parent for entry in own_entries.values())
        tier.is_symbolic = refers or declared.get("CONSTRAINTS", "").startswith("Symbolic")
        tier.has_vocabulary = "CONTROLLED_VOCABULARY_REF" in declared
        tiers.append(tier)
    transcript = Transcript(document.path, tiers, contents.links)
    if digest := "".join(contents.digest).strip():
        phrases = (span[:3] for tier in tiers if not tier.parent for span in tier.annotations)
        transcript.is_model_labelled = digest == annotations_digest(phrases)
    return [transcript]


ELAN = Format((".eaf",), read_elan)


def annotations_digest(annotations: Iterable[tuple[float, float | None, str]]) -> str:
    """Return a hash of some starts, ends and texts, whatever their order."""
    lines = sorted(f"{start:.3f} {end or 0:.3f} {text}" for start, end, text in annotations)
    return hashlib.sha256("\n".join(lines).encode(errors="replace")).hexdigest()[:16]


def paths_in_url(url: str) -> list[str]:
    """Return what a link may mean: its path as it stands, as ELAN writes it, and unescaped."""
    path = re.sub("^file:/*(?=[/.])", "", url)
    return [path, unquote(path)]


def declared_encoding(path: Path) -> str | None:
    """Return the code page that the XML declaration names, if it names one."""
    try:
        with path.open(encoding="latin-1") as file:
            declaration = _DECLARED_ENCODING.match(file.read(100))
    except OSError:  # Reading the text will say why.
        return None
    return declaration[1] if declaration else None


@dataclass(eq=False, slots=True)
class _Entry:
    """An annotation as it is stored: between two time slots, or as a child of another."""

    key: str  # its id
    line: int
    slots: tuple[str, str] | None
    parent: str | None
    previous: str | None  # the id of the one before it among its parent's children
    pieces: list[str] = field(default_factory=list)  # of its text, as the parser delivers them
    span: tuple[float, float | None] | None = None


class _StoredTier(NamedTuple):
    attributes: dict[str, str]
    entries: dict[str, _Entry]  # by id


class _Contents(ContentHandler):
    """Collects the links, time slots and tiers of a file while ``parser`` reads it."""

    def __init__(self, parser: Any) -> None:
        super().__init__()
        self._parser = parser
        self._unit = _SECONDS_PER_UNIT["milliseconds"]
        self._open_text: list[str] | None = None  # which gets the characters that are read
        self.digest: list[str] = []  # the pieces of the property MODEL_LABELLED
        self.types: dict[str, dict[str, str]] = {}  # the attributes of each linguistic type
        self.links: list[MediaLink] = []
        self.slot_times: dict[str, float | None] = {}  # An unaligned slot has None.
        self.tiers: list[_StoredTier] = []

    def startElement(self, name: str, attrs: Any) -> None:
        if name == "TIME_SLOT":
            count = float(attrs.get("TIME_VALUE") or -1)
            is_aligned = math.isfinite(count) and count >= 0
            time = round(count * self._unit, 6) if is_aligned else None
            self.slot_times[attrs["TIME_SLOT_ID"]] = time
        elif name in _ANNOTATION_ELEMENTS:
            self._open_text = self._add_entry(name, attrs).pieces
        elif name == "TIER":
            # Looking the id up reports a tier that has none while its line is still known.
            self.tiers.append(_StoredTier({"TIER_ID": attrs["TIER_ID"], **attrs}, {}))
        elif name == "LINGUISTIC_TYPE":
            self.types[attrs.get("LINGUISTIC_TYPE_ID", "")] = dict(attrs)
        elif name == "PROPERTY" and attrs.get("NAME") == MODEL_LABELLED:
            self._open_text = self.digest
        elif name == "HEADER":
            self._unit = _SECONDS_PER_UNIT.get(attrs.get("TIME_UNITS"), self._unit)
        elif name == "MEDIA_DESCRIPTOR":
            urls = filter(None, [attrs.get("RELATIVE_MEDIA_URL"), attrs.get("MEDIA_URL")])
            paths = [path for form in zip(*map(paths_in_url, urls), strict=True) for path in form]
            offset = int(attrs.get("TIME_ORIGIN") or 0) * self._unit
            self.links.append(MediaLink(paths, offset))

    def endElement(self, name: str) -> None:
        if name in _ANNOTATION_ELEMENTS or name == "PROPERTY":
            self._open_text = None

    def characters(self, content: str) -> None:
        if self._open_text is not None:
            self._open_text.append(content)

    def _add_entry(self, element: str, attrs: Any) -> _Entry:
        parent = attrs["ANNOTATION_REF"] if element == "REF_ANNOTATION" else None
        slots = None if parent else (attrs["TIME_SLOT_REF1"], attrs["TIME_SLOT_REF2"])
        entries, key = self.tiers[-1].entries, attrs["ANNOTATION_ID"]
        if key in entries:
            raise ValueError(f"the id {key} is repeated")
        line = self._parser.getLineNumber()
        entries[key] = _Entry(key, line, slots, parent, attrs.get("PREVIOUS_ANNOTATION"))
        return entries[key]


def _parse(document: Document) -> _Contents:
    from defusedxml import DefusedXmlException
    from defusedxml.expatreader import create_parser

    text = read_text(document.path, document.encoding or declared_encoding(document.path))
    count = sum(text.count(f"<{element}") for element in _ANNOTATION_ELEMENTS)
    document.require_at_most(count, errors.ANNOTATIONS, "annotations")
    if "<ANNOTATION_DOCUMENT" not in text:
        raise input_error(document.path, "this is not an ELAN file: it has no ANNOTATION_DOCUMENT")
    parser = create_parser()
    contents = _Contents(parser)
    parser.setContentHandler(contents)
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


def _set_aligned_spans(
    entries: list[_Entry], slot_times: dict[str, float | None], path: Path
) -> None:
    """Give a tier's entries their spans. Those that an unaligned slot parts share one span."""
    waiting: list[_Entry] = []  # the entries since ``start``, which have no end yet
    start = 0.0
    for entry in entries:
        for slot in entry.slots or ():
            if slot not in slot_times:
                raise input_error(f"{path}:{entry.line}", f"there is no time slot {slot}")
        entry_start, entry_end = (slot_times[slot] for slot in entry.slots or ())
        if entry_start is not None:
            for earlier in waiting:
                earlier.span = (start, entry_start if entry_start > start else None)
            waiting, start = [], entry_start
        waiting.append(entry)
        if entry_end is not None:
            for earlier in waiting:
                earlier.span = (start, entry_end)
            waiting, start = [], entry_end
    for entry in waiting:
        entry.span = (start, None)


def _inherit_span(entry: _Entry, entries: dict[str, _Entry], path: Path) -> None:
    """Give an entry, and the ancestors on its way, the span of the nearest one that has a span."""
    ancestor, heirs = entry, set()
    while ancestor.span is None:
        if ancestor in heirs or ancestor.parent not in entries:
            cause = f"{ancestor.parent} leads to no timed annotation"
            raise input_error(f"{path}:{entry.line}", cause)
        heirs.add(ancestor)
        ancestor = entries[ancestor.parent]
    for heir in heirs:
        heir.span = ancestor.span


def _annotations(entries: dict[str, _Entry]) -> list[Annotation]:
    """Return one annotation for each span, which joins the words of a subdivided parent again."""
    by_span: dict[Any, list[_Entry]] = defaultdict(list)
    for entry in _in_order(entries):
        by_span[entry.span].append(entry)
    annotations = []
    for (start, end), group in by_span.items():
        texts = ["".join(entry.pieces).strip() for entry in group]
        if group[0].slots and all(entry.slots == group[0].slots for entry in group):
            texts = list(dict.fromkeys(texts))  # Between the same slots, a repeat is a copy.
        text, key = " ".join(texts).strip(), group[0].key if len(group) == 1 else ""
        annotations.append(Annotation(start, end, text, group[0].line, key=key))
    return annotations


def _in_order(entries: dict[str, _Entry]) -> list[_Entry]:
    """Return a tier's entries so that each follows the one that it names as previous."""
    following = {entry.previous: key for key, entry in entries.items()}
    firsts = [key for key, entry in entries.items() if entry.previous not in entries]
    ordered: dict[str, _Entry] = {}
    for first in [*firsts, *entries]:  # No first leads to the entries of a damaged chain.
        key: str | None = first
        while key is not None and key not in ordered:
            ordered[key] = entries[key]
            key = following.get(key)
    return list(ordered.values())


def _participant(tier: dict[str, str], tiers: dict[str, dict[str, str]]) -> str | None:
    """Return the participant of a tier, or else that of its nearest ancestor which has one."""
    for _ in tiers:  # This bounds the climb, should the parents form a circle.
        if name := tier.get("PARTICIPANT", "").strip():
            return name
        if tier.get("PARENT_REF") not in tiers:
            break
        tier = tiers[tier["PARENT_REF"]]
    return None
