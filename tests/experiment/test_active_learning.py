"""The choice of what to transcribe next, and the way from a run's list back into its corpus."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
from lhotse import MonoCut

import combo
from combo.experiment.active_learning import choose_stretches
from combo.formats.base import Document
from combo.formats.elan import read_elan
from combo.language.spelling import DEFAULT_SPELLING
from combo.scoring.hypotheses import Hypothesis, Word
from tests.small_corpus import copy_some
from tests.small_runs import BRIEFLY


def chosen(labels, seconds, transcribed=""):
    """Return the indices that are chosen among labels of a text, a length and a confidence."""
    pieces, hypotheses = [], {}
    for index, (text, length, confidence) in enumerate(labels):
        pieces.append(MonoCut(str(index), 0, length, 0))
        words = (Word(word, 0, length, confidence) for word in text.split())
        hypotheses[str(index)] = Hypothesis(tuple(words))
    stretches = choose_stretches(pieces, hypotheses, transcribed.split(), DEFAULT_SPELLING, seconds)
    return [int(stretch.id) for stretch in stretches]


def test_new_words_come_before_those_that_are_transcribed():
    assert chosen([("wasi", 1, 0.9), ("yaku", 1, 0.9)], 1, transcribed="Wasi") == [1]


def test_words_that_the_speech_often_has_come_before_rare_ones():
    assert chosen([("wasi", 1, 0.9), ("yaku", 1, 0.9), ("yaku", 2, 0.9)], 1) == [1]


def test_doubtful_words_come_before_sure_ones():
    assert chosen([("wasi", 1, 0.9), ("yaku", 1, 0.4), ("inti", 1, None)], 1) == [1]


def test_a_stretch_is_not_followed_by_one_that_says_the_same():
    labels = [
        ("wasi yaku", 1, 0.5),
        ("wasi yaku", 1, 0.5),
        ("inti nina", 1, 0.5),
        ("inti nina", 1, 0.6),
    ]
    assert chosen(labels, 2) == [0, 2]


def test_the_minutes_are_filled_with_words_and_never_exceeded():
    labels = [("", 1, None), ("wasi", 4, 0.5), ("yaku", 2, 0.5), ("inti", 2.5, 0.5)]
    assert chosen(labels, 6) == [2, 3]
    assert chosen(labels, 100) == [2, 3, 1]
    assert chosen(labels, 0) == []


def spans_in(folder):
    """Return the recording, the start and the end of each stretch of a list."""
    return {
        (path.stem, annotation.start, annotation.end)
        for path in folder.iterdir()
        for annotation in read_elan(Document(path, None, ".eaf"))[0].tiers[0].annotations
    }


def test_a_corrected_list_is_trained_on_and_the_rest_stays_untranscribed(demo_root, tmp_path):
    corpus, more, out = tmp_path / "corpus", tmp_path / "more", tmp_path / "exp"
    copy_some(demo_root, corpus)
    clips = sorted(sorted((demo_root / "train").iterdir())[3].glob("*.wav"))[:12]
    apart = [part for clip in clips for part in (soundfile.read(clip)[0], np.zeros(16000))]
    more.mkdir()
    soundfile.write(more / "talk.wav", np.concatenate(apart), 16000)

    def train():
        """Return the seconds that the run has with transcripts, and without."""
        keys = [f"corpus.root={corpus}", f"corpus.untranscribed={more}", f"out={out}"]
        keys += ["self_training.rounds=0", "self_training.next_minutes=0.25"]
        results = combo.train([*keys, *BRIEFLY]).results
        (facts,), (rest,) = results["corpora"].values(), results["untranscribed"].values()
        return np.array([facts["training_hours"], rest["hours"]]) * 3600

    before = train()
    (listed,) = out.glob("transcribe-next-*")
    stretches = spans_in(listed)
    seconds = sum(end - start for _, start, end in stretches)
    assert 8 < seconds <= 15

    document = ElementTree.parse(listed / "talk.eaf")
    document.find("TIER//ANNOTATION_VALUE").text += " [noise]"
    document.write(listed / "talk.eaf")
    corrected = (listed / "talk.eaf").read_bytes()
    train()
    assert (listed / "talk.eaf").read_bytes() == corrected

    shutil.move(listed, corpus)
    assert train() - before == pytest.approx([seconds, -seconds], abs=4)
    (following,) = out.glob("transcribe-next-*")
    assert following.name != listed.name and spans_in(following).isdisjoint(stretches)
