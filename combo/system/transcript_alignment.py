"""Aligning transcripts of any length, which may not wholly fit their audio.

:func:`find_segments` turns the path of the coarse search into segments that fit and stretches that
do not. :func:`align_transcripts`, which is behind ``Recogniser.align``, then aligns each segment
exactly, for the times of its words and phones. In Kaldi that would be
``segment_long_utterances.sh``, followed by ``align_fmllr.sh`` and ``get_train_ctm.sh``.
"""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from combo.audio.pieces import is_long, piece_of
from combo.common.device import evaluating
from combo.common.errors import ComboError
from combo.common.parallel import distributed_map
from combo.common.ragged import pack
from combo.config.decoding import DecodeConfig, Pruning
from combo.corpus.transcripts import text_of, words_in
from combo.features.extraction import precomputed, temporary_dataset
from combo.graphs.vocabulary import BEGINS_WORD, POSITIONS, SILENCE, Vocabulary
from combo.language.lexicon import with_spelt_words
from combo.language.spelling import Spelling, is_marker
from combo.scoring.hypotheses import Word
from combo.search.engine import Engine
from combo.system.aligner import Aligner
from combo.system.alignment import by_utterance
from combo.system.coarse_search import (
    LinearGraph,
    Track,
    Tracks,
    breaks_around,
    runs_of_words,
    verified_states,
)
from combo.system.model import AcousticModel
from combo.system.verification import phone_scores

if TYPE_CHECKING:
    from lhotse import MonoCut

_MARGIN_SECONDS = 0.5  # the most of a pause that a segment keeps on either side
_MIN_SEGMENT_SECONDS = 1.0  # on either side of a cut
_MAX_SEGMENT_SECONDS = 20.0  # of a segment that is aligned exactly
_GROUP_SECONDS = 60.0  # of short cuts, which are scored together

# The beams are wider than in training, where an utterance that fails is only one of many.
_PRUNING = Pruning(20.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=100.0)


class Token(NamedTuple):
    """What a segment may begin or end with: a word, or a letter of a script without spaces."""

    text: str
    word: int  # the index in the transcript of the word that it belongs to


class AlignedSegment(NamedTuple):
    """A run of tokens, with its times in seconds from the start of the cut."""

    tokens: Sequence[Token]
    start: float
    end: float

    @property
    def words(self) -> list[Token]:
        """Return one token for each word, with the texts of its tokens joined."""
        words = groupby(self.tokens, lambda token: token.word)
        return [Token("".join(token.text for token in tokens), word) for word, tokens in words]

    @property
    def text(self) -> str:
        """Return the words, joined by spaces."""
        return " ".join(word.text for word in self.words)


class TranscriptAlignment(NamedTuple):
    """The segments of one cut whose text fits their audio, and the stretches that do not fit."""

    segments: list[AlignedSegment]
    misfits: list[AlignedSegment]  # text that is not spoken there, or sound that has no text


@dataclass(frozen=True)
class CutRules:
    """Where to cut a run of words into segments.

    Attributes:
        longest: A segment of more seconds than this is cut at its longest pause.
        pause: A pause of this many seconds is a cut however short the segment is.
    """

    longest: float
    pause: float = np.inf


@dataclass
class Timing:
    """The times in one transcript, in seconds from the start of its cut. Pauses are left out.

    Attributes:
        words: The words that were found, each with its ``text``, ``start`` and ``end``.
        phones: Their phones, in the same form.
        unaligned: The stretches that do not fit, each with any text that is not spoken there.
        written: The same words, with the capitals and punctuation that the transcript gives them.
        positions: The index of each among all the words of the transcript.
    """

    words: list[Word] = field(default_factory=list)
    phones: list[Word] = field(default_factory=list)
    unaligned: list[Word] = field(default_factory=list)
    written: list[Word] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)

    def with_written(self, forms: Sequence[str]) -> "Timing":
        """Return the timing with its ``written`` words, given the form of every transcript word."""
        pairs = zip(self.words, self.positions, strict=True)
        return replace(self, written=[word._replace(text=forms[index]) for word, index in pairs])


def align_transcripts(
    cuts: Sequence["MonoCut"],
    model: AcousticModel,
    vocabulary: Vocabulary,
    engine: Engine,
    config: DecodeConfig,
) -> dict[str, Timing]:
    """Return the times of the words and phones of each cut, by id.

    A coarse search finds the segments that fit, and each of those is then aligned exactly.

    Args:
        cuts: Each has one supervision, which is spelt as in ``vocabulary``.
        model: A maximum-likelihood model.
        config: The settings of its speaker adaptation.
    """
    vocabulary = _with_spoken_words(vocabulary, model.hmm.inventory, words_in(cuts))
    aligner = Aligner(model, vocabulary, engine, _PRUNING)
    with evaluating(model):
        locations = _locate(_coarse_model(model), vocabulary, cuts)
        pieces = {
            cut.id: [
                piece_of(cut, segment.start, segment.end, segment.text)
                for segment in located.segments
            ]
            for cut, located in zip(cuts, locations, strict=True)
        }
        paths = _paths(aligner, config, [part for parts in pieces.values() for part in parts])
    return {
        cut.id: _timing(model, located, [paths[part.id] for part in pieces[cut.id]])
        for cut, located in zip(cuts, locations, strict=True)
    }


def _with_spoken_words(
    vocabulary: Vocabulary, inventory: list[str], spoken: Iterable[str]
) -> Vocabulary:
    """Return the vocabulary's whole words, and those of ``spoken`` that its letters can spell."""
    if vocabulary.pauses_inside_words:
        return vocabulary
    lexicon = with_spelt_words(vocabulary.lexicon(inventory), spoken, vocabulary.spelling)
    return Vocabulary.build(lexicon, inventory, vocabulary.spelling)


def _coarse_model(model: AcousticModel) -> AcousticModel:
    """Return the first stream of Gaussians, which is enough to locate words, or else the whole."""
    try:
        return model.first_stream()
    except ComboError:  # The streams are of another kind, or have trees of their own.
        return model


def _locate(
    model: AcousticModel, vocabulary: Vocabulary, cuts: Sequence["MonoCut"]
) -> list[TranscriptAlignment]:
    """Return the segments of each cut. A short cut whose text all fits is one segment."""
    tracks, scores = Tracks.of(cuts, model.front_end), phone_scores(model)

    def locate(cut: "MonoCut", track: Track) -> TranscriptAlignment:
        words = text_of(cut).split()
        tokens = tokens_of(words, vocabulary.spelling, vocabulary.pauses_inside_words)
        located = find_segments(track, tokens, vocabulary, CutRules(longest=_MAX_SEGMENT_SECONDS))
        if tokens and not located.misfits and not is_long(cut, untimed=True):
            return TranscriptAlignment([AlignedSegment(tokens, 0.0, cut.duration)], [])
        return located

    def locate_all(group: Sequence["MonoCut"]) -> list[TranscriptAlignment]:
        return list(map(locate, group, tracks.read_several(group, scores)))

    groups = pack(cuts, lambda cut: cut.duration, _GROUP_SECONDS)
    return [
        located for group in distributed_map(locate_all, groups, "Locating") for located in group
    ]


def _paths(
    aligner: Aligner, config: DecodeConfig, pieces: Sequence["MonoCut"]
) -> Mapping[str, np.ndarray]:
    """Return the transition at each frame of each piece, by id, or none if it does not align."""
    if not pieces:
        return {}
    front_end = aligner.model.front_end
    data = precomputed(temporary_dataset(pieces, front_end), front_end)
    data = aligner.adapted(data, config)
    return {
        piece_id: alignment.transitions
        for piece_id, alignment in by_utterance(aligner.align(data), data).items()
    }


def _timing(
    model: AcousticModel, located: TranscriptAlignment, paths: Sequence[np.ndarray]
) -> Timing:
    """Put together the timing of one cut from the path of each of its segments."""
    timing, misfits = Timing(), list(located.misfits)
    # Words are kept by their index, since a phrase without spaces may span several segments.
    words: dict[int, Word] = {}
    for segment, path in zip(located.segments, paths, strict=True):
        if not len(path):
            misfits.append(segment)
            continue
        spoken = _phones_by_word(model, path, segment.start)
        for (text, index), phones in zip(segment.words, spoken, strict=True):
            begun = words.get(index, Word("", phones[0].start, 0.0))
            words[index] = Word(begun.text + text, begun.start, phones[-1].end)
            timing.phones += phones
    timing.words, timing.positions = list(words.values()), list(words)
    misfits.sort(key=lambda misfit: misfit.start)
    timing.unaligned = [Word(misfit.text, misfit.start, misfit.end) for misfit in misfits]
    return timing


def _phones_by_word(model: AcousticModel, path: np.ndarray, offset: float) -> list[list[Word]]:
    """Return the timed phones of each word on a path that starts at ``offset`` seconds."""
    hmm, shift = model.hmm, model.front_end.frame_shift
    words: list[list[Word]] = []
    for first, end in pairwise([*np.flatnonzero(hmm.begins_phone[path]).tolist(), len(path)]):
        phone = hmm.transitions.phone[path[first]]
        if phone != SILENCE:
            if phone & BEGINS_WORD:
                words.append([])
            name = hmm.inventory[phone // POSITIONS]
            words[-1].append(Word(name, offset + shift * first, offset + shift * end))
    return words


def tokens_of(words: Sequence[str], spelling: Spelling, unspaced: bool) -> list[Token]:
    """Return a token for each word or, if the script is ``unspaced``, for each sounded letter.

    Combining marks, silent letters and the rest of a letter group stay with the letter before them.
    A marker such as ``[noise]`` stays whole.
    """

    def parts(word: str) -> list[str]:
        if not unspaced or is_marker(word):
            return [word]
        sounded = [i for i, letter in enumerate(word) if spelling.phones(letter)]
        starts = [i for i in sounded[1:] if not unicodedata.category(word[i]).startswith("M")]
        starts = sorted(spelling.boundaries(word).intersection(starts))
        return [word[first:end] for first, end in pairwise([0, *starts, len(word)])]

    return [Token(part, index) for index, word in enumerate(words) for part in parts(word)]


def linear_graph(tokens: Sequence[Token], vocabulary: Vocabulary) -> LinearGraph:
    """Return the graph of the tokens' first pronunciations. A word with none is spoken noise."""

    @cache
    def phones(text: str) -> list[int]:
        units = map(vocabulary.first_pronunciation, vocabulary.encode([text]))
        return [phone // POSITIONS for unit in units for phone in unit.tolist()]

    return LinearGraph.of([phones(token.text) for token in tokens])


def find_segments(
    track: Track, tokens: Sequence[Token], vocabulary: Vocabulary, rules: CutRules
) -> TranscriptAlignment:
    """Find where the tokens of a transcript are spoken.

    Args:
        track: The log-likelihood of each base phone at each step.

    Returns:
        The segments that fit, cut by ``rules``, and the stretches between them that have text or
        sound but do not fit. Both are in the order of time.
    """
    graph, times = linear_graph(tokens, vocabulary), track.times
    states = verified_states(track.rows, graph)
    fillers = np.flatnonzero(graph.in_filler(states))
    sounds = np.union1d(fillers, np.flatnonzero(~graph.in_gap(states)))

    def segment(steps: np.ndarray) -> AlignedSegment:
        """Return the words at these steps, with their share of the pauses around them."""
        first, last = np.searchsorted(sounds, steps[[0, -1]])
        start, end = times[steps[0]], times[steps[-1] + 1]
        before = (start - times[sounds[first - 1] + 1]) / 2 if first else start
        after = (times[sounds[last + 1]] - end) / 2 if last + 1 < len(sounds) else times[-1] - end
        spoken = graph.words_at(states[steps[[0, -1]]])
        span = start - min(before, _MARGIN_SECONDS), end + min(after, _MARGIN_SECONDS)
        return AlignedSegment(tokens[spoken[0] : spoken[1] + 1], *map(float, span))

    located, runs = TranscriptAlignment([], []), runs_of_words(states, graph)
    for run in runs:
        for steps_in_segment in _cut(run, graph.words_at(states[run]), times, rules):
            located.segments.append(segment(steps_in_segment))
    for steps, words in breaks_around(runs, states, graph):
        filler_steps = fillers[slice(*np.searchsorted(fillers, [steps.start, steps.stop]))]
        if len(filler_steps) or words:
            span = (
                [filler_steps[0], filler_steps[-1] + 1]
                if len(filler_steps)
                else [steps.start, steps.stop]
            )
            located.misfits.append(
                AlignedSegment(tokens[words.start : words.stop], *times[span].tolist())
            )
    return located


def _cut(
    steps: np.ndarray, words: np.ndarray, times: np.ndarray, rules: CutRules
) -> Iterator[np.ndarray]:
    """Yield the steps of each segment of a run, in order. ``words`` has the word at each step."""
    starts, ends = times[steps], times[steps + 1]
    stack = [(0, len(steps))]
    while stack:
        first, end = stack.pop()
        boundaries = first + 1 + np.flatnonzero(np.diff(words[first:end]))
        room = np.minimum(ends[boundaries - 1] - starts[first], ends[end - 1] - starts[boundaries])
        boundaries, room = (
            boundaries[room >= _MIN_SEGMENT_SECONDS],
            room[room >= _MIN_SEGMENT_SECONDS],
        )
        pauses = starts[boundaries] - ends[boundaries - 1]
        is_long = ends[end - 1] - starts[first] > rules.longest
        if len(boundaries) and (is_long or pauses.max() >= rules.pause):
            # Of equally long pauses, the one nearest the middle wins.
            boundary = boundaries[np.lexsort([room, pauses.round(3)])[-1]]
            stack += [(boundary, end), (first, boundary)]
        else:
            yield steps[first:end]
