from types import SimpleNamespace

import numpy as np
import pytest

from combo.features.dataset import Dataset, Utterance
from combo.graphs.vocabulary import SILENCE
from combo.system.alignment import Alignment
from combo.training.trainer import Aligned, train_lexicon
from tests import tiny


def test_probabilities_are_the_smoothed_counts_of_the_paths(random):
    compiler = tiny.compiler(random)
    hmm, vocabulary = compiler.hmm, compiler.vocabulary
    x, y, z = (4 * hmm.inventory.index(name) for name in "xyz")
    a, ab_y, ab_z, pause = [x + 3], [x + 1, y + 2], [x + 1, z + 2], [SILENCE]
    said = [
        ("ab ab a", pause + ab_z + pause + ab_z + a + pause),
        ("ab a ab", ab_z + pause + a + ab_y),
        ("a a", []),  # which did not align
    ]
    utterances = [Utterance(t, "s", tuple(t.split()), len(p) or 5) for t, p in said]
    transitions = hmm.entries[[phone for _, phones in said for phone in phones]]
    frames = np.arange(len(transitions))
    trainer = SimpleNamespace(data=Dataset({}, utterances, "cpu"))
    aligned = Aligned({}, [Alignment(frames, frames, transitions, np.ones(len(frames)))])
    trained = train_lexicon(trainer, vocabulary, SimpleNamespace(hmm=hmm), aligned)

    lexicon = trained.lexicon(hmm.inventory)
    assert [each.probability for each in lexicon["ab"]] == pytest.approx([2 / 3.4, 1])
    assert [each.probability for each in lexicon["bab"]] == [1]
    rate, pauses = (2 + 1) / (4 + 2), dict(zip(trained.words, trained.pauses, strict=True))
    expected = {
        "<eps>": (1 + 2 * rate) / 4,
        "ab": (2 + 2 * rate) / 5,
        "a": 2 * rate / 3,
        "bab": rate,
    }
    assert {word: pauses[word] for word in expected} == pytest.approx(expected)
