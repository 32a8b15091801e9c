"""Cuts of a file, as a corpus that lists it would give them."""

from combo.audio.sources import file_source
from combo.common.errors import Faults
from combo.corpus.utterances import CutMaker, ListedUtterance, check_split


def cut_of(path, channel=None):
    maker = CutMaker(channel)
    cut = maker.cut(ListedUtterance("u", str(path), file_source(path)))
    maker.report([cut])
    return cut


def segments_of(path, spans):
    source = file_source(path)
    listed = [ListedUtterance(f"{s}", "x", source, "a", None, "r", s, e) for s, e in spans]
    faults = Faults()
    cuts = check_split(listed, "train", None, faults)
    assert not faults.found and len(cuts) == len(spans)
    return cuts
