import json
import shutil

import pytest
import torch

import combo
from combo.config.chain import TdnnConfig
from combo.config.corpus import CorpusConfig
from combo.config.methods import HybridConfig
from combo.corpus.loading import load_split
from combo.extending import UtteranceEmissions
from combo.methods import hybrid
from tests.small_runs import read_events

SMALL = ["method.network.width=64", "method.network.depth=2", "method.states=200"]
BRIEFLY = ["method.descent.batch_seconds=10", "method.descent.learning_rate=0.02"]


class Recurrent(UtteranceEmissions):
    subsampling = 2

    def __init__(self, inputs, outputs, width):
        super().__init__()
        self.layer = torch.nn.GRU(inputs, width, batch_first=True)
        self.output = torch.nn.Linear(width, outputs)

    def forward(self, frames, lengths):
        return self.output(self.layer(frames[:, ::2])[0])


@pytest.fixture(scope="module")
def out(train_quickly, demo_run, tmp_path_factory):
    folder = shutil.copytree(demo_run, tmp_path_factory.mktemp("hybrid") / "out")
    settings = ["method.speeds=[]", "method.descent.epochs=2"]
    settings += ["method.inputs=[adapted+fbank,mfcc]", "method.combinations=[streams,union,fusion]"]
    train_quickly(folder, "method=hybrid", *SMALL, *BRIEFLY, *settings)
    return folder


def test_networks_and_their_combinations_recognise_and_stand_alone(out, evaluates_alone, tmp_path):
    results = json.loads((out / "results.json").read_text())
    combined = ["streams_gaussians", "streams_networks", "union", "fusion"]
    for name in ("hybrid", "hybrid_mfcc", *combined):
        assert results["systems"][name]["test"]["wer"] < 20, name
    assert results["methods"]["hybrid"]["baseline"] == "sat"
    gains = results["methods"]["hybrid_combined"]
    assert gains["baseline"] == results["methods"]["hybrid"]["result"]
    assert all("interval" in gains["differences"][name]["test"] for name in combined)
    logs = [read_events(folder)[0] for folder in out.glob("tensorboard/hybrid-*")]
    assert any("hybrid/training_mmi" in points for points in logs)
    evaluates_alone(out, "streams_gaussians", combo.load(out / "systems" / "hybrid").engine())


def test_a_network_aligns_takes_new_words_and_trains_in_a_user_s_loop(out, demo_root, tmp_path):
    system = combo.load(out / "systems" / "hybrid")
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:3]
    words = cuts[0].supervisions[0].text
    assert [word.text for word in system.align(cuts)[cuts[0].id].words] == words.split()
    (tmp_path / "phrases.txt").write_text(f"{words}\n")
    closed = combo.rebuild_graph(system, grammar=tmp_path / "phrases.txt")
    assert closed.transcribe_cuts(cuts[:1])[cuts[0].id].text == words
    combo.MMILoss(system, lattice_free=True)(next(iter(system.batches(cuts)))).backward()
    assert system.emissions.first.weight.grad.any()


def test_init_goes_on_training_a_network(out, combo_command, demo_root, tmp_path):
    (tmp_path / "cache").symlink_to(out / "cache")
    settings = [f"corpus.root={demo_root}", f"out={tmp_path}", f"init={out}/systems/hybrid"]
    settings += ["method.speeds=[]", "method.descent.epochs=0.1", "tuning.acoustic_scale=false"]
    combo_command("train", "method=hybrid", *settings)
    before, after = (
        combo.load(run / "systems" / "hybrid").emissions.first.weight for run in (out, tmp_path)
    )
    assert 0 < (after - before).norm() < 0.1 * before.norm()


def test_a_user_s_module_is_built_for_the_inputs_and_the_tree(experiment):
    def built(**module):
        return hybrid.build_network(
            experiment, HybridConfig(module=module), experiment.front_end, 7
        )

    network = built(_target_=f"{__name__}.Recurrent", width=8)
    assert (network.layer.input_size, network.output.out_features) == (13, 7)
    with pytest.raises(combo.ComboError, match="module cannot be built"):
        built(_target_="torch.nn.Linear")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": ["adapted+spectrum"]}, "method.inputs must be of adapted, fbank"),
        ({"inputs": ["mfcc"], "fbank_bins": 80}, "needs fbank among"),
        ({"speeds": [1.0]}, "those of the copies"),
        ({"module": {"_target_": "a.B"}, "network": TdnnConfig(depth=3)}, "beside method.network"),
        ({"combinations": ["vote"]}, "method.combinations must be of"),
    ],
)
def test_settings_that_cannot_be_followed_are_refused(settings, message):
    with pytest.raises(combo.ComboError, match=message):
        HybridConfig(**settings)
