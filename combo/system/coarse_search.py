"""A coarse search for a long transcript in its audio, which it may not fit.

The transcript is a :class:`LinearGraph` with one state for each phone, and the audio is a
:class:`Track` of phone scores with a few frames in each step. A path may skip words that are not
spoken, and may explain speech that has no text by a filler, which scores as a loop of any phones.
Being so coarse, the search needs no beam, however far text and speech stray from each other. Kaldi
decodes with a biased LM for this purpose, and then aligns the two texts.

There are three layers, each of which returns the state at every step:

- :func:`best_states` is an exact Viterbi search.
- :func:`anchored_states` first divides a long search at anchors, which are runs of words that are
  surely found. This follows Moreno, Joerg, Van Thong and Glickman, "A recursive algorithm for the
  forced alignment of very long audio segments".
- :func:`verified_states` then rejects the words that fit only by chance.

The *lead* of a path is its score less the filler's over the same steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from combo.audio.pieces import is_long, split_at_pauses
from combo.common.jit import hot_kernel, kernel
from combo.common.ragged import splits_of
from combo.features.dataset import Dataset, Utterance
from combo.features.extraction import precomputed, temporary_dataset
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import FILLER, PAUSE
from combo.system.verification import StepMeasure

if TYPE_CHECKING:
    from lhotse import MonoCut

# Tracks, and their scores.
STEP_SECONDS = 0.03  # about the shortest that a phone can be
_BATCH_FRAMES = 6000  # small, since every tied state is scored at every step
_ACOUSTIC_SCALE = 0.3  # of a step's log-likelihoods
_WORST_SCORE = -7.0  # against a step's best phone, so that one odd sound decides nothing
_STAYS = 0.6  # the probability that a phone of the filler lasts for another step

# The graph.
_GAP = (PAUSE, FILLER)  # the states between two words. These numbers are also their offsets there
_FILLER_COST = 10.0  # of starting on speech that the text lacks
_SKIP_COST = 12.0  # of passing over words, however many

# Anchors.
_WHOLE_CELLS = 50_000_000  # up to this many steps times states are searched with no anchor
_WINDOW = 2000  # the steps, about a minute, that are searched against all the text for an anchor
_MAX_WINDOWS = 60
_MIN_ANCHOR_LEAD = 60.0  # of a run of words that serves as an anchor
_CERTAIN_LEAD = 500.0  # more than that of a sentence or two, which may well be said twice
_STRAYING_COST = 20.0  # for the whole length of the text. It decides between repetitions

# Verification.
_SAFE_LEAD = 0.6  # for each step. Any more of a path's mean lead becomes the filler's bonus
_LARGEST_BONUS = 0.5  # for each step
_PICKED_SKIPS = 3  # so many skips close together show that words were picked to suit the audio
_WORDS_TO_A_SKIP = 100  # with fewer, over a whole text, skips are close together
_SURE_LEAD = 200.0  # of a run of words that is no chance match. It takes about ten seconds
_BRIEF_SECONDS = 0.8  # a shorter sound needs no text


class Track(NamedTuple):
    """A recording of any length, as a row of features or of phone scores for each step."""

    rows: np.ndarray  # (steps, values)
    times: np.ndarray  # the second at which each step starts, and at which the last ends


@dataclass(frozen=True)
class Tracks:
    """The features of some cuts, on disk, from which their tracks are computed.

    Attributes:
        data: The features. A long cut is held as several utterances.
        pieces: Those utterances for each cut's id, with their starts in the cut, in seconds.
        frame_shift: In seconds.
    """

    data: Dataset
    pieces: dict[str, list[tuple[Utterance, float]]]
    frame_shift: float

    @staticmethod
    def of(cuts: Sequence["MonoCut"], front_end: FrontEnd) -> "Tracks":
        """Extract the features that ``front_end`` reads."""
        parts_by_cut = [
            split_at_pauses(cut) if is_long(cut, untimed=True) else [cut] for cut in cuts
        ]
        data = temporary_dataset([part for parts in parts_by_cut for part in parts], front_end)
        utterances = {utterance.id: utterance for utterance in data.utterances}
        pieces = {
            cut.id: [(utterances[part.id], part.start - cut.start) for part in parts]
            for cut, parts in zip(cuts, parts_by_cut, strict=True)
        }
        return Tracks(precomputed(data, front_end), pieces, front_end.frame_shift)

    def read(self, cut: "MonoCut", measure: StepMeasure) -> Track:
        """Return the track of a cut, whose rows ``measure`` computes."""
        return self.read_several([cut], measure)[0]

    @torch.no_grad()
    def read_several(self, cuts: Sequence["MonoCut"], measure: StepMeasure) -> list[Track]:
        """Return the track of each cut. Short cuts share their batches."""
        utterances = [utterance for cut in cuts for utterance, _ in self.pieces[cut.id]]
        data = replace(self.data, utterances=utterances, batch_frames=_BATCH_FRAMES)
        stride = max(1, round(STEP_SECONDS / self.frame_shift))
        measured = (part for index in range(len(data)) for part in measure(data[index], stride))
        tracks = []
        for cut in cuts:
            parts = [(start, next(measured)) for _, start in self.pieces[cut.id]]
            times = [
                start + stride * self.frame_shift * np.arange(len(rows)) for start, rows in parts
            ]
            rows = np.concatenate([rows for _, rows in parts])
            tracks.append(Track(rows, np.concatenate([*times, [cut.duration]])))
        return tracks


@dataclass(frozen=True)
class LinearGraph:
    """A transcript as a sequence of states, one for each phone.

    Before each word and after the last is a gap of two optional states: a pause and a filler.

    >>> graph = LinearGraph.of([[5, 6], [7]])
    >>> graph.phones.tolist()
    [0, 1, 5, 6, 0, 1, 7, 0, 1]
    >>> graph.gaps.tolist()
    [0, 4, 7]
    """

    phones: np.ndarray  # the base phone of each state
    gaps: np.ndarray  # the first state of each gap

    @staticmethod
    def of(words: Sequence[Sequence[int]]) -> "LinearGraph":
        """Return the graph of some words, each given as its base phones."""
        phones = [phone for word in [*words, ()] for phone in (*_GAP, *word)]
        gaps = splits_of([len(_GAP) + len(word) for word in words])
        return LinearGraph(np.array(phones, np.uint16), gaps)

    @property
    def num_words(self) -> int:
        """Return the number of words."""
        return len(self.gaps) - 1

    def part(self, first: int, end: int) -> "LinearGraph":
        """Return the graph of the words from ``first`` up to ``end``."""
        start, stop = self.gaps[first], self.gaps[end] + len(_GAP)
        return LinearGraph(self.phones[start:stop], self.gaps[first : end + 1] - start)

    def words_at(self, states: np.ndarray) -> np.ndarray:
        """Return the word that each state is in, or that follows its gap."""
        return np.searchsorted(self.gaps, states, side="right") - 1

    def in_gap(self, states: np.ndarray) -> np.ndarray:
        """Return whether each state is a pause or a filler."""
        return states - self.gaps[self.words_at(states)] < len(_GAP)

    def in_filler(self, states: np.ndarray) -> np.ndarray:
        """Return whether each state stands for speech that the text lacks."""
        return states - self.gaps[self.words_at(states)] == FILLER


def with_filler(log_likelihoods: np.ndarray) -> np.ndarray:
    """Return the scores for a search, from log-likelihoods of base phones: (steps, phones).

    They are scaled and floored. The column of spoken noise becomes the filler, and gets the scores
    of a loop of any phones.
    """
    scores = _ACOUSTIC_SCALE * (log_likelihoods - log_likelihoods.max(1, keepdims=True))
    scores = scores.clip(_WORST_SCORE).astype(np.float32)
    shares, stays = np.full(scores.shape[1], 1 / scores.shape[1]), np.full(scores.shape[1], _STAYS)
    scores[:, FILLER] = np.log(phone_loop(np.exp(scores), shares, stays))
    return scores


@kernel
def phone_loop(likelihoods: np.ndarray, shares: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """Return the likelihood of each step under a loop of any phones, given the steps before it.

    A transcript that fits its audio must do better than this.

    Args:
        likelihoods: (steps, phones), not in logs.
        shares: The probability that each phone comes next.
        stays: The probability that each phone lasts for another step.
    """
    posterior, step_likelihoods = shares.copy(), np.empty(len(likelihoods))
    for step in range(len(likelihoods)):
        leaving = (posterior * (1 - stays)).sum()
        posterior = (posterior * stays + leaving * shares) * likelihoods[step]
        step_likelihoods[step] = posterior.sum()
        posterior /= step_likelihoods[step]
    return step_likelihoods


def best_states(
    scores: np.ndarray, graph: LinearGraph, starts: np.ndarray | None = None
) -> np.ndarray:
    """Return the state at each step of the best path.

    Memory grows as the square root of the steps: only the first row of each block is kept, and the
    others are computed again on the way back.

    Args:
        scores: (steps, phones), as float32.
        starts: The score of beginning in each gap. By default, a path begins in the first.
    """
    block_size = math.isqrt(len(scores)) + 1
    rows = np.full((block_size + 1, len(graph.phones)), -np.inf, np.float32)
    if starts is None:
        rows[0, PAUSE] = 0
    else:
        rows[0, graph.gaps] = starts
    firsts, first_rows = range(0, len(scores), block_size), []
    for first in firsts:
        first_rows.append(rows[0].copy())
        block = scores[first : first + block_size]
        _advance(block, graph.phones, graph.gaps, rows)
        rows[0] = rows[len(block)]

    states = np.empty(len(scores), np.int64)
    state = _best_entry(rows[0], graph.gaps, graph.num_words)
    for first in reversed(firsts):
        rows[0] = first_rows.pop()
        reached = graph.part(0, min(int(graph.words_at(state)) + 1, graph.num_words))
        _advance(scores[first : first + block_size], reached.phones, reached.gaps, rows)
        state = _trace_back(rows, graph.gaps, state, states[first : first + block_size])
    return states


@hot_kernel
def _advance(scores: np.ndarray, phones: np.ndarray, gaps: np.ndarray, rows: np.ndarray) -> None:
    """Fill a row of ``rows``, after the first, for each step of ``scores``."""
    filler_cost, skip_cost = np.float32(_FILLER_COST), np.float32(_SKIP_COST)
    for step in range(len(scores)):
        old, new, emission = rows[step], rows[step + 1], scores[step]
        # Every state is first treated as lying within a word. The gaps are then overwritten.
        earlier, later, entered, sounds = old, old[1:], new[1:], phones[1:]
        for state in range(len(sounds)):
            entered[state] = max(earlier[state], later[state]) + emission[sounds[state]]
        skipping = np.float32(-np.inf)
        for gap in gaps:
            entry = max(old[max(gap - 1, 0)], old[gap], old[gap + FILLER], skipping)
            skipping = max(skipping, entry - skip_cost)
            new[gap] = entry + emission[PAUSE]
            new[gap + FILLER] = max(old[gap + FILLER], entry - filler_cost) + emission[FILLER]
            first = gap + len(_GAP)
            if first < len(phones):
                new[first] = max(old[first], entry) + emission[phones[first]]


@kernel
def _best_entry(row: np.ndarray, gaps: np.ndarray, word: int) -> int:
    """Return the state from which the gap before ``word`` is best reached."""
    best, source = -np.inf, 0
    for earlier in range(word, -1, -1):
        for state in range(max(gaps[earlier] - 1, 0), gaps[earlier] + len(_GAP)):
            score = row[state] - (_SKIP_COST if earlier < word else 0.0)
            if score > best:
                best, source = score, state
    return source


@kernel
def _trace_back(rows: np.ndarray, gaps: np.ndarray, state: int, states: np.ndarray) -> int:
    """Fill ``states`` with the path that ends in ``state``, and return the state before them."""
    for step in range(len(states) - 1, -1, -1):
        states[step], row = state, rows[step]
        word = int(np.searchsorted(gaps, state, side="right")) - 1
        offset = state - gaps[word]
        if offset > len(_GAP):
            source, cost = state - 1, 0.0
        else:
            source = _best_entry(row, gaps, word)
            cost = _FILLER_COST if offset == FILLER else 0.0
            if source < gaps[word] - 1:
                cost += _SKIP_COST
        if row[source] - cost > row[state]:
            state = source
    return state


class Break(NamedTuple):
    """What lies between two runs of spoken words."""

    steps: range
    words: range  # those that are skipped


def runs_of_words(states: np.ndarray, graph: LinearGraph) -> list[np.ndarray]:
    """Return the steps that are in words, split wherever the path takes a filler or a skip."""
    steps = np.flatnonzero(~graph.in_gap(states))
    fillers = graph.in_filler(states).cumsum()[steps]
    breaks = (np.diff(fillers) > 0) | (np.diff(graph.words_at(states[steps])) > 1)
    return np.split(steps, np.flatnonzero(breaks) + 1) if len(steps) else []


def breaks_around(
    runs: Sequence[np.ndarray], states: np.ndarray, graph: LinearGraph
) -> list[Break]:
    """Return a break before each run, and one after the last. Those at the ends may be empty."""
    words = graph.words_at(states)
    breaks, step, word = [], 0, 0
    for run in runs:
        breaks.append(Break(range(step, run[0]), range(word, words[run[0]])))
        step, word = run[-1] + 1, words[run[-1]] + 1
    return [*breaks, Break(range(step, len(states)), range(word, graph.num_words))]


def _leads(states: np.ndarray, scores: np.ndarray, graph: LinearGraph) -> np.ndarray:
    """Return by how much a path beats the filler at each step."""
    return scores[np.arange(len(states)), graph.phones[states]] - scores[:, FILLER]


def anchored_states(scores: np.ndarray, graph: LinearGraph) -> np.ndarray:
    """Approximate :func:`best_states`, in a time that grows little faster than the audio."""
    if len(scores) <= 2 * _WINDOW or len(scores) * len(graph.phones) <= _WHOLE_CELLS:
        return best_states(scores, graph)
    anchor = _find_anchor(scores, graph)
    if anchor is None:
        return _search_both_ends(scores, graph)
    before = anchored_states(scores[: anchor.step], graph.part(0, anchor.word))
    after = anchored_states(scores[anchor.step :], graph.part(anchor.word, graph.num_words))
    return np.concatenate([before, after + graph.gaps[anchor.word]])


class _Anchor(NamedTuple):
    step: int
    word: int  # the word that begins at that step


def _find_anchor(scores: np.ndarray, graph: LinearGraph) -> _Anchor | None:
    """Return the certain anchor that is nearest the middle, or else the best, or None."""
    stride = max(_WINDOW, math.ceil(len(scores) / _MAX_WINDOWS))
    middle = (len(scores) - _WINDOW) // 2
    firsts = range(middle % stride, len(scores) - _WINDOW // 2, stride)
    best, best_lead = None, _MIN_ANCHOR_LEAD
    for first in sorted(firsts, key=lambda first: abs(first - middle)):
        window = scores[first : first + _WINDOW]
        straying = np.abs(graph.gaps / len(graph.phones) - first / len(scores))
        states = best_states(window, graph, -_STRAYING_COST * straying)
        leads = _leads(states, window, graph)
        for run in runs_of_words(states, graph):
            words, starts = np.unique(graph.words_at(states[run]), return_index=True)
            if len(words) > 1 and leads[run].sum() >= best_lead:
                best = _Anchor(first + run[starts[len(words) // 2]], words[len(words) // 2])
                best_lead = leads[run].sum()
        if best_lead >= _CERTAIN_LEAD:
            break
    return best


def _search_both_ends(scores: np.ndarray, graph: LinearGraph) -> np.ndarray:
    """Search only the first and last windows, with a filler for all that lies between them.

    Where no anchor is found, the only words to be had are those that run on from the neighbours.
    """
    seam = np.full_like(scores[:1], -1000.0)
    seam[0, FILLER] = 0
    states = best_states(np.vstack([scores[:_WINDOW], seam, scores[-_WINDOW:]]), graph)
    middle = np.full(len(scores) - 2 * _WINDOW, states[_WINDOW])
    return np.concatenate([states[:_WINDOW], middle, states[-_WINDOW:]])


def verified_states(log_likelihoods: np.ndarray, graph: LinearGraph) -> np.ndarray:
    """Return the state at each step, with a filler wherever words fit only by chance.

    ``log_likelihoods`` are those of the base phones, (steps, phones).
    """
    scores = with_filler(log_likelihoods)
    states = anchored_states(scores, graph)
    bonus = _filler_bonus(states, scores, graph)
    if bonus > 0:
        scores[:, FILLER] += bonus
        states = anchored_states(scores, graph)
    return _without_picked_words(_without_brief_fillers(states, graph), scores, graph)


def _filler_bonus(states: np.ndarray, scores: np.ndarray, graph: LinearGraph) -> float:
    """Return what to add to the filler's score at each step, for a second search.

    The better the text fits, or the more of it is skipped, the more a segment has to prove. A model
    that suits the audio thus rejects a wrong sentence, and one that does not, as in noise, still
    keeps the right ones.
    """
    is_spoken = ~graph.in_gap(states)
    words = np.unique(graph.words_at(states[is_spoken]))
    if np.sum(np.diff(words) > 1) >= max(_PICKED_SKIPS, len(words) / _WORDS_TO_A_SKIP):
        return _LARGEST_BONUS
    lead = _leads(states, scores, graph)[is_spoken].sum() / max(is_spoken.sum(), 1)
    return min(lead - _SAFE_LEAD, _LARGEST_BONUS)


def _without_picked_words(states: np.ndarray, scores: np.ndarray, graph: LinearGraph) -> np.ndarray:
    """Turn all that lies between two sure runs into a filler, if its words seem to be picked.

    In a long text that is not spoken, some words can be found to suit any speech.
    """
    leads, runs = _leads(states, scores, graph), runs_of_words(states, graph)
    breaks, states = breaks_around(runs, states, graph), states.copy()
    after_sure = [index + 1 for index, run in enumerate(runs) if leads[run].sum() >= _SURE_LEAD]
    for start, end in pairwise([0, *after_sure, len(breaks)]):
        if _are_picked(breaks[start:end]):
            first, last = breaks[start], breaks[end - 1]
            states[first.steps.start : last.steps.stop] = graph.gaps[first.words.start] + FILLER
    return states


def _are_picked(breaks: list[Break]) -> bool:
    """Return whether the breaks skip most of their text, unlike those for speakers' names."""
    skips = [len(gap.words) for gap in breaks if gap.words]
    num_words = breaks[-1].words.stop - breaks[0].words.start
    return len(skips) >= _PICKED_SKIPS and 2 * sum(skips) > num_words


def _without_brief_fillers(states: np.ndarray, graph: LinearGraph) -> np.ndarray:
    """Turn brief fillers into pauses, since a breath or a click is part of a pause."""
    runs = np.cumsum(np.diff(states, prepend=-1) != 0)
    is_brief = np.bincount(runs)[runs] * STEP_SECONDS < _BRIEF_SECONDS
    return np.where(is_brief & graph.in_filler(states), states + PAUSE - FILLER, states)
