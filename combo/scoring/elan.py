"""ELAN's annotation files, in version 3.0 of their format."""

import mimetypes
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timezone
from itertools import count
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from combo.common.files import write_text
from combo.scoring.recordings import Annotated, Tier

_SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
_WITHIN_PARENT = "Included_In"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_URI = re.compile(r"[%\[\]#\x00-\x1f\x7f]")  # the schema's anyURI takes all else as it is


def write_elan(path: Path, recording: Annotated, home: Path) -> None:
    """Words depend on their utterance, and phones on their word."""
    date = datetime.now(timezone.utc).isoformat(timespec="seconds")
    root = Element(
        "ANNOTATION_DOCUMENT", _SCHEMA, AUTHOR="combo", DATE=date, FORMAT="3.0", VERSION="3.0"
    )
    header = SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    if recording.media is not None:
        SubElement(header, "MEDIA_DESCRIPTOR", _link(recording.media, home.absolute()))
    tiers = list(recording.tiers())
    last = SubElement(header, "PROPERTY", NAME="lastUsedAnnotationId")
    last.text = str(sum(len(tier.spans) for tier in tiers))
    _add_tiers(root, tiers)
    for kind, is_child in {tier.kind: tier.parent is not None for tier in tiers}.items():
        constraint = {"CONSTRAINTS": _WITHIN_PARENT} if is_child else {}
        SubElement(
            root, "LINGUISTIC_TYPE", constraint, LINGUISTIC_TYPE_ID=kind, TIME_ALIGNABLE="true"
        )
    about = "Timed annotations within their parent's span, with gaps allowed"
    SubElement(root, "CONSTRAINT", DESCRIPTION=about, STEREOTYPE=_WITHIN_PARENT)
    indent(root, "    ")
    text = _NOT_IN_XML.sub("\ufffd", tostring(root, "unicode"))
    write_text(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')


def _add_tiers(root: Element, tiers: Sequence[Tier]) -> None:
    """Each annotation has time slots of its own, so that moving it moves no other."""
    order, numbers = SubElement(root, "TIME_ORDER"), count(1)
    slots: list[tuple[float, Element, str]] = []
    for tier in tiers:
        optional = {"PARENT_REF": tier.parent, "PARTICIPANT": tier.speaker}
        given = {name: value for name, value in optional.items() if value}
        parent = SubElement(root, "TIER", given, LINGUISTIC_TYPE_REF=tier.kind, TIER_ID=tier.name)
        for span in tier.spans:
            wrapper, name = SubElement(parent, "ANNOTATION"), f"a{next(numbers)}"
            timed = SubElement(wrapper, "ALIGNABLE_ANNOTATION", ANNOTATION_ID=name)
            SubElement(timed, "ANNOTATION_VALUE").text = span.text
            slots += [(span.start, timed, "TIME_SLOT_REF1"), (span.end, timed, "TIME_SLOT_REF2")]
    for number, (time, timed, edge) in enumerate(sorted(slots, key=lambda slot: slot[0]), 1):
        timed.set(edge, name := f"ts{number}")
        SubElement(order, "TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=str(round(1000 * time)))


def _link(media: Path, folder: Path) -> dict[str, str]:
    """Return the attributes of a link to ``media`` from a file in ``folder``."""
    kind = "audio/x-wav" if media.suffix.lower() == ".wav" else mimetypes.guess_type(media.name)[0]
    absolute = _escaped(media.as_posix().lstrip("/"))
    link = {"MEDIA_URL": f"file:///{absolute}", "MIME_TYPE": kind or "audio/*"}
    with suppress(ValueError):  # on another drive
        relative = _escaped(Path(os.path.relpath(media, folder)).as_posix())
        link["RELATIVE_MEDIA_URL"] = relative if relative.startswith("../") else f"./{relative}"
    return link


def _escaped(path: str) -> str:
    """Escape only what the schema forbids, since ELAN itself writes spaces and accents plainly."""
    return _NOT_IN_URI.sub(lambda mark: f"%{ord(mark[0]):02X}", path)
