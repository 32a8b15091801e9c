import numpy as np
import soundfile

import combo
from combo.corpus.bare_audio import cuts_from_audio
from combo.long_audio.search import Tracks
from combo.system.aligner import phone_scores
from tests.checkpoints.test_formats import SAMPLES, chirps


def test_a_letter_that_shares_its_roots_has_the_scores_of_their_states(tmp_path):
    model = combo.load(SAMPLES / "format-2" / "subwords").model
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    (cut,) = cuts_from_audio(tmp_path / "chirps.wav")
    rows = Tracks.of([cut], model.front_end).read(cut, phone_scores(model)).rows
    scores = dict(zip(model.hmm.inventory, rows.T, strict=True))
    np.testing.assert_array_equal(scores["á"], scores["a"])
    assert not np.array_equal(scores["á"], scores["b"])
