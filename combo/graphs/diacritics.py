"""Phones that differ only in their diacritics, such as the tones of a vowel."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from combo.corpus.orthography.characters import DIACRITIC


def families(inventory: Sequence[str]) -> np.ndarray:
    """For each phone, the first that has the same letters under its diacritics."""
    firsts: dict[str, int] = {}
    bare = (DIACRITIC.sub("", _decomposed(name)) or name for name in inventory)
    return np.array([firsts.setdefault(name, number) for number, name in enumerate(bare)])


def diacritic_sets(inventory: Sequence[str]) -> list[np.ndarray]:
    """Masks over the phones: one for each family of several, and one for each diacritic."""
    family = families(inventory)
    marks = [DIACRITIC.findall(_decomposed(name)) for name in inventory]
    by_family = [family == first for first in np.flatnonzero(np.bincount(family) > 1)]
    by_mark = [np.array([mark in own for own in marks]) for mark in sorted(set().union(*marks))]
    return by_family + by_mark


def _decomposed(name: str) -> str:
    return unicodedata.normalize("NFD", name)
