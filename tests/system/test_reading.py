import numpy as np
import pytest

from combo.graphs.graph import FINAL, pack_arcs
from combo.search.lattice import Lattice, Weights
from combo.system.reading import LatticeReader
from tests import tiny


def lattice_of(vocabulary, *arcs):
    """Arcs are (source, target, word, graph score, acoustic score); a state is ten frames."""
    sources, targets, words, scores, acoustic = map(np.array, zip(*arcs, strict=True))
    numbers = {**vocabulary.numbers, "pause": 0, "end": FINAL}
    labels = np.array([numbers[word] for word in words])
    return Lattice(
        pack_arcs(sources, targets, labels, scores), 10 * sources, 10 * targets, acoustic, scores
    )


def test_pauses_and_unknown_words_are_left_out_and_times_are_seconds(random):
    vocabulary = tiny.compiler(random).vocabulary
    words = ["pause", "ab", "<unk>", "end"]
    lattice = lattice_of(vocabulary, *[(i, i + 1, word, 0.0, 0.0) for i, word in enumerate(words)])
    assert LatticeReader(vocabulary.words, 0.01).hypothesis(lattice, Weights(10)).words == (
        ("ab", 0.1, 0.2, 1.0),
    )


def test_tuning_finds_the_weights_that_make_every_utterance_right(random):
    vocabulary = tiny.compiler(random).vocabulary

    def rivals(acoustic_lead, other="eh"):
        arcs = [(0, 1, "a", -1.0, acoustic_lead), (0, 1, other, 0.0, 0.0), (1, 2, "end", 0.0, 0.0)]
        return lattice_of(vocabulary, *arcs)

    lattices = {"low": rivals(13.5), "high": rivals(10.5), "insertion": rivals(18.0, "pause")}
    references = {"low": ["A"], "high": ["eh"], "insertion": []}
    weights, _ = LatticeReader(vocabulary.words, 0.01).tune(
        lattices, references, range(5, 20), [-1, 0, 1, 2]
    )
    assert weights == Weights(12, 2)


def test_a_confidence_adds_up_the_arcs_that_hold_the_word_at_its_best_frame(random):
    vocabulary = tiny.compiler(random).vocabulary
    arcs = [(0, 1, "a", np.log(0.2)), (0, 1, "eh", np.log(0.1)), (0, 2, "a", np.log(0.4))]
    arcs += [(0, 2, "ab", np.log(0.3)), (1, 2, "pause", 0.0), (2, 3, "end", 0.0)]
    lattice = lattice_of(vocabulary, *[(*arc, 0.0) for arc in arcs])
    reader = LatticeReader(vocabulary.words, 0.01)
    (word,) = reader.hypothesis(lattice, Weights(10), posterior_scale=1.0).words
    assert word == ("a", 0.0, 0.2, pytest.approx(0.6))
    assert reader.hypothesis(Lattice.empty(), Weights(10), nbest=2).words == ()
