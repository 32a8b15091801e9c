from dataclasses import replace

import numpy as np
import pytest
import torch

from combo import ComboError
from combo.common import journal, storage
from combo.config.papers import FrameNetworkConfig
from combo.config.training import PcaConfig
from combo.features.frames import Projection
from combo.papers import tandem_training
from combo.papers.tandem_training import Minibatches, frame_targets, train_classifier
from combo.training import network_trainer
from combo.training.lda_mllt import estimate_pca, standardised
from combo.training.trainer import align_training_data

CONFIG = FrameNetworkConfig(depth=1, width=32, bottleneck=8, batch_frames=64, epochs=3, dropout=0.1)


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
    data = replace(trainer.data.subset(targets.training), batch_frames=10**6)
    classes = np.concatenate([targets.training[utterance.id] for utterance in data.utterances])
    expected = np.column_stack([inputs(data[0]).values.cpu(), classes])
    batches = Minibatches(trainer.data, inputs, targets.training, 1, 100, (0, 0))
    windows, labels = (torch.cat(parts).cpu() for parts in zip(*batches, strict=True))
    found = np.column_stack([windows[:, 13:26], labels])
    assert not np.array_equal(found, expected)
    np.testing.assert_array_equal(np.unique(found, axis=0), np.unique(expected, axis=0))
    assert len(found) == len(expected)


@pytest.mark.parametrize("precision", ["float32", "mixed"])
def test_training_learns_and_resumes_after_a_kill_to_the_same_network(
    trainer, inputs, targets, tmp_path, precision, monkeypatch
):
    monkeypatch.setitem(network_trainer._SNAPSHOT_SECONDS, "cuda", 0.0)
    config = replace(CONFIG, precision=precision, learning_rate=1e-2)
    network, history = train_classifier(trainer, inputs, targets, config, len)
    assert history[1]["cross_loss"] < history[0]["cross_loss"]
    assert history[1]["cross_accuracy"] > 35

    def kill(history):
        raise KeyboardInterrupt

    with journal.using_journal(journal.Journal(tmp_path)), pytest.raises(KeyboardInterrupt):
        train_classifier(trainer, inputs, targets, config, kill)
    reported = []
    with journal.using_journal(journal.Journal(tmp_path)):
        resumed = train_classifier(
            trainer, inputs, targets, config, lambda history: reported.append(len(history))
        )
    assert reported == [2, 3]
    assert storage.fingerprint(*resumed) == storage.fingerprint(network, history)


@pytest.mark.parametrize(
    ("losses", "patience", "epochs", "best"),
    [([1, 2, 3, 4], 1, 2, 0), ([2, 1, 3, 3], 2, 4, 1), ([4, 3, 2, 1], 1, 4, 3)],
)
def test_training_stops_early_and_keeps_the_best_network(
    trainer, inputs, targets, monkeypatch, losses, patience, epochs, best
):
    weights = []

    def scripted_figures(classifier, batches):
        weights.append(classifier._network.layers[0].weight.detach().clone())
        return {"cross_loss": losses[len(weights) - 1], "cross_accuracy": 0.0}

    monkeypatch.setattr(tandem_training._ClassifierTrainer, "_cross_figures", scripted_figures)
    config = replace(CONFIG, epochs=4, patience=patience)
    network, history = train_classifier(trainer, inputs, targets, config, len)
    assert len(history) == epochs
    is_chosen = [torch.equal(network.layers[0].weight, weight) for weight in weights]
    assert is_chosen == [epoch == best for epoch in range(epochs)]


def test_divergence_names_the_setting_to_change(trainer, inputs, targets):
    with pytest.raises(ComboError, match="learning_rate"):
        train_classifier(trainer, inputs, targets, replace(CONFIG, learning_rate=1e30), len)


def test_pca_keeps_the_fewest_axes_that_hold_the_share_of_variance(trainer, inputs):
    front_end = inputs.then(Projection(torch.randn(20, 13)))
    frames = front_end(replace(trainer.data, batch_frames=10**6)[0]).values.cpu()
    variances = np.linalg.svd(frames - frames.mean(0), compute_uv=False) ** 2
    matrix = estimate_pca(trainer.data, front_end, PcaConfig(0.95)).matrix.cpu()
    assert len(matrix) == np.searchsorted(variances.cumsum() / variances.sum(), 0.95) + 1
    np.testing.assert_allclose(np.cov((frames @ matrix.T).T), np.eye(len(matrix)), atol=1e-2)
    assert len(estimate_pca(trainer.data, front_end, PcaConfig(1.0)).matrix) == 13
