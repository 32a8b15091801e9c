import json

import torch

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split

BRIEFLY = ["method.mpe.iterations=1", "method.discrete.mmi_iterations=1"]
BRIEFLY += ["method.discrete.iterations=1", "method.discrete.entries=32"]


def test_models_share_their_word_graphs_and_evaluate_alone(
    combo_command, train_quickly, evaluates_alone, demo_run, demo_root, demo_copy, tmp_path, engine
):
    # The engines share the settings between them, to keep this quick: k2 has the paper's features.
    group, *settings = {
        "native": [
            "continuous_mmi+discrete_mmi+mono",
            "method.unions=[triple]",
            "method.candidates=[continuous_mmi,mono]",
            f"+method.others.mono={demo_run}/systems/mono",
        ],
        "k2": [
            "discrete_ml+discrete_mmi",
            "method.unions=[discrete_ml+discrete_mmi]",
            "method.start=triphone",
            "method.discrete_mmi_start=map",
        ],
    }[engine.name]
    settings += ["method.single_rescorers=[discrete_mmi]", "method.best_shares=[1,3]"]
    train_quickly(
        demo_copy, "method=word_graph", f"search.engine={engine.name}", *BRIEFLY, *settings
    )
    results, name = json.loads((demo_copy / "results.json").read_text()), f"union_{group}"
    assert results["methods"]["word_graph"]["result"] == name
    assert [max(trial["shares"]) for trial in results["sweeps"][name]["settings"]] == [1, 3]
    for system in ("discrete_mmi", name):
        assert results["systems"][system]["test"]["wer"] < 15
    alone = results["systems"]["union_discrete_mmi_by_discrete_mmi"]["test"]["errors"]
    assert abs(alone - results["systems"]["discrete_mmi"]["test"]["errors"]) <= 2

    evaluates_alone(demo_copy, name, engine, "lattices=slf")
    (tmp_path / "ref").write_text((demo_copy / "hypotheses" / name / "test.hyp").read_text())
    lattices = tmp_path / f"{name}-scored" / "test-lattices"
    combo_command(
        "fuse", f"inputs=[{lattices},{lattices}]", "fusion=union", f"out={tmp_path}/o.ctm"
    )
    done = combo_command("score", f"ref={tmp_path}/ref", f"hyp={tmp_path}/o.ctm", "format=json")
    assert json.loads(done.stdout)["wer"] < 5

    cuts = load_split(CorpusConfig(root=str(demo_root)), "dev", [])
    members = {
        n: combo.load(demo_copy / "systems" / n, engine=engine.name) for n in group.split("+")
    }
    first, second, rate = combo.rank_pairs(members, cuts)[0]
    pair = "+".join(sorted([first, second], key=group.index))
    assert results["mismatch"][pair] == {"rate": round(rate, 3), "rank": 1}

    system = members["discrete_mmi"]
    (batch,) = system.batches(list(cuts)[:6], max_frames=10**6)
    loss, optimiser = combo.MMILoss(system, boost=0.5), torch.optim.Adam(system.parameters(), 1e-2)
    (before := loss(batch)).backward()
    optimiser.step()
    assert loss(batch) < before
