import numpy as np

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
    assert LatticeReader(vocabulary, 0.01).hypothesis(lattice, Weights(10)).words == (
        ("ab", 0.1, 0.2),
    )


def test_tuning_finds_the_weights_that_make_every_utterance_right(random):
    vocabulary = tiny.compiler(random).vocabulary

    def rivals(acoustic_lead, other="eh"):
        arcs = [(0, 1, "a", -1.0, acoustic_lead), (0, 1, other, 0.0, 0.0), (1, 2, "end", 0.0, 0.0)]
        return lattice_of(vocabulary, *arcs)

    lattices = {"low": rivals(13.5), "high": rivals(10.5), "insertion": rivals(18.0, "pause")}
    references = {"low": ["A"], "high": ["eh"], "insertion": []}
    weights, _ = LatticeReader(vocabulary, 0.01).tune(
        lattices, references, range(5, 20), [-1, 0, 1, 2]
    )
    assert weights == Weights(12, 2)
