"""Finds the passages of a transcript that its audio holds, and what does not fit."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import Spelling
from combo.graphs.vocabulary import POSITIONS, Vocabulary
from combo.timing.chain import Chain
from combo.timing.runs import breaks_around, runs_of_words
from combo.timing.sifting import sifted_states
from combo.timing.tracks import Track

_MARGIN = 0.5  # seconds of a pause that a passage keeps on either side
_SHORTEST = 1.0  # seconds on either side of a cut


class Token(NamedTuple):
    """What a passage may begin or end with: a word, or a letter of a script without spaces."""

    text: str
    word: int  # its place in the transcript


class Passage(NamedTuple):
    """Times are in seconds from the start of the cut."""

    tokens: Sequence[Token]
    start: float
    end: float

    @property
    def words(self) -> list[Token]:
        """The tokens of each word, joined."""
        words = groupby(self.tokens, lambda token: token.word)
        return [Token("".join(token.text for token in own), word) for word, own in words]

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


class Located(NamedTuple):
    passages: list[Passage]
    misfits: list[Passage]  # text that is not spoken there, or sound that has no text


@dataclass(frozen=True)
class Cutting:
    """Where passages part, in seconds."""

    longest: float  # a longer one is cut at its longest pause
    pause: float = np.inf  # that always parts two


def tokens_of(words: Sequence[str], spelling: Spelling, unspaced: bool) -> list[Token]:
    def parts(word: str) -> list[str]:
        if not unspaced or is_marker(word):
            return [word]
        sounded = [i for i, letter in enumerate(word) if spelling.phones(letter)]
        starts = [i for i in sounded[1:] if not unicodedata.category(word[i]).startswith("M")]
        starts = sorted(spelling.boundaries(word).intersection(starts))
        return [word[first:end] for first, end in pairwise([0, *starts, len(word)])]

    return [Token(part, place) for place, word in enumerate(words) for part in parts(word)]


def chain_of(tokens: Sequence[Token], vocabulary: Vocabulary) -> Chain:
    """Of the first pronunciations. A word that has none is spoken noise."""

    @cache
    def phones(text: str) -> list[int]:
        units = map(vocabulary.first_pronunciation, vocabulary.encode([text]))
        return [phone // POSITIONS for unit in units for phone in unit.tolist()]

    return Chain.of([phones(token.text) for token in tokens])


def find_passages(
    track: Track, tokens: Sequence[Token], vocabulary: Vocabulary, cutting: Cutting
) -> Located:
    """``track`` has the log-likelihood of each base phone."""
    chain, times = chain_of(tokens, vocabulary), track.times
    states = sifted_states(track.rows, chain)
    fillers = np.flatnonzero(chain.in_filler(states))
    sounds = np.union1d(fillers, np.flatnonzero(~chain.in_gap(states)))

    def passage(steps: np.ndarray) -> Passage:
        """With its share of the pauses around it."""
        first, last = np.searchsorted(sounds, steps[[0, -1]])
        start, end = times[steps[0]], times[steps[-1] + 1]
        before = (start - times[sounds[first - 1] + 1]) / 2 if first else start
        after = (times[sounds[last + 1]] - end) / 2 if last + 1 < len(sounds) else times[-1] - end
        said = chain.words_at(states[steps[[0, -1]]])
        span = start - min(before, _MARGIN), end + min(after, _MARGIN)
        return Passage(tokens[said[0] : said[1] + 1], *map(float, span))

    located, runs = Located([], []), runs_of_words(states, chain)
    for run in runs:
        located.passages.extend(
            map(passage, _cut(run, chain.words_at(states[run]), times, cutting))
        )
    for steps, words in breaks_around(runs, states, chain):
        filled = fillers[slice(*np.searchsorted(fillers, [steps.start, steps.stop]))]
        if len(filled) or words:
            span = [filled[0], filled[-1] + 1] if len(filled) else [steps.start, steps.stop]
            located.misfits.append(Passage(tokens[words.start : words.stop], *times[span].tolist()))
    return located


def _cut(
    steps: np.ndarray, words: np.ndarray, times: np.ndarray, cutting: Cutting
) -> Iterator[np.ndarray]:
    """Parts of a run, in order. ``words`` has the word at each of its ``steps``."""
    starts, ends = times[steps], times[steps + 1]
    waiting = [(0, len(steps))]
    while waiting:
        first, end = waiting.pop()
        places = first + 1 + np.flatnonzero(np.diff(words[first:end]))
        room = np.minimum(ends[places - 1] - starts[first], ends[end - 1] - starts[places])
        places, room = places[room >= _SHORTEST], room[room >= _SHORTEST]
        pauses = starts[places] - ends[places - 1]
        is_long = ends[end - 1] - starts[first] > cutting.longest
        if len(places) and (is_long or pauses.max() >= cutting.pause):
            place = places[np.lexsort([room, pauses.round(3)])[-1]]
            waiting += [(place, end), (first, place)]
        else:
            yield steps[first:end]
