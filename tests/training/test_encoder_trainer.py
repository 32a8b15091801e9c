"""The stages that fine-tune an encoder, on a few utterances of the demo corpus."""

from dataclasses import replace

import pytest
import torch

from combo.common import journal, storage
from combo.config.chain import LossConfig, MaskConfig
from combo.config.features import FineTuningConfig
from combo.features.extraction import temporary_dataset
from combo.training import chain_trainer, encoder_trainer, network_trainer
from combo.training.lda_mllt import estimate_lda
from tests.features.test_encoder import encoder_of
from tests.tiny_encoders import publish
from tests.training.test_chain_trainer import BRIEF, aligned, hybrid  # noqa: F401 (fixtures)


@pytest.fixture
def features(experiment, tmp_path):
    publish("whisper", tmp_path / "model")
    return experiment.front_end.reading(encoder_of(tmp_path / "model", [1, 3], mixed=True))


@pytest.fixture
def trainer(experiment, features):
    data = experiment.trainer.data.shortest(12)
    cuts = [data.audio.cuts[utterance.id] for utterance in data.utterances]
    data = data.with_archives(temporary_dataset(cuts, features).archives)
    return replace(experiment.trainer, data=data)


class Killed(Exception):
    pass


def test_tuning_for_gaussians_lowers_the_loss_and_resumes_to_the_same_weights(
    trainer,
    model,
    aligned,  # noqa: F811
    features,
    device,
    tmp_path,
    monkeypatch,
):
    monkeypatch.setattr(encoder_trainer, "_UPDATES_PER_ROUND", 2)
    monkeypatch.setitem(network_trainer._SNAPSHOT_SECONDS, "cuda", 0.0)
    fit = trainer.align(model, trainer.data, best_path=True)
    model = model.replace(front_end=features.then(estimate_lda(fit, features, 10)))
    config, before = FineTuningConfig(epochs=4).for_device(device.type), storage.fingerprint(model)

    def tune(report):
        return encoder_trainer.tune_for_gaussians(trainer, model, aligned, config, report)

    def kill(history):
        raise Killed

    changes, history = tune(len)
    assert history[-1]["training_cross_entropy"] < history[0]["training_cross_entropy"]
    assert storage.fingerprint(model) == before
    assert any(key.startswith("layers.0.") for key in changes["tiny"]) == (device.type == "cuda")
    with journal.using_journal(journal.Journal(tmp_path / "journal")):
        with pytest.raises(Killed):
            tune(kill)
        rounds = []
        resumed, _ = tune(lambda history: rounds.append(len(history)))
    assert rounds[0] == 2
    torch.testing.assert_close(
        resumed, changes, **{"cpu": {"atol": 0, "rtol": 0}}.get(device.type, {})
    )


def test_a_network_and_its_encoder_learn_together(
    trainer,
    hybrid,  # noqa: F811
    aligned,  # noqa: F811
    features,
    device,
    monkeypatch,
):
    monkeypatch.setattr(chain_trainer, "_BATCH_NORM_BATCHES", 1)
    network = torch.nn.Linear(features.dimension, hybrid.tree.num_states).to(device)
    model = hybrid.replace(front_end=features, emissions=network)
    config = FineTuningConfig(layers=1, rank=2, learning_rate=0.01).for_device(device.type)
    weights, changes, _ = encoder_trainer.tune_with_network(
        trainer, model, aligned, LossConfig(), MaskConfig(), replace(BRIEF, epochs=0.5), config, len
    )
    assert not torch.equal(weights["weight"], network.weight)
    assert all(key.startswith("layers.2.") for key in changes["tiny"])
    key = "layers.2.fc1.weight"
    assert changes["tiny"][key].dtype == torch.bfloat16
    assert not torch.equal(changes["tiny"][key], features.extractors[0].weights[key])
