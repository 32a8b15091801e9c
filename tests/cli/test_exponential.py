import json

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split

BRIEFLY = ["method.thresholds=[1,2]", "method.theta_scales=[0.5,1]", "method.theta.iterations=1"]
BRIEFLY += ["method.criterion=none", "method.start=lda", "method.spif.pool=40"]


def test_posteriors_join_the_emissions_and_evaluate_alone(
    train_quickly, evaluates_alone, demo_root, demo_copy, engine
):
    # The engines share the settings between them, to keep this quick.
    network = ["method.network.width=64", "method.network.epochs=1"]
    sources, *settings = {
        "native": ["spif", "method.weights=[0.8,0.5]"],
        "k2": ["network,spif", *network, "method.rivals=[]"],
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
        for name in ["model1", "model2", "model1_emllr", "model2_emllr", *rivals]:
            assert results["systems"][f"{source}_{name}"]["test"]["wer"] < 20
        assert min(results["frame_accuracy"][source].values()) > 50
        assert [trial["high"] for trial in results["sweeps"][f"{source}_model1"]["settings"]] == [
            1,
            2,
        ]

    for name in rivals[-2:]:
        evaluates_alone(demo_copy, f"spif_{name}", engine)
    system = combo.load(evaluates_alone(demo_copy, method["result"], engine), engine=engine.name)
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:4]
    combo.MMILoss(system, boost=0.5)(next(iter(system.batches(cuts)))).backward()
    assert system.emissions.theta.grad.any() and system.emissions.gaussians.means.grad.any()
