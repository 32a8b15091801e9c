"""Grapheme-to-phoneme conversion: pronunciations for the words that a lexicon lacks.

A :class:`Pronouncer` is a lexicon that grows. If its phones are letters, it spells new words.
Otherwise it guesses with a :class:`JointSequenceModel`, which does the job of Sequitur or
Phonetisaurus in a Kaldi recipe.

That model is an n-gram over *graphones*, each of which is a letter with its phones: none, one or
several. See Bisani and Ney, "Joint-sequence models for grapheme-to-phoneme conversion". As in
Novak, Minematsu and Hirose's Phonetisaurus, the lexicon is aligned first, by
expectation-maximisation, and the n-gram is estimated once.
"""

import logging
import random
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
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

# These govern the alignment of letters with phones.
_EM_ITERATIONS = 8
_SPANNED_SHARE = 0.98  # of the entries, for which a letter is allowed enough phones
_MOST_PHONES = 6  # of one letter, which may be a syllable or a word
_UNEVEN = 0.2  # the first weight of a graphone that has not one phone, against one that has

_MOST_ENTRIES = 100_000  # that are learnt from. A larger lexicon is sampled
_LONGEST_WORD = 60  # letters, or phones

# These govern the n-gram over graphones, and its search.
_ORDER = 7
_BEAM = 8.0  # a natural log
_HYPOTHESES = 10  # for each word
_BATCH_WORDS = 2000
_SILENT_COST = 1000.0  # of a word with no phones at all, which is the last resort
_FIRST_GRAPHONE = max(START_TOKEN, END_TOKEN) + 1

_SPELT_SHARE = 0.95  # of the words, which leaves room for a few that were given pronunciations

_BARE_WORD = re.compile(r"(?!sep=)[^\s,;|#][^\s,;|]*[\s,;|]*")  # a word, and any empty cells


class Pronouncer:
    """A lexicon that gains new words, and pronounces them with only the phones that it has.

    It learns from the lexicon that it was given, when a guess is first needed.

    Attributes:
        lexicon: A copy of that lexicon, with the words that have been added.
        guesses: The added entries that are guesses, and not simply a word's letters.
    """

    def __init__(self, lexicon: Lexicon, spelling: Spelling) -> None:
        self.lexicon, self.spelling = dict(lexicon), spelling
        self._examples, self._folded = lexicon, {spelling.fold(word): word for word in lexicon}
        self.guesses: Lexicon = {}

    @cached_property
    def is_spelt(self) -> bool:
        """Return whether nearly all words have their letters as their phones."""
        entries = self._examples.items()
        spelt = sum(
            variants[0].phones == letters_of(word, self.spelling) for word, variants in entries
        )
        return spelt >= _SPELT_SHARE * len(entries)

    def missing(self, words: Iterable[str]) -> list[str]:
        """Return the words that the lexicon lacks, each once, in its commonest spelling."""
        spellings: dict[str, str] = {}
        for word, _ in Counter(words).most_common():
            folded = self.spelling.fold(word)
            if not is_marker(word) and folded not in self._folded:
                spellings.setdefault(folded, word)
        return list(spellings.values())

    def add(self, words: Iterable[str], guess: bool = True) -> None:
        """Give ``lexicon`` those of the :meth:`missing` words that can be pronounced.

        Without ``guess``, those are only the words that a lexicon of letters spells exactly.
        """
        spelt, to_guess = {}, {}
        for word in self.missing(words):
            letters = letters_of(word, self.spelling)
            if self.is_spelt and self._known_letters.issuperset(letters):
                spelt[word] = [Pronunciation(letters)]
            elif guess and not self._foreign_letters(word):
                to_guess[word] = tuple(filter(None, map(self._nearest, self._letters(word))))
        keys = {word: "".join(letters) for word, letters in to_guess.items()}
        if self.is_spelt or not to_guess:
            phones = {keys[word]: letters for word, letters in to_guess.items() if letters}
        else:
            phones = self._model.pronounce(list(keys.values()))
        guesses = {
            word: [Pronunciation(phones[key])] for word, key in keys.items() if key in phones
        }
        self.guesses |= guesses
        self.include(spelt | guesses)

    def include(self, entries: Lexicon) -> None:
        """Add entries. A known word keeps its spelling and pronunciations, and gains these."""
        for written, variants in entries.items():
            word = self._folded.setdefault(self.spelling.fold(written), written)
            self.lexicon[word] = with_variants(self.lexicon.get(word, []), variants)

    def require(self, path: Path, lines: Mapping[int, Sequence[str]]) -> None:
        """Add the words of a file's lines, which are given by their numbers.

        Raises:
            InputError: Some words cannot be pronounced. Each is listed at its first line.
        """
        self.add(word for words in lines.values() for word in words)
        first_lines = {word: number for number in reversed(list(lines)) for word in lines[number]}
        with Faults() as faults:
            for word in sorted(self.missing(first_lines), key=first_lines.__getitem__):
                cause = f"{word} cannot be pronounced: {self.obstacle(word)}"
                faults.add(
                    f"{path}:{first_lines[word]}", f"{cause}. Give its phones in the lexicon"
                )

    def obstacle(self, word: str) -> str:
        """Return the reason why a word got no pronunciation, for a message."""
        if foreign := self._foreign_letters(word):
            letter = foreign[0]
            return f"no word of the lexicon has the letter {letter} (U+{ord(letter[0]):04X})"
        if len(self._letters(word)) > _LONGEST_WORD:
            return f"it is over the limit of {_LONGEST_WORD} letters for a guess"
        return "its letters have no sound in the lexicon"

    def report_guesses(self) -> None:
        """Log the guessed pronunciations, for the user to look over."""
        report("Guessed pronunciations", lexicon_lines(self.guesses, " "), logging.INFO)

    @cached_property
    def _model(self) -> "JointSequenceModel":
        entries = []
        for word, variants in self._examples.items():
            letters = "".join(self._letters(word))
            entries += [(letters, variant.phones) for variant in variants]
        return JointSequenceModel(entries)

    @cached_property
    def _known_letters(self) -> frozenset[str]:
        if not self.is_spelt:
            return frozenset(self._model.letters)
        pronunciations = chain.from_iterable(self._examples.values())
        return frozenset(phone for variant in pronunciations for phone in variant.phones)

    @cached_property
    def _by_single_letters(self) -> Spelling:
        return replace(self.spelling, sounds=())

    def _letters(self, word: str) -> Sequence[str]:
        """Return the letters from which a word is pronounced.

        To the model an accent is a letter of its own, so that it is known on any vowel.
        """
        if self.is_spelt:
            return letters_of(word, self.spelling)
        return unicodedata.normalize("NFD", "".join(letters_of(word, self._by_single_letters)))

    def _foreign_letters(self, word: str) -> list[str]:
        return [letter for letter in self._letters(word) if self._nearest(letter) is None]

    def _nearest(self, letter: str) -> str | None:
        """Return a known letter for this one: itself, with fewer accents, or in the other case.

        An unknown accent gives the empty string, and any other unknown letter gives None.
        """
        if letter in self._known_letters:
            return letter
        if unicodedata.combining(letter[0]):
            return ""
        parts = unicodedata.normalize("NFD", letter)
        if not all(map(unicodedata.combining, parts[1:])):
            return None
        plainer = [compose(parts[:end]) for end in range(len(parts), 0, -1)]
        candidates = plainer + [form.swapcase() for form in plainer]
        return next((form for form in candidates if form in self._known_letters), None)


def read_new_words(
    path: Path, encoding: str | None, pronouncer: Pronouncer, phones: Sequence[str]
) -> list[str]:
    """Read a lexicon in which any word may stand alone, and add its words to ``pronouncer``.

    Args:
        phones: The phones that a pronunciation in the file may use.

    Returns:
        The file's distinct words, as ``pronouncer`` spells them.
    """
    lines, spelling = read_lines(path, encoding), pronouncer.spelling
    if len(lines) > errors.LEXICON_LINES:
        raise input_error(path, f"the lexicon is over the limit of {errors.LEXICON_LINES:,} lines")
    bare = {number: line for number, line in lines if _BARE_WORD.fullmatch(line)}
    entries = find_entries(path, [(number, line) for number, line in lines if number not in bare])
    bare |= {entry.line: spelling.entry(entry.word) for entry in entries if not entry.fields}
    entries = [entry for entry in entries if entry.fields]
    pronounced: Lexicon = {}
    with Faults() as faults:
        with faults.collecting():
            pronounced = parse_entries(path, entries, None, spelling)
        _check_phones(path, pronounced, entries, phones, faults)
        pronouncer.include(pronounced)
        speller = Speller(pronouncer.lexicon, spelling)
        alone = {number: speller.words(bare[number]) for number in sorted(bare)}
        pronouncer.require(path, alone)
    respell = Speller(pronouncer.lexicon, spelling).respell
    words = [
        *pronounced,
        *(word for line_words in alone.values() for word in line_words if not is_marker(word)),
    ]
    if not words:
        raise input_error(path, "the lexicon holds no words")
    return list(dict.fromkeys(map(respell, words)))


def with_variants(variants: list[Pronunciation], more: list[Pronunciation]) -> list[Pronunciation]:
    """Return a word's pronunciations, followed by those of ``more`` that have other phones."""
    known = {variant.phones for variant in variants}
    return variants + [variant for variant in more if variant.phones not in known]


def lexicon_lines(lexicon: Lexicon, separator: str = "\t") -> list[str]:
    """Return the entries as a lexicon file has them, in the order of their words."""
    return [
        f"{word}{separator}{' '.join(variant.phones)}"
        for word in sorted(lexicon)
        for variant in lexicon[word]
    ]


class JointSequenceModel:
    """An n-gram over graphones, which is learnt from words and their phones.

    >>> entries = [("sax", ("S", "AE", "K", "S")), ("at", ("AE", "T")), ("sat", ("S", "AE", "T"))]
    >>> JointSequenceModel(entries).pronounce(["tax"])
    {'tax': ('T', 'AE', 'K', 'S')}
    """

    def __init__(self, entries: Sequence[PronouncedWord]) -> None:
        entries = [
            entry for entry in entries if all(0 < len(side) <= _LONGEST_WORD for side in entry)
        ]
        if len(entries) > _MOST_ENTRIES:
            entries = random.Random(0).sample(entries, _MOST_ENTRIES)
        aligned = _align_letters(entries) if entries else []
        graphones = sorted({graphone for word in aligned for graphone in word})
        tokens = {graphone: token for token, graphone in enumerate(graphones, _FIRST_GRAPHONE)}
        text = [] if aligned else [START_TOKEN, END_TOKEN]
        for word in aligned:
            text += [START_TOKEN, *(tokens[graphone] for graphone in word), END_TOKEN]
        self._model = as_model(smooth(np.array(text), _ORDER))
        self.letters = {letter: number for number, letter in enumerate(sorted(dict(graphones)))}
        graphone_letters = np.array([self.letters[letter] for letter, _ in graphones], np.int64)
        self._graphone_splits = splits_of_rows(graphone_letters, len(self.letters))  # by letter
        self._phones = [phones for _, phones in graphones]
        self._is_sounded = np.array([bool(phones) for phones in self._phones])

    def pronounce(self, words: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """Return the likeliest phones of each word that gets any. All must be in ``letters``."""
        by_length = defaultdict(list)
        for word in words:
            if 0 < len(word) <= _LONGEST_WORD:
                by_length[len(word)].append(word)
        pronunciations = {}
        for same_length in by_length.values():
            for first in range(0, len(same_length), _BATCH_WORDS):
                batch = same_length[first : first + _BATCH_WORDS]
                letters = np.array([[self.letters[letter] for letter in word] for word in batch])
                for word, path in zip(batch, self._search(letters).tolist(), strict=True):
                    phones = tuple(phone for graphone in path for phone in self._phones[graphone])
                    if phones:
                        pronunciations[word] = phones
        return pronunciations

    def _search(self, letters: np.ndarray) -> np.ndarray:
        """Return the best graphone of each of the (words, length) letters, by one beam search."""
        words = np.arange(len(letters))  # of each hypothesis
        states, scores = np.ones(len(words), np.int64), np.zeros(len(words))
        paths = np.empty((len(words), 0), np.int64)
        for position, column in enumerate(letters.T, start=1):
            parents, graphones = expand(self._graphone_splits, column[words])
            arcs, steps = self._model.find(states[parents], graphones + _FIRST_GRAPHONE)
            words, states = words[parents], self._model.targets[arcs]
            scores = scores[parents] + steps
            is_last = position == letters.shape[1]
            if is_last:
                scores += self._model.find(states, np.full(len(states), END_TOKEN))[1]
                is_silent = (
                    self._is_sounded[paths].sum(1)[parents] + self._is_sounded[graphones] == 0
                )
                scores[is_silent] -= _SILENT_COST
            survivors = _prune_hypotheses(words, scores, 1 if is_last else _HYPOTHESES)
            words, states, scores = words[survivors], states[survivors], scores[survivors]
            paths = np.column_stack([paths[parents[survivors]], graphones[survivors]])
        return paths


def _align_letters(entries: Sequence[PronouncedWord]) -> list[list[Graphone]]:
    """Return the likeliest graphones of each entry that has few enough phones for its letters.

    Entries with the same numbers of letters and phones are worked on together, as one array.
    """
    ratios = [len(phones) / len(letters) for letters, phones in entries]
    longest = int(np.clip(np.ceil(np.quantile(ratios, _SPANNED_SHARE)), 2, _MOST_PHONES))
    by_shape = defaultdict(list)
    for letters, phones in entries:
        if len(phones) <= longest * len(letters):
            by_shape[len(letters), len(phones)].append((letters, phones))
    if not by_shape:
        return []
    graphones, tables = _graphone_tables(list(by_shape.values()), longest)
    weights = np.array([_UNEVEN ** abs(len(phones) - 1) for _, phones in graphones])
    for _ in range(_EM_ITERATIONS):
        counts = sum(_expected_counts(table, weights) for table in tables)
        weights = counts / np.sum(counts)
    paths = (path for table in tables for path in _best_paths(table, weights).tolist())
    return [[graphones[number] for number in path] for path in paths]


def _graphone_tables(
    groups: list[list[PronouncedWord]], longest: int
) -> tuple[list[Graphone], list[np.ndarray]]:
    """Number all the graphones that an alignment could use, of up to ``longest`` phones.

    Returns:
        The graphones, and a table for each group of words. It has the number of the graphone at
        each (letter, number of phones, first phone, word).
    """
    letters: dict[str, int] = {}
    runs: dict[tuple[str, ...], int] = {}
    tables = []
    for group in groups:
        spelt = [[letters.setdefault(letter, len(letters)) for letter in word] for word, _ in group]
        phone_runs = [
            [
                [runs.setdefault(phones[first : first + size], len(runs)) for _, phones in group]
                for first in range(len(group[0][1]) + 1)
            ]
            for size in range(longest + 1)
        ]
        tables.append(
            np.array(spelt, np.int64).T[:, None, None] << 32 | np.array(phone_runs, np.int64)
        )
    keys = np.unique(np.concatenate([np.unique(table) for table in tables]))
    letter_names, run_names = list(letters), list(runs)
    graphones = [(letter_names[key >> 32], run_names[key % 2**32]) for key in keys.tolist()]
    return graphones, [np.searchsorted(keys, table).astype(np.int32) for table in tables]


def _arrivals(reached: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Take one letter's step of the forward pass.

    Args:
        reached: The weight of each position in the phones before the letter, (positions, words).
        weights: Those of the letter's graphones, (number of phones, first phone, words).

    Returns:
        The weight of each position after the letter, (number of phones, positions, words).
    """
    arrivals = np.zeros_like(weights)
    for size in range(min(len(weights), len(reached))):
        arrivals[size, size:] = (reached * weights[size])[: len(reached) - size]
    return arrivals


def _expected_counts(table: np.ndarray, graphone_weights: np.ndarray) -> np.ndarray:
    """Return the expected count of each graphone in a table's words, by forward-backward."""
    weights = graphone_weights[table]
    letters, sizes, positions, words = table.shape
    forward = np.zeros((letters + 1, positions, words))
    forward[0, 0] = 1
    for letter in range(letters):
        forward[letter + 1] = _arrivals(forward[letter], weights[letter]).sum(0)
    backward = np.zeros((positions + sizes, words))  # past the last phone it stays zero
    backward[positions - 1] = 1 / forward[-1, -1].clip(min=1e-300)
    for letter in reversed(range(letters)):
        weights[letter] *= [backward[size : size + positions] for size in range(sizes)]
        backward[:positions] = weights[letter].sum(0)
    posteriors = weights * forward[:-1, None]
    return np.bincount(table.ravel(), posteriors.ravel(), len(graphone_weights))


def _best_paths(table: np.ndarray, graphone_weights: np.ndarray) -> np.ndarray:
    """Return the Viterbi graphones, (words, letters), of the table's words that have any."""
    letters, _, positions, words = table.shape
    reached, best_sizes = np.zeros((positions, words)), []
    reached[0] = 1
    for letter in range(letters):
        # A doubled letter gives its phone to the first of the two, and not as rounding decides.
        arrivals = _arrivals(reached, graphone_weights[table[letter]])
        arrivals[0] *= 1 + 1e-6 * letter
        reached = arrivals.max(0)
        best_sizes.append(arrivals.argmax(0))
    columns = np.flatnonzero(reached[-1] > 0)
    position, paths = (
        np.full(len(columns), positions - 1),
        np.empty((len(columns), letters), np.int64),
    )
    for letter in reversed(range(letters)):
        sizes = best_sizes[letter][position, columns]
        position -= sizes
        paths[:, letter] = table[letter, sizes, position, columns]
    return paths


def _prune_hypotheses(words: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the hypotheses in the beam, at most ``count`` for each word.

    ``words`` gives the word of each hypothesis, and is sorted.
    """
    tops = np.maximum.reduceat(scores, np.flatnonzero(np.diff(words, prepend=-1)))
    near = np.flatnonzero(scores >= tops[words] - _BEAM)
    near = near[np.lexsort((-scores[near], words[near]))]
    ranks = np.arange(len(near)) - np.searchsorted(words[near], words[near])
    return near[ranks < count]


def _check_phones(
    path: Path,
    lexicon: Lexicon,
    entries: Sequence[LexiconEntry],
    phones: Sequence[str],
    faults: Faults,
) -> None:
    """Add a fault for each phone that is not among ``phones``, at the first line that has it."""
    first_words = {
        phone: word
        for word in reversed(lexicon)
        for variant in lexicon[word]
        for phone in variant.phones
    }
    advice = f". Its phones are: {' '.join(phones)}"
    for phone in sorted(first_words.keys() - set(phones)):
        word = first_words[phone]
        with_phone = [entry for entry in entries if phone in entry.fields]
        with_phone += [entry for entry in entries if phone in "".join(entry.fields)]  # unspaced IPA
        place = f"{path}:{with_phone[0].line}" if with_phone else path
        faults.add(place, f"{word} has the phone {phone}, which the checkpoint lacks{advice}")
        advice = ""
