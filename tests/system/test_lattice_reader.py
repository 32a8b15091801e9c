import numpy as np
import pytest

from combo.search.lattice import Lattice, Weights
from combo.system.lattice_reader import LatticeReader
from tests import tiny
from tests.tiny import lattice_of


def test_pauses_and_unknown_words_are_left_out_and_times_are_seconds(random):
    vocabulary = tiny.compiler(random).vocabulary
    words = ["pause", "ab", "<unk>", "end"]
    lattice = lattice_of(vocabulary, *[(i, i + 1, word, 0.0, 0.0) for i, word in enumerate(words)])
    assert LatticeReader(vocabulary.words, 0.01).hypothesis(lattice, Weights(10)).words == (
        ("ab", 0.1, 0.2, 1.0),
    )


def test_a_confidence_adds_up_the_arcs_that_hold_the_word_at_its_best_frame(random):
    vocabulary = tiny.compiler(random).vocabulary
    arcs = [(0, 1, "a", np.log(0.2)), (0, 1, "eh", np.log(0.1)), (0, 2, "a", np.log(0.4))]
    arcs += [(0, 2, "ab", np.log(0.3)), (1, 2, "pause", 0.0), (2, 3, "end", 0.0)]
    lattice = lattice_of(vocabulary, *[(*arc, 0.0) for arc in arcs])
    reader = LatticeReader(vocabulary.words, 0.01)
    (word,) = reader.hypothesis(lattice, Weights(10), posterior_scale=1.0).words
    assert word == ("a", 0.0, 0.2, pytest.approx(0.6))
    assert reader.hypothesis(Lattice.empty(), Weights(10), nbest=2).words == ()
