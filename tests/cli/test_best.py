import json

import pytest

from combo import ComboError, load, train
from combo.config.best import BEST_PARTS, BestConfig
from combo.config.features import EncoderConfig
from combo.experiment.experiment import Experiment
from combo.experiment.selection import GreedySelection
from tests.conftest import QUICK
from tests.tiny_encoders import publish

BRIEFLY = ["method.min_gain=-100000", "method.features=[plp]", "method.retraining.iterations=1"]
BRIEFLY += ["method.subsets.count=2", "method.subsets.iterations=4", "method.growth=1.5"]
BRIEFLY += ["method.mpe.iterations=1", "method.theta.iterations=1", "method.fusions=[consensus]"]
BRIEFLY += ["method.posteriors.width=64", "method.posteriors.epochs=1"]
BRIEFLY += ["method.letters.width=32", "method.letters.epochs=3"]


def test_all_parts_stack_and_the_results_evaluate_alone(
    train_quickly, evaluates_alone, demo_copy, engine
):
    # The engines share the settings between them: k2 stacks the parts on two streams.
    left_out = ["pretrained", "fine_tuning", "hybrid", *["tandem"] * (engine.name == "k2")]
    parts = [part for part in BEST_PARTS if part not in left_out]
    settings = {
        "native": ["method.network.width=64", "method.network.epochs=1"],
        "k2": ["method.start=lda", f"method.parts=[{','.join(parts)}]"],
    }[engine.name]
    train_quickly(demo_copy, "method=best", f"search.engine={engine.name}", *BRIEFLY, *settings)
    results = json.loads((demo_copy / "results.json").read_text())
    steps = results["steps"]
    assert list(steps) == [f"best_{part}" for part in parts]
    assert [step["from"] for step in steps.values()][1:] == list(steps)[:-1]
    for name, step in steps.items():
        before, after = (
            results["systems"][system]["test"]["wer"] for system in (step["from"], name)
        )
        assert after < 20 and step["test"]["wer"] == pytest.approx(after - before, abs=0.01)
    best = [results["methods"][method]["result"] for method in ("best_single", "best")]
    assert best == ["best_letters", "best_fusion"]
    if engine.name == "native":  # its networks and first passes are part of a system's cost
        stages = ["test-first_pass-features (2)", "best_exponential-test-lattices"]
        searches = sum(results["stages"][name]["cpu_seconds"] for name in stages)
        assert results["systems"]["best_exponential"]["test"]["cpu_seconds"] > searches
    evaluates_alone(demo_copy, "best_fusion", engine)  # whose first member is a single one


def test_a_part_that_gains_too_little_is_dropped(train_quickly, demo_copy):
    train_quickly(demo_copy, "method=best", "method.parts=[lexicon,mllr]", "method.min_gain=99.9")
    results = json.loads((demo_copy / "results.json").read_text())
    for name, step in results["steps"].items():
        is_perfect = not results["systems"][name]["dev"]["errors"]
        assert step["kept"] == (
            is_perfect and results["systems"][step["from"]]["dev"]["errors"] > 0
        )
    kept = [name for name, step in results["steps"].items() if step["kept"]]
    assert results["methods"]["best"]["result"] == ["sat", *kept][-1]


@pytest.mark.parametrize("saved_errors", [0, 1])
def test_a_dropped_model_of_letters_serves_the_union_if_it_has_saved_errors(
    demo_root, demo_copy, monkeypatch, saved_errors
):
    errors = {"sat": 9, "best_letters": 9 - saved_errors}
    monkeypatch.setattr(Experiment, "dev_errors", lambda _, name: errors[name])
    monkeypatch.setattr(GreedySelection, "offer", lambda *_: False)
    settings = ["method=best", "method.parts=[letters,union]", *BRIEFLY[-2:], *QUICK]
    train([f"corpus.root={demo_root}", f"out={demo_copy}", *settings], progress=False)
    union = load(demo_copy / "systems" / "best_union")
    assert (union.members[0].letter_lm is not None) == bool(saved_errors)


@pytest.mark.parametrize("engine", ["native"], indirect=True)  # k2 is slow on flat scores
def test_a_network_gets_the_epochs_that_the_time_allows(
    train_quickly, evaluates_alone, demo_copy, engine
):
    settings = ["method.parts=[hybrid]", "method.min_gain=-100000", "method.minutes=0.25"]
    settings += ["method.hybrid.network.width=64", "method.hybrid.network.depth=2"]
    settings += ["method.hybrid.states=200", "method.hybrid.descent.epochs=1000"]
    settings += ["method.hybrid.speeds=[]", searching := f"search.engine={engine.name}"]
    train_quickly(demo_copy, "method.systems=[sat]", searching)
    for path in (demo_copy / "cache").glob("*/cost.json"):  # as if those stages took no time
        path.write_text(json.dumps(json.loads(path.read_text()) | {"wall_seconds": 0.01}))
        path.with_name("checksum").unlink(missing_ok=True)
    train_quickly(demo_copy, "method=best", *settings)
    results = json.loads((demo_copy / "results.json").read_text())
    assert 0 < results["hybrids"]["best_hybrid"]["epochs"] < 1000
    assert results["methods"]["best"]["result"] == "best_hybrid"
    evaluates_alone(demo_copy, "best_hybrid", engine)


def test_with_no_time_the_first_system_is_the_result(train_quickly, demo_copy):
    log = train_quickly(demo_copy, "method=best", "method.minutes=0.01").stderr
    results = json.loads((demo_copy / "results.json").read_text())
    assert results["methods"]["best"]["result"] == "sat" and "steps" not in results
    assert "leaves no time for: bagging, discriminative" in log


@pytest.mark.parametrize("engine", ["native"], indirect=True)
def test_two_encoders_are_fine_tuned_and_then_serve_the_network(
    train_quickly, evaluates_alone, demo_copy, engine, tmp_path
):
    publish("whisper", tmp_path / "first", {"d_model": 32})
    publish("w2v-bert", tmp_path / "second")
    settings = f"""parts=[pretrained,fine_tuning,hybrid] min_gain=-100000
        encoder.model={tmp_path}/first encoder.max_layer=2
        encoder.dimension=18 encoder.probe_minutes=1 fine_tuning.layers=1 fine_tuning.epochs=0.1
        hybrid.network.width=32 hybrid.network.depth=1 hybrid.states=200 hybrid.speeds=[]
        hybrid.descent.epochs=2 hybrid.descent.batch_seconds=10"""
    words = [f"method.{setting}" for setting in settings.split()]
    train_quickly(demo_copy, "method=best", f"+method.encoders.second={tmp_path}/second", *words)
    results = json.loads((demo_copy / "results.json").read_text())
    assert list(results["encoders"]) == ["encoder", "second"]
    assert results["steps"]["best_hybrid"]["from"] == "best_fine_tuning"
    for stage in (demo_copy / "cache").glob("*/value.json"):
        assert '"Encoder"' not in stage.read_text()
    moved = evaluates_alone(demo_copy, "best_hybrid", engine)
    features = load(moved).model.front_end.extractors
    assert [feature.name for feature in features] == ["encoder_tuned", "second_tuned", "fbank"]


def test_an_encoder_is_used_only_if_it_is_named():
    assert not BestConfig().has_encoder and BestConfig().hybrid_settings().inputs == [
        "adapted+fbank"
    ]
    named = BestConfig(encoder=EncoderConfig("openai/whisper-base"))
    assert named.hybrid_settings().encoder == named.pretrained_settings().encoder == EncoderConfig()
    with pytest.raises(ComboError, match="needs an encoder"):
        BestConfig(parts=["pretrained"])
    with pytest.raises(ComboError, match="no system reads it"):
        BestConfig(parts=["mllr"], encoder=EncoderConfig())
