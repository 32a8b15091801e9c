"""A run learns from untranscribed recordings, in rounds, and never hears dev or test."""

import json
import re
import shutil

import numpy as np
import pytest
import soundfile

import combo
from combo.audio.speech import MAX_PIECE_SECONDS
from combo.config.composing import single_job
from combo.experiment.experiment import Experiment
from combo.experiment.labels import UntranscribedSpeech, learn_from
from combo.experiment.selection import GreedySelection
from combo.methods import baseline
from combo.report.advice import advise
from combo.scoring.hypotheses import Hypothesis, Word
from tests.conftest import QUICK
from tests.small_corpus import copy_some
from tests.small_runs import BRIEFLY, arrays
from tests.tiny_encoders import publish

METHODS = {
    "pretrained": ["method.encoder.dimension=24", "method.aligning.iterations=1"],
    "hybrid": ["method.network.width=32", "method.network.depth=2", "method.descent.epochs=1"],
    "best": ["method.parts=[lexicon,union,fusion]", "method.fusions=[consensus]"],
}
METHODS["pretrained"] += ["method.final.iterations=2", "method.final.dimension=24"]
METHODS["pretrained"] += [
    "method.mpe.iterations=1",
    "method.mfcc_weight=0",
    "method.mllr_classes=0",
]
METHODS["hybrid"] += ["method.speeds=[0.9]", "method.states=80"]


def joined_clips(folder, count):
    paths = sorted(folder.glob("*.wav"))[:count]
    return np.concatenate([soundfile.read(path)[0] for path in paths])


@pytest.fixture(scope="module")
def base(demo_root, tmp_path_factory):
    """Return a folder with a small ``corpus`` that has no lexicon, and ``more`` uncut voices.

    One recording ends with all of test, and each has a transcript that no reader would accept.
    """
    base = tmp_path_factory.mktemp("self-training")
    copy_some(demo_root, base / "corpus")
    (base / "corpus" / "lexicon.txt").unlink()
    (base / "more").mkdir()
    (test,) = (base / "corpus" / "test").iterdir()
    for voice, end in [("m1", []), ("m2", joined_clips(test, 3))]:
        samples = np.concatenate([joined_clips(demo_root / "train" / voice, 8), end])
        soundfile.write(base / "more" / f"{voice}.ogg", samples, 16000)
        (base / "more" / f"{voice}.eaf").write_text("<broken")
    return base


def keys(base, out, *more):
    data = [f"corpus.root={base / 'corpus'}", f"corpus.untranscribed={base / 'more'}"]
    settings = ["corpus.units=words", *BRIEFLY, *more]
    return [*data, f"out={out}", f"cache={base / 'cache'}", *settings]


def train(base, out, verdicts, *more):
    """Make a run in which dev gives these verdicts on the rounds, and return it with its entry."""
    offer, verdicts = GreedySelection.offer, iter(verdicts)

    def decided(selection, name):
        selection._min_gain = -1e9 if next(verdicts) else 1e9
        return offer(selection, name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GreedySelection, "offer", decided)
        run = combo.train(keys(base, out, *more), progress=False)
    return run, list(run.results["untranscribed"].values())[-1]


@pytest.fixture(scope="module")
def finished(base):
    return train(base, base / "run", [True, False, True])


@pytest.fixture
def prepared(base, tmp_path, device):
    """Return an experiment, its untranscribed speech, and made-up labels of the first part."""
    config, _ = single_job("train", [*keys(base, tmp_path)[: -len(BRIEFLY)], f"device={device}"])
    experiment = Experiment(config)
    speech = UntranscribedSpeech(experiment)
    words = (Word("The,", 0.1, 0.4, 1.0), Word("tibbet", 0.4, 0.8, 0.25))
    labels = {piece.id: Hypothesis(words) for piece in speech.parts["untranscribed_1"][1:]}
    labels[speech.parts["untranscribed_1"][0].id] = Hypothesis(())
    yield experiment, speech, {"untranscribed_1": labels}
    experiment.close()


def test_the_rounds_take_turns_on_the_halves_and_end_on_both(finished):
    _, entry = finished
    first, second, last = entry["rounds"]
    assert [round_["labelled_by"] for round_ in entry["rounds"]] == ["mono", *["mono_round1"] * 2]
    assert first["hours"] + second["hours"] == pytest.approx(last["hours"], abs=0.0011)
    assert last["hours"] == entry["hours"]
    assert (entry["result"], entry["stopped_by"]) == ("mono_round3", "dev")


def test_each_piece_s_features_are_extracted_once_and_test_is_left_out(finished):
    run, entry = finished
    extractions = sorted(name for name in run.results["stages"] if "-features" in name)
    splits = ["dev", "test", "train", "untranscribed_1", "untranscribed_2"]
    assert extractions == [f"{split}-mfcc-features" for split in splits]
    test_hours = run.figures["mono"]["test"]["audio_seconds"] / 3600
    # The piece in which test begins is left out whole, and the hours are rounded.
    assert list(entry["left_out"]) == ["test"]
    assert test_hours - 0.001 < entry["left_out"]["test"] < test_hours + MAX_PIECE_SECONDS / 3600
    of_round = json.loads((run.out / "rounds" / "1" / "results.json").read_text())
    assert list(of_round["systems"]["mono"]) == ["dev"]


def test_the_report_shows_the_rounds(finished):
    run, _ = finished
    page = (run.out / "report.html").read_text()
    assert "Rounds on untranscribed speech" in page and "untranscribed: result" in page
    advice = advise(run.out, run.results).text()
    assert "Untranscribed speech: with" in advice and "share audio with test" in advice


def test_a_repeat_makes_no_stage_and_leaves_a_corrected_draft(base, finished, tmp_path):
    out = shutil.copytree(finished[0].out, base / "repeat")
    stages, draft = sorted((base / "cache").glob("*-*")), out / "drafts" / "m1.eaf"
    draft.write_text(
        corrected := draft.read_text().replace("<ANNOTATION_VALUE>", "<ANNOTATION_VALUE>a ")
    )
    train(base, out, [True, False, True])
    assert sorted((base / "cache").glob("*-*")) == stages
    assert arrays(out / "systems/mono_round3") == arrays(base / "run/systems/mono_round3")
    assert draft.read_text() == corrected


def test_drafts_beside_their_audio_are_no_transcripts(base, finished, tmp_path):
    root = shutil.copytree(base / "corpus", tmp_path / "corpus")
    shutil.copy(base / "more" / "m1.ogg", root / "train")
    shutil.copy(finished[0].out / "drafts" / "m1.eaf", root / "train")
    assert len(combo.load_corpus(root).train) == len(combo.load_corpus(base / "corpus").train)


def test_the_first_system_stays_if_no_round_gains(base, tmp_path):
    run, entry = train(base, tmp_path, [False, False])
    assert run.best == run.result == entry["result"] == "mono"
    assert "has not helped on dev, so mono is kept" in advise(run.out, run.results).text()


@pytest.mark.parametrize(
    ("setting", "rounds"), [("minutes=0.001", 1), ("rounds=1", 1), ("rounds=0", 0)]
)
def test_a_limit_leaves_one_round_on_all_the_speech_or_only_drafts(base, tmp_path, setting, rounds):
    _, entry = train(base, tmp_path, [True], f"self_training.{setting}")
    assert [round_["hours"] for round_ in entry["rounds"]] == [entry["hours"]] * rounds
    assert entry["stopped_by"] == setting.partition("=")[0]
    assert sorted(path.name for path in (tmp_path / "drafts").iterdir()) == ["m1.eaf", "m2.eaf"]


def test_a_teacher_that_stays_ahead_labels_the_only_round(base, demo_run, tmp_path):
    run, entry = train(base, tmp_path, [True], f"teacher={demo_run}")
    assert [round_["labelled_by"] for round_ in entry["rounds"]] == ["teacher"]
    assert entry["stopped_by"] == "teacher"
    assert entry["teacher_dev"] < run.figures["mono_round1"]["dev"]["wer"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_each_method_learns_from_labels_and_extracts_their_features_once(base, tmp_path, method):
    settings = [*QUICK, *BRIEFLY[2:], "method.start=lda", *METHODS[method]]
    if method == "pretrained":
        publish("whisper", tmp_path / "model", {"d_model": 32})
        settings.append(f"method.encoder.model={tmp_path / 'model'}")
    data = keys(base, tmp_path / "out")[: -len(BRIEFLY)]
    settings = [f"method={method}", *data, *settings, "self_training.rounds=1"]
    results = combo.train(settings, progress=False).results
    ((round_,),) = (entry["rounds"] for entry in results["untranscribed"].values())
    assert (
        combo.load(tmp_path / "out" / "systems" / round_["system"])
        .transcribe(base / "more/m1.ogg")
        .words
    )
    # A stage that is made again gets a number after its name.
    repeats = r"transcribed-.*|untranscribed_\d-(encoder|fbank|mfcc)-features \(.*|.*probe \(.*"
    assert not [name for name in results["stages"] if re.fullmatch(repeats, name)]


def test_labels_reach_the_lexicon_the_lm_and_the_weights_of_an_alignment(prepared):
    experiment, speech, labelled = prepared
    view = learn_from(experiment, speech, labelled, "1")
    assert view.corpus.lexicon.keys() - experiment.corpus.lexicon.keys() == {"tibbet"}
    assert ("the", "tibbet") in view.corpus.language_model.ngrams[1]

    data = view.trainer.data
    added = [utterance for utterance in data.utterances if utterance.doubts]
    assert [utterance.words for utterance in added] == [("the", "tibbet")] * (
        len(labelled["untranscribed_1"]) - 1
    )
    model = baseline.mono(experiment, experiment.config.method)
    fit = view.trainer.align(model, data.subset([added[0].id]), best_path=True)
    (alignment,) = fit.alignments
    first, *_, last = alignment.frames[alignment.weights == 0.25]
    assert (first, last) == pytest.approx((40, 79), abs=1)
    assert sorted(set(alignment.weights.tolist())) == pytest.approx([0.01, 0.25, 1.0])


def test_a_round_reads_the_frames_that_were_labelled_at_any_speed(prepared):
    experiment, speech, labelled = prepared
    front_end, view = experiment.front_end, learn_from(experiment, speech, labelled, "1")
    data = view.at_speeds([0.9]).trainer_for().data
    ids = [experiment.trainer.data.utterances[0].id, speech.parts["untranscribed_1"][1].id]
    read = data.archives["mfcc"].read(ids, data.device)
    for split, name, frames in zip(
        ["train", "untranscribed_1"], ids, read.values.split(read.lengths.tolist()), strict=True
    ):
        archive = experiment.features.dataset(split, front_end).archives["mfcc"]
        assert frames.equal(archive.read([name], data.device).values)
    by_id = {utterance.id: utterance for utterance in data.utterances}
    original, copy = by_id[ids[1]], by_id[f"{ids[1]}@0.9"]
    assert (copy.words, copy.doubts) == (original.words, original.doubts)
    assert copy.length == pytest.approx(original.length / 0.9, abs=2)


def test_what_cannot_be_learnt_from_is_refused_before_any_training(base, tmp_path):
    with pytest.raises(combo.ComboError, match="teacher needs recordings"):
        combo.train([f"teacher={tmp_path}", f"out={tmp_path}"])
    of_dev = [*keys(base, tmp_path), f"corpus.untranscribed={base / 'corpus' / 'dev'}"]
    with pytest.raises(combo.ComboError, match="no speech that is not in train, dev or test"):
        combo.train(of_dev)
    assert not (tmp_path / "systems").exists()
