import importlib

import pytest
import soundfile

from combo.corpus.bare_audio import cuts_from_audio
from tests.checkpoints.test_formats import chirps


@pytest.fixture
def fsa(k2):
    return importlib.import_module("combo.fsa")


@pytest.fixture
def cuts(tmp_path):
    """Return two cuts for the tiny stored systems, the longer first."""
    soundfile.write(tmp_path / "a.wav", chirps(), 8000)
    soundfile.write(tmp_path / "b.wav", chirps()[::-1][:3000], 8000)
    return sorted(cuts_from_audio(tmp_path), key=lambda cut: -cut.duration)


@pytest.fixture
def best_words(k2):
    """Return a function that gives the text of each FSA's best path, by k2 alone."""

    def read(fsas):
        vector = fsas if isinstance(fsas, k2.Fsa) else k2.create_fsa_vec(list(fsas))
        paths = k2.shortest_path(vector, use_double_scores=True)
        symbols = vector.aux_labels_sym
        texts = ([symbols[label] for label in labels] for labels in k2.get_aux_labels(paths))
        return [" ".join(word for word in words if word != "<unk>") for words in texts]

    return read
