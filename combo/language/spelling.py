"""The rule that says what a word is made of, and when two spellings are the same word.

A Kaldi recipe normalises its text with scripts of its own. Here one :class:`Spelling` does that for
transcripts, lexicons and language models alike, and is saved in the checkpoint. It gives each
character of any script a :class:`Role`, folds words for comparison, and turns their letters into
phones where there is no lexicon.

A *marker* is a token that stands for silence, noise or an unknown word, such as ``[noise]``. A
transcriber's *note*, such as ``<dog barks>``, becomes one.

The rule of the oldest checkpoints is frozen in ``format1_spelling``.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, cached_property
from itertools import accumulate

from combo.common.storable import storable
from combo.language import format1_spelling

# Accents and tone marks. Those of Indic and Arabic scripts are not here, since they are vowels.
DIACRITIC = re.compile("[\u0300-\u036f\u1dc0-\u1dff]")
_MARKED_LETTER = re.compile(f".{DIACRITIC.pattern}*", re.DOTALL)

# These names stand for no phone, for silence and for spoken noise, so no speech phone has them.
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

SILENCE_MARKERS = frozenset(
    {"<s>", "</s>", "<eps>", "<sil>", "!sil", "[sil]", "<silence>", "[silence]"}
)

_MARKER = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+.+\+\+")
_BRACKETS = ("[]", "<>", "{}", "［］", "＜＞", "｛｝")
_NARROW = str.maketrans("［］＜＞｛｝", "[]<>{}")
_LONGEST_NOTE = 200  # characters, so that a stray bracket cannot swallow a page
_PATTERN_PART = re.compile(r"\\.|\s+|.", re.DOTALL)

# Languages whose capital I is that of the dotless i, by their ISO 639 codes.
DOTLESS_I = frozenset({"tr", "tur", "az", "aze", "azj", "crh", "gag", "tt", "tat", "zza"})

_HANGUL_SYLLABLE = re.compile("[가-힣]")
_DIGIT_GROUPING = ",٫٬"  # marks that do not part a number, as in 1,000


class Role(Enum):
    """What a character does in a word."""

    SOUNDED = auto()  # letters, accents, digits and symbols
    SHAPING = auto()  # changes how its neighbours are drawn: part of the word, with no sound
    INNER = auto()  # punctuation that stays inside a word, with no sound, and leaves its ends
    SEPARATOR = auto()  # parts words even with no space beside it
    DROPPED = auto()  # is no part of a word, and parts none


@storable
@dataclass(frozen=True)
class Spelling:
    """A corpus's spelling rule. It travels in the checkpoint, and docs/spelling.md describes it.

    Args:
        letters: The punctuation marks that are letters, such as a colon for length.
        case: ``fold``, or ``keep`` if capitals tell words apart.
        language: An ISO 639 code, which decides how capitals pair with small letters.
        noise: Patterns of transcribers' notes, beside those in brackets. See :class:`NoisePattern`.
        version: A checkpoint keeps the version that made its words. Version 1 is the rule of
            ``format1_spelling``, and 2 keeps the two ways to write a Malayalam chillu apart.
        sounds: Pairs of a group of folded letters and its phones, which stand between spaces.

    >>> rule = Spelling(letters=":")
    >>> rule.fold("SO:"), rule.phones("Ali'm")
    ('so:', ('a', 'l', 'i', 'm'))
    >>> Spelling(sounds=[("ng", "ŋ"), ("x", "k s")]).phones("Ngax")
    ('ŋ', 'a', 'k', 's')
    """

    letters: str = ""
    case: str = "fold"
    language: str | None = None
    noise: Sequence[str] = ()
    version: int = 3
    sounds: Sequence[tuple[str, str]] = ()

    def __post_init__(self) -> None:
        letters = {compose(letter) for letter in self.letters if not letter.isspace()}
        object.__setattr__(self, "letters", "".join(sorted(letters)))
        if self.language:
            object.__setattr__(self, "language", re.split("[-_]", self.language.lower())[0])
        object.__setattr__(self, "noise", tuple(dict.fromkeys(self.noise)))
        object.__setattr__(self, "sounds", tuple(sorted(dict(self.sounds).items())))

    def fold(self, word: str) -> str:
        """Return the form in which words are compared. Words with the same form are one word."""
        if self.version == 1:
            return format1_spelling.fold(word)
        if not word.isascii():
            word = self.clean(word)
            if "’" not in self.letters:
                word = word.replace("’", "'")
            if self.version >= 3:
                word = _with_atomic_chillus(word)
        if self.case == "keep":
            return word
        if self.language in DOTLESS_I:
            word = word.replace("I", "ı")
        if word.isascii():
            return word.lower()
        # casefold() would go further, and make one word of Maße and Masse.
        return compose(word.lower().replace("i\u0307", "i").replace("ς", "σ"))

    def phones(self, word: str) -> tuple[str, ...]:
        """Return the letters of a word, or of part of one, as phones.

        Each of its :meth:`graphemes` gives its phones whatever its neighbours are: a letter with
        its diacritics is one, a Hangul syllable gives its two or three jamo, and a hyphen gives
        none. Letters that are in ``sounds`` give the phones that they have there.
        """
        if self.version == 1:
            return format1_spelling.phones(word)
        if not self.sounds:
            return self._letter_phones(self.fold(word))
        graphemes = self.graphemes(self.fold(word))
        return tuple(phone for grapheme in graphemes for phone in self._named_phones(grapheme))

    def graphemes(self, word: str) -> list[str]:
        """Cut a word, as it is written, into letters and the groups of ``sounds``.

        It is read from the left, and the longest group is taken first.
        """
        letters = _letters_and_chillus(word) if self.version >= 3 else _marked_letters(word)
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
        """Return the offsets at which ``word`` can be cut with no change to its phones."""
        return set(accumulate(map(len, self.graphemes(word)), initial=0))

    def role(self, character: str) -> Role:
        """Return what a character does in a word under this rule."""
        if self.version == 1:
            return Role.INNER if format1_spelling.is_punctuation(character) else Role.SOUNDED
        return Role.SOUNDED if character in self._letters else _default_role(character)

    def clean(self, token: str) -> str:
        """Return the token composed, and without soft hyphens, direction marks and their like."""
        if self.version == 1:
            return format1_spelling.clean(token)
        if token.isascii() or token.isalnum():
            return compose(token)
        return compose("".join(char for char in token if self.role(char) is not Role.DROPPED))

    def entry(self, word: str) -> str:
        """Return a word of a lexicon or a language model as one token, with ``_`` for spaces."""
        if self.version == 1:
            return format1_spelling.entry(word)
        return "_".join(self.clean(word).replace("\u200b", " ").split())

    def parts(self, token: str) -> list[str]:
        """Cut a token at the marks that part words even with no space beside them."""
        if self.version == 1:
            return format1_spelling.parts(token)
        breaks = [index for index in range(len(token)) if self._parts_at(token, index)]
        edges = zip([-1, *breaks], [*breaks, len(token)], strict=True)
        return [token[before + 1 : end] for before, end in edges]

    def bare_span(self, token: str) -> tuple[int, int]:
        """Return the start and end of a token without its outer punctuation, or (0, 0)."""
        if token.isalnum():
            return 0, len(token)
        roles = [self.role(character) for character in token]
        sounded = [index for index, role in enumerate(roles) if role is Role.SOUNDED]
        if not sounded:
            return 0, 0
        first, end = sounded[0], sounded[-1] + 1
        while first and roles[first - 1] is Role.SHAPING:
            first -= 1
        while end < len(token) and roles[end] is Role.SHAPING:
            end += 1
        return first, end

    def mark_noise(self, transcript: str) -> tuple[str, list[str]]:
        """Return the transcript with a marker for each note, and the notes as they were written."""
        notes = []

        def marker(note: str) -> str:
            notes.append(note)
            return f" {as_marker(note)} "

        if self.version == 1:
            transcript = format1_spelling.join_notes(transcript)
        else:
            transcript = _bracketed_notes(self.letters).sub(
                lambda note: marker(note[0]), transcript
            )
        for pattern in self.noise_patterns:
            transcript, pieces, start = compose(transcript), [], 0
            hidden = re.sub(r"\S+", _hide_marker, transcript)
            for first, end in pattern.spans(hidden):
                pieces += [transcript[start:first], marker(transcript[first:end])]
                start = end
            transcript = "".join(pieces) + transcript[start:]
        return transcript, notes

    def is_noise(self, word: str) -> bool:
        """Return whether a word, as a user's file has it, is a marker or matches ``noise``."""
        return is_marker(word) or any(
            pattern.spans(word) == [(0, len(word))] for pattern in self.noise_patterns
        )

    @cached_property
    def noise_patterns(self) -> "list[NoisePattern]":
        """Return the patterns of ``noise``, compiled."""
        return [NoisePattern(text, self._letters, self.case == "fold") for text in self.noise]

    @cached_property
    def _letters(self) -> str:
        """Return ``letters``, with the curly apostrophe too if the straight one is a letter.

        Word processors curl apostrophes unasked.
        """
        return self.letters + "’" if "'" in self.letters else self.letters

    @cached_property
    def _sounds(self) -> dict[str, list[str]]:
        return {letters: phones.split() for letters, phones in self.sounds}

    @cached_property
    def _longest_group(self) -> int:
        return max(map(len, self._sounds))

    @cached_property
    def _listed_phones(self) -> frozenset[str]:
        return frozenset(phone for phones in self._sounds.values() for phone in phones)

    def _letter_phones(self, folded: str) -> tuple[str, ...]:
        """Return a phone for each sounded letter, without regard to ``sounds``."""
        phones = []
        for letter in _marked_letters(_HANGUL_SYLLABLE.sub(_jamo, folded)):
            if self.role(letter[0]) is Role.SOUNDED:
                phones.append(letter)
            elif len(letter) > 1:  # a diacritic is sounded even on a soundless mark
                phones.append(letter[1:])
        return tuple(phones)

    def _named_phones(self, grapheme: str) -> list[str]:
        """Return the phones of a grapheme under ``sounds``.

        A letter that is not listed there is its own phone. It gets brackets if a listed sound has
        the same name, so that the two stay apart.
        """
        if grapheme in self._sounds:
            return self._sounds[grapheme]
        phones = []
        for letter in self._letter_phones(grapheme):
            default = f"({letter})" if letter in self._listed_phones else letter
            phones += self._sounds.get(letter, [default])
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
FORMAT1_SPELLING = Spelling(version=1)  # only for checkpoints of format 1, which hold no rule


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
        """Return the regular expression for a pattern's characters, stars and runs of spaces."""
        pieces = []
        for index, part in enumerate(parts):
            if part != "*":
                pieces.append(r"\s+" if part.isspace() else re.escape(part[-1]))
            elif self._is_enclosed:
                pieces.append(rf"[\s\S]{{0,{_LONGEST_NOTE}}}?")
            else:  # a star in front starts with its word, and one at the end finishes it
                if index == 0:
                    pieces.append(r"(?<!\S)")
                pieces.append(rf"\S{{0,{_LONGEST_NOTE}}}")
        return "".join(pieces)

    def spans(self, text: str) -> list[tuple[int, int]]:
        """Return the start and end of each match. Unless enclosed in marks, it is whole words."""
        spans, start = [], 0
        while match := self._regex.search(text, start):
            first, end = match.span()
            beside = text[max(first - 2, 0) : first][::-1], text[end : end + 2]
            if self._is_enclosed or not any(map(self._continues_word, beside)):
                spans.append((first, end))
                start = end
            else:
                start = first + 1
        return spans

    def _continues_word(self, beside: str) -> bool:
        """Return whether the characters next to a match, nearest first, are of the same word."""
        if beside and beside[0] not in self._letters and _default_role(beside[0]) is Role.INNER:
            beside = beside[1:]
        return bool(beside) and (
            beside[0] in self._letters or _default_role(beside[0]) is Role.SOUNDED
        )


def is_marker(token: str) -> bool:
    """Return whether a token stands for silence, noise or an unknown word.

    >>> is_marker("[noise]"), is_marker("!SIL"), is_marker("noise")
    (True, True, False)
    """
    return token.lower() in SILENCE_MARKERS or _MARKER.fullmatch(token) is not None


def as_marker(note: str) -> str:
    """Return a transcriber's note as one token.

    >>> as_marker("<dog barks>"), as_marker("(um)")
    ('<dog_barks>', '[um]')
    """
    note = note.translate(_NARROW)
    joined = "_".join(note.split())
    if note.startswith("++") and is_marker(joined):
        return joined
    opening, closing = (note[0], note[-1]) if note[0] + note[-1] in _BRACKETS else ("[", "]")
    words = note.replace(opening, " ").replace(closing, " ").strip("() ").split()
    return opening + ("_".join(words) or "noise") + closing


def compose(text: str) -> str:
    """Return the text in Unicode's composed form, NFC."""
    return unicodedata.normalize("NFC", text)


def is_of_unspaced_script(character: str) -> bool:
    """Return whether a character's script is mostly written without spaces between words."""
    return unicodedata.name(character, "").startswith(_UNSPACED_SCRIPTS)


def show_character(character: str) -> str:
    """Return a character as a message shows it: by its code and name, if it cannot be seen."""
    if character.isprintable() and _default_role(character) is not Role.SHAPING:
        return character
    return f"U+{ord(character):04X} {unicodedata.name(character, '').lower()}".strip()


@cache
def _default_role(character: str) -> Role:
    """Return what a character does in a word, unless a user makes it a letter."""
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


def _marked_letters(text: str) -> list[str]:
    """Return each character with its diacritics, whether or not Unicode has one code for both."""
    return _MARKED_LETTER.findall(text)


def _letters_and_chillus(text: str) -> list[str]:
    """Return :func:`_marked_letters`, but with the three characters of a chillu as one letter."""
    return _CHILLU_OR_LETTER.findall(text)


def _with_atomic_chillus(text: str) -> str:
    """Return ``text`` with one character for each of Malayalam's final consonants."""
    return _JOINED_CHILLU.sub(lambda chillu: _CHILLUS[chillu[0][0]], text)


@cache
def _bracketed_notes(letters: str) -> re.Pattern[str]:
    """Return a pattern for what stands in brackets, other than in those that are ``letters``.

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
    """Blank out a marker, keeping its length, so that no noise pattern matches inside it."""
    return "\0" * len(token[0]) if is_marker(token[0]) else token[0]
