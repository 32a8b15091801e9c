"""Training on long recordings that have one untimed transcript each."""

import json
import shutil

import numpy as np
import pytest

import combo
from combo.audio import pieces
from combo.cli import train
from combo.config.corpus import CorpusConfig
from combo.config.methods import BaselineConfig
from combo.config.training import ExperimentConfig, MonophoneConfig, TuningConfig
from combo.config.verbs import TrainConfig
from combo.corpus.loading import load_split
from combo.corpus.transcripts import text_of
from combo.experiment.experiment import Experiment
from tests.long_recordings import join_sentences, write_transcript


def experiment(root, out, **settings):
    corpus = CorpusConfig("folder", str(root))
    return Experiment(ExperimentConfig(str(out), device="cpu", corpus=corpus, **settings))


def share_in_place(cuts, sentences):
    """Return the share of the letters of ``cuts`` that are said at about that time."""
    in_place = 0
    for cut in cuts:
        near = (s for s in sentences if s.start < cut.end and cut.start < s.end)
        letters = text_of(cut).replace(" ", "")
        in_place += len(letters) * (letters in "".join(word for s in near for word in s.words))
    return in_place / sum(len(word) for s in sentences for word in s.words)


def test_one_recording_is_cut_from_nothing_and_dev_and_test_are_held_out(demo_root, tmp_path):
    root, out = tmp_path / "data", tmp_path / "out"
    sentences = join_sentences(sorted(demo_root.glob("train/*/*.wav")), root / "talk.wav", 150)
    transcribed = sentences[4:30] + sentences[36:]
    write_transcript(root / "talk.txt", transcribed)
    corpus = experiment(root, out).corpus

    assert share_in_place([*corpus.train, *corpus.dev, *corpus.test], transcribed) > 0.95
    assert max(cut.duration for cut in corpus.train) < 13
    assert (out / "segments" / "unaligned.txt").read_text().count("transcript lacks") >= 2
    again = load_split(CorpusConfig("folder", str(out / "segments")), "test", [])
    assert [cut.id for cut in again] == [cut.id for cut in corpus.test]


def test_a_checkpoint_cuts_and_refuses_a_wrong_transcript(demo_root, demo_run, tmp_path):
    root, init = tmp_path / "data", str(demo_run / "systems" / "lda")
    sentences = join_sentences(sorted(demo_root.glob("dev/*/*.wav")), root / "talk.wav", 70)
    write_transcript(root / "talk.txt", sentences)
    corpus = experiment(root, tmp_path / "out", init=init).corpus
    assert share_in_place([*corpus.train, *corpus.dev, *corpus.test], sentences) > 0.95

    (root / "talk.txt").write_text("pin " * 150)
    with pytest.raises(combo.ComboError, match="could not be matched"):
        experiment(root, tmp_path / "out", init=init)


@pytest.fixture(scope="module")
def unspaced_run(demo_root, tmp_path_factory):
    """No spaces within a sentence. Train has a long recording and short ones; dev is long."""
    folder = tmp_path_factory.mktemp("unspaced")
    root, files = folder / "data", sorted(demo_root.glob("train/*/*.wav"))
    parts = {"train/talk": files[:30], "dev/talk": files[60:72], "test/one": files[72:73]}
    parts |= {f"train/short{n}": [file] for n, file in enumerate(files[30:60])}
    sentences = {
        name: join_sentences(spoken, root / f"{name}.wav") for name, spoken in parts.items()
    }
    for name, spoken in sentences.items():
        write_transcript(root / f"{name}.txt", spoken, space="")
    shutil.copy(root / "train" / "short3.txt", root / "train" / "short7.txt")
    method = BaselineConfig("combo.methods.baseline.run", systems=["mono"])
    method.mono = MonophoneConfig(iterations=8)
    corpus, tuning = (
        CorpusConfig("folder", str(root), units="subwords", lm_order=1),
        TuningConfig([12.0], [0.0], False, False),
    )
    settings = {"device": "cpu", "corpus": corpus, "tuning": tuning, "method": method}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "LONG_SECONDS", 20.0)
        patch.setattr(pieces, "_SHORTEST_PIECE_STEPS", 500)
        patch.setattr(pieces, "_LONGEST_PIECE_STEPS", 1000)
        train.run(TrainConfig(str(folder / "out"), **settings))
    return folder, sentences


def test_a_long_dev_recording_is_scored_whole(unspaced_run):
    folder, _ = unspaced_run
    (line,) = (folder / "out" / "hypotheses" / "mono" / "dev.hyp").read_text().splitlines()
    assert line.startswith("talk ")
    results = json.loads((folder / "out" / "results.json").read_text())
    assert results["systems"]["mono"]["dev"]["cer"] < 30


def test_the_wrong_transcript_is_listed_as_the_worst(unspaced_run):
    worst = (unspaced_run[0] / "out" / "worst-fits.txt").read_text().splitlines()[1]
    assert "short7.wav" in worst


def test_new_phrases_without_spaces_are_aligned_whole(unspaced_run):
    folder, sentences = unspaced_run
    cuts = load_split(CorpusConfig("folder", str(folder / "data")), "dev", [])
    words = combo.load(folder / "out").align(cuts)["talk"].words
    assert [word.text for word in words] == ["".join(s.words) for s in sentences["dev/talk"]]
    errors = np.subtract([w[1:3] for w in words], [s[:2] for s in sentences["dev/talk"]])
    assert np.abs(errors).max() < 0.8
