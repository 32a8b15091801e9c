"""From matches to hits: merging those that overlap, scoring them, and choosing which to return.

A *candidate* is a place where a term may be, with the posterior of its matches at each cost. It
becomes a :class:`Hit` if its score reaches its term's threshold. That is the threshold of Miller
and others, "Rapid and accurate spoken term detection".
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from combo.common.jit import kernel
from combo.common.ragged import splits_of
from combo.config.keyword_search import HitScoring
from combo.keyword_search.matching import PosteriorLattice, find_matches, term_automaton
from combo.keyword_search.terms import SearchVocabulary, Term

BETA = 999.9  # NIST's weight of the rate of false alarms, against that of misses
# The settings that weigh the columns of :func:`features`, in their order.
WEIGHTS = ("bias", "evidence_weight", "exact_weight", "relative_weight", "length_weight")

_EXACT_FLOOR = 5e-4  # A run with a lower posterior is not followed, even if it has no edits.
_FLOOR_GROWTH = 2.0  # Each unit of cost multiplies that floor by this.
_MERGE_PENALTY = 1.5  # the edit penalty under which the best of some matches gives the times
_LONGEST = 20  # A term with more letters is no surer for them.
_TIME_BITS = 32  # A recording's number lies above these bits, on the time axis of a batch.


class Hit(NamedTuple):
    """A place where a term is probably said.

    Attributes:
        term: The term, as it was written.
        recording: The id of the recording, as ``combo transcribe`` gives it.
        start: The second at which the term starts. For a stem, that is where its word does.
        end: The second at which it ends.
        score: The estimated probability that the hit is right, from 0 to 1.
    """

    term: str
    recording: str
    start: float
    end: float
    score: float


class Candidates(NamedTuple):
    """The places where one term may be.

    Attributes:
        recordings: The number of each one's recording, (candidates,).
        starts: Their starts in seconds, (candidates,).
        ends: Their ends in seconds, (candidates,).
        posteriors: The summed posteriors of their matches of each cost, (candidates, costs).
    """

    recordings: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    posteriors: np.ndarray


class LatticeBatch(NamedTuple):
    """The lattices of some recordings end to end, with their numbers and numbers of states."""

    lattice: PosteriorLattice
    recordings: Sequence[int]
    num_states: Sequence[int]


def find_candidates(
    batches: Iterable[LatticeBatch], terms: Sequence[Term], units: SearchVocabulary, max_cost: int
) -> list[Candidates]:
    """Return the candidates of each term. The batches are read once, one at a time.

    A short term is near to too many words, so its cost must also be two under its length.
    """
    max_costs = [max(min(max_cost, len(term.letters) - 2), 0) for term in terms]
    automata = [term_automaton(*pair, units) for pair in zip(terms, max_costs, strict=True)]
    floors = [_EXACT_FLOOR * _FLOOR_GROWTH ** np.arange(cost + 1) for cost in max_costs]
    found = [
        [Candidates(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros((0, cost + 1)))]
        for cost in max_costs
    ]
    for batch in batches:
        for automaton, term_floors, parts in zip(automata, floors, found, strict=True):
            matches = find_matches(batch.lattice, units.table, automaton, term_floors)
            if len(matches):
                parts.append(merge_matches(matches, batch, len(term_floors)))
    return [Candidates(*map(np.concatenate, zip(*parts, strict=True))) for parts in found]


def merge_matches(matches: np.ndarray, batch: LatticeBatch, num_costs: int) -> Candidates:
    """Merge the matches that overlap. Each candidate has the times of its best match."""
    times = batch.lattice.states["time"]
    rows = np.searchsorted(splits_of(batch.num_states), matches["first"], "right") - 1
    starts, ends = ((rows << _TIME_BITS) + times[matches[edge]] for edge in ("first", "last"))
    by_start = np.argsort(starts, kind="stable")
    matches, rows = matches[by_start], rows[by_start]
    starts, ends = starts[by_start], ends[by_start]
    evidence = matches["posterior"] * np.exp(-_MERGE_PENALTY * matches["cost"])
    leaders = _leaders(starts, ends, np.argsort(-evidence, kind="stable"), (ends - starts).max())
    best, numbers = np.unique(leaders, return_inverse=True)
    cells = numbers * num_costs + matches["cost"]
    return Candidates(
        np.array(batch.recordings)[rows[best]],
        times[matches["first"][best]] / 1000,
        times[matches["last"][best]] / 1000,
        np.bincount(cells, matches["posterior"], len(best) * num_costs).reshape(-1, num_costs),
    )


@kernel
def _leaders(starts: np.ndarray, ends: np.ndarray, order: np.ndarray, longest: int) -> np.ndarray:
    """Return for each span the one that it is merged into. The spans are sorted by their starts.

    They are taken in ``order``, and each that is still free takes the free ones that overlap it by
    half of the shorter. So a word that is said twice in a row stays two spans.
    """
    leaders = np.full(len(starts), -1)
    for leader in order:
        if leaders[leader] >= 0:
            continue
        leaders[leader] = other = leader
        while other > 0 and starts[other - 1] >= starts[leader] - longest:
            other -= 1
        while other < len(starts) and starts[other] <= ends[leader]:
            overlap = min(ends[leader], ends[other]) - max(starts[leader], starts[other])
            shorter = min(ends[leader] - starts[leader], ends[other] - starts[other])
            if leaders[other] < 0 and 2 * overlap >= shorter:
                leaders[other] = leader
            other += 1
    return leaders


def features(term: Term, candidates: Candidates, edit_penalty: float) -> np.ndarray:
    """Return what the ``WEIGHTS`` multiply for each of a term's candidates, (candidates, 5)."""
    posteriors = candidates.posteriors
    evidence = (posteriors @ np.exp(-edit_penalty * np.arange(posteriors.shape[1]))).clip(max=1)
    columns = [
        np.ones(len(evidence)),
        np.log(evidence),
        np.sqrt(posteriors[:, 0].clip(max=1)),
        evidence / evidence.max(initial=0),
        np.full(len(evidence), np.log(min(len(term.letters), _LONGEST))),
    ]
    return np.stack(columns, axis=1)


def logistic(log_odds: np.ndarray) -> np.ndarray:
    """Return the probabilities that have these log odds."""
    return np.exp(-np.logaddexp(0, -log_odds))


def score_candidates(term: Term, candidates: Candidates, scoring: HitScoring) -> np.ndarray:
    """Return the probability that each of a term's candidates is right."""
    weights = np.array([getattr(scoring, name) for name in WEIGHTS])
    return logistic(features(term, candidates, scoring.edit_penalty) @ weights)


def term_threshold(scores: np.ndarray, seconds: float, scoring: HitScoring) -> float:
    """Return the score from which a candidate is expected to raise its term's weighted value.

    If the term is said N times, a right hit gains 1 / N, and a wrong one loses
    ``BETA / (seconds - N)``. N is estimated from the scores of all its candidates.

    A short archive counts as ``BETA`` seconds long. One false alarm would otherwise outweigh many
    right hits, and a word that is spelt only nearly right would never be returned.
    """
    seconds = max(seconds, BETA)
    count = scoring.count_scale * float(scores.sum())
    threshold = BETA * count / (seconds + (BETA - 1) * count) if count else 1.0
    return min(threshold, scoring.sure_score)


def are_hits(
    scores: np.ndarray, seconds: float, scoring: HitScoring, threshold: float | None = None
) -> np.ndarray:
    """Return which of a term's candidates reach ``threshold`` or, with None, the term's own."""
    return scores >= (term_threshold(scores, seconds, scoring) if threshold is None else threshold)
