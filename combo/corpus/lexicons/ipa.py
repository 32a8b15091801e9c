"""Pronunciations in the International Phonetic Alphabet that have no spaces between phones."""

import re
import unicodedata
from collections.abc import Sequence

PROSODY = "ˈˌ'.‿|‖-"  # stress, and the bounds of syllables and phrases

_ONLY_IPA = re.compile("[\u0250-\u02b8\u02c0-\u02e9\u035c\u0361æçðøħŋœβθχǀǁǂǃ⁰¹²³⁴⁵]")
_TIE_BARS = "\u035c\u0361"
_TONES = "˥˦˧˨˩0123456789⁰¹²³⁴⁵"
_VOWELS = "aeiouyæøœɐɑɒɔɘəɚɛɜɝɞɤɨɪɯɵɶʉʊʌʏ"
_CONSONANT_AND_VOWEL = re.compile(f"[^\\W\\d_{_VOWELS}jwɥʲʷˈˌ].*[{_VOWELS}]")


def looks_like_ipa(text: str) -> bool:
    return _ONLY_IPA.search(text) is not None


def split_ipa(text: str) -> list[str]:
    """Each phone is a letter with its diacritics and length, two tied letters, or a tone.

    >>> split_ipa("ˈt͡ʃʰuː.ma˥˩")
    ['t͡ʃʰ', 'uː', 'm', 'a', '˥˩']
    """
    phones: list[str] = []
    is_open, awaits_letter = False, False  # whether the last phone can go on, or must
    for character in text:
        if character in PROSODY or character.isspace():
            is_open = awaits_letter = False
            continue
        modifies = unicodedata.category(character) in ("Mn", "Me", "Lm", "Sk") or character == ":"
        if character in _TONES:
            joins, modifies = is_open and phones[-1][-1] in _TONES, False
        else:
            joins = is_open and (modifies or awaits_letter)
        if joins:
            phones[-1] += character
        else:
            phones.append(character)
        is_open, awaits_letter = True, character in _TIE_BARS or (modifies and not joins)
    return phones


def is_in_syllables(pronunciations: Sequence[Sequence[str]]) -> bool:
    """Return whether most of what stands between spaces has a consonant and then a vowel.

    Diphthongs, affricates and vowels with tones have not, and so may be meant as one phone each.
    """
    tokens = [unicodedata.normalize("NFD", token) for each in pronunciations for token in each]
    syllables = [token for token in tokens if _CONSONANT_AND_VOWEL.match(token.lstrip(PROSODY))]
    return 2 * len(syllables) > len(tokens)


def is_unspaced(pronunciations: Sequence[Sequence[str]]) -> bool:
    """Whether most of what stands between spaces is several phones, and so are some whole words."""
    tokens = [len(split_ipa(token)) for each in pronunciations for token in each]
    alone = sum(len(each) == 1 and len(split_ipa(each[0])) > 1 for each in pronunciations)
    several = sum(count > 1 for count in tokens)
    return 2 * several > len(tokens) and 3 * alone > len(pronunciations)
