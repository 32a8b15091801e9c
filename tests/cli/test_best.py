import json

import pytest

from combo.methods.config.best import PARTS

BRIEFLY = ["method.min_gain=-100000", "method.features=[plp]", "method.retraining.iterations=1"]
BRIEFLY += ["method.subsets.count=2", "method.subsets.iterations=4", "method.growth=1.5"]
BRIEFLY += ["method.mpe.iterations=1", "method.theta.iterations=1", "method.fusions=[consensus]"]
BRIEFLY += ["method.posteriors.width=64", "method.posteriors.epochs=1"]


def test_all_parts_stack_and_the_results_evaluate_alone(
    train_quickly, evaluates_alone, demo_copy, engine
):
    # The engines share the settings between them: k2 stacks the parts on two streams.
    parts = [part for part in PARTS if engine.name == "native" or part != "tandem"]
    settings = {
        "native": ["method.network.width=64", "method.network.epochs=1"],
        "k2": ["method.start=lda", f"method.parts=[{','.join(parts)}]"],
    }[engine.name]
    train_quickly(demo_copy, "method=best", f"search.engine={engine.name}", *BRIEFLY, *settings)
    found = json.loads((demo_copy / "results.json").read_text())
    steps = found["steps"]
    assert list(steps) == [f"best_{part}" for part in parts]
    assert [step["from"] for step in steps.values()][1:] == list(steps)[:-1]
    for name, step in steps.items():
        before, after = (found["systems"][each]["test"]["wer"] for each in (step["from"], name))
        assert after < 20 and step["test"]["wer"] == pytest.approx(after - before, abs=0.01)
    results = [found["methods"][method]["result"] for method in ("best_single", "best")]
    assert results == ["best_mllr", "best_fusion"]
    if engine.name == "native":  # its networks and first passes are part of a system's cost
        stages = ["test-first_pass-features (2)", "best_exponential-test-lattices"]
        searches = sum(found["stages"][name]["cpu_seconds"] for name in stages)
        assert found["systems"]["best_exponential"]["test"]["cpu_seconds"] > searches
    evaluates_alone(demo_copy, "best_fusion", engine)  # whose first member is a single one


def test_a_part_that_gains_too_little_is_dropped(train_quickly, demo_copy):
    train_quickly(demo_copy, "method=best", "method.parts=[lexicon,mllr]", "method.min_gain=99.9")
    found = json.loads((demo_copy / "results.json").read_text())
    for name, step in found["steps"].items():
        is_perfect = not found["systems"][name]["dev"]["errors"]
        assert step["kept"] == (is_perfect and found["systems"][step["from"]]["dev"]["errors"] > 0)
    kept = [name for name, step in found["steps"].items() if step["kept"]]
    assert found["methods"]["best"]["result"] == ["sat", *kept][-1]
