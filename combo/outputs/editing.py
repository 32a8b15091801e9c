"""What the editors of ELAN files and TextGrids share.

A user's file is never parsed and written out anew, which would change its layout, its comments and
the order of its attributes. An editor notes which stretches of the text to replace, and all other
characters are copied.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from combo.scoring.hypotheses import Word


class NewTier(NamedTuple):
    """A tier to write. Its spans are in order and do not overlap, with times in seconds."""

    name: str
    kind: str  # utterances, words, phones or doubtful
    spans: Sequence[Word]
    speaker: str | None
    parent: str | None  # the tier within whose spans these lie


class Editor(ABC):
    """The text of an annotation file, and the changes that are to be made to it.

    Attributes:
        tier_names: The names of all the file's tiers, before any is added.
    """

    tier_names: set[str]

    def __init__(self, text: str) -> None:
        self._text = text
        self._newline = found[0] if (found := re.search(r"\r\n?|\n", text)) else "\n"
        self._edits: list[tuple[int, int, str]] = []

    @abstractmethod
    def fill(self, tier: str, key: str, text: str) -> None:
        """Give ``tier`` this text, at the annotation that a reader gave this key."""

    @abstractmethod
    def add_tiers(self, tiers: Sequence[NewTier]) -> None:
        """Add tiers after the file's own. This is called once, after any :meth:`fill`."""

    def edited(self) -> str:
        """Return the text with its changes."""
        parts, position = [], 0
        for start, end, text in sorted(self._edits, key=lambda edit: edit[:2]):
            parts += [self._text[position:start], text]
            position = end
        return "".join([*parts, self._text[position:]])

    def _replace(self, start: int, end: int, text: str) -> None:
        """Note a change. Insertions at one place stay in the order in which they are noted."""
        self._edits.append((start, end, text))
