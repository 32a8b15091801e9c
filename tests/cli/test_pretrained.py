import json
import shutil

import pytest
import torch

import combo
from combo.config.corpus import CorpusConfig
from combo.config.features import EncoderConfig
from combo.config.paper_methods import FeatureBootstrapConfig, TandemConfig, WordGraphConfig
from combo.corpus.loading import load_split
from tests.test_docs import run_page
from tests.tiny_encoders import publish

BRIEFLY = ["method.encoder.probe_minutes=1", "method.encoder.dimension=24"]
BRIEFLY += [
    "method.aligning.iterations=2",
    "method.final.iterations=4",
    "method.final.dimension=40",
]
BRIEFLY += ["method.retraining.iterations=0", "method.mpe.iterations=1"]


def test_an_encoder_s_system_trains_stands_alone_and_is_fine_tuned(
    train_quickly, evaluates_alone, demo_copy, demo_root, tmp_path, monkeypatch
):
    # Its random layers keep the spectrum, and its positions are a large array.
    publish("whisper", tmp_path / "model", {"d_model": 32, "max_source_positions": 1500})
    train_quickly(
        demo_copy, "method=pretrained", f"method.encoder.model={tmp_path}/model", *BRIEFLY
    )
    results = json.loads((demo_copy / "results.json").read_text())
    probe = results["encoders"]["encoder"]
    assert len(probe["accuracies"]) == 3
    assert max(probe["accuracies"][layer - 1] for layer in probe["layers"]) > 5
    assert results["methods"]["pretrained"]["baseline"] == "sat"
    for name in ("encoder", "encoder_mllr", "encoder_mpe", "encoder_mpe_mllr", "combined"):
        assert results["systems"][name]["test"]["wer"] < 30

    shutil.rmtree(tmp_path / "model")
    checkpoint = demo_copy / "systems" / "encoder"
    assert max(file.stat().st_nlink for file in checkpoint.iterdir()) == 5  # one encoder for all
    evaluates_alone(demo_copy, "combined", combo.load(checkpoint).engine())

    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "train", []))[:4]
    monkeypatch.chdir(tmp_path)
    run_page("pretrained.md", names := {"checkpoint": checkpoint, "cuts": cuts})
    first, trained, saved = (
        system.model.front_end.extractors[0].weights["conv1.weight"].cpu()
        for system in (combo.load(checkpoint), names["system"], combo.load("tuned"))
    )
    assert torch.equal(saved, trained)
    assert first.dtype == torch.bfloat16
    assert not torch.equal(saved, first.float())


@pytest.mark.parametrize(
    ("method", "name", "settings"),
    [
        ("pretrained", "encoder", " ".join(BRIEFLY[2:5]) + " method.criterion=none"),
        ("hybrid", "hybrid", "method.inputs=[encoder] method.speeds=[] method.descent.epochs=2"),
    ],
    ids=["pretrained", "hybrid"],
)
def test_fine_tuning_that_gains_nothing_on_dev_is_dropped(
    train_quickly, evaluates_alone, demo_copy, tmp_path, method, name, settings
):
    publish("whisper", tmp_path / "model", {"d_model": 32})
    settings += {
        "pretrained": " method.mllr_classes=0 method.mfcc_weight=0",
        "hybrid": " method.network.width=32 method.network.depth=1 method.states=200",
    }[method]
    settings += f" method.encoder.model={tmp_path}/model method.fine_tune=true"
    settings += (
        " method.fine_tuning.epochs=0.1 method.fine_tuning.learning_rate=1"  # which ruins it
    )
    train_quickly(demo_copy, f"method={method}", *BRIEFLY[:2], *settings.split())
    results = json.loads((demo_copy / "results.json").read_text())
    assert not results["steps"][f"{name}_tuned"]["kept"]
    assert results["methods"][method]["result"] == name
    engine = combo.load(demo_copy / "systems" / name).engine()
    evaluates_alone(demo_copy, f"{name}_tuned", engine)


def test_an_id_or_a_folder_names_a_feature():
    config = TandemConfig(by_network=["mfcc+openai/whisper-tiny"], singles=["./models/xls-r/"])
    assert (config.by_network, config.singles) == (["mfcc+whisper_tiny"], ["xls_r"])
    assert config.encoder_named("whisper_tiny").model == "openai/whisper-tiny"
    assert WordGraphConfig(unions=["continuous_ml+encoder"], single_rescorers=[]).members == [
        "continuous_ml",
        "encoder",
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"features": ["a/model", "b/model"]}, "Give b/model a name of its own"),
        ({"encoder": EncoderConfig(layers=[2])}, "method.encoder is set, but no system reads it"),
        ({"encoders": {"mine": "a/b"}}, "method.encoders.mine is set, but no system reads it"),
        ({"features": ["mfcc", "a/b"], "encoder": EncoderConfig("c/d")}, "no system reads it"),
    ],
)
def test_settings_of_an_encoder_that_would_be_ignored_are_refused(settings, message):
    with pytest.raises(combo.ComboError, match=message):
        FeatureBootstrapConfig(**settings)
