"""Which phones each letter of a lexicon's words stands for, found by expectation-maximisation.

A graphone is a letter with its phones: none, one or several. Words of the same numbers of letters
and phones are worked on together.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

Graphone = tuple[str, tuple[str, ...]]
PronouncedWord = tuple[str, tuple[str, ...]]  # a word's letters, and its phones

_ITERATIONS = 8
_SPANNED_SHARE = 0.98  # of the entries, for which a letter is allowed enough phones
_MOST_PHONES = 6  # of one letter, which may be a syllable or a word
_UNEVEN = 0.2  # the first weight of a graphone that has not one phone, against one that has


def align_letters(entries: Sequence[PronouncedWord]) -> list[list[Graphone]]:
    """The likeliest graphones of each entry that has few enough phones for its letters."""
    ratios = [len(phones) / len(letters) for letters, phones in entries]
    longest = int(np.clip(np.ceil(np.quantile(ratios, _SPANNED_SHARE)), 2, _MOST_PHONES))
    by_shape = defaultdict(list)
    for letters, phones in entries:
        if len(phones) <= longest * len(letters):
            by_shape[len(letters), len(phones)].append((letters, phones))
    if not by_shape:
        return []
    graphones, tables = _numbered(list(by_shape.values()), longest)
    weights = np.array([_UNEVEN ** abs(len(phones) - 1) for _, phones in graphones])
    for _ in range(_ITERATIONS):
        counts = sum(_expected_counts(table, weights) for table in tables)
        weights = counts / np.sum(counts)
    paths = (path for table in tables for path in _best_paths(table, weights).tolist())
    return [[graphones[number] for number in path] for path in paths]


def _numbered(
    groups: list[list[PronouncedWord]], longest: int
) -> tuple[list[Graphone], list[np.ndarray]]:
    """All possible graphones, and each group's: (letter, size, first phone, word)."""
    letters: dict[str, int] = {}
    runs: dict[tuple[str, ...], int] = {}
    tables = []
    for group in groups:
        spelt = [[letters.setdefault(each, len(letters)) for each in word] for word, _ in group]
        said = [
            [
                [runs.setdefault(phones[first : first + size], len(runs)) for _, phones in group]
                for first in range(len(group[0][1]) + 1)
            ]
            for size in range(longest + 1)
        ]
        tables.append(np.array(spelt, np.int64).T[:, None, None] << 32 | np.array(said, np.int64))
    keys = np.unique(np.concatenate([np.unique(table) for table in tables]))
    letter_names, run_names = list(letters), list(runs)
    graphones = [(letter_names[key >> 32], run_names[key % 2**32]) for key in keys.tolist()]
    return graphones, [np.searchsorted(keys, table).astype(np.int32) for table in tables]


def _arrivals(reached: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From the weight of each place in the phones before a letter, those after it, by its size."""
    arrivals = np.zeros_like(weights)
    for size in range(min(len(weights), len(reached))):
        arrivals[size, size:] = (reached * weights[size])[: len(reached) - size]
    return arrivals


def _expected_counts(table: np.ndarray, graphone_weights: np.ndarray) -> np.ndarray:
    weights = graphone_weights[table]
    letters, sizes, places, words = table.shape
    forward = np.zeros((letters + 1, places, words))
    forward[0, 0] = 1
    for letter in range(letters):
        forward[letter + 1] = _arrivals(forward[letter], weights[letter]).sum(0)
    backward = np.zeros((places + sizes, words))  # past the last phone it stays zero
    backward[places - 1] = 1 / forward[-1, -1].clip(min=1e-300)
    for letter in reversed(range(letters)):
        weights[letter] *= [backward[size : size + places] for size in range(sizes)]
        backward[:places] = weights[letter].sum(0)
    posteriors = weights * forward[:-1, None]
    return np.bincount(table.ravel(), posteriors.ravel(), len(graphone_weights))


def _best_paths(table: np.ndarray, graphone_weights: np.ndarray) -> np.ndarray:
    """The graphone of each letter: (word, letter)."""
    letters, _, places, words = table.shape
    reached, best_sizes = np.zeros((places, words)), []
    reached[0] = 1
    for letter in range(letters):
        # A doubled letter gives its phone to the first of the two, and not as rounding decides.
        arrivals = _arrivals(reached, graphone_weights[table[letter]])
        arrivals[0] *= 1 + 1e-6 * letter
        reached = arrivals.max(0)
        best_sizes.append(arrivals.argmax(0))
    columns = np.flatnonzero(reached[-1] > 0)
    place, paths = np.full(len(columns), places - 1), np.empty((len(columns), letters), np.int64)
    for letter in reversed(range(letters)):
        sizes = best_sizes[letter][place, columns]
        place -= sizes
        paths[:, letter] = table[letter, sizes, place, columns]
    return paths
