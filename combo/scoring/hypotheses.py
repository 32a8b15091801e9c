"""A recogniser's hypotheses, and the text, CTM and JSON files that hold them.

Text and CTM files separate their fields with whitespace, so there each whitespace character in an
id becomes ``_``. JSON keeps ids as they are.
"""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

from combo.common.errors import ComboError, Faults
from combo.common.text import read_kaldi_table

_Value = TypeVar("_Value")


class Word(NamedTuple):
    """A word, with its times in seconds from the start of the utterance."""

    text: str
    start: float
    end: float
    confidence: float | None = None  # from zero to one


@dataclass(frozen=True)
class Phrase:
    """One or more words that one speaker says together, like a sentence.

    Attributes:
        words: The words, with the same times as in the hypothesis.
        speaker: The label of the one who says them, or None if there is no label.
    """

    words: tuple[Word, ...]
    speaker: str | None = None

    @property
    def start(self) -> float:
        """Return the second at which the first word starts."""
        return self.words[0].start

    @property
    def end(self) -> float:
        """Return the second at which the last word ends."""
        return self.words[-1].end

    @property
    def text(self) -> str:
        """Return the words, joined by spaces."""
        return " ".join(word.text for word in self.words)


@dataclass(frozen=True)
class Hypothesis:
    """The best words for an utterance or a whole recording.

    Attributes:
        words: The words, in their order.
        alternatives: Any other sentences that came close, the best first.
        phrases: The same words, divided into phrases. ``transcribe`` and ``transcribe_cuts`` fill
            this in, and a hypothesis that is read from a file or from a lattice has none. So
            hypotheses are equal if their words and alternatives are.
    """

    words: tuple[Word, ...]
    alternatives: tuple[str, ...] = ()
    phrases: tuple[Phrase, ...] = field(default=(), compare=False)

    @property
    def text(self) -> str:
        """Return the words, joined by spaces."""
        return " ".join(word.text for word in self.words)


def without_overlaps(words: Sequence[Word]) -> tuple[Word, ...]:
    """Return the words with times that never go back, so that a CTM reads back in their order."""
    starts = [*accumulate((word.start for word in words), max), math.inf]
    return tuple(
        word._replace(start=start, end=min(max(word.end, start), following))
        for word, (start, following) in zip(words, pairwise(starts), strict=True)
    )


def shift_words(words: Sequence[Word], seconds: float) -> list[Word]:
    """Return the words with their times later by ``seconds``."""
    return [word._replace(start=word.start + seconds, end=word.end + seconds) for word in words]


def join_hypotheses(parts: Sequence[Hypothesis], starts: Sequence[float], nbest: int) -> Hypothesis:
    """Join the hypotheses of a recording's consecutive pieces into one.

    Each alternative of the whole replaces one piece by an alternative of that piece. All the second
    choices come before the third, and among them the piece with the least sure word comes first.

    Args:
        parts: The hypothesis of each piece.
        starts: The time in seconds at which each piece starts.
        nbest: The most sentences to keep, counting the best.
    """
    if len(parts) == 1 and not starts[0]:
        return parts[0]
    words: list[Word] = []
    phrases: list[Phrase] = []
    swaps = []
    for index, (part, start) in enumerate(zip(parts, starts, strict=True)):
        words += shift_words(part.words, start)
        for phrase in part.phrases:
            phrases.append(Phrase(tuple(shift_words(phrase.words, start)), phrase.speaker))
        confidence = min((word.confidence or 0 for word in part.words), default=0)
        swaps += [(rank, confidence, index, text) for rank, text in enumerate(part.alternatives)]
    alternatives = []
    for _, _, index, text in sorted(swaps)[: nbest - 1]:
        texts = [part.text for part in parts]
        texts[index] = text
        alternatives.append(" ".join(" ".join(texts).split()))  # A piece may have no words.
    return Hypothesis(tuple(words), tuple(dict.fromkeys(alternatives)), tuple(phrases))


def format_text(hypotheses: Mapping[str, Hypothesis]) -> str:
    """Return an ``<id> <words>`` line for every utterance, as in Kaldi's ``text``.

    An utterance with no words has a line too.
    """
    lines = (
        f"{key} {hypothesis.text}".rstrip()
        for key, hypothesis in with_spaceless_ids(hypotheses).items()
    )
    return "".join(f"{line}\n" for line in lines)


def format_ctm(hypotheses: Mapping[str, Hypothesis], channel: str = "1") -> str:
    """Return an ``<id> <channel> <start> <duration> <word> [<confidence>]`` line for every word.

    >>> format_ctm({"u 1": Hypothesis((Word("yes", 0.5, 0.75, 0.9),))})
    'u_1 1 0.500 0.250 yes 0.900\\n'
    """
    lines = []
    for key, hypothesis in with_spaceless_ids(hypotheses).items():
        for word in hypothesis.words:
            start, end = _round_down(word.start), _round_down(word.end)
            confidence = "" if word.confidence is None else f" {word.confidence:.3f}"
            lines.append(f"{key} {channel} {start:.3f} {end - start:.3f} {word.text}{confidence}\n")
    return "".join(lines)


def format_json(hypotheses: Mapping[str, Hypothesis]) -> str:
    """Return JSON that maps each id to its ``text``, timed ``words`` and any ``alternatives``."""
    document = {key: _as_json(hypothesis) for key, hypothesis in hypotheses.items()}
    return json.dumps(document, ensure_ascii=False, indent=2) + "\n"


def read_transcripts(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """Return the words by id from a file of ``<id> <words>`` lines. A repeated id is an error."""
    with Faults() as faults:
        table = read_kaldi_table(Path(path), encoding, faults)
    return {key: row.value.split() for key, row in table.items()}


def with_spaceless_ids(by_id: Mapping[str, _Value]) -> dict[str, _Value]:
    """Return the mapping with ``_`` for each whitespace character in its keys.

    Raises:
        ComboError: Two keys would become the same.
    """
    originals: dict[str, str] = {}
    for key in by_id:
        written = re.sub(r"\s", "_", key)
        if written in originals:
            other = originals[written]
            raise ComboError(f"{other!r} and {key!r} would both have the id {written}. Rename one.")
        originals[written] = key
    return {written: by_id[key] for written, key in originals.items()}


def _as_json(hypothesis: Hypothesis) -> dict[str, object]:
    words = []
    for word in hypothesis.words:
        fields = {"text": word.text, "start": _round_down(word.start), "end": _round_down(word.end)}
        if word.confidence is not None:
            fields["confidence"] = round(word.confidence, 3)
        words.append(fields)
    entry: dict[str, object] = {"text": hypothesis.text, "words": words}
    if hypothesis.alternatives:
        entry["alternatives"] = hypothesis.alternatives
    return entry


def _round_down(seconds: float) -> float:
    """Round down to a millisecond, so that no word ends after its audio.

    A time that is short of a millisecond only by floating-point error is taken to reach it.
    """
    return math.floor(seconds * 1000 + 1e-6) / 1000
