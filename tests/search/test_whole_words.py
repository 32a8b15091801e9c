"""Lattices of pieces against an enumeration of their paths."""

import math

import numpy as np
import pytest

from combo.language.subwords import JOINER, begins_word, ends_word, joined_words
from combo.search.lattice import Weights
from combo.search.word_lattice import without_broken_words
from combo.system.lattice_reader import SubwordReader
from combo.system.rescoring import WordLm
from tests import tiny

VOCABULARY = tiny.open_vocabulary()
READER = SubwordReader.of(VOCABULARY, 0.01)
WEIGHTS = Weights(10, 0.3)


def random_lattice(seed):
    """Return a lattice of any pieces in any order, so that only some paths spell words."""
    random, units = np.random.default_rng(seed), ["ab", "pause", *VOCABULARY.subwords.scores]
    spans = [(s, t) for s in range(5) for t in (s + 1, s + 2) if t <= 5 for _ in range(2)]
    arcs = [(*span, random.choice(units)) for span in spans] + [(s, s + 1, "ab") for s in range(5)]
    scored = [(*arc, -0.3 * random.random(), -3 * random.random()) for arc in sorted(arcs)]
    return tiny.lattice_of(VOCABULARY, *scored, (5, 6, "end", 0.0, 0.0))


def is_whole(labels):
    inside = False
    for label in labels:
        unit = VOCABULARY.words[label] if label > 0 else "pause"
        if inside == begins_word(unit):
            return False
        inside = not ends_word(unit)
    return True


def best_scores(lattice, words):
    """Return the score of the best path of each sentence in ``lattice``."""
    scores = {}
    for path in tiny.paths(lattice):
        text = tuple(joined_words(words[label] for label in lattice.labels[path] if label > 0))
        score = lattice.weighted(Weights(10))[path].sum() - WEIGHTS.insertion_penalty * len(text)
        scores[text] = max(scores.get(text, -math.inf), score)
    return scores


@pytest.mark.parametrize("seed", range(4))
def test_only_the_paths_that_spell_words_are_kept(seed):
    def listed(lattice):
        return sorted(tuple(lattice.labels[path].tolist()) for path in tiny.paths(lattice))

    lattice = random_lattice(seed)
    assert listed(without_broken_words(lattice, VOCABULARY)) == [*filter(is_whole, listed(lattice))]


@pytest.mark.parametrize("seed", range(4))
def test_joining_keeps_every_sentence_with_its_score_and_shows_no_piece(seed):
    pieces = without_broken_words(random_lattice(seed), VOCABULARY)
    (words,), reader = READER.in_words([pieces], [WEIGHTS])
    expected = best_scores(pieces, VOCABULARY.words)
    assert best_scores(words, reader.words) == pytest.approx(expected, abs=1e-4)
    assert JOINER not in "".join(reader.words)

    hypothesis = READER.hypothesis(pieces, WEIGHTS, nbest=3)
    ranked = sorted(expected, key=expected.get, reverse=True)
    assert [hypothesis.text, *hypothesis.alternatives] == [" ".join(text) for text in ranked[:3]]


def test_a_word_spans_its_pieces_and_counts_once_however_it_is_cut():
    arcs = [(0, 1, "x-", 0.3), (0, 2, "xy-", 0.4), (0, 3, "ab", 0.3)]
    arcs += [(1, 2, "-y-", 1.0), (2, 3, "-x", 1.0), (3, 4, "end", 1.0)]
    scored = [(s, t, unit.replace("-", JOINER), math.log(p), 0.0) for s, t, unit, p in arcs]
    hypothesis = READER.hypothesis(
        tiny.lattice_of(VOCABULARY, *scored), Weights(10), posterior_scale=1
    )
    assert hypothesis.words == (("xyx", 0.0, pytest.approx(0.3), pytest.approx(0.4 / 0.7)),)


@pytest.mark.parametrize("seed", range(2))
def test_an_lm_of_words_rescores_lattices_of_pieces(random, seed):
    pieces = without_broken_words(random_lattice(seed), VOCABULARY)
    before = best_scores(pieces, VOCABULARY.words)
    model = tiny.ngram_model(2, random, sorted({word for text in before for word in text}))
    rescored = WordLm.build(model, VOCABULARY.spelling).rescore(pieces, WEIGHTS, VOCABULARY)
    for path in tiny.paths(rescored):
        said = READER.texts(rescored.labels[path])
        assert tuple(said) in before
        assert rescored.lm_scores[path].sum() == pytest.approx(tiny.lm_score(model, said), abs=1e-3)
