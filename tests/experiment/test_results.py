import pytest
from lhotse import CutSet, MonoCut, Recording, SupervisionSegment

from combo.common.progress import Cost
from combo.experiment.results import hypothesis_errors, split_figures, transcripts_hash
from combo.language.spelling import Spelling
from combo.scoring.hypotheses import Hypothesis, Word


def figures(speaker, recording):
    """Return the figures of 60 utterances, of which only the first 30 have an error."""

    def cut(n):
        audio = Recording(recording(n), [], 8000, 8000, 1.0, [0])
        text = "a b" if n < 30 else "a"
        said = SupervisionSegment(f"u{n}", audio.id, 0, 1, text=text, speaker=speaker(n))
        return MonoCut(f"u{n}", 0, 1, 0, [said], recording=audio)

    cuts = CutSet.from_cuts(map(cut, range(60)))
    hypotheses = {cut.id: Hypothesis((Word("a", 0, 1),)) for cut in cuts}
    return split_figures(cuts, hypothesis_errors(cuts, hypotheses, Spelling()), Cost())


def test_a_split_s_interval_resamples_its_speakers_or_recordings_and_says_which():
    speakers = figures(lambda n: f"s{n // 10}", lambda n: f"r{n}")
    recordings = figures(lambda n: None, lambda n: f"r{n // 10}")
    utterances = figures(lambda n: f"s{n // 30}", lambda n: f"r{n // 30}")
    units = [entry["resampled"] for entry in (speakers, recordings, utterances)]
    assert units == ["speakers", "recordings", "utterances"]
    assert speakers["interval"] == pytest.approx(recordings["interval"])
    assert speakers["interval"][0] < utterances["interval"][0] - 10


def test_the_hash_of_dev_is_that_which_stored_results_have():
    assert transcripts_hash({"a": ["yes", "no"]}) == "97aa5bedfdad1e2f"
