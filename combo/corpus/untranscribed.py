"""The speech of ``corpus.untranscribed``: its recordings, and the pieces that may be trained on.

Only audio files are opened, so any transcripts beside them stay unread. The folder may hold the
corpus's own audio too, in any form. A piece with any of that is left out: dev and test must stay
unheard, and train has better words than a model would give it.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from lhotse import MonoCut
from lhotse.cut import Cut

from combo.audio.pieces import Pieces
from combo.audio.speech import speech_pieces
from combo.common.errors import Faults, InputError, report, require
from combo.common.parallel import parallel_map
from combo.config.corpus import CorpusConfig
from combo.corpus.bare_audio import read_bare_audio
from combo.corpus.fingerprints import Fingerprint, FingerprintIndex, Match

# These are in seconds.
_SHORTEST = 0.3  # A shorter piece is not trained on.
_BRIEF = 2.5  # A shorter one is joined to the next, if nothing lies between them.
_TOUCHING = 0.02  # Spans that overlap or part by no more than this only border on each other.


class Stretch(NamedTuple):
    """A piece of speech, in seconds from the start of its recording.

    Attributes:
        copy_of: The split of the corpus that has some of its audio, if any has.
    """

    start: float
    end: float
    copy_of: str | None


def read_untranscribed(config: CorpusConfig) -> list[MonoCut]:
    """Return a cut for each recording, or for each turn of a call. Bad files are reported.

    Raises:
        ComboError: There is no such folder, or none of its files can be read.
    """
    path, faults = Path(config.untranscribed or "").expanduser(), Faults()
    require(path.exists(), f"corpus.untranscribed={path} does not exist. Give a folder of audio.")
    cuts = [cut for file in read_bare_audio(path, config.channel, faults) for cut in file.cuts]
    if not cuts:
        raise InputError(*faults.found)
    report("untranscribed: recordings skipped", faults.found)
    return cuts


def find_stretches(
    recordings: Sequence[MonoCut], splits: Mapping[str, Sequence[Cut]]
) -> list[list[Stretch]]:
    """Cut each recording into pieces of speech, and say which hold audio of the corpus.

    Args:
        splits: The corpus's cuts. A piece that several splits have is given to the first.
    """
    indexes = {split: FingerprintIndex(cuts) for split, cuts in splits.items() if cuts}

    def stretches_of(recording: Pieces) -> list[Stretch]:
        fingerprint = Fingerprint.of(recording.whole)
        matches = {split: index.find(fingerprint) for split, index in indexes.items()}
        stretches = []
        for start, end in _utterance_spans(recording):
            sources = (split for split in matches if _overlaps(start, end, matches[split]))
            stretches.append(Stretch(start, end, next(sources, None)))
        return stretches

    return list(parallel_map(stretches_of, speech_pieces(recordings), "Copies"))


def _utterance_spans(recording: Pieces) -> list[tuple[float, float]]:
    """Return the times of the pieces, of which a brief one is joined to the one that it borders.

    A word or two say too little of their voice, and give a language model no context.
    """
    spans: list[tuple[float, float]] = []
    for piece in recording.pieces:
        start, end = piece.start - recording.whole.start, piece.end - recording.whole.start
        if spans and start - spans[-1][1] < _TOUCHING and spans[-1][1] - spans[-1][0] < _BRIEF:
            start = spans.pop()[0]
        spans.append((start, end))
    return [(start, end) for start, end in spans if end - start >= _SHORTEST]


def _overlaps(start: float, end: float, matches: Sequence[Match]) -> bool:
    return any(min(end, match.end) - max(start, match.start) > _TOUCHING for match in matches)
