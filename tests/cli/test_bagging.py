import json

import pytest

import combo

BRIEFLY = ["method.subsets.count=3", "method.subsets.iterations=4", "method.mmi.iterations=1"]


def results(out):
    return json.loads((out / "results.json").read_text())


def test_both_sides_choose_their_size_and_the_result_evaluates_alone(
    train_quickly, evaluates_alone, demo_copy, engine
):
    # The engines share the settings between them, to keep this quick.
    start, trees, sizes = {
        "native": ("sat", "[1]", "[1,2]"),
        "k2": ("lda", "[1,0.7]", "[1]"),
    }[engine.name]
    settings = [f"method.start={start}", "method.systems=[tuned,vem,mchmm]", "method.sizes=[600]"]
    settings += [f"method.tree_scales={trees}", f"method.size_scales={sizes}"]
    settings += ["method.discriminative=[bmmi]", "method.discriminative_start=vem"]
    search = f"search.engine={engine.name}"
    train_quickly(demo_copy, "method=bagging", *BRIEFLY, *settings, search)
    recorded = results(demo_copy)
    systems, models, equal = (
        recorded["systems"],
        recorded["models"],
        ["bagging_vem", "bagging_mchmm"],
    )
    result = min(["bagging_tuned", *equal], key=lambda name: systems[name]["dev"]["errors"])
    method = recorded["methods"]["bagging"]
    assert (method["baseline"], method["result"]) == ("bagging_ml", result)
    for name in ("bagging_ml", "bagging_tuned"):
        sweep = recorded["sweeps"][name]
        assert len(sweep["settings"]) == 2
        assert sweep["dev_wer"][sweep["chosen"]] == min(sweep["dev_wer"])
        assert sweep["settings"][sweep["chosen"]].items() <= models[name].items()
    assert recorded["methods"]["bagging_equal_size"]["result"] in equal
    sweep = recorded["sweeps"]["bagging_equal_size"]
    assert len(sweep["settings"]) == len(json.loads(trees))
    assert sweep["settings"][sweep["chosen"]].items() <= models["bagging_vem"].items()
    for name in [*equal, "bagging_bmmi", "bagging_ml_bmmi"]:
        assert models[name]["gaussians"] == models["bagging_ml"]["gaussians"]
        assert systems[name]["test"]["wer"] < 15
    assert models["bagging_600"]["gaussians"] == 600

    evaluates_alone(demo_copy, result, engine)


def test_the_command_shrinks_a_checkpoint_on_a_corpus(combo_command, demo_run, demo_root, tmp_path):
    out, corpus = tmp_path / "petit (é)", ["corpus=demo", f"corpus.root={demo_root}"]
    command = ["restructure", f"checkpoint={demo_run / 'systems' / 'lda'}", f"out={out}"]
    done = combo_command(
        *command, "gaussians=400", "refinement=mchmm", *corpus, "corpus.hours=0.02"
    )
    assert "400 Gaussians" in done.stdout
    assert len(combo.load(out).emissions.means) == 400


def test_the_paper_s_sizes_are_an_overlay(combo_command):
    printed = combo_command("train", "+paper=bagging", "--cfg", "job").stdout
    assert "gaussians: 60000" in printed and "states: 3000" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train method=bagging init=y", "takes no init"),
        ("train method=bagging method.systems=[average]", "other than average"),
        ("train method=bagging method.size_scales=[0]", "size_scales needs"),
        ("restructure checkpoint=y gaussians=9 refinement=mchmm", "give corpus"),
        ("restructure checkpoint=y gaussians=9 corpus.root=z", "needs corpus=NAME"),
        ("restructure checkpoint=y gaussians=9 corpus=an4", "Only refinement=mchmm"),
    ],
)
def test_settings_that_cannot_work_are_refused(combo_command, arguments, message):
    assert message in combo_command(*arguments.split(), "out=x", fails=True).stderr
