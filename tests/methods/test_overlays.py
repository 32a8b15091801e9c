"""Each ``+paper=`` overlay runs at a small size, and has its paper's model."""

import json
from pathlib import Path

import pytest

import combo
from tests.small_corpus import copy_some

pytestmark = pytest.mark.slow

STAGES = """mono.iterations=4 mono.gaussians=200 triphone.iterations=2 triphone.states=150
    triphone.gaussians=300 lda.iterations=3 lda.states=150 lda.gaussians=300 lda.stc_updates=1
    sat.iterations=3 sat.states=150 sat.gaussians=300 sat.fmllr_updates=1"""
NETWORK = "network.width=32 network.epochs=1"
OFFSETS = "offsets.gaussians=8 offsets.iterations=1"
SMALL = {
    "tandem": f"""{NETWORK} singles=[] by_lda=[mfcc+plp] by_network=[mfcc+plp+gammatone]
        by_lattices=[]""",
    "tandem_network": NETWORK,
    "feature_bootstrap": f"{OFFSETS} mpe.iterations=1 rivals=[rover]",
    "bagging": f"""{OFFSETS} mmi.iterations=1 discriminative=[fmmi_bmmi] states=200 sizes=[400]
        subsets.count=2 subsets.iterations=2 subsets.gaussians=400 systems=[mchmm]""",
    "exponential": f"""{OFFSETS} mmi.iterations=1 spif.exemplars=[10,5] thresholds=[1]
        theta.iterations=1 rivals=[]""",
    "word_graph": """mmi.iterations=1 discrete.iterations=1 discrete.mmi_iterations=1
        unions=[continuous_mmi+discrete_mmi]""",
}


@pytest.fixture(scope="module")
def run(combo_command, demo_root, tmp_path_factory):
    root = tmp_path_factory.mktemp("overlays") / "corpus"
    copy_some(demo_root, root)

    def run(paper):
        """Return the results, and a function that opens the model of a system."""
        settings = [f"method.{setting}" for setting in f"{STAGES} {SMALL[paper]}".split()]
        settings += ["corpus=folder", f"corpus.root={root}", "tuning.acoustic_scale=false"]
        out = root.with_name(paper)
        combo_command("train", f"+paper={paper}", f"out={out}", *settings)
        results = json.loads((out / "results.json").read_text())
        return results, lambda name: combo.load(out / "systems" / name).model

    return run


def features(model):
    return {feature.name: feature.dimension for feature in model.front_end.extractors}


def lda_shape(model):
    return tuple(model.front_end.layers[-1].matrix.shape)


def test_every_overlay_is_run():
    folder = Path(__file__).parents[2] / "configs" / "paper"
    assert {path.stem for path in folder.glob("*.yaml")} == set(SMALL)


def test_tandem_has_873_inputs_a_pooled_variance_and_a_joint_lda_of_all_values(run):
    results, model = run("tandem")
    assert results["networks"]["tandem_mfcc+plp+gammatone"]["inputs"] == 873
    assert lda_shape(model("single_mfcc")) == (45, 9 * (16 + 1))
    assert lda_shape(joint := model("lda_mfcc+plp")) == (60, 9 * (16 + 16 + 1))
    assert len(joint.gaussians.log_variances.unique(dim=0)) == 1


def test_tandem_network_is_one_sigmoid_layer_on_phones_beside_the_usual_system(run):
    results, model = run("tandem_network")
    assert list(results["systems"]) == ["single_mfcc", "tandem_mfcc+plp+gammatone"]
    (network,), usual = results["networks"].values(), model("single_mfcc")
    inputs, phones = 9 * (27 + 27 + 31), len(usual.hmm.inventory)
    assert network["parameters"] == (inputs + 1) * 32 + (32 + 1) * phones
    assert lda_shape(usual) == (40, 7 * 13)


def test_feature_bootstrap_has_quinphones_on_24_and_19_cepstra(run):
    results, model = run("feature_bootstrap")
    streams = model(results["methods"]["feature_bootstrap"]["result"])
    assert features(streams) == {"mfcc": 24, "plp": 19, "lpcc": 19}
    assert streams.tree.context == 2 and not streams.adaptations


def test_bagging_has_quinphones_on_24_plp(run):
    results, model = run("bagging")
    for role in ("baseline", "result"):
        trained = model(results["methods"]["bagging"][role])
        assert (features(trained), lda_shape(trained)) == ({"plp": 24}, (40, 9 * 24))
        assert trained.tree.context == 2


def test_exponential_has_13_warped_plp(run):
    results, model = run("exponential")
    trained = model(results["methods"]["exponential"]["baseline"])
    assert (features(trained), lda_shape(trained)) == ({"plp": 13}, (40, 9 * 13))
    assert trained.front_end.warper is not None
    assert results["methods"]["exponential"]["result"].startswith("spif_")


def test_word_graph_has_39_values_every_8_ms(run):
    results, model = run("word_graph")
    assert results["methods"]["word_graph"]["result"] == "union_continuous_mmi+discrete_mmi"
    trained = model("discrete_mmi")
    assert (trained.dimension, trained.front_end.frame_shift) == (39, 0.008)
