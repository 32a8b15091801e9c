from dataclasses import replace

import numpy as np
import pytest
import torch

from combo import ComboError
from combo.common import storage
from combo.config.papers import NetworkConfig
from combo.config.training import PcaConfig
from combo.features.frames import Projection
from combo.papers.tandem import Minibatches, Progress, frame_targets, train_epoch, untrained
from combo.training.projections import estimate_pca, standardised
from combo.training.trainer import align_training_data

CONFIG = NetworkConfig(depth=1, width=32, bottleneck=8, batch_frames=64, epochs=3, dropout=0.1)


@pytest.fixture
def trainer(experiment):
    return replace(experiment.trainer, data=experiment.trainer.data.shortest(40))


@pytest.fixture
def inputs(trainer):
    return standardised(trainer, trainer.front_end)


@pytest.fixture
def targets(trainer, model):
    return frame_targets(trainer, model, align_training_data(trainer, model, True), "phones", 0.2)


def test_an_epoch_gives_every_training_frame_once_with_its_class(trainer, inputs, targets):
    assert len(targets.cross) == 8
    assert not targets.cross.keys() & targets.training.keys()
    data = replace(trainer.data.only(targets.training), batch_frames=10**6)
    classes = np.concatenate([targets.training[each.id] for each in data.utterances])
    expected = np.column_stack([inputs(data[0]).values.cpu(), classes])
    batches = Minibatches(trainer.data, inputs, targets.training, 1, 100, (0, 0))
    windows, labels = (torch.cat(each).cpu() for each in zip(*batches, strict=True))
    found = np.column_stack([windows[:, 13:26], labels])
    assert not np.array_equal(found, expected)
    np.testing.assert_array_equal(np.unique(found, axis=0), np.unique(expected, axis=0))
    assert len(found) == len(expected)


@pytest.mark.parametrize("precision", ["float32", "mixed"])
def test_training_learns_and_resumes_from_disk_to_the_same_network(
    trainer, inputs, targets, tmp_path, precision
):
    config = replace(CONFIG, precision=precision, learning_rate=1e-2)
    first = train_epoch(trainer, inputs, targets, untrained(13, targets, config, 0), config)
    storage.save(first, tmp_path / "epoch.json")
    direct, resumed = (
        train_epoch(trainer, inputs, targets, before, config)
        for before in (first, storage.load(tmp_path / "epoch.json"))
    )
    assert storage.fingerprint(direct) == storage.fingerprint(resumed)
    forgetful = train_epoch(trainer, inputs, targets, replace(first, optimiser=[]), config)
    assert forgetful.history != direct.history
    assert direct.history[1]["cross_loss"] < direct.history[0]["cross_loss"]
    assert direct.history[1]["cross_accuracy"] > 35


def test_training_stops_early_and_keeps_the_best_network(trainer, inputs, targets):
    start = untrained(13, targets, CONFIG, 0)
    unbeatable = replace(start, history=[{"cross_loss": 0.0}])
    after = train_epoch(trainer, inputs, targets, unbeatable, CONFIG)
    assert after.best is start.best
    assert after.is_finished(replace(CONFIG, patience=1))
    assert not after.is_finished(replace(CONFIG, patience=2))
    falling = Progress(start.network, start.best, [], [{"cross_loss": 3.0 - n} for n in range(3)])
    assert falling.is_finished(CONFIG)


def test_divergence_names_the_setting_to_change(trainer, inputs, targets):
    config = replace(CONFIG, learning_rate=1e30)
    with pytest.raises(ComboError, match="learning_rate"):
        train_epoch(trainer, inputs, targets, untrained(13, targets, config, 0), config)


def test_pca_keeps_the_fewest_axes_that_hold_the_share_of_variance(trainer, inputs):
    front_end = inputs.then(Projection(torch.randn(20, 13)))
    frames = front_end(replace(trainer.data, batch_frames=10**6)[0]).values.cpu()
    variances = np.linalg.svd(frames - frames.mean(0), compute_uv=False) ** 2
    matrix = estimate_pca(trainer.data, front_end, PcaConfig(0.95)).matrix.cpu()
    assert len(matrix) == np.searchsorted(variances.cumsum() / variances.sum(), 0.95) + 1
    np.testing.assert_allclose(np.cov((frames @ matrix.T).T), np.eye(len(matrix)), atol=1e-2)
    assert len(estimate_pca(trainer.data, front_end, PcaConfig(1.0)).matrix) == 13
