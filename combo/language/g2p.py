"""Pronunciations for words that a lexicon lacks: their letters, or guesses learnt from it."""

import logging
import random
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from combo.common import errors
from combo.common.errors import Faults, input_error, report
from combo.common.ragged import expand, splits_of_rows
from combo.common.text import read_lines
from combo.language.lexicon import Lexicon, Pronunciation, letters_of, parse_entries
from combo.language.lexicon_table import LexiconEntry, find_entries
from combo.language.ngram_estimation import END_TOKEN, START_TOKEN, as_model, smooth
from combo.language.spelling import Spelling, compose, is_marker
from combo.language.words import Speller

Graphone = tuple[str, tuple[str, ...]]
PronouncedWord = tuple[str, tuple[str, ...]]  # a word's letters, and its phones

_ITERATIONS = 8
_SPANNED_SHARE = 0.98  # of the entries, for which a letter is allowed enough phones
_MOST_PHONES = 6  # of one letter, which may be a syllable or a word
_UNEVEN = 0.2  # the first weight of a graphone that has not one phone, against one that has

MOST_ENTRIES = 100_000  # of a larger lexicon, a sample is learnt from
LONGEST_WORD = 60  # letters, or phones

_ORDER = 7
_BEAM = 8.0  # a natural log
_HYPOTHESES = 10  # for each word
_BATCH_WORDS = 2000
_SILENT_COST = 1000.0  # of a word with no phones at all, which is the last resort
_FIRST_GRAPHONE = max(START_TOKEN, END_TOKEN) + 1

_SPELT_SHARE = 0.95  # of the words, which leaves room for a few that were given pronunciations

_BARE = re.compile(r"(?!sep=)[^\s,;|#][^\s,;|]*[\s,;|]*")  # and any empty cells


class Pronouncer:
    """It uses only the phones of ``lexicon``, and learns from it when a guess is first needed."""

    def __init__(self, lexicon: Lexicon, spelling: Spelling) -> None:
        self.lexicon, self.spelling = dict(lexicon), spelling  # with the words that it adds
        self._examples, self._folded = lexicon, {spelling.fold(word): word for word in lexicon}
        self.guesses: Lexicon = {}  # all that it has made, other than plain letters

    @cached_property
    def is_spelt(self) -> bool:
        """Whether the lexicon's phones are letters."""
        entries = self._examples.items()
        spelt = sum(each[0].phones == letters_of(word, self.spelling) for word, each in entries)
        return spelt >= _SPELT_SHARE * len(entries)

    def missing(self, words: Iterable[str]) -> list[str]:
        """Those that the lexicon lacks, each once, in its commonest spelling."""
        spellings: dict[str, str] = {}
        for word, _ in Counter(words).most_common():
            if not is_marker(word) and (key := self.spelling.fold(word)) not in self._folded:
                spellings.setdefault(key, word)
        return list(spellings.values())

    def add(self, words: Iterable[str], guess: bool = True) -> None:
        """Give ``lexicon`` those of the :meth:`missing` words that can be pronounced.

        Without ``guess``, those are only the words that a lexicon of letters spells exactly.
        """
        found, unsure = {}, {}
        for word in self.missing(words):
            letters = letters_of(word, self.spelling)
            if self.is_spelt and self._known.issuperset(letters):
                found[word] = [Pronunciation(letters)]
            elif guess and not self._foreign(word):
                unsure[word] = tuple(filter(None, map(self._nearest, self._letters(word))))
        keys = {word: "".join(letters) for word, letters in unsure.items()}
        if self.is_spelt or not unsure:
            said = {keys[word]: letters for word, letters in unsure.items() if letters}
        else:
            said = self._model.pronounce(list(keys.values()))
        guesses = {word: [Pronunciation(said[key])] for word, key in keys.items() if key in said}
        self.guesses |= guesses
        self.include(found | guesses)

    def include(self, entries: Lexicon) -> None:
        """A word that ``lexicon`` has keeps its spelling and pronunciations, and gains these."""
        for written, variants in entries.items():
            word = self._folded.setdefault(self.spelling.fold(written), written)
            self.lexicon[word] = with_variants(self.lexicon.get(word, []), variants)

    def require(self, path: Path, lines: Mapping[int, Sequence[str]]) -> None:
        """:meth:`add` the words of a file's lines, and refuse any that cannot be pronounced."""
        self.add(word for words in lines.values() for word in words)
        firsts = {word: number for number in reversed(list(lines)) for word in lines[number]}
        with Faults() as faults:
            for word in sorted(self.missing(firsts), key=firsts.__getitem__):
                cause = f"{word} cannot be pronounced: {self.obstacle(word)}"
                faults.add(f"{path}:{firsts[word]}", f"{cause}. Give its phones in the lexicon")

    def obstacle(self, word: str) -> str:
        """Why a word got no pronunciation."""
        if foreign := self._foreign(word):
            letter = foreign[0]
            return f"no word of the lexicon has the letter {letter} (U+{ord(letter[0]):04X})"
        if len(self._letters(word)) > LONGEST_WORD:
            return f"it is over the limit of {LONGEST_WORD} letters for a guess"
        return "its letters have no sound in the lexicon"

    def report_guesses(self) -> None:
        report("Guessed pronunciations", lexicon_lines(self.guesses, " "), logging.INFO)

    @cached_property
    def _model(self) -> "JointSequenceModel":
        entries = self._examples.items()
        spelt = (("".join(self._letters(word)), own) for word, own in entries)
        return JointSequenceModel([(word, each.phones) for word, own in spelt for each in own])

    @cached_property
    def _known(self) -> frozenset[str]:
        """The letters that it can pronounce."""
        if not self.is_spelt:
            return frozenset(self._model.letters)
        return frozenset(p for own in self._examples.values() for each in own for p in each.phones)

    @cached_property
    def _by_single_letters(self) -> Spelling:
        return replace(self.spelling, sounds=())

    def _letters(self, word: str) -> Sequence[str]:
        """To a guess an accent is a letter, so that it is known on vowels that it never met."""
        if self.is_spelt:
            return letters_of(word, self.spelling)
        return unicodedata.normalize("NFD", "".join(letters_of(word, self._by_single_letters)))

    def _foreign(self, word: str) -> list[str]:
        return [letter for letter in self._letters(word) if self._nearest(letter) is None]

    def _nearest(self, letter: str) -> str | None:
        """The letter itself if it is known, or else with fewer accents or in the other case."""
        if letter in self._known:
            return letter
        if unicodedata.combining(letter[0]):
            return ""
        parts = unicodedata.normalize("NFD", letter)
        only_accents = all(map(unicodedata.combining, parts[1:]))
        plainer = [compose(parts[:end]) for end in range(len(parts), 0, -1) if only_accents]
        return _first_in([*plainer, *(each.swapcase() for each in plainer)], self._known)


def read_new_words(
    path: Path, encoding: str | None, pronouncer: Pronouncer, phones: Sequence[str]
) -> list[str]:
    """The file's words, as ``pronouncer`` spells them once it has gained them.

    ``phones`` are those that a pronunciation may use.
    """
    lines, spelling = read_lines(path, encoding), pronouncer.spelling
    if len(lines) > errors.LEXICON_LINES:
        raise input_error(path, f"the lexicon is over the limit of {errors.LEXICON_LINES:,} lines")
    bare = {number: line for number, line in lines if _BARE.fullmatch(line)}
    entries = find_entries(path, [(number, line) for number, line in lines if number not in bare])
    bare |= {entry.line: spelling.entry(entry.word) for entry in entries if not entry.fields}
    entries = [entry for entry in entries if entry.fields]
    given: Lexicon = {}
    with Faults() as faults:
        with faults.collecting():
            given = parse_entries(path, entries, None, spelling)
        _check_phones(path, given, entries, phones, faults)
        pronouncer.include(given)
        speller = Speller(pronouncer.lexicon, spelling)
        alone = {number: speller.words(bare[number]) for number in sorted(bare)}
        pronouncer.require(path, alone)
    respell = Speller(pronouncer.lexicon, spelling).respell
    words = [*given, *(word for own in alone.values() for word in own if not is_marker(word))]
    if not words:
        raise input_error(path, "the lexicon holds no words")
    return list(dict.fromkeys(map(respell, words)))


def with_variants(own: list[Pronunciation], more: list[Pronunciation]) -> list[Pronunciation]:
    """One word's pronunciations, followed by those of ``more`` that have other phones."""
    return own + [each for each in more if all(each.phones != known.phones for known in own)]


def lexicon_lines(lexicon: Lexicon, separator: str = "\t") -> list[str]:
    """The entries as a lexicon file has them, in the order of their words."""
    return [
        f"{word}{separator}{' '.join(each.phones)}"
        for word in sorted(lexicon)
        for each in lexicon[word]
    ]


class JointSequenceModel:
    """
    >>> entries = [("sax", ("S", "AE", "K", "S")), ("at", ("AE", "T")), ("sat", ("S", "AE", "T"))]
    >>> JointSequenceModel(entries).pronounce(["tax"])
    {'tax': ('T', 'AE', 'K', 'S')}
    """

    def __init__(self, entries: Sequence[PronouncedWord]) -> None:
        entries = [entry for entry in entries if all(0 < len(e) <= LONGEST_WORD for e in entry)]
        if len(entries) > MOST_ENTRIES:
            entries = random.Random(0).sample(entries, MOST_ENTRIES)
        aligned = align_letters(entries) if entries else []
        graphones = sorted({graphone for word in aligned for graphone in word})
        tokens = {graphone: token for token, graphone in enumerate(graphones, _FIRST_GRAPHONE)}
        text = [START_TOKEN, END_TOKEN] * (not aligned)
        for word in aligned:
            text += [START_TOKEN, *(tokens[graphone] for graphone in word), END_TOKEN]
        self._model = as_model(smooth(np.array(text), _ORDER))
        self.letters = {letter: n for n, letter in enumerate(sorted(dict(graphones)))}
        owners = np.array([self.letters[letter] for letter, _ in graphones], np.int64)
        self._choices = splits_of_rows(owners, len(self.letters))  # letter -> its graphones
        self._phones = [phones for _, phones in graphones]
        self._sounds = np.array([bool(phones) for phones in self._phones])

    def pronounce(self, words: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """The likeliest phones of words in ``letters``, without any word that gets none."""
        by_length = defaultdict(list)
        for word in words:
            if 0 < len(word) <= LONGEST_WORD:
                by_length[len(word)].append(word)
        found = {}
        for alike in by_length.values():
            for first in range(0, len(alike), _BATCH_WORDS):
                batch = alike[first : first + _BATCH_WORDS]
                paths = self._search(np.array([[self.letters[c] for c in w] for w in batch]))
                for word, path in zip(batch, paths.tolist(), strict=True):
                    found[word] = tuple(phone for each in path for phone in self._phones[each])
        return {word: phones for word, phones in found.items() if phones}

    def _search(self, letters: np.ndarray) -> np.ndarray:
        """A beam search from (word, place) letters to graphones, with all words in step."""
        words = np.arange(len(letters))  # of each hypothesis
        states, scores = np.ones(len(words), np.int64), np.zeros(len(words))
        paths = np.empty((len(words), 0), np.int64)
        for place, column in enumerate(letters.T, start=1):
            parents, graphones = expand(self._choices, column[words])
            arcs, steps = self._model.find(states[parents], graphones + _FIRST_GRAPHONE)
            words, states = words[parents], self._model.targets[arcs]
            scores = scores[parents] + steps
            is_last = place == letters.shape[1]
            if is_last:
                scores += self._model.find(states, np.full(len(states), END_TOKEN))[1]
                is_silent = self._sounds[paths].sum(1)[parents] + self._sounds[graphones] == 0
                scores[is_silent] -= _SILENT_COST
            kept = _best(words, scores, 1 if is_last else _HYPOTHESES)
            words, states, scores = words[kept], states[kept], scores[kept]
            paths = np.column_stack([paths[parents[kept]], graphones[kept]])
        return paths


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


def _best(words: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """The hypotheses in the beam, at most ``count`` for each of the sorted ``words``."""
    tops = np.maximum.reduceat(scores, np.flatnonzero(np.diff(words, prepend=-1)))
    near = np.flatnonzero(scores >= tops[words] - _BEAM)
    near = near[np.lexsort((-scores[near], words[near]))]
    ranks = np.arange(len(near)) - np.searchsorted(words[near], words[near])
    return near[ranks < count]


def _first_in(candidates: Iterable[str], known: Collection[str]) -> str | None:
    return next((each for each in candidates if each in known), None)


def _check_phones(
    path: Path,
    given: Lexicon,
    entries: Sequence[LexiconEntry],
    phones: Sequence[str],
    faults: Faults,
) -> None:
    """Each strange phone is a fault of the first line that has it."""
    users = {p: word for word in reversed(given) for each in given[word] for p in each.phones}
    advice = f". Its phones are: {' '.join(phones)}"
    for phone in sorted(users.keys() - set(phones)):
        word = users[phone]
        having = [entry for entry in entries if phone in entry.fields]
        having += [entry for entry in entries if phone in "".join(entry.fields)]  # unspaced IPA
        place = f"{path}:{having[0].line}" if having else path
        faults.add(place, f"{word} has the phone {phone}, which the checkpoint lacks{advice}")
        advice = ""
