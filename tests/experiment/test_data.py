from dataclasses import replace

import pytest

from combo.config.decoding import SearchConfig
from combo.experiment.data import FeatureStore


def test_copies_at_other_speeds_keep_their_words_and_are_of_other_speakers(experiment):
    cuts = experiment.corpus.train.subset(first=4)
    store = FeatureStore(
        replace(experiment.corpus, train=cuts), experiment.cache, SearchConfig(), 0
    )
    plain, both = (
        features.dataset("train", experiment.front_end)
        for features in (store, store.at_speeds([0.9]))
    )
    utterances = {utterance.id: utterance for utterance in both.utterances}
    assert len(utterances) == 8
    for original in plain.utterances:
        copy = utterances[f"{original.id}@0.9"]
        assert utterances[original.id] == original
        assert copy.words == original.words and copy.speaker != original.speaker
        assert copy.length == pytest.approx(original.length / 0.9, abs=2)
