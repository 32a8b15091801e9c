"""The rule that says what a word is made of, and when two spellings are the same word."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from combo.common.storage import storable
from combo.corpus.orthography import first_spelling
from combo.corpus.orthography.characters import (
    Role,
    compose,
    letters_and_chillus,
    marked_letters,
    role_of,
    with_atomic_chillus,
)
from combo.corpus.orthography.noise import NoisePattern, as_marker, bracketed_notes, is_marker

# Languages whose capital I is that of the dotless i, by their ISO 639 codes.
DOTLESS_I = frozenset({"tr", "tur", "az", "aze", "azj", "crh", "gag", "tt", "tat", "zza"})

_HANGUL_SYLLABLE = re.compile("[가-힣]")
_DIGIT_GROUPING = ",٫٬"


@storable
@dataclass(frozen=True)
class Spelling:
    """A corpus's spelling rule. It travels in the checkpoint, and docs/spelling.md describes it.

    >>> rule = Spelling(letters=":")
    >>> rule.fold("SO:"), rule.phones("Ali'm")
    ('so:', ('a', 'l', 'i', 'm'))
    >>> Spelling(sounds=[("ng", "ŋ"), ("x", "k s")]).phones("Ngax")
    ('ŋ', 'a', 'k', 's')
    """

    letters: str = ""  # marks that are letters
    case: str = "fold"  # or keep, if capitals tell words apart
    language: str | None = None  # an ISO 639 code, for the pairing of capitals and small letters
    noise: Sequence[str] = ()  # patterns of transcribers' notes, beside those in brackets
    version: int = 3  # 1 is the rule of checkpoints that hold none, and 2 keeps chillus apart
    sounds: Sequence[tuple[str, str]] = ()  # folded letters, and their phones between spaces

    def __post_init__(self) -> None:
        letters = {compose(letter) for letter in self.letters if not letter.isspace()}
        object.__setattr__(self, "letters", "".join(sorted(letters)))
        if self.language:
            object.__setattr__(self, "language", re.split("[-_]", self.language.lower())[0])
        object.__setattr__(self, "noise", tuple(dict.fromkeys(self.noise)))
        object.__setattr__(self, "sounds", tuple(sorted(dict(self.sounds).items())))

    def fold(self, word: str) -> str:
        """The form in which words are compared. Words with the same form are one word."""
        if self.version == 1:
            return first_spelling.fold(word)
        if not word.isascii():
            word = self.clean(word)
            word = word if "’" in self.letters else word.replace("’", "'")
            word = with_atomic_chillus(word) if self.version >= 3 else word
        if self.case == "keep":
            return word
        if self.language in DOTLESS_I:
            word = word.replace("I", "ı")
        if word.isascii():
            return word.lower()
        # casefold() would go further, and make one word of Maße and Masse.
        return compose(word.lower().replace("i\u0307", "i").replace("ς", "σ"))

    def phones(self, word: str) -> tuple[str, ...]:
        """The letters of a word, or of part of one, as phones.

        Each of its :meth:`graphemes` gives its phones whatever its neighbours are: a letter with
        its diacritics is one, a Hangul syllable gives its two or three jamo, and a hyphen gives
        none. Letters that are in ``sounds`` give the phones that they have there.
        """
        if self.version == 1:
            return first_spelling.first_phones(word)
        if not self.sounds:
            return self._own_phones(self.fold(word))
        graphemes = self.graphemes(self.fold(word))
        return tuple(phone for grapheme in graphemes for phone in self._named_phones(grapheme))

    def graphemes(self, word: str) -> list[str]:
        """Cut a word, as it is written, into letters and the groups of ``sounds``.

        It is read from the left, and the longest group is taken first.
        """
        letters = letters_and_chillus(word) if self.version >= 3 else marked_letters(word)
        if not self.sounds:
            return letters
        graphemes, start = [], 0
        while start < len(letters):
            end = min(start + self._longest_group, len(letters))
            while end > start + 1 and self.fold("".join(letters[start:end])) not in self._sounds:
                end -= 1
            graphemes.append("".join(letters[start:end]))
            start = end
        return graphemes

    def boundaries(self, word: str) -> set[int]:
        """Return the places at which ``word`` can be cut with no change to its phones."""
        return set(accumulate(map(len, self.graphemes(word)), initial=0))

    def role(self, character: str) -> Role:
        """What a character does in a word."""
        if self.version == 1:
            return first_spelling.first_role(character)
        return Role.SOUNDED if character in self._letters else role_of(character)

    def clean(self, token: str) -> str:
        """``token`` composed, and without soft hyphens, direction marks and their like."""
        if self.version == 1:
            return first_spelling.clean(token)
        if token.isascii() or token.isalnum():
            return compose(token)
        return compose("".join(each for each in token if self.role(each) is not Role.DROPPED))

    def entry(self, word: str) -> str:
        """A word of a lexicon or a language model as one token: spaces in it become ``_``."""
        if self.version == 1:
            return "_".join(compose(word).split())
        return "_".join(self.clean(word).replace("\u200b", " ").split())

    def parts(self, token: str) -> list[str]:
        """``token`` cut at the marks that part words even with no space beside them."""
        if self.version == 1:
            return first_spelling.parts(token)
        breaks = [index for index in range(len(token)) if self._parts_at(token, index)]
        edges = zip([-1, *breaks], [*breaks, len(token)], strict=True)
        return [token[before + 1 : end] for before, end in edges]

    def bare_span(self, token: str) -> tuple[int, int]:
        """Where ``token`` starts and ends without the punctuation around it."""
        if token.isalnum():
            return 0, len(token)
        roles = [self.role(character) for character in token]
        kept = [index for index, role in enumerate(roles) if role is Role.SOUNDED]
        if not kept:
            return 0, 0
        first, end = kept[0], kept[-1] + 1
        while first and roles[first - 1] is Role.SHAPING:
            first -= 1
        while end < len(token) and roles[end] is Role.SHAPING:
            end += 1
        return first, end

    def mark_noise(self, transcript: str) -> tuple[str, list[str]]:
        """The transcript with a marker for each note, and those notes as they were written."""
        notes = []

        def marker(note: str) -> str:
            notes.append(note)
            return f" {as_marker(note)} "

        if self.version == 1:
            transcript = first_spelling.join_notes(transcript)
        else:
            transcript = bracketed_notes(self.letters).sub(lambda m: marker(m[0]), transcript)
        for pattern in self.noise_patterns:
            transcript, pieces, start = compose(transcript), [], 0
            hidden = re.sub(r"\S+", _hide_marker, transcript)
            for first, end in pattern.spans(hidden):
                pieces += [transcript[start:first], marker(transcript[first:end])]
                start = end
            transcript = "".join(pieces) + transcript[start:]
        return transcript, notes

    def is_noise(self, word: str) -> bool:
        """Whether a word, as a user's file has it, is a marker or matches ``noise``."""
        return is_marker(word) or any(
            pattern.spans(word) == [(0, len(word))] for pattern in self.noise_patterns
        )

    @cached_property
    def noise_patterns(self) -> list[NoisePattern]:
        return [NoisePattern(each, self._letters, self.case == "fold") for each in self.noise]

    @cached_property
    def _letters(self) -> str:
        """Word processors curl apostrophes, so the curly one is a letter if the straight one is."""
        return self.letters + "’" * ("'" in self.letters)

    @cached_property
    def _sounds(self) -> dict[str, list[str]]:
        return {letters: phones.split() for letters, phones in self.sounds}

    @cached_property
    def _longest_group(self) -> int:
        return max(map(len, self._sounds))

    @cached_property
    def _listed_phones(self) -> frozenset[str]:
        return frozenset(phone for phones in self._sounds.values() for phone in phones)

    def _own_phones(self, folded: str) -> tuple[str, ...]:
        letters = marked_letters(_HANGUL_SYLLABLE.sub(_jamo, folded))
        sounded = (each if self.role(each[0]) is Role.SOUNDED else each[1:] for each in letters)
        return tuple(filter(None, sounded))

    def _named_phones(self, grapheme: str) -> list[str]:
        """Return its phones. An unlisted letter gets brackets if another's sound has its name."""
        if grapheme in self._sounds:
            return self._sounds[grapheme]
        phones = []
        for letter in self._own_phones(grapheme):
            own = f"({letter})" if letter in self._listed_phones else letter
            phones += self._sounds.get(letter, [own])
        return phones

    def _parts_at(self, token: str, index: int) -> bool:
        character = token[index]
        before, after = token[max(index - 1, 0) : index], token[index + 1 : index + 2]
        if character in _DIGIT_GROUPING and before.isdigit() and after.isdigit():
            return False
        if character in "-." and character in (before, after):  # a dash or an ellipsis
            return character not in self.letters
        return self.role(character) is Role.SEPARATOR


DEFAULT_SPELLING = Spelling()
FIRST_SPELLING = Spelling(version=1)  # only for the checkpoints that hold no rule


def _jamo(syllable: re.Match[str]) -> str:
    return unicodedata.normalize("NFD", syllable[0])


def _hide_marker(token: re.Match[str]) -> str:
    return "\0" * len(token[0]) if is_marker(token[0]) else token[0]
