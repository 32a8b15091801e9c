import json

import pytest

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.system.mllr import Mllr

BRIEFLY = ["method.mpe.iterations=1", "method.offsets.iterations=1"]
BRIEFLY += ["method.retraining.fmllr_updates=1", "method.features=[mfcc,lpcc]", "method.powers=[3]"]


def test_streams_and_rover_are_trained_and_evaluate_alone(
    train_quickly, evaluates_alone, demo_root, demo_copy, engine
):
    # The engines share the settings between them, to keep this quick.
    settings = {
        "native": ["method.criterion=fmpe_mpe", "method.rivals=[wide,rover]"],
        "k2": ["method.criterion=mpe", "method.start=lda", "method.rivals=[independent,rover]"],
    }[engine.name]
    train_quickly(
        demo_copy, "method=feature_bootstrap", f"search.engine={engine.name}", *BRIEFLY, *settings
    )
    results = json.loads((demo_copy / "results.json").read_text())
    systems, headline = results["systems"], results["methods"]["feature_bootstrap"]
    for name in ("shared_mfcc", "shared_lpcc", "rover", "streams_equal", "streams_p3"):
        low, high = systems[name]["test"]["interval"]
        assert low <= systems[name]["test"]["wer"] <= min(high, 20)
    assert headline["result"].startswith("streams_")
    singles = [name for name in systems if name.startswith(("shared_", "independent_"))]
    assert headline["baseline"] == min(singles, key=lambda name: systems[name]["dev"]["errors"])
    if engine.name == "native":
        wide = combo.load(evaluates_alone(demo_copy, "shared_wide_mfcc", engine)).model.front_end
        assert wide.layers[-1].matrix.shape == (40, 9 * 19)
    gap = systems["rover"]["test"]["wer"] - systems[headline["baseline"]]["test"]["wer"]
    assert headline["differences"]["rover"]["test"]["wer"] == pytest.approx(gap, abs=0.001)
    passes = [systems[f"shared_{name}"]["test"]["cpu_seconds"] for name in ("mfcc", "lpcc")]
    assert systems["rover"]["test"]["cpu_seconds"] >= sum(passes) - 0.01

    streams = combo.load(evaluates_alone(demo_copy, "streams_p3", engine))
    assert len(streams.model.adaptation(Mllr).trees) == 2
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:4]
    combo.MMILoss(streams)(next(iter(streams.batches(cuts)))).backward()
    assert all(stream.means.grad.any() for stream in streams.emissions.streams)

    fused = combo.load(evaluates_alone(demo_copy, "rover_confidence", engine))
    hypothesis = fused.transcribe(min((demo_root / "test").rglob("*.wav")), nbest=3)
    assert hypothesis.words
    assert hypothesis.text not in hypothesis.alternatives
    with pytest.raises(combo.ComboError, match="members"):
        fused.batches(cuts)
