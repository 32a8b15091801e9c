"""The times of the words and phones of transcripts."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from combo.audio.samples import is_long, piece
from combo.common.device import evaluating
from combo.common.parallel import shared_map
from combo.common.ragged import pack
from combo.config.decoding import Pruning
from combo.corpus.transcripts import text_of, words_in
from combo.features.extraction import precomputed, temporary_dataset
from combo.graphs.vocabulary import BEGINS_WORD, POSITIONS, SILENCE, Vocabulary
from combo.language.lexicon import with_spelt_words
from combo.language.spelling import Spelling, is_marker
from combo.long_audio.search import (
    Chain,
    Track,
    Tracks,
    breaks_around,
    runs_of_words,
    sifted_states,
)
from combo.scoring.hypotheses import Word
from combo.system.aligner import Aligner, phone_scores
from combo.system.alignment import by_utterance
from combo.system.model import AcousticModel
from combo.system.system import System

if TYPE_CHECKING:
    from lhotse import MonoCut

# --- Finds the passages of a transcript that its audio holds, and what does not fit.

_MARGIN = 0.5  # seconds of a pause that a passage keeps on either side
_SHORTEST = 1.0  # seconds on either side of a cut


class Token(NamedTuple):
    """What a passage may begin or end with: a word, or a letter of a script without spaces."""

    text: str
    word: int  # its place in the transcript


class AlignedSegment(NamedTuple):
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
    passages: list[AlignedSegment]
    misfits: list[AlignedSegment]  # text that is not spoken there, or sound that has no text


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

    def passage(steps: np.ndarray) -> AlignedSegment:
        """With its share of the pauses around it."""
        first, last = np.searchsorted(sounds, steps[[0, -1]])
        start, end = times[steps[0]], times[steps[-1] + 1]
        before = (start - times[sounds[first - 1] + 1]) / 2 if first else start
        after = (times[sounds[last + 1]] - end) / 2 if last + 1 < len(sounds) else times[-1] - end
        said = chain.words_at(states[steps[[0, -1]]])
        span = start - min(before, _MARGIN), end + min(after, _MARGIN)
        return AlignedSegment(tokens[said[0] : said[1] + 1], *map(float, span))

    located, runs = Located([], []), runs_of_words(states, chain)
    for run in runs:
        located.passages.extend(
            map(passage, _cut(run, chain.words_at(states[run]), times, cutting))
        )
    for steps, words in breaks_around(runs, states, chain):
        filled = fillers[slice(*np.searchsorted(fillers, [steps.start, steps.stop]))]
        if len(filled) or words:
            span = [filled[0], filled[-1] + 1] if len(filled) else [steps.start, steps.stop]
            located.misfits.append(
                AlignedSegment(tokens[words.start : words.stop], *times[span].tolist())
            )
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


# --- The times of the words and phones of transcripts.

# Wider than in training, where an utterance that fails is only one of many.
_PRUNING = Pruning(20.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=100.0)
_CUTTING = Cutting(longest=20.0)
_RUN_SECONDS = 60.0  # of short cuts, which are scored together


@dataclass
class Timing:
    """In seconds from the start of the utterance. Pauses are left out."""

    words: list[Word] = field(default_factory=list)
    phones: list[Word] = field(default_factory=list)
    unaligned: list[Word] = field(default_factory=list)  # stretches that do not fit; text, if any


def time_transcripts(system: System, cuts: Iterable["MonoCut"]) -> dict[str, Timing]:
    """Align cuts whose transcripts are spelt as in the system's lexicon.

    A coarse search finds the passages that fit, and each of those is then aligned exactly.
    """
    cuts, model = list(cuts), system.model.ml_model()
    vocabulary = _vocabulary(system, words_in(cuts))
    aligner = Aligner(model, vocabulary, system.engine(), _PRUNING)
    with evaluating(system):
        located = _locate(model.first_stream(), vocabulary, cuts)
        pieces = {
            cut.id: [piece(cut, each.start, each.end, each.text) for each in found.passages]
            for cut, found in zip(cuts, located, strict=True)
        }
        paths = _paths(aligner, system, [each for own in pieces.values() for each in own])
    return {
        cut.id: _timing(model, found, [paths[each.id] for each in pieces[cut.id]])
        for cut, found in zip(cuts, located, strict=True)
    }


def _vocabulary(system: System, spoken: Iterable[str]) -> Vocabulary:
    """The system's whole words, and those of ``spoken`` that its letters can spell."""
    own, inventory = system.vocabulary, system.model.hmm.inventory
    if own.pauses_inside_words:
        return own
    lexicon = with_spelt_words(own.lexicon(inventory), spoken, own.spelling)
    return Vocabulary.build(lexicon, inventory, own.spelling)


def _locate(
    model: AcousticModel, vocabulary: Vocabulary, cuts: Sequence["MonoCut"]
) -> list[Located]:
    tracks, scores = Tracks.of(cuts, model.front_end), phone_scores(model)

    def locate(cut: "MonoCut", track: Track) -> Located:
        words = text_of(cut).split()
        tokens = tokens_of(words, vocabulary.spelling, vocabulary.pauses_inside_words)
        found = find_passages(track, tokens, vocabulary, _CUTTING)
        if tokens and not found.misfits and not is_long(cut, untimed=True):
            return Located([AlignedSegment(tokens, 0.0, cut.duration)], [])
        return found

    def locate_all(run: Sequence["MonoCut"]) -> list[Located]:
        return list(map(locate, run, tracks.read_several(run, scores)))

    runs = pack(cuts, lambda cut: cut.duration, _RUN_SECONDS)
    return [located for run in shared_map(locate_all, runs, "Locating") for located in run]


def _paths(
    aligner: Aligner, system: System, pieces: Sequence["MonoCut"]
) -> Mapping[str, np.ndarray]:
    """The transition at each frame of each piece, or none if it does not align."""
    if not pieces:
        return {}
    front_end = aligner.model.front_end
    data = precomputed(temporary_dataset(pieces, front_end), front_end)
    data = aligner.adapted(data, system.config)
    return {key: each.transitions for key, each in by_utterance(aligner.align(data), data).items()}


def _timing(model: AcousticModel, located: Located, paths: Sequence[np.ndarray]) -> Timing:
    timing, misfits = Timing(), list(located.misfits)
    words: dict[int, Word] = {}  # by place. A phrase without spaces may span several passages.
    for passage, path in zip(located.passages, paths, strict=True):
        if not len(path):
            misfits.append(passage)
            continue
        spoken = _phones_by_word(model, path, passage.start)
        for (text, place), phones in zip(passage.words, spoken, strict=True):
            begun = words.get(place, Word("", phones[0].start, 0.0))
            words[place] = Word(begun.text + text, begun.start, phones[-1].end)
            timing.phones += phones
    timing.words = list(words.values())
    misfits.sort(key=lambda misfit: misfit.start)
    timing.unaligned = [Word(each.text, each.start, each.end) for each in misfits]
    return timing


def _phones_by_word(model: AcousticModel, path: np.ndarray, offset: float) -> list[list[Word]]:
    hmm, shift = model.hmm, model.front_end.frame_shift
    words: list[list[Word]] = []
    for first, end in pairwise([*np.flatnonzero(hmm.begins_phone[path]).tolist(), len(path)]):
        if (phone := hmm.transitions.phone[path[first]]) != SILENCE:
            if phone & BEGINS_WORD:
                words.append([])
            name = hmm.inventory[phone // POSITIONS]
            words[-1].append(Word(name, offset + shift * first, offset + shift * end))
    return words
