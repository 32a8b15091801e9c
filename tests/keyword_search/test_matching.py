"""The posteriors of matches, against an enumeration of the paths of small lattices."""

import re
from collections import Counter
from functools import cache
from itertools import combinations

import numpy as np
import pytest

from combo.graphs.fsa import FINAL, pack_arcs
from combo.keyword_search import matching
from combo.keyword_search.decoding import linked, posterior_lattice
from combo.keyword_search.hits import LatticeBatch, find_candidates
from combo.keyword_search.matching import PosteriorLattice, find_matches, term_automaton
from combo.keyword_search.terms import SearchVocabulary
from combo.language.spelling import Spelling
from combo.language.subwords import JOINER, begins_word, ends_word, joined_words
from combo.search.lattice import Lattice, Weights
from combo.system.lattice_reader import CONFIDENCE_SCALE, LatticeReader
from tests import tiny

WORDS = ["<eps>", "<unk>", "a", "ab", "ba", "bab"]
PIECES = [name.replace("+", JOINER) for name in ["a+", "ab+", "+b+", "+a", "+ba"]]
WEIGHTS = Weights(2.0, 0.3)
FRAME = 0.01


def lattice_of(arcs, times, random=None):
    """Return the lattice of (source, target, label) arcs, whose states are at these frames."""
    last = len(times) - 1
    sources, targets, labels = np.array([*sorted(arcs), (last, last + 1, FINAL)], np.int32).T
    times = np.array([*times, times[-1]], np.int32)
    scores = np.zeros((2, len(labels))) if random is None else random.normal(size=(2, len(labels)))
    graph, acoustic = scores.astype(np.float32)
    packed = pack_arcs(sources, targets, labels, graph)
    return Lattice(packed, times[sources], times[targets], acoustic, graph)


def random_lattice(random, names):
    """Return a lattice whose pieces add up to words: states 2 and 5 lie inside one, if any do."""
    inside = {2, 5} if JOINER in "".join(names) else set()
    arcs = []
    for source, target in [(s, s + step) for s in range(7) for step in (1, 2) if s + step <= 7]:
        fitting = [
            label
            for label, name in enumerate(names)
            if begins_word(name) == (source not in inside)
            and ends_word(name) == (target not in inside)
        ]
        arcs += [(source, target, label) for label in random.permutation(fitting)[:2]]
    return lattice_of(arcs, range(0, 80, 10), random)


def posteriors_of(lattice, names=WORDS, start=0.0, share=1.0, floor=0.0):
    return posterior_lattice(lattice, WEIGHTS, LatticeReader(names, FRAME), start, share, floor)


@cache
def distance(term, text):
    """Return the cost by its definition: a letter costs 2, and a missing or extra space 1."""
    if not term or not text:
        return sum(1 if letter == " " else 2 for letter in term + text)
    return min(
        distance(term[1:], text[1:]) + 2 * (term[0] != text[0]),
        distance(term[1:], text) + distance(term[0], ""),
        distance(term, text[1:]) + distance("", text[0]),
    )


def runs_of_words(lattice, names):
    """Return the posterior of each text of a run of whole words, with the frame where it ends."""
    paths = list(tiny.paths(lattice))
    masses = np.exp([CONFIDENCE_SCALE * lattice.weighted(WEIGHTS)[path].sum() for path in paths])
    runs = Counter()
    for path, posterior in zip(paths, masses / masses.sum(), strict=True):
        arcs = [arc for arc in path if lattice.labels[arc] > 0]
        for first, end in combinations(range(len(arcs) + 1), 2):
            units = [names[label] for label in lattice.labels[arcs[first:end]]]
            if begins_word(units[0]) and ends_word(units[-1]) and "<unk>" not in units:
                runs[" ".join(joined_words(units)), lattice.ends[arcs[end - 1]]] += posterior
    return runs


def matched(lattice, units, text, max_cost):
    """Return the posterior of the matches of each cost that end at each frame."""
    automaton = term_automaton(units.term(text, "test"), max_cost, units)
    found = Counter()
    for match in find_matches(lattice, units.table, automaton, np.zeros(max_cost + 1)):
        found[match["cost"], lattice.states["time"][match["last"]] // 10] += match["posterior"]
    return found


@pytest.mark.parametrize("names", [WORDS, WORDS + PIECES], ids=["words", "subwords"])
def test_the_posteriors_of_words_phrases_and_stems_are_those_of_all_the_paths(
    names, random, monkeypatch
):
    monkeypatch.setattr(matching, "_FIRST_SIZE", 2)  # so that the kernel runs out of room
    units, compared = SearchVocabulary(names, Spelling()), 0
    for _ in range(3):
        lattice = random_lattice(random, names)
        runs, indexed = runs_of_words(lattice, names), posteriors_of(lattice, names)
        for term, max_cost in [("ab", 0), ("abba", 4), ("ba a", 0), ("a bab a", 3), ("baxab", 4)]:
            expected = Counter()
            for (text, end), posterior in runs.items():
                if (cost := distance(term, text)) <= max_cost:
                    expected[cost, end] += posterior
            assert matched(indexed, units, term, max_cost) == pytest.approx(expected, rel=1e-4)
            compared += len(expected)
        for stem in ["*b*", "ab*", "*ba", "*b a*"]:
            expected = Counter()
            for (text, end), posterior in runs.items():
                if re.fullmatch(stem.replace("*", r"\w*"), text):
                    expected[0, end] += posterior
            assert matched(indexed, units, stem, 0) == pytest.approx(expected, rel=1e-4)
            compared += len(expected)
    assert compared > 100


def test_the_arcs_that_pruning_leaves_keep_their_posteriors(random):
    lattice, units = random_lattice(random, WORDS), SearchVocabulary(WORDS, Spelling())
    whole, pruned = posteriors_of(lattice), posteriors_of(lattice, floor=0.1)
    assert len(pruned.arcs) < len(whole.arcs)
    posteriors = [
        np.repeat(part.states["posterior"], part.states["num_arcs"]) * part.arcs["probability"]
        for part in (whole, pruned)
    ]
    assert posteriors[1] == pytest.approx(posteriors[0][posteriors[0] > 0.1])
    assert matched(pruned, units, "*a*", 0).keys() <= matched(whole, units, "*a*", 0).keys()


def places(text, lattices, units=None):
    """Return the start, end and exact posterior of each candidate in one recording."""
    units, lattice = units or SearchVocabulary(WORDS, Spelling()), PosteriorLattice.joined(lattices)
    batch = LatticeBatch(lattice, [0], [len(lattice.states)])
    (found,) = find_candidates([batch], [units.term(text, "test")], units, max_cost=0)
    return np.stack([found.starts, found.ends, found.posteriors[:, 0]], 1).round(3).tolist()


def test_overlapping_matches_are_one_candidate_but_a_word_said_twice_is_two():
    ab, ba = WORDS.index("ab"), WORDS.index("ba")
    arcs = [(0, 1, ab), (0, 2, ab), (1, 3, ab), (2, 3, ab), (2, 3, ba)]
    lattice = posteriors_of(lattice_of(arcs, [0, 48, 52, 100]))
    assert places("ab", [lattice]) == [[0.0, 0.52, 1.0], [0.48, 1.0, 0.667]]


def test_the_members_of_a_fusion_share_a_posterior():
    said = [lattice_of([(0, 1, WORDS.index(word))], [0, 50]) for word in ("ab", "ab", "ba", "ab")]
    assert places("ab", [posteriors_of(part, share=0.25) for part in said]) == [[0.0, 0.5, 0.75]]


def test_a_phrase_is_found_across_a_cut_but_not_across_a_long_pause():
    first, second = (lattice_of([(0, 1, WORDS.index(word))], [0, 50]) for word in ("ab", "ba"))
    for start, expected in [(0.9, [[0.0, 1.4, 1.0]]), (1.1, [])]:
        parts = [posteriors_of(first), posteriors_of(second, start=start)]
        assert places("ab ba", [linked(parts)]) == expected
        assert places("ab ba", parts) == []


def test_in_a_script_without_spaces_a_term_starts_and_ends_in_any_piece():
    names = [
        name.replace("+", JOINER) for name in ["<eps>", "<unk>", "我们+", "+在北+", "+京住+", "+了"]
    ]
    lattice = lattice_of([(n, n + 1, n + 2) for n in range(4)], [0, 10, 20, 30, 40])
    units = SearchVocabulary(names, Spelling(), unspaced=True)
    assert places("北京", [posteriors_of(lattice, names)], units) == [[0.1, 0.3, 1.0]]
    assert places("京北", [posteriors_of(lattice, names)], units) == []
