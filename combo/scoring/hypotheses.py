"""A recogniser's hypotheses, and the files that hold them.

Text and CTM files part their fields with whitespace, so there each whitespace character in an
id becomes ``_``. JSON keeps ids as they are.
"""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

from combo.common.errors import ComboError, Faults
from combo.common.text import read_table

Value = TypeVar("Value")


class Word(NamedTuple):
    """A word, with its times in seconds from the start of the utterance."""

    text: str
    start: float
    end: float
    confidence: float | None = None  # from zero to one


@dataclass(frozen=True)
class Hypothesis:
    """The best words for an utterance, and perhaps other sentences that came close."""

    words: tuple[Word, ...]
    alternatives: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        """The words, joined by spaces."""
        return " ".join(word.text for word in self.words)


def without_overlaps(words: Sequence[Word]) -> tuple[Word, ...]:
    """Times that rise with the words, so that a CTM reads back in the same order."""
    starts = [*accumulate((word.start for word in words), max), math.inf]
    return tuple(
        word._replace(start=start, end=min(max(word.end, start), following))
        for word, (start, following) in zip(words, pairwise(starts), strict=True)
    )


def shifted(words: Sequence[Word], seconds: float) -> list[Word]:
    return [word._replace(start=word.start + seconds, end=word.end + seconds) for word in words]


def joined(parts: Sequence[Hypothesis], starts: Sequence[float], nbest: int) -> Hypothesis:
    """Pieces of one recording as a whole. An alternative differs in one, the least sure first."""
    if len(parts) == 1:
        return parts[0]
    words = [w for part, at in zip(parts, starts, strict=True) for w in shifted(part.words, at)]
    swaps = [
        (rank, min((word.confidence or 0 for word in part.words), default=0), place, text)
        for place, part in enumerate(parts)
        for rank, text in enumerate(part.alternatives)
    ]
    alternatives = (
        " ".join(" ".join(text if i == place else p.text for i, p in enumerate(parts)).split())
        for *_, place, text in sorted(swaps)[: nbest - 1]
    )
    return Hypothesis(tuple(words), tuple(dict.fromkeys(alternatives)))


def format_text(hypotheses: Mapping[str, Hypothesis]) -> str:
    """One ``<id> <words>`` line for every utterance, even one with no words."""
    lines = (f"{key} {value.text}".rstrip() for key, value in spaceless(hypotheses).items())
    return "".join(f"{line}\n" for line in lines)


def format_ctm(hypotheses: Mapping[str, Hypothesis], channel: str = "1") -> str:
    """One ``<id> <channel> <start> <duration> <word> [<confidence>]`` line for every word."""
    lines = []
    for key, hypothesis in spaceless(hypotheses).items():
        for word in hypothesis.words:
            start, end = _round_down(word.start), _round_down(word.end)
            confidence = "" if word.confidence is None else f" {word.confidence:.3f}"
            lines.append(f"{key} {channel} {start:.3f} {end - start:.3f} {word.text}{confidence}\n")
    return "".join(lines)


def format_json(hypotheses: Mapping[str, Hypothesis]) -> str:
    """An object that maps each id to its ``text``, timed ``words`` and any ``alternatives``."""
    document = {key: _as_json(hypothesis) for key, hypothesis in hypotheses.items()}
    return json.dumps(document, ensure_ascii=False, indent=2) + "\n"


def read_transcripts(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """Read a file of ``<id> <words>`` lines. A repeated id is refused."""
    with Faults() as faults:
        table = read_table(Path(path), encoding, faults)
    return {key: row.value.split() for key, row in table.items()}


def _as_json(hypothesis: Hypothesis) -> dict[str, object]:
    words = [
        {"text": word.text, "start": _round_down(word.start), "end": _round_down(word.end)}
        | ({} if word.confidence is None else {"confidence": round(word.confidence, 3)})
        for word in hypothesis.words
    ]
    entry: dict[str, object] = {"text": hypothesis.text, "words": words}
    if hypothesis.alternatives:
        entry["alternatives"] = hypothesis.alternatives
    return entry


def _round_down(seconds: float) -> float:
    """To a millisecond, so that no word ends after its audio. Float error is forgiven."""
    return math.floor(seconds * 1000 + 1e-6) / 1000


def spaceless(hypotheses: Mapping[str, Value]) -> dict[str, Value]:
    originals: dict[str, str] = {}
    for key in hypotheses:
        written = re.sub(r"\s", "_", key)
        if (other := originals.setdefault(written, key)) != key:
            raise ComboError(f"{other!r} and {key!r} would both have the id {written}. Rename one.")
    return {written: hypotheses[key] for written, key in originals.items()}
