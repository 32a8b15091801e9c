from dataclasses import replace

import pytest
import torch

import combo
from combo.common.storage import fingerprint
from combo.config.corpus import CorpusConfig
from combo.config.training import ExperimentConfig
from combo.experiment.experiment import Experiment
from combo.scoring.errors import score
from combo.search.lattice import Weights
from tests.small_corpus import copy_some
from tests.system.samples import cuts_of, every_kind, sample

GRID = {"lm_weights": [2, 6, 20], "insertion_penalties": [-4, 0, 4], "widen": False}


def error_rate(system, cuts):
    found = system.transcribe_cuts(cuts)
    said = {cut.id: cut.supervisions[0].text.split() for cut in cuts}
    rate = score(said, {name: found[name].text.split() for name in found}).wer
    return pytest.approx(rate, abs=1e-3)


@every_kind
def test_the_rates_are_those_of_transcribing_and_the_choice_is_saved(name, tmp_path, device):
    system, cuts = sample(name, device), cuts_of(tmp_path)
    before = error_rate(system, cuts)
    tuning = system.tune(cuts, rate="wer", **GRID)
    system.save(tmp_path / "tuned")
    tuned = combo.load(tmp_path / "tuned", device)
    assert (tuning.before, tuning.after) == (before, error_rate(tuned, cuts))
    members = getattr(tuned, "members", [tuned])
    for member, result in zip(members, tuning.members or [tuning], strict=True):
        assert member.weights.lm_weight == result.chosen["lm_weight"] in GRID["lm_weights"]
        assert member.config.pruning.acoustic_scale == result.chosen["acoustic_scale"]


def test_it_chooses_what_a_run_does(demo_run, demo_root, tmp_path):
    copy_some(demo_root, tmp_path / "corpus")
    corpus = CorpusConfig(root=str(tmp_path / "corpus"))
    experiment = Experiment(ExperimentConfig(out=str(tmp_path / "out"), corpus=corpus))
    sharp = combo.load(demo_run / "systems" / "lda").model.rescaled(5.0)
    system = experiment.evaluate("sharp", sharp)
    expected = system.config, system.weights
    system.config = replace(
        system.config, pruning=replace(system.config.pruning, acoustic_scale=0.5)
    )
    system.weights = Weights(2.0, 1.0)
    tuning = system.tune(experiment.corpus.dev)
    assert (system.config, system.weights) == expected
    assert tuning.after == pytest.approx(experiment.figures["sharp"]["dev"]["wer"], abs=0.01)


def test_the_scale_can_be_kept_and_a_weight_fixed(tmp_path):
    system = sample("1/single")
    system.config.pruning.acoustic_scale = 0.3
    chosen = system.tune(cuts_of(tmp_path), lm_weights=[7], acoustic_scale=False).chosen
    assert (chosen["acoustic_scale"], chosen["lm_weight"]) == (0.3, 7)


def test_what_cannot_be_tuned_on_is_refused_and_changes_nothing(tmp_path):
    system, cuts = sample("1/single"), cuts_of(tmp_path)
    untouched = fingerprint(system)
    for wrong, settings, message in [
        ("dev", {}, "Give lhotse cuts"),
        ([tmp_path], {}, "Give lhotse cuts"),
        ([], {}, "no cuts"),
        (cuts + cuts, {}, "same id"),
        (cuts_of(tmp_path, ["a", None, "a"]), {}, "no transcript to tune on: sound-1"),
        (cuts_of(tmp_path, [""] * 3), {}, "no words"),
        (cuts, {"lm_weights": 10}, "list of numbers"),
        (cuts, {"lm_weights": [0]}, "lm_weights"),
        (cuts, {"rate": "per"}, "rate"),
    ]:
        with pytest.raises(combo.ComboError, match=message):
            system.tune(wrong, **settings)
    assert fingerprint(system) == untouched


def test_a_new_module_inherits_nothing_that_was_tuned_for_the_old_emissions():
    system = sample("1/single")
    system.model = system.model.rescaled(0.35)
    system.weights, system.config.pruning.acoustic_scale = Weights(31.0, 2.0), 0.03
    own = system.with_emissions(torch.nn.Linear(system.dimension, system.num_states))
    assert own.weights == Weights(10.0, 0.0) and own.config.pruning.acoustic_scale == 0.1
    assert combo.LatticeFreeLoss(system).acoustic_scale == combo.LatticeFreeLoss(own).acoustic_scale
    assert system.weights.lm_weight == 31 and system.config.pruning.acoustic_scale == 0.03
