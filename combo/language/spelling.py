"""The rule that says what a word is made of, and when two spellings are the same word."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, cached_property
from itertools import accumulate

from combo.common.storage import storable

# Accents and tone marks. Those of Indic and Arabic scripts are not here, since they are vowels.
DIACRITIC = re.compile("[\u0300-\u036f\u1dc0-\u1dff]")
_MARKED_LETTER = re.compile(f".{DIACRITIC.pattern}*", re.DOTALL)

RESERVED_PHONES = frozenset({"<eps>", "<sil>", "<spn>"})

# Malayalam's final consonants, the chillus, are written with a virama and a joiner, or as one sign.
_CHILLUS = dict(zip("ണനരലളക", "ൺൻർൽൾൿ", strict=True))
_JOINED_CHILLU = re.compile(f"[{''.join(_CHILLUS)}]\u0d4d\u200d")
_CHILLU_OR_LETTER = re.compile(f"{_JOINED_CHILLU.pattern}|{_MARKED_LETTER.pattern}", re.DOTALL)

# Unicode calls these punctuation, but people read them out.
_SPOKEN_SIGNS = "#%&@§‰‱＃％＆＠٪؉؊၌၍၎၏〽"
# Apostrophes, hyphens, and the marks of abbreviations, in Latin and in other scripts.
_INNER = "'’‘‛′＇՚׳" "-‐‑－֊־᐀᠆゠⸗" "._:·‧/\\*\"״॰‿"  # fmt: skip
_ZERO_WIDTH_SPACE = "\u200b"
_JOINERS = "\u200c\u200d\u034f\u180e"
_ARMENIAN_INTONATION = "՛՜՞"  # stress, exclamation and question marks, written inside the word
_UNSPACED_SCRIPTS = (
    "CJK",
    "HIRAGANA",
    "KATAKANA",
    "YI ",
    "THAI",
    "LAO",
    "KHMER",
    "MYANMAR",
    "TAI ",
)

_BRACKETED = re.compile(r"\[[^\[\]]+\]")
_WORD_BREAK = re.compile(r"--+|\.\.+|[—―…，。、；：！？;!?]|(?<!\d),|,(?!\d)")
_FIRST_SPOKEN_SIGNS = "#%&@§"
_PLAIN = str.maketrans("’ʼ", "''", "\u00ad\u200b\u200e\u200f\u2060")

SILENCE = frozenset({"<s>", "</s>", "<eps>", "<sil>", "!sil", "[sil]", "<silence>", "[silence]"})

_MARKER = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+.+\+\+")
_BRACKETS = ("[]", "<>", "{}", "［］", "＜＞", "｛｝")
_NARROW = str.maketrans("［］＜＞｛｝", "[]<>{}")
_LONGEST_NOTE = 200  # characters, so that a stray bracket cannot swallow a page
_PATTERN_PART = re.compile(r"\\.|\s+|.", re.DOTALL)

# Languages whose capital I is that of the dotless i, by their ISO 639 codes.
DOTLESS_I = frozenset({"tr", "tur", "az", "aze", "azj", "crh", "gag", "tt", "tat", "zza"})

_HANGUL_SYLLABLE = re.compile("[가-힣]")
_DIGIT_GROUPING = ",٫٬"


class Role(Enum):
    SOUNDED = auto()  # letters, accents, digits and symbols
    SHAPING = auto()  # changes how its neighbours are drawn: part of the word, with no sound
    INNER = auto()  # punctuation that stays inside a word, with no sound, and leaves its ends
    SEPARATOR = auto()  # parts words even with no space beside it
    DROPPED = auto()  # is no part of a word, and parts none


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
            return fold(word)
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
            return first_phones(word)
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
            return first_role(character)
        return Role.SOUNDED if character in self._letters else role_of(character)

    def clean(self, token: str) -> str:
        """``token`` composed, and without soft hyphens, direction marks and their like."""
        if self.version == 1:
            return clean(token)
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
            return parts(token)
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
            transcript = join_notes(transcript)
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
    def noise_patterns(self) -> "list[NoisePattern]":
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


def compose(text: str) -> str:
    """``text`` in Unicode's composed form, NFC."""
    return unicodedata.normalize("NFC", text)


def is_of_unspaced_script(character: str) -> bool:
    """Whether its script is mostly written without spaces between words."""
    return unicodedata.name(character, "").startswith(_UNSPACED_SCRIPTS)


def shown(character: str) -> str:
    """A character as a message shows it: by its name, if it cannot be seen."""
    if character.isprintable() and role_of(character) is not Role.SHAPING:
        return character
    return f"U+{ord(character):04X} {unicodedata.name(character, '').lower()}".strip()


@cache
def role_of(character: str) -> Role:
    category = unicodedata.category(character)
    if character in _JOINERS or "VARIATION SELECTOR" in unicodedata.name(character, ""):
        return Role.SHAPING
    if character == _ZERO_WIDTH_SPACE or category == "Cc" or category.startswith("Z"):
        return Role.SEPARATOR
    if category in ("Cf", "Cs") or character in _ARMENIAN_INTONATION:
        return Role.DROPPED  # soft hyphens and direction marks among them
    if not category.startswith("P") or character in _SPOKEN_SIGNS:
        return Role.SOUNDED
    return Role.INNER if character in _INNER else Role.SEPARATOR


def marked_letters(text: str) -> list[str]:
    """Each character with its diacritics, whether or not Unicode has one character for both."""
    return _MARKED_LETTER.findall(text)


def letters_and_chillus(text: str) -> list[str]:
    """Return :func:`marked_letters`, but with the three characters of a chillu as one letter."""
    return _CHILLU_OR_LETTER.findall(text)


def with_atomic_chillus(text: str) -> str:
    """Return ``text`` with one character for each of Malayalam's final consonants."""
    return _JOINED_CHILLU.sub(lambda found: _CHILLUS[found[0][0]], text)


def fold(word: str) -> str:
    if word.isascii():
        return word.lower()
    folded = unicodedata.normalize("NFD", word).translate(_PLAIN).casefold()
    return compose(folded.replace("i\u0307", "i"))  # Turkish İ folds to i and a spare dot


def first_phones(word: str) -> tuple[str, ...]:
    return tuple(letter for letter in fold(word) if letter not in "'-._")


def first_role(character: str) -> Role:
    is_punctuation = unicodedata.category(character).startswith("P")
    return Role.INNER if is_punctuation and character not in _FIRST_SPOKEN_SIGNS else Role.SOUNDED


def clean(token: str) -> str:
    return compose(token.translate(_PLAIN))


def parts(token: str) -> list[str]:
    return _WORD_BREAK.split(token)


def join_notes(transcript: str) -> str:
    return _BRACKETED.sub(lambda note: "_".join(note[0].split()), transcript)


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


def _jamo(syllable: re.Match[str]) -> str:
    return unicodedata.normalize("NFD", syllable[0])


def _hide_marker(token: re.Match[str]) -> str:
    return "\0" * len(token[0]) if is_marker(token[0]) else token[0]
