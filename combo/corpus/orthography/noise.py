"""Markers of silence and noise, and the notes of transcribers that become such markers."""

import re
from collections.abc import Sequence
from functools import cache

from combo.corpus.orthography.characters import Role, compose, role_of

SILENCE = frozenset({"<s>", "</s>", "<eps>", "<sil>", "!sil", "[sil]", "<silence>", "[silence]"})

_MARKER = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+.+\+\+")
_BRACKETS = ("[]", "<>", "{}", "［］", "＜＞", "｛｝")
_NARROW = str.maketrans("［］＜＞｛｝", "[]<>{}")
_LONGEST_NOTE = 200  # characters, so that a stray bracket cannot swallow a page
_PATTERN_PART = re.compile(r"\\.|\s+|.", re.DOTALL)


def is_marker(token: str) -> bool:
    """Whether ``token`` stands for silence, noise or an unknown word, as ``[noise]`` does."""
    return token.lower() in SILENCE or _MARKER.fullmatch(token) is not None


def as_marker(note: str) -> str:
    """A note as one token: ``<dog barks>`` gives ``<dog_barks>``, and ``(um)`` gives ``[um]``."""
    note = note.translate(_NARROW)
    if note.startswith("++") and is_marker(joined := "_".join(note.split())):
        return joined
    opening, closing = (note[0], note[-1]) if note[0] + note[-1] in _BRACKETS else ("[", "]")
    words = note.replace(opening, " ").replace(closing, " ").strip("() ").split()
    return opening + ("_".join(words) or "noise") + closing


@cache
def bracketed_notes(letters: str) -> re.Pattern[str]:
    """Finds what stands in brackets, other than in those that are ``letters``.

    Angle brackets inside a word mark an infix, as in ``k<um>ain``, and so are no note.
    """
    kinds = [] if "+" in letters else [rf"\+\+[^+\s][^+]{{0,{_LONGEST_NOTE}}}\+\+"]
    for pair in _BRACKETS:
        if not set(pair) & set(letters):
            opening, closing = map(re.escape, pair)
            inside = f"[^{opening}{closing}]{{1,{_LONGEST_NOTE}}}"
            no_infix = r"(?!(?<=[\w=-])<\w+>\w)" if pair == "<>" else ""
            kinds.append(f"{no_infix}{opening}{{1,3}}{inside}{closing}{{1,3}}")
    return re.compile("|".join(kinds) or "(?!)")


class NoisePattern:
    """One pattern of ``corpus.noise``: text in which ``*`` stands for any characters.

    The star reaches over spaces only between two marks, as in ``(*)``. A backslash makes the
    next character plain, and so are stars in a pattern that has nothing else.
    """

    def __init__(self, pattern: str, letters: str, ignore_case: bool) -> None:
        self.text, self._letters = pattern, letters
        parts = _PATTERN_PART.findall(compose(pattern.strip()))
        if set(parts) == {"*"}:
            parts = [r"\*"] * len(parts)
        self._is_enclosed = len(parts) > 1 and not any(
            part == "*" or part[-1].isalnum() for part in (parts[0], parts[-1])
        )
        self._regex = re.compile(self._translate(parts), re.IGNORECASE if ignore_case else 0)

    def _translate(self, parts: Sequence[str]) -> str:
        pieces = []
        for index, part in enumerate(parts):
            if part != "*":
                pieces.append(r"\s+" if part.isspace() else re.escape(part[-1]))
            elif self._is_enclosed:
                pieces.append(rf"[\s\S]{{0,{_LONGEST_NOTE}}}?")
            else:  # a star in front starts with its word, and one at the end finishes it
                pieces.append(r"(?<!\S)" * (index == 0) + rf"\S{{0,{_LONGEST_NOTE}}}")
        return "".join(pieces)

    def spans(self, text: str) -> list[tuple[int, int]]:
        """Where the pattern matches. Unless it is enclosed in marks, it matches whole words."""
        spans, start = [], 0
        while match := self._regex.search(text, start):
            first, end = match.span()
            beside = text[max(first - 2, 0) : first][::-1], text[end : end + 2]
            if self._is_enclosed or not any(map(self._goes_on, beside)):
                spans.append((first, end))
                start = end
            else:
                start = first + 1
        return spans

    def _goes_on(self, beside: str) -> bool:
        """Whether the characters next to a match, nearest first, belong to the same word."""
        if beside and beside[0] not in self._letters and role_of(beside[0]) is Role.INNER:
            beside = beside[1:]
        return bool(beside) and (beside[0] in self._letters or role_of(beside[0]) is Role.SOUNDED)
