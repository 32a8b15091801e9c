"""What each character of any script does in a word, unless a user makes it a letter."""

import re
import unicodedata
from enum import Enum, auto
from functools import cache


class Role(Enum):
    SOUNDED = auto()  # letters, accents, digits and symbols
    SHAPING = auto()  # changes how its neighbours are drawn: part of the word, with no sound
    INNER = auto()  # punctuation that stays inside a word, with no sound, and leaves its ends
    SEPARATOR = auto()  # parts words even with no space beside it
    DROPPED = auto()  # is no part of a word, and parts none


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


def is_of_unspaced_script(character: str) -> bool:
    """Whether its script is mostly written without spaces between words."""
    return unicodedata.name(character, "").startswith(_UNSPACED_SCRIPTS)


def compose(text: str) -> str:
    """``text`` in Unicode's composed form, NFC."""
    return unicodedata.normalize("NFC", text)


def marked_letters(text: str) -> list[str]:
    """Each character with its diacritics, whether or not Unicode has one character for both."""
    return _MARKED_LETTER.findall(text)


def letters_and_chillus(text: str) -> list[str]:
    """Return :func:`marked_letters`, but with the three characters of a chillu as one letter."""
    return _CHILLU_OR_LETTER.findall(text)


def with_atomic_chillus(text: str) -> str:
    """Return ``text`` with one character for each of Malayalam's final consonants."""
    return _JOINED_CHILLU.sub(lambda found: _CHILLUS[found[0][0]], text)


def shown(character: str) -> str:
    """A character as a message shows it: by its name, if it cannot be seen."""
    if character.isprintable() and role_of(character) is not Role.SHAPING:
        return character
    return f"U+{ord(character):04X} {unicodedata.name(character, '').lower()}".strip()
