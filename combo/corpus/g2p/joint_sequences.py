"""Letters to phones by an n-gram over graphones, which is learnt from a lexicon.

See Bisani and Ney, "Joint-sequence models for grapheme-to-phoneme conversion". As in Novak,
Minematsu and Hirose's Phonetisaurus, the lexicon is aligned first and the n-gram estimated once.
"""

import random
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from combo.common.ragged import expand, splits_of_rows
from combo.corpus.g2p.graphones import PronouncedWord, align_letters
from combo.corpus.ngrams.kneser_ney import END_TOKEN, START_TOKEN, as_model, smooth

MOST_ENTRIES = 100_000  # of a larger lexicon, a sample is learnt from
LONGEST_WORD = 60  # letters, or phones

_ORDER = 7
_BEAM = 8.0  # a natural log
_HYPOTHESES = 10  # for each word
_BATCH_WORDS = 2000
_SILENT_COST = 1000.0  # of a word with no phones at all, which is the last resort
_FIRST_GRAPHONE = max(START_TOKEN, END_TOKEN) + 1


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


def _best(words: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """The hypotheses in the beam, at most ``count`` for each of the sorted ``words``."""
    tops = np.maximum.reduceat(scores, np.flatnonzero(np.diff(words, prepend=-1)))
    near = np.flatnonzero(scores >= tops[words] - _BEAM)
    near = near[np.lexsort((-scores[near], words[near]))]
    ranks = np.arange(len(near)) - np.searchsorted(words[near], words[near])
    return near[ranks < count]
