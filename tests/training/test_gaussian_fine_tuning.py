"""MAP and fMPE from Python."""

from pathlib import Path

import pytest
import torch

import combo
from combo.common.storage import fingerprint
from combo.config.training import MapConfig, TrainingConfig
from combo.features.extraction import temporary_dataset
from combo.system.fmllr import speaker_independent_emissions
from combo.training.gmm_stages import adapt_by_map
from combo.training.trainer import Trainer

SAMPLES = Path(__file__).parent.parent / "data"


@pytest.fixture(scope="module")
def cuts(demo_root):
    return list(combo.load_corpus(demo_root).dev)[:12]


def test_a_copy_gets_the_gaussians_that_a_run_would(demo_run, cuts, device):
    system = combo.load(demo_run / "systems" / "sat", device)
    start, model = fingerprint(system), system.model
    adapted = combo.map_adapt(system, cuts, prior_frames=5, iterations=2)

    data = temporary_dataset(cuts, model.front_end)
    parts = system.vocabulary, model.hmm.inventory, system.engine(), TrainingConfig()
    trainer = Trainer(data, model.front_end, *parts, seed=0)
    expected = adapt_by_map(trainer, model, MapConfig(prior_frames=5, iterations=2))
    for part_of in (lambda model: model.emissions, speaker_independent_emissions):
        means = part_of(adapted.model).means
        torch.testing.assert_close(means, part_of(expected).means, atol=1e-3, rtol=0)
        assert (means - part_of(model).means).abs().max() > 0.1

    assert fingerprint(system) == start
    assert set(adapted.parameters()).isdisjoint(system.parameters())
    trainable = {weights for weights in adapted.parameters() if weights.requires_grad}
    assert trainable == set(adapted.emissions.parameters())


def test_what_cannot_be_adapted_is_refused(cuts):
    gaussians = combo.load(SAMPLES / "format-5" / "prior", "cpu")
    for arguments, message in [
        ((combo.load(SAMPLES / "format-3" / "hybrid", "cpu"), cuts), "one set of Gaussians"),
        ((combo.load(SAMPLES / "format-1" / "rover", "cpu"), cuts), "member of a fusion"),
        ((gaussians, cuts, 0), "prior_frames"),
        ((gaussians, cuts, 20, "3"), "iterations"),
        ((gaussians, "my_corpus"), "cuts"),
    ]:
        with pytest.raises(combo.ComboError, match=message):
            combo.map_adapt(*arguments)


@pytest.mark.parametrize("name", ["lda", "sat"])
def test_fmpe_lowers_the_expected_phone_errors_and_leaves_the_start_as_it_is(
    demo_run, cuts, device, name, tmp_path
):
    system = combo.load(demo_run / "systems" / name, device)
    start = fingerprint(system)
    first, second = combo.train_fmpe(system, cuts, iterations=2)
    assert fingerprint(system) == start

    loss = combo.MPELoss(second)
    (batch,) = second.batches(cuts, max_frames=10**6)
    with_offsets = float(loss(batch).detach())
    (offsets,) = second.model.adapted_layers
    second.save(tmp_path / "saved")
    assert fingerprint(combo.load(tmp_path / "saved").model) == fingerprint(second.model)
    assert not offsets.inner.requires_grad and second.emissions.means.requires_grad
    assert not torch.equal(offsets.inner, first.model.adapted_layers[0].inner)
    offsets.inner.zero_()
    assert with_offsets < float(loss(batch).detach())
