import json

import pytest

import combo
from combo.config.corpus import CorpusConfig
from combo.config.paper_methods import ExponentialConfig
from combo.config.papers import FrameNetworkConfig, SpifConfig
from combo.corpus.loading import load_split

BRIEFLY = ["method.thresholds=[1,2]", "method.theta_scales=[0.5,1]", "method.theta.iterations=1"]
BRIEFLY += ["method.criterion=none", "method.start=lda", "method.spif.pool=40"]
BRIEFLY += ["method.tied_thetas=[2]"]


def test_posteriors_join_the_emissions_and_evaluate_alone(
    train_quickly, evaluates_alone, demo_root, demo_copy, engine
):
    # The engines share the settings between them, to keep this quick.
    network = ["method.network.width=64", "method.network.epochs=1"]
    bottleneck = ["method.exemplar_network.width=64", "method.exemplar_network.epochs=1"]
    bottleneck += ["method.exemplar_network.bottleneck=24"]
    sources, *settings = {
        "native": ["spif", "method.weights=[0.8,0.5]", *bottleneck],
        "k2": ["network,spif", *network, "method.rivals=[]", "method.exemplar_space=frames"],
    }[engine.name]
    settings += [f"method.posteriors=[{sources}]", f"search.engine={engine.name}"]
    train_quickly(demo_copy, "method=exponential", *BRIEFLY, *settings)
    results = json.loads((demo_copy / "results.json").read_text())
    method = results["methods"]["exponential"]
    assert method["result"].startswith("spif_")
    if engine.name == "k2":
        assert results["methods"]["exponential_network"]["result"].startswith("network_")
    rivals = ["gmm", "rover", "nbest_rover", "product", "cross"] * (engine.name == "native")
    for source in sources.split(","):
        for name in ["tied_emllr", "model1", "model2", "model1_emllr", "model2_emllr", *rivals]:
            assert results["systems"][f"{source}_{name}"]["test"]["wer"] < 20
        assert min(results["frame_accuracy"][source].values()) > 50
        assert [trial["high"] for trial in results["sweeps"][f"{source}_model1"]["settings"]] == [
            1,
            2,
        ]

    for name in rivals[-2:]:
        evaluates_alone(demo_copy, f"spif_{name}", engine)
    system = combo.load(evaluates_alone(demo_copy, method["result"], engine), engine=engine.name)
    if engine.name == "native":
        assert system.model.front_end.extractors[-1].spif.frames.shape[1] == 24
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:4]
    combo.MMILoss(system, boost=0.5)(next(iter(system.batches(cuts)))).backward()
    assert system.emissions.theta.grad.any() and system.emissions.gaussians.means.grad.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"models": ["tied"], "thresholds": [1.0]}, "method.models lacks model1"),
        ({"posteriors": ["network"], "exemplar_space": "frames"}, "method.posteriors lacks spif"),
        (
            {"exemplar_space": "bottleneck", "spif": SpifConfig(dictionary="gaussians")},
            "needs spif.dictionary=lattice",
        ),
        (
            {"exemplar_space": "frames", "exemplar_network": FrameNetworkConfig(width=8)},
            "needs method.exemplar_space=bottleneck",
        ),
    ],
)
def test_settings_that_would_be_ignored_are_refused(settings, message):
    with pytest.raises(combo.ComboError, match=message):
        ExponentialConfig(**settings)
