"""Writes ELAN files. A new one is an empty document, which is edited as a user's own file is.

The editor keeps to ELAN's constraints: ids are unique, each annotation has time slots of its own,
the slots stay in order of time, and every element is where the schema wants it.
"""

import html
import mimetypes
import os
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from itertools import accumulate, count
from pathlib import Path
from xml.sax.saxutils import escape

from combo.common.files import write_text
from combo.formats.elan import MODEL_LABELLED, annotations_digest, paths_in_url
from combo.outputs.editing import Editor, NewTier

_EMPTY_DOCUMENT = """<?xml version="1.0" encoding="UTF-8"?>
<ANNOTATION_DOCUMENT AUTHOR="combo" DATE="{date}" FORMAT="3.0" VERSION="3.0"
    xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
    xsi:noNamespaceSchemaLocation="http://www.mpi.nl/tools/elan/EAFv3.0.xsd">
    <HEADER MEDIA_FILE="" TIME_UNITS="milliseconds">
{header}
    </HEADER>
    <TIME_ORDER/>
</ANNOTATION_DOCUMENT>
"""
_LAST_ID = "lastUsedAnnotationId"  # the property from which ELAN numbers its next annotation
_WITHIN_PARENT = "Included_In"  # ELAN's name for how words depend on their utterance
# The schema has these after the header, in this order.
_SECTIONS = ("TIME_ORDER", "TIER", "LINGUISTIC_TYPE", "LOCALE", "LANGUAGE", "CONSTRAINT")
# These are the elements that link a file, with the attributes of its absolute and relative paths.
_LINKS = {
    "MEDIA_DESCRIPTOR": ("MEDIA_URL", "RELATIVE_MEDIA_URL"),
    "LINKED_FILE_DESCRIPTOR": ("LINK_URL", "RELATIVE_LINK_URL"),
}

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_URI = re.compile(r"[%\[\]#\x00-\x1f\x7f]")  # The schema's anyURI takes all else as it is.
_OTHER_ENCODING = re.compile(r"""\W*<\?xml[^>]*encoding\s*=\s*["'](?!utf)""", re.IGNORECASE)
_MARKUP = re.compile(
    r"""<!--.*?-->|<!\[CDATA\[.*?]]>|<\?.*?\?>"""
    r"""|<(?P<closes>/)?(?P<name>[\w:.-]+)(?:[^>"']|"[^"]*"|'[^']*')*>""",
    re.DOTALL,
)
_BREAK = re.compile(r"\r\n|[\t\n\r]")  # which XML reads as a space in an attribute
_ATTRIBUTE = re.compile(r"""([\w:.-]+)\s*=\s*(["'])(.*?)\2""", re.DOTALL)


def write_elan(
    path: Path, tiers: Sequence[NewTier], media: Path | None, home: Path, is_marked: bool = False
) -> None:
    """Write version 3.0 of EAF.

    Args:
        media: The recording to link, if it is a file.
        home: The folder in which the file will finally lie, where the relative link starts.
        is_marked: Whether the file says that it is model-labelled. No corpus then reads it until
            its phrases have been changed.
    """
    header = [] if media is None else [_tag("MEDIA_DESCRIPTOR", _media_link(media, home))]
    header.append(f'<PROPERTY NAME="{_LAST_ID}">0</PROPERTY>')
    if is_marked:
        spans = (span for tier in tiers if not tier.parent for span in tier.spans)
        digest = annotations_digest((span.start, span.end, span.text) for span in spans)
        header.append(f'<PROPERTY NAME="{MODEL_LABELLED}">{digest}</PROPERTY>')
    date = datetime.now(timezone.utc).isoformat(timespec="seconds")
    lines = "\n".join(f"        {line}" for line in header)
    editor = ElanEditor(_EMPTY_DOCUMENT.format(date=date, header=lines))
    editor.add_tiers(tiers)
    write_text(path, editor.edited())


@dataclass(eq=False)
class _Element:
    """An element of XML, by its offsets in the text."""

    name: str
    attributes: dict[str, str]
    parent: "_Element | None"
    start: int
    content_start: int
    content_end: int
    end: int  # An element that is one tag, such as <TIER/>, has its content here too.


class ElanEditor(Editor):
    """An editor of the text of an ELAN file, which must be well formed.

    Attributes:
        in_milliseconds: Whether the file counts time as new tiers do, and not in frames of video.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._elements: dict[str, list[_Element]] = defaultdict(list)
        for element in _scan(text):
            self._elements[element.name].append(element)
        self._tiers = {tier.attributes["TIER_ID"]: tier for tier in self._elements["TIER"]}
        self.tier_names = set(self._tiers)
        self._annotations = {
            annotation.attributes["ANNOTATION_ID"]: annotation
            for kind in ("ALIGNABLE_ANNOTATION", "REF_ANNOTATION")
            for annotation in self._elements[kind]
        }
        self._values = {value.parent: value for value in self._elements["ANNOTATION_VALUE"]}
        self._references: dict[str, list[str]] = defaultdict(list)  # new lines for each tier
        self._counters = [
            p for p in self._elements["PROPERTY"] if _LAST_ID in p.attributes.values()
        ]
        counted = [f"a{text[p.content_start : p.content_end].strip()}" for p in self._counters]
        self._first_id = self._next_id = _next_number("a", [*self._annotations, *counted])
        units = [header.attributes.get("TIME_UNITS", "") for header in self._elements["HEADER"]]
        self.in_milliseconds = not any(unit.endswith("frames") for unit in units)
        self._step = self._indentation(self._last_of("HEADER", "TIME_ORDER"))

    def fill(self, tier: str, key: str, text: str) -> None:
        """Set the value of an annotation. If it is on another tier, add one that refers to it."""
        annotation = self._annotations[key]
        if not self._tiers[tier].start < annotation.start < self._tiers[tier].end:
            self._references[tier] += self._annotation("REF", {"ANNOTATION_REF": key}, text)
        elif annotation not in self._values:
            self._append(annotation, [_value(text)])
        elif (value := self._values[annotation]).content_end == value.end:
            self._replace(value.end - len("/>"), value.end, f">{_escaped(text)}</{value.name}>")
        else:
            content = self._text[value.content_start : value.content_end]
            comments = "".join(re.findall("<!--.*?-->", content, re.DOTALL))
            self._replace(value.content_start, value.content_end, comments + _escaped(text))

    def add_tiers(self, tiers: Sequence[NewTier]) -> None:
        """Add tiers with their time slots, and with any linguistic types that the file lacks."""
        times = [round(1000 * time) for tier in tiers for span in tier.spans for time in span[1:3]]
        slots = iter(self._add_slots(times))
        declared = {
            kind.attributes.get("LINGUISTIC_TYPE_ID", ""): kind.attributes
            for kind in self._elements["LINGUISTIC_TYPE"]
        }
        num_old, lines = len(declared), []
        for tier in tiers:
            attributes = {"LINGUISTIC_TYPE_REF": _type_of(tier, declared)}
            attributes |= {"PARENT_REF": tier.parent or "", "PARTICIPANT": tier.speaker or ""}
            lines.append(_tag("TIER", attributes | {"TIER_ID": tier.name}, is_open=True))
            for span in tier.spans:
                edges = {"TIME_SLOT_REF1": next(slots), "TIME_SLOT_REF2": next(slots)}
                annotation = self._annotation("ALIGNABLE", edges, span.text)
                lines += [self._step + line for line in annotation]
            lines.append("</TIER>")
        self._add_to_section("TIER", lines)
        new_types = list(declared.values())[num_old:]
        self._add_to_section("LINGUISTIC_TYPE", [_tag("LINGUISTIC_TYPE", t) for t in new_types])
        constraints = [kind.attributes.get("STEREOTYPE") for kind in self._elements["CONSTRAINT"]]
        if any(tier.parent for tier in tiers) and _WITHIN_PARENT not in constraints:
            meaning = "Timed annotations within their parent's span, with gaps allowed"
            constraint = {"DESCRIPTION": meaning, "STEREOTYPE": _WITHIN_PARENT}
            self._add_to_section("CONSTRAINT", [_tag("CONSTRAINT", constraint)])
        self._finish_annotations()

    def relink(self, find: Callable[[str], Path | None], home: Path) -> None:
        """Make the relative link to each file lead there from ``home``, unless it does already.

        Args:
            find: Given a path in a link, it returns the file that this means, if there is one.
        """
        for name, (absolute, relative) in _LINKS.items():
            for link in self._elements[name]:
                urls = [link.attributes.get(key, "") for key in (relative, absolute)]
                paths = [path for url in urls if url for path in paths_in_url(url)]
                target = next(filter(None, map(find, paths)), None)
                if target is None:
                    continue
                present = paths_in_url(urls[0] or urls[1])  # ELAN needs only one that works.
                if any(os.path.realpath(home / p) == os.path.realpath(target) for p in present):
                    continue
                if url := _relative_url(target, home):
                    self._set_attribute(link, relative, url)
                else:
                    self._set_attribute(link, absolute, _absolute_url(target))

    def _replace(self, start: int, end: int, text: str) -> None:
        if _OTHER_ENCODING.match(self._text):
            text = text.encode("ascii", "xmlcharrefreplace").decode()
        super()._replace(start, end, text)

    def _annotation(self, kind: str, attributes: Mapping[str, str], text: str) -> list[str]:
        """Return the lines of an annotation with a new id."""
        name, step = f"{kind}_ANNOTATION", self._step
        tag = _tag(name, {"ANNOTATION_ID": f"a{self._next_id}", **attributes}, is_open=True)
        self._next_id += 1
        inner = [step + tag, 2 * step + _value(text), f"{step}</{name}>"]
        return ["<ANNOTATION>", *inner, "</ANNOTATION>"]

    def _finish_annotations(self) -> None:
        """Put the referring annotations into their tiers, and count the ids that are now used."""
        for tier, lines in self._references.items():
            self._append(self._tiers[tier], lines)
        for counter in self._counters:
            if self._next_id > self._first_id and counter.content_end < counter.end:
                self._replace(counter.content_start, counter.content_end, str(self._next_id - 1))

    def _add_slots(self, times: Sequence[int]) -> list[str]:
        """Add a time slot for each time, before the first later one, and return their ids."""
        old = self._elements["TIME_SLOT"]
        numbers = count(_next_number("ts", [slot.attributes["TIME_SLOT_ID"] for slot in old]))
        old_times = (float(slot.attributes.get("TIME_VALUE") or -1) for slot in old)
        latest, ids = list(accumulate(old_times, max)), [""] * len(times)
        lines: dict[int, list[str]] = defaultdict(list)  # by the index of the slot that follows
        for index in sorted(range(len(times)), key=times.__getitem__):
            ids[index] = f"ts{next(numbers)}"
            slot = {"TIME_SLOT_ID": ids[index], "TIME_VALUE": str(times[index])}
            lines[bisect_right(latest, times[index])].append(_tag("TIME_SLOT", slot))
        for index, new in lines.items():
            if index == len(old):
                self._append(self._last_of("TIME_ORDER"), new)
            else:
                gap = self._newline + self._indentation(old[index])
                self._replace(old[index].start, old[index].start, gap.join([*new, ""]))
        return ids

    def _add_to_section(self, name: str, lines: Sequence[str]) -> None:
        """Add lines after the last element of this name, or of those that must come before it."""
        last = self._last_of("HEADER", *_SECTIONS[: _SECTIONS.index(name) + 1])
        gap = self._newline + self._step
        self._replace(last.end, last.end, "".join(gap + line for line in lines))

    def _append(self, parent: _Element, lines: Sequence[str]) -> None:
        """Add lines at the end of an element's content."""
        gap = self._newline + self._indentation(parent)
        text = "".join(gap + self._step + line for line in lines)
        if parent.content_end == parent.end:
            self._replace(parent.end - len("/>"), parent.end, f">{text}{gap}</{parent.name}>")
        else:
            content = self._text[parent.content_start : parent.content_end]
            position = parent.content_start + len(content.rstrip())
            self._replace(position, position, text)

    def _set_attribute(self, element: _Element, name: str, value: str) -> None:
        found = list(_ATTRIBUTE.finditer(self._text, element.start, element.content_start))
        if old := next((attribute for attribute in found if attribute[1] == name), None):
            self._replace(*old.span(3), _escaped(value, quote=old[2]))
        else:
            self._replace(found[-1].end(), found[-1].end(), f" {_attribute(name, value)}")

    def _last_of(self, *names: str) -> _Element:
        return max((e for name in names for e in self._elements[name]), key=lambda e: e.start)

    def _indentation(self, element: _Element) -> str:
        before = self._text[max(element.start - 80, 0) : element.start]
        return before[len(before.rstrip(" \t")) :]


def _scan(text: str) -> Iterator[_Element]:
    """Yield the elements of well-formed XML in order. An element's end is set when it is met."""
    parent: _Element | None = None
    for tag in _MARKUP.finditer(text):
        if tag["closes"] and parent is not None:
            parent.content_end, parent.end = tag.span()
            parent = parent.parent
        elif tag["name"]:
            found = _ATTRIBUTE.findall(tag[0])
            attributes = {name: html.unescape(_BREAK.sub(" ", value)) for name, _, value in found}
            element = _Element(tag["name"], attributes, parent, tag.start(), *[tag.end()] * 3)
            yield element
            if not tag[0].endswith("/>"):
                parent = element


def _type_of(tier: NewTier, declared: dict[str, dict[str, str]]) -> str:
    """Return the id of a linguistic type that suits a tier, which is added if none is declared."""
    wanted = {"CONSTRAINTS": _WITHIN_PARENT} if tier.parent else {}
    name, number = tier.kind, 1
    while name in declared:
        given = declared[name]
        is_free = given.get("TIME_ALIGNABLE") != "false" and not any("REF" in k for k in given)
        if is_free and given.get("CONSTRAINTS") == wanted.get("CONSTRAINTS"):
            return name
        number += 1
        name = f"{tier.kind} ({number})"
    declared[name] = wanted | {"LINGUISTIC_TYPE_ID": name, "TIME_ALIGNABLE": "true"}
    return name


def _next_number(prefix: str, ids: Sequence[str]) -> int:
    """Return one more than the highest number in those ids that are like ``a12``."""
    numbers = (re.fullmatch(rf"{prefix}([0-9]{{1,18}})", name) for name in ids)
    return 1 + max((int(number[1]) for number in numbers if number), default=0)


def _tag(name: str, attributes: Mapping[str, str], is_open: bool = False) -> str:
    """Return a start tag or an empty element, with those of the attributes that have a value."""
    listed = " ".join(_attribute(key, value) for key, value in attributes.items() if value)
    return f"<{name} {listed}>" if is_open else f"<{name} {listed}/>"


def _attribute(name: str, value: str) -> str:
    quote = '"'
    return f"{name}={quote}{_escaped(value, quote)}{quote}"


def _value(text: str) -> str:
    return f"<ANNOTATION_VALUE>{_escaped(text)}</ANNOTATION_VALUE>"


def _escaped(text: str, quote: str = "") -> str:
    """Return text as XML holds it: as content, or with a ``quote`` as an attribute's value."""
    references = {character: f"&#{ord(character)};" for character in f"\t\n\r{quote}"}
    return escape(_NOT_IN_XML.sub("\ufffd", text), references)


def _media_link(media: Path, folder: Path) -> dict[str, str]:
    """Return the attributes of a link to ``media`` from a file in ``folder``."""
    kind = "audio/x-wav" if media.suffix.lower() == ".wav" else mimetypes.guess_type(media.name)[0]
    return {
        "MEDIA_URL": _absolute_url(media),
        "MIME_TYPE": kind or "audio/*",
        "RELATIVE_MEDIA_URL": _relative_url(media, folder),
    }


def _absolute_url(path: Path) -> str:
    return f"file:///{_as_uri(path.absolute().as_posix().lstrip('/'))}"


def _relative_url(path: Path, folder: Path) -> str:
    """Return the link to ``path`` from ``folder``, which is empty if that is on another drive."""
    with suppress(ValueError):
        # The way up from a folder that is a symbolic link starts where that really is.
        relative = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
        url = _as_uri(Path(relative).as_posix())
        return url if url.startswith("../") else f"./{url}"
    return ""


def _as_uri(path: str) -> str:
    """Escape only what the schema forbids, since ELAN itself writes spaces and accents plainly."""
    return _NOT_IN_URI.sub(lambda mark: f"%{ord(mark[0]):02X}", path)
