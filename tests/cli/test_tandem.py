import json

import pytest
import torch

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from tests.small_runs import read_events

PAIR = "mfcc+gammatone"
BRIEFLY = ["method.singles=[]", f"method.by_network=[{PAIR}]", f"method.by_lattices=[{PAIR}]"]
BRIEFLY += ["method.network.width=64", "method.network.epochs=2", "method.network.batch_frames=128"]


def trainable(system):
    """Return the network's parameters, without those of a first pass."""
    return [
        parameter for parameter in system.model.front_end.parameters() if parameter.requires_grad
    ]


def test_the_network_and_its_rivals_are_trained_and_evaluate_alone(
    train_quickly, evaluates_alone, demo_root, demo_copy, tmp_path, engine
):
    # The engines share the settings between them, to keep this quick: k2 has the paper's.
    paper = ["method.network.targets=phones", "method.network.bottleneck=0", "method.voicing=true"]
    settings = {
        "native": ["method.by_lda=[]"],
        "k2": [*paper, "method.start=lda", "method.mllr_classes=0"],
    }[engine.name]
    train_quickly(demo_copy, "method=tandem", f"search.engine={engine.name}", *BRIEFLY, *settings)
    results, name = json.loads((demo_copy / "results.json").read_text()), f"tandem_{PAIR}"
    for system in ("single_gammatone", name, f"frame_wer_{PAIR}", f"consensus_{PAIR}"):
        assert results["systems"][system]["test"]["wer"] < 20
    assert results["methods"]["tandem"]["result"] == name
    assert (
        results["networks"][name]["inputs"] == 9 * {"native": 40 + 40, "k2": 27 + 31}[engine.name]
    )
    assert results["networks"][name]["epochs"][-1]["cross_phone_accuracy"] > 50
    points, _ = read_events(*demo_copy.glob("tensorboard/tandem-*"))
    losses = [epoch["cross_loss"] for epoch in results["networks"][name]["epochs"]]
    logged = points[f"{name.replace('+', '_')}/cross_loss"]
    assert logged == [(1, pytest.approx(losses[0])), (2, pytest.approx(losses[1]))]
    evaluates_alone(demo_copy, f"frame_wer_{PAIR}", engine)

    system = combo.load(evaluates_alone(demo_copy, name, engine), engine=engine.name)
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:8]
    (batch,) = system.batches(cuts, max_frames=10**6)
    network, loss = trainable(system), combo.MMILoss(system, boost=0.5)
    optimiser, before = torch.optim.Adam(network, lr=1e-4), loss(batch)
    before.backward()
    assert all(parameter.grad.any() for parameter in network)
    optimiser.step()
    assert loss(batch) < before
    system.save(tmp_path / "tuned")
    tuned = combo.load(tmp_path / "tuned")
    assert all(map(torch.equal, trainable(tuned), network))
    assert tuned.transcribe_cuts(cuts[:1])[cuts[0].id].words
