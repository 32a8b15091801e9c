"""Choosing a given number of hours of the training speech."""

from collections import Counter

import pytest

from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig


@pytest.fixture
def uneven(files):
    """Utterances of one second: twelve of one speaker, six of another and one of a third."""
    for speaker, count in {"anna": 12, "bob": 6, "cleo": 1}.items():
        for number in range(count):
            files.spoken(f"train/{speaker}/{speaker}{number}", f"yes {'o' * (number + 1)}")
    files.spoken("dev/dan/d1", "yes")
    files.spoken("test/eve/e1", "yes")
    return files


def ids(cuts):
    return [cut.id for cut in cuts]


def test_hours_are_shared_among_speakers_as_evenly_as_their_speech_allows(uneven):
    corpus = uneven.corpus(hours=9.2 / 3600)
    speakers = Counter(cut.supervisions[0].speaker for cut in corpus.train)
    assert speakers == {"anna": 4, "bob": 4, "cleo": 1}
    assert ids(uneven.split("train", hours=9.2 / 3600)) == ids(corpus.train)
    assert len(uneven.corpus(hours=1e-9).train) == 1


def test_the_seed_fixes_the_choice_and_a_shorter_one_is_part_of_a_longer(uneven):
    short, long, other = (
        set(ids(uneven.corpus(hours=seconds / 3600, hours_seed=seed).train))
        for seconds, seed in [(5, 0), (9, 0), (9, 1)]
    )
    assert short < long != other


def test_the_words_and_the_language_model_are_those_of_the_chosen_speech(uneven):
    part, whole = uneven.corpus(hours=3 / 3600), uneven.corpus()
    assert (ids(part.dev), ids(part.test)) == (ids(whole.dev), ids(whole.test))
    spoken = [cut.supervisions[0].text.split() for cut in part.train]
    assert set(part.lexicon) == {word for words in spoken for word in words} != set(whole.lexicon)
    assert sorted(part.sentences) == sorted(spoken)


def test_hours_that_cannot_apply_are_reported(uneven, caplog):
    assert len(uneven.corpus(hours=2).train) == 19
    assert "corpus.hours=2 is more than" in caplog.text
    uneven.split("test", hours=2)
    assert "corpus.hours has no effect" in caplog.text
    for settings in ({"hours": 0}, {"hours": float("nan")}, {"hours_seed": 1}):
        with pytest.raises(ComboError, match=r"corpus\.hours"):
            CorpusConfig(**settings)
