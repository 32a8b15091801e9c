"""The transition model: its flat start and its update."""

import numpy as np
import pytest

from combo.common.errors import ComboError
from combo.config.topology import HmmConfig, Topology
from combo.graphs.grammar import Grammar
from combo.graphs.hmm import Hmm
from combo.language.ngram import NgramModel
from tests import tiny

PHONE = 11  # "a", as a word of its own


@pytest.fixture
def hmm():
    return Hmm.untrained(HmmConfig(silence_probability=0), ["<sil>", "<spn>", "a"])


def test_a_flat_start_shares_frames_equally(hmm):
    taken = hmm.equal_alignment([PHONE, PHONE], 12)
    assert hmm.transitions.target[taken].tolist() == [0, 0, 1, 1, 2, 2] * 2
    assert hmm.transitions.source[taken].tolist() == [-1, 0, 0, 1, 1, 2] * 2
    assert hmm.equal_alignment([PHONE, PHONE], 5) is None


def test_transitions_are_learnt_from_durations(hmm):
    counts = 1000 * np.bincount(hmm.equal_alignment([PHONE], 12), minlength=hmm.num_transitions)
    probabilities = np.exp(hmm.update(counts).log_probabilities[hmm.transitions.phone == PHONE])
    assert probabilities.tolist() == pytest.approx([1, *[0.75, 0.25] * 3], abs=1e-3)


@pytest.mark.parametrize(
    "topology",
    [([], []), ([[0]], [0]), ([[0, 2]], [0]), ([[1]], [1]), ([[1], [2]], [0]), ([[1, 1]], [0])],
)
def test_a_broken_topology_is_refused(topology):
    with pytest.raises(ComboError, match="HMM"):
        Topology(*topology)


def test_a_language_model_without_a_word_of_the_lexicon_is_refused(random):
    model = NgramModel([{("other",): (-1.0, 0.0), ("</s>",): (-1.0, 0.0)}])
    with pytest.raises(ComboError, match="no word in common"):
        Grammar.build(model, tiny.compiler(random).vocabulary)
