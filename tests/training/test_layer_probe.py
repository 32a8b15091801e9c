from dataclasses import replace

import pytest
import torch

from combo.config.features import EncoderConfig
from combo.features.dataset import FrameCache
from combo.training.layer_probe import choose_layers, probe_layers
from tests.features.test_encoder import encoder_of
from tests.tiny_encoders import publish

# What each layer knows. Layers that know the same thing add nothing to each other.
KNOWLEDGE = {1: {"a": 3}, 2: {"b": 50}, 4: {"b": 50, "c": 0.4}, 8: {"b": 50, "d": 2}}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"most_layers": 1, "depth_cost": 0}, (8,)),
        ({"most_layers": 1, "depth_cost": 1.5}, (2,)),
        ({"depth_cost": 0}, (1, 8)),
        ({"depth_cost": 1.5}, (1, 2)),
    ],
)
def test_a_layer_is_taken_if_it_gains_more_than_its_depth_costs(settings, expected):
    def accuracy(layers):
        return sum(dict(item for layer in layers for item in KNOWLEDGE[layer].items()).values())

    assert choose_layers(list(KNOWLEDGE), accuracy, EncoderConfig(**settings)) == expected


def test_the_probe_joins_layers_that_each_hold_a_part_of_the_frames(
    experiment, model, tmp_path, monkeypatch, device
):
    publish("whisper", tmp_path)
    encoder, mfcc, calls = encoder_of(tmp_path).to(device), model.front_end.mfcc, []

    def planted(waveforms):
        """Give layer 1 half of the cepstra, layer 3 the others, and all three noise."""
        calls.append(sum(map(len, waveforms)))
        cepstra = mfcc(waveforms)
        values = torch.randn(len(cepstra.values), 48).to(device)
        values[:, :7] += cepstra.values[:, ::2]
        values[:, 32:38] += cepstra.values[:, 1::2]
        return cepstra.with_values(values)

    monkeypatch.setattr(encoder, "forward", planted)
    data = replace(experiment.trainer.data.shortest(120), frame_cache=FrameCache(tmp_path))
    trainer = replace(experiment.trainer, data=data)
    probe = probe_layers(trainer, model, encoder, EncoderConfig(dimension=14))
    assert probe.layers == [1, 3] and probe.projection.shape == (14, 32)
    assert probe.accuracy > max(probe.accuracies) > probe.accuracies[1]
    assert sum(calls) == sum(len(data.audio.read(utterance)) for utterance in data.utterances)
