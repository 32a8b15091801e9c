"""A transcript as a chain of phones, and the best way through it when it may not fit its audio.

This search is coarse, with one state for each phone and a few frames in each step. It can therefore
be exact, however far the text and the speech stray from each other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from combo.audio.samples import at_pauses, is_long
from combo.common.jit import hot_kernel, kernel
from combo.common.ragged import splits_of
from combo.features.dataset import Dataset, Utterance
from combo.features.extraction import precomputed, temporary_dataset
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import FILLER, PAUSE
from combo.system.aligner import Measure

if TYPE_CHECKING:
    from lhotse import MonoCut

# --- A transcript as a chain of phones, and the best way through it when it may not fit its audio.
#
# This search is coarse, with one state for each phone and a few frames in each step. It can
# therefore
# be exact, however far the text and the speech stray from each other.

_GAP = (PAUSE, FILLER)

_FILLER_COST = 10.0  # of starting on speech that the text lacks
_SKIP_COST = 12.0  # of passing over words, however many


@dataclass(frozen=True)
class Chain:
    """The phones of words. Before each word and after the last is a gap: a pause and a filler."""

    phones: np.ndarray  # of each state
    gaps: np.ndarray  # the first state of each gap

    @staticmethod
    def of(words: Sequence[Sequence[int]]) -> "Chain":
        phones = [phone for word in [*words, ()] for phone in (*_GAP, *word)]
        gaps = splits_of([len(_GAP) + len(word) for word in words])
        return Chain(np.array(phones, np.uint16), gaps)

    @property
    def num_words(self) -> int:
        return len(self.gaps) - 1

    def part(self, first: int, end: int) -> "Chain":
        """The chain of a run of the words."""
        start, stop = self.gaps[first], self.gaps[end] + len(_GAP)
        return Chain(self.phones[start:stop], self.gaps[first : end + 1] - start)

    def words_at(self, states: np.ndarray) -> np.ndarray:
        """The word that each state is in, or whose gap it is in."""
        return np.searchsorted(self.gaps, states, side="right") - 1

    def in_gap(self, states: np.ndarray) -> np.ndarray:
        return states - self.gaps[self.words_at(states)] < len(_GAP)

    def in_filler(self, states: np.ndarray) -> np.ndarray:
        """Whether each state stands for speech that the text lacks."""
        return states - self.gaps[self.words_at(states)] == FILLER


def best_states(scores: np.ndarray, chain: Chain, starts: np.ndarray | None = None) -> np.ndarray:
    """The state at each step of the best path. ``scores`` is (steps, phones) float32.

    ``starts`` scores beginning in each gap, and by default allows the first. Only a few rows of
    the search are kept, and those between them are made again on the way back.
    """
    size = math.isqrt(len(scores)) + 1
    rows = np.full((size + 1, len(chain.phones)), -np.inf, np.float32)
    if starts is None:
        rows[0, PAUSE] = 0
    else:
        rows[0, chain.gaps] = starts
    firsts, kept = range(0, len(scores), size), []
    for first in firsts:
        kept.append(rows[0].copy())
        block = scores[first : first + size]
        _advance(block, chain.phones, chain.gaps, rows)
        rows[0] = rows[len(block)]

    states = np.empty(len(scores), np.int64)
    state = _best_entry(rows[0], chain.gaps, chain.num_words)
    for first in reversed(firsts):
        rows[0] = kept.pop()
        reached = chain.part(0, min(int(chain.words_at(state)) + 1, chain.num_words))
        _advance(scores[first : first + size], reached.phones, reached.gaps, rows)
        state = _trace_back(rows, chain.gaps, state, states[first : first + size])
    return states


@hot_kernel
def _advance(scores: np.ndarray, phones: np.ndarray, gaps: np.ndarray, rows: np.ndarray) -> None:
    """Fill a row of ``rows``, after the first, for each step of ``scores``."""
    filler_cost, skip_cost = np.float32(_FILLER_COST), np.float32(_SKIP_COST)
    for step in range(len(scores)):
        old, new, emission = rows[step], rows[step + 1], scores[step]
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
    """The state from which the gap before ``word`` is best reached."""
    best, source = -np.inf, 0
    for earlier in range(word, -1, -1):
        for state in range(max(gaps[earlier] - 1, 0), gaps[earlier] + len(_GAP)):
            score = row[state] - _SKIP_COST * (earlier < word)
            if score > best:
                best, source = score, state
    return source


@kernel
def _trace_back(rows: np.ndarray, gaps: np.ndarray, state: int, states: np.ndarray) -> int:
    """Fill ``states`` with the path that ends in ``state``, and give the state before them."""
    for step in range(len(states) - 1, -1, -1):
        states[step], row = state, rows[step]
        word = int(np.searchsorted(gaps, state, side="right")) - 1
        place = state - gaps[word]
        if place > len(_GAP):
            source, cost = state - 1, 0.0
        else:
            source = _best_entry(row, gaps, word)
            cost = _FILLER_COST * (place == FILLER) + _SKIP_COST * (source < gaps[word] - 1)
        if row[source] - cost > row[state]:
            state = source
    return state


# --- The parts of a path through a chain: runs of words that are spoken, and the breaks between.


class Break(NamedTuple):
    steps: range
    words: range  # that are skipped


def runs_of_words(states: np.ndarray, chain: Chain) -> list[np.ndarray]:
    """The steps in words, for each part of a path that has no filler and skips no word."""
    steps = np.flatnonzero(~chain.in_gap(states))
    fillers = chain.in_filler(states).cumsum()[steps]
    breaks = (np.diff(fillers) > 0) | (np.diff(chain.words_at(states[steps])) > 1)
    return np.split(steps, np.flatnonzero(breaks) + 1) if len(steps) else []


def leads_of(states: np.ndarray, scores: np.ndarray, chain: Chain) -> np.ndarray:
    """By how much a path beats the filler at each step."""
    return scores[np.arange(len(states)), chain.phones[states]] - scores[:, FILLER]


def breaks_around(runs: Sequence[np.ndarray], states: np.ndarray, chain: Chain) -> list[Break]:
    """One before each run, and one after the last. Those at the ends may be empty."""
    words = chain.words_at(states)
    starts = [(0, 0), *((run[-1] + 1, words[run[-1]] + 1) for run in runs)]
    ends = [*((run[0], words[run[0]]) for run in runs), (len(states), chain.num_words)]
    return [Break(*map(range, start, end)) for start, end in zip(starts, ends, strict=True)]


# --- Divides the search of a long transcript at anchors: runs of words that are surely found.
#
# After Moreno, Joerg, Van Thong and Glickman, "A recursive algorithm for the forced alignment of
# very long audio segments". An anchor comes from a search of one minute against all the text.

_LEAST_LEAD = 60.0  # of a run of words over the filler

_CERTAIN_LEAD = 500.0  # more than a sentence or two, which may well be said twice
_WHOLE_CELLS = 50_000_000  # steps times states that are searched in one go
_WINDOW = 2000  # steps in which an anchor is sought
_MOST_WINDOWS = 60
_STRAYING_COST = 20.0  # for the whole length of the text. It decides between repetitions.


class Anchor(NamedTuple):
    step: int
    word: int  # which begins there


def locate(scores: np.ndarray, chain: Chain) -> np.ndarray:
    """Like ``best_states``, in a time that grows little faster than the audio."""
    if len(scores) <= 2 * _WINDOW or len(scores) * len(chain.phones) <= _WHOLE_CELLS:
        return best_states(scores, chain)
    if (anchor := _find_anchor(scores, chain)) is None:
        return _at_both_ends(scores, chain)
    before = locate(scores[: anchor.step], chain.part(0, anchor.word))
    after = locate(scores[anchor.step :], chain.part(anchor.word, chain.num_words))
    return np.concatenate([before, after + chain.gaps[anchor.word]])


def _find_anchor(scores: np.ndarray, chain: Chain) -> Anchor | None:
    """The nearest to the middle that is beyond doubt, or else the best."""
    stride = max(_WINDOW, math.ceil(len(scores) / _MOST_WINDOWS))
    middle = (len(scores) - _WINDOW) // 2
    firsts = range(middle % stride, len(scores) - _WINDOW // 2, stride)
    best, best_lead = None, _LEAST_LEAD
    for first in sorted(firsts, key=lambda first: abs(first - middle)):
        window = scores[first : first + _WINDOW]
        straying = np.abs(chain.gaps / len(chain.phones) - first / len(scores))
        states = best_states(window, chain, -_STRAYING_COST * straying)
        leads = leads_of(states, window, chain)
        for run in runs_of_words(states, chain):
            words, starts = np.unique(chain.words_at(states[run]), return_index=True)
            if len(words) > 1 and leads[run].sum() >= best_lead:
                best = Anchor(first + run[starts[len(words) // 2]], words[len(words) // 2])
                best_lead = leads[run].sum()
        if best_lead >= _CERTAIN_LEAD:
            break
    return best


def _at_both_ends(scores: np.ndarray, chain: Chain) -> np.ndarray:
    """Where nothing is sure, only words that run on from the neighbours can be found."""
    seam = np.full_like(scores[:1], -1000.0)
    seam[0, FILLER] = 0
    states = best_states(np.vstack([scores[:_WINDOW], seam, scores[-_WINDOW:]]), chain)
    middle = np.full(len(scores) - 2 * _WINDOW, states[_WINDOW])
    return np.concatenate([states[:_WINDOW], middle, states[-_WINDOW:]])


# --- How well any sequence of phones explains speech. A transcript that fits must do better.


@kernel
def phone_loop(likelihoods: np.ndarray, shares: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """The likelihood of each step of (steps, phones), given the steps before it.

    A phone lasts for another step with its probability in ``stays``, and the next is drawn from
    ``shares``.
    """
    posterior, found = shares.copy(), np.empty(len(likelihoods))
    for step in range(len(likelihoods)):
        leaving = (posterior * (1 - stays)).sum()
        posterior = (posterior * stays + leaving * shares) * likelihoods[step]
        found[step] = posterior.sum()
        posterior /= found[step]
    return found


# --- Recordings of any length as coarse tracks: a row of features or of phone scores for each step.

STEP_SECONDS = 0.03  # about the shortest that a phone can be

_ACOUSTIC_SCALE = 0.3  # of a step's log-likelihoods
_BATCH_FRAMES = 6000  # every state is scored at every step
_WORST_SCORE = -7.0  # against a step's best phone, so that one odd sound decides nothing
_STAYS = 0.6  # the probability that a phone of the filler lasts for another step


class Track(NamedTuple):
    rows: np.ndarray  # one for each step
    times: np.ndarray  # at which each step starts, and the last ends


@dataclass(frozen=True)
class Tracks:
    """The features of some cuts, on disk. A long cut is held in pieces."""

    data: Dataset
    pieces: dict[str, list[tuple[Utterance, float]]]  # by cut, with their starts in it
    frame_shift: float

    @staticmethod
    def of(cuts: Sequence["MonoCut"], front_end: FrontEnd) -> "Tracks":
        parts = [at_pauses(cut) if is_long(cut, untimed=True) else [cut] for cut in cuts]
        data = temporary_dataset([part for own in parts for part in own], front_end)
        utterances = {utterance.id: utterance for utterance in data.utterances}
        pieces = {
            cut.id: [(utterances[part.id], part.start - cut.start) for part in own]
            for cut, own in zip(cuts, parts, strict=True)
        }
        return Tracks(precomputed(data, front_end), pieces, front_end.frame_shift)

    def read(self, cut: "MonoCut", measure: Measure) -> Track:
        """``measure`` gives the rows of each utterance of a batch."""
        return self.read_several([cut], measure)[0]

    @torch.no_grad()
    def read_several(self, cuts: Sequence["MonoCut"], measure: Measure) -> list[Track]:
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


def with_filler(log_likelihoods: np.ndarray) -> np.ndarray:
    """The scores of a search by steps. Spoken noise, the filler, gets those of any phones."""
    scores = _ACOUSTIC_SCALE * (log_likelihoods - log_likelihoods.max(1, keepdims=True))
    scores = scores.clip(_WORST_SCORE).astype(np.float32)
    shares, stays = np.full(scores.shape[1], 1 / scores.shape[1]), np.full(scores.shape[1], _STAYS)
    scores[:, FILLER] = np.log(phone_loop(np.exp(scores), shares, stays))
    return scores


# --- The path of a transcript through phone scores, sifted of what fits only by chance.

_SAFE_LEAD, _LARGEST_BONUS = 0.6, 0.5  # in the score of a step, over any phones
_PICKED_SKIPS = 3  # so many close together show that words were picked to suit the audio
_WORDS_TO_A_SKIP = 100  # fewer, over a whole text, are close together
_SURE_LEAD = 200.0  # of a run of words over the filler, which takes about ten seconds
_BRIEF = 0.8  # seconds of sound that need no text


def sifted_states(log_likelihoods: np.ndarray, chain: Chain) -> np.ndarray:
    """The state at each step."""
    scores = with_filler(log_likelihoods)
    states = locate(scores, chain)
    if (bonus := _filler_bonus(states, scores, chain)) > 0:
        scores[:, FILLER] += bonus
        states = locate(scores, chain)
    return _without_picked_words(_without_brief_fillers(states, chain), scores, chain)


def _filler_bonus(states: np.ndarray, scores: np.ndarray, chain: Chain) -> float:
    """The better the text fits, or the more of it is skipped, the more a passage has to prove.

    A model that suits the audio thus rejects a wrong sentence, and one that does not, as in noise,
    still keeps the right ones.
    """
    is_spoken = ~chain.in_gap(states)
    words = np.unique(chain.words_at(states[is_spoken]))
    if np.sum(np.diff(words) > 1) >= max(_PICKED_SKIPS, len(words) / _WORDS_TO_A_SKIP):
        return _LARGEST_BONUS
    lead = leads_of(states, scores, chain)[is_spoken].sum() / max(is_spoken.sum(), 1)
    return min(lead - _SAFE_LEAD, _LARGEST_BONUS)


def _without_picked_words(states: np.ndarray, scores: np.ndarray, chain: Chain) -> np.ndarray:
    """Of a long text that is not spoken, some words suit any speech.

    All that lies between two sure runs becomes a filler, if it seems so picked.
    """
    leads, runs = leads_of(states, scores, chain), runs_of_words(states, chain)
    breaks, states = breaks_around(runs, states, chain), states.copy()
    after_sure = [n + 1 for n, run in enumerate(runs) if leads[run].sum() >= _SURE_LEAD]
    for start, end in pairwise([0, *after_sure, len(breaks)]):
        if _are_picked(breaks[start:end]):
            first, last = breaks[start], breaks[end - 1]
            states[first.steps.start : last.steps.stop] = chain.gaps[first.words.start] + FILLER
    return states


def _are_picked(breaks: list[Break]) -> bool:
    """Whether they skip most of their text, unlike those for speakers' names before lines."""
    skips = [len(each.words) for each in breaks if each.words]
    words = breaks[-1].words.stop - breaks[0].words.start
    return len(skips) >= _PICKED_SKIPS and 2 * sum(skips) > words


def _without_brief_fillers(states: np.ndarray, chain: Chain) -> np.ndarray:
    """A breath or a click is part of a pause."""
    runs = np.cumsum(np.diff(states, prepend=-1) != 0)
    is_brief = np.bincount(runs)[runs] * STEP_SECONDS < _BRIEF
    return np.where(is_brief & chain.in_filler(states), states + PAUSE - FILLER, states)
