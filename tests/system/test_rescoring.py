"""The model of letters against a plain loop over the letters of each path."""

import math
from itertools import pairwise

import pytest
import torch

from combo.common.storage import fingerprint
from combo.language.spelling import Spelling
from combo.search.lattice import Lattice
from combo.search.word_lattice import without_broken_words
from combo.system.rescoring import LetterLm, LetterNetwork, Rescorer
from combo.training.letter_lm import train_letters
from tests import tiny
from tests.search.test_whole_words import READER, VOCABULARY, WEIGHTS, best_scores, random_lattice


@pytest.fixture
def network():
    return LetterNetwork("\n abx", 8)  # to which y is unknown


@torch.no_grad()
def sentence_score(network, words):
    text, total, state = " " + "".join(f"{word} " for word in words) + "\n", 0.0, None
    numbers = torch.tensor([network.letters.find(letter) + 1 for letter in text])
    for read, foretold in pairwise(numbers):
        output, state = network.lstm(network.embedding(read)[None], state)
        total += network.output(output[0]).log_softmax(0)[foretold].item()
    return total


def rescored(lattice, network, share):
    return Rescorer(None, LetterLm(network, share), VOCABULARY, WEIGHTS).rescore(lattice)


@pytest.mark.parametrize("seed", range(4))
def test_every_sentence_stays_and_the_best_one_gets_its_exact_score(network, seed):
    pieces = without_broken_words(random_lattice(seed), VOCABULARY)
    before = best_scores(pieces, VOCABULARY.words)
    after = best_scores(lattice := rescored(pieces, network, 1.0), VOCABULARY.words)
    assert after.keys() == before.keys()
    best = max(before, key=before.get)
    paths = [p for p in tiny.paths(lattice) if tuple(READER.texts(lattice.labels[p])) == best]
    exact = pytest.approx(sentence_score(network, best), abs=1e-4)
    assert any(lattice.lm_scores[path].sum() == exact for path in paths)


def test_paths_that_never_meet_are_exact_and_share_the_score_with_the_ngram(network):
    arcs = [(0, 1, "ab"), (0, 2, "pause"), (1, 3, "pause"), (2, 4, "ab"), (3, 5, "ab")]
    arcs += [(4, 6, "end"), (5, 6, "end")]
    lattice = tiny.lattice_of(VOCABULARY, *[(*arc, -0.4, -1.0) for arc in arcs])
    mixed = rescored(lattice, network, 0.25)
    old = {len(READER.texts(lattice.labels[p])): p for p in tiny.paths(lattice)}
    for path in tiny.paths(mixed):
        words = READER.texts(mixed.labels[path])
        own = old.pop(len(words))
        change = 0.25 * (sentence_score(network, words) - lattice.lm_scores[own].sum())
        assert mixed.scores[path].sum() == pytest.approx(lattice.scores[own].sum() + change)
        assert mixed.acoustic_scores[path].sum() == lattice.acoustic_scores[own].sum()
    assert not old


def test_a_lattice_of_no_words_only_ends(network):
    lattice = rescored(Lattice.empty(), network, 1.0)
    assert lattice.lm_scores.tolist() == pytest.approx([sentence_score(network, [])])


def test_training_learns_vowel_harmony_from_the_spoken_words():
    sentences = [[f"T{vowel}{stem}n{vowel}", "[noise]"] for vowel in "au" for stem in ("ki", "li")]
    network = train_letters(sentences, Spelling(), 32, 250, 0.0, seed=1)
    assert network.letters == "\n aiklntu"
    right, wrong = (sentence_score(network, [text]) for text in ("tukinu", "tukina"))
    assert right > wrong + math.log(10)


def test_a_seed_gives_the_same_network_even_for_a_line_of_many_sentences():
    first, again = (train_letters([["ab", "ba"] * 200], Spelling(), 8, 2, 0.3, 1) for _ in "12")
    assert fingerprint(first) == fingerprint(again)
