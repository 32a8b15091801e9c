"""A text file that holds all the words of one recording, with no times."""

from combo.corpus.formats.base import PLAIN_SUFFIXES, Annotation, Document, Format, Tier, Transcript


def read_plain_text(document: Document) -> list[Transcript]:
    text = "\n".join(line for _, line in document.lines)
    tier = Tier("", [Annotation(0.0, None, text, line=0)])
    return [Transcript(document.path, [tier], is_timed=False)]


PLAIN_TEXT = Format(PLAIN_SUFFIXES, read_plain_text)
