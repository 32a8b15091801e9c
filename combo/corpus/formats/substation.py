"""SubStation Alpha subtitles, as Aegisub writes them. Each style is a tier."""

import warnings
from collections import defaultdict

from combo.corpus import limits
from combo.corpus.faults import refusal
from combo.corpus.formats.base import Annotation, Document, Format, Tier, Transcript
from combo.corpus.formats.cues import as_spoken


def read_substation(document: Document) -> list[Transcript]:
    import pysubs2

    document.require_at_most(len(document.lines), limits.ANNOTATIONS, "annotations")
    numbers = [n for n, line in document.lines if line.startswith(("Dialogue:", "Comment:"))]
    styles: dict[str, list[Annotation]] = defaultdict(list)
    written: dict[str, list[str]] = defaultdict(list)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # of a time that it cannot read
            events = pysubs2.SSAFile.from_string(document.text, document.suffix[1:])
        for line, event in zip(numbers, events, strict=True):
            if event.is_text:
                span = event.start / 1000, event.end / 1000
                written[event.style].append(event.text)
                styles[event.style].append(
                    Annotation(*span, event.plaintext, line, event.name or None)
                )
    except (pysubs2.Pysubs2Error, RuntimeWarning, ValueError, LookupError) as error:
        raise refusal(document.path, f"cannot be read as subtitles ({error})") from None
    tiers = [Tier(name, as_spoken(cues, written[name])) for name, cues in styles.items()]
    return [Transcript(document.path, tiers)]


SUBSTATION = Format((".ass", ".ssa"), read_substation)
