"""What a sample of a column's cells says of its content."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from statistics import mean

from rapidfuzz import fuzz

from combo.corpus.file_names import is_audio
from combo.corpus.formats.times import is_count, parse_time
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.pairing.timelines import letters

_FEW = 5  # recordings, which a column of words may name by chance
_LONGEST_LABEL = 25  # characters, on average
_LETTER = re.compile(r"[^\W\d_]")
_ID = re.compile(r"(?=.*\d)(?=.*\D)[!-~]+|\S*[/\\]\S*\.\w{2,8}")  # a code with a digit, or a path
_GENDERS = frozenset({"m", "f", "male", "female", "other"})


class Cells:
    """The same rows' cells in one column."""

    def __init__(self, values: list[str]) -> None:
        self.values = values
        self.filled = [value for value in values if value]

    def _mostly(self, test: Callable[[str], object], share: float = 0.5) -> bool:
        return sum(bool(test(value)) for value in self.filled) > share * len(self.filled)

    @cached_property
    def length(self) -> float:
        return mean(map(len, self.filled))

    @property
    def digits(self) -> int:
        return sum(map(str.isdigit, "".join(self.filled)))

    @cached_property
    def recur(self) -> bool:
        return len(set(self.filled)) < len(self.filled)

    @property
    def are_times(self) -> bool:
        return self._mostly(lambda value: parse_time(value) is not None)

    @property
    def are_counts(self) -> bool:
        return self._mostly(is_count, 0.999)

    @property
    def number_rows(self) -> bool:
        return self.values[:3] == ["1", "2", "3"][: len(self.values)]

    @cached_property
    def are_codes(self) -> bool:
        return self._mostly(lambda value: is_audio(value) or _ID.fullmatch(value[:300]), 0.9)

    @property
    def are_genders(self) -> bool:
        return self._mostly(lambda value: value.lower() in _GENDERS, 0.9)

    @property
    def are_words(self) -> bool:
        """Whether they have letters, and are not codes, or FLEURS's genders and spelt words."""
        is_spelt = self._mostly(lambda value: value.endswith(" |"))
        return self._mostly(_LETTER.search) and not (self.are_codes or is_spelt or self.are_genders)

    @property
    def have_spaces(self) -> bool:
        return self._mostly(lambda value: " " in value, 0.3)

    def are_in(self, others: Sequence[str]) -> bool:
        """Whether each is part of its row's cell in another column."""
        pairs = zip(self.values, others, strict=False)
        return bool(others) and all(value in other for value, other in pairs)

    def are_labels_of(self, texts: "Cells") -> bool:
        """Whether they are short, and each goes with several texts, as no translation does."""
        pairs = {(a, b) for a, b in zip(self.values, texts.values, strict=True) if a and b}
        is_shorter = self.length < texts.length or not self.have_spaces
        return (
            len(pairs) >= 2 * len(set(self.filled)) and is_shorter and self.length < _LONGEST_LABEL
        )


def audio_hits(cells: Cells, recordings: Recordings) -> int:
    """How many different recordings a column names. A few words that happen to, give 0."""
    names = set(cells.filled)
    with_suffix = sum(is_audio(name) and "://" not in name for name in names)
    found = sum(map(recordings.has, names))
    if found < _FEW and 2 * found < min(len(names), len(recordings.paths)):
        found = 0
    return found + (with_suffix if 2 * with_suffix > len(names) else 0)


def same_words(first: Cells, second: Cells) -> bool:
    """Whether two columns differ only as raw and normalised text do."""
    pairs = [(a, b) for a, b in zip(first.values, second.values, strict=True) if a and b][:50]
    likeness = [fuzz.ratio(letters(a[:300]), letters(b[:300])) for a, b in pairs]
    return bool(pairs) and mean(likeness) >= 75
