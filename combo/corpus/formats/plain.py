"""A text file that holds all the words of one recording, with no times."""

from combo.corpus.formats.base import PLAIN_SUFFIXES, Annotation, Document, Format, Tier, Transcript


def read(document: Document) -> list[Transcript]:
    text = "\n".join(line for _, line in document.lines)
    tier = Tier("", [Annotation(0.0, None, text, line=0)])
    return [Transcript(document.path, [tier], is_timed=False)]


FORMAT = Format(PLAIN_SUFFIXES, read)
