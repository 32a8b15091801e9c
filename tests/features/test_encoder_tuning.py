import copy

import pytest
import torch

from combo.common import storage
from combo.features.dataset import FrameCache
from combo.features.encoder_tuning import TunedLayers
from tests.features.test_encoder import encoder_of, every_model, speech
from tests.tiny_encoders import publish


def after_one_update(encoder, waveforms, count, rank):
    """Return a copy of the encoder that has been trained, and its tuned layers."""
    learner = copy.deepcopy(encoder)
    layers = TunedLayers(learner, count, rank, seed=0)
    learner(waveforms).values[:, -1].square().mean().backward()
    torch.optim.Adam(layers.parameters(), 0.02).step()
    return learner, layers


@every_model
def test_cached_lower_layers_run_once_and_change_no_frame(name, tmp_path, monkeypatch):
    publish(name, tmp_path)
    plain, cached = (encoder_of(tmp_path, [1, 3], mixed=True) for _ in range(2))
    cached.cache_lower_layers(1, FrameCache(tmp_path))
    waveforms = [speech(size) for size in (4000, 36000)]
    with torch.no_grad():
        expected = plain(waveforms).values
        assert torch.equal(cached(waveforms).values, expected)
    with monkeypatch.context() as patch:
        patch.setattr(type(cached.network), "inputs", None)
        _, layers = after_one_update(cached, waveforms, count=1, rank=2)
        tuned = cached.tuned(layers.changed_weights())
        with torch.no_grad():
            assert torch.equal(cached(waveforms).values, expected)
            from_cache = tuned(waveforms).values
    storage.save(tuned, tmp_path / "tuned.json")
    with torch.no_grad():
        assert torch.equal(storage.load(tmp_path / "tuned.json")(waveforms).values, from_cache)
    assert not torch.equal(from_cache, expected)


def test_a_copy_that_trains_every_layer_leaves_the_cache(tmp_path):
    publish("whisper", tmp_path)
    encoder, waveforms = encoder_of(tmp_path, [3]), [speech(4000)]
    encoder.cache_lower_layers(1, FrameCache(tmp_path))
    with torch.no_grad():
        encoder(waveforms)
    learner, _ = after_one_update(encoder, waveforms, count=None, rank=0)
    assert learner.network.stack[0].fc1.weight.grad.any()


@pytest.mark.parametrize("name", ["whisper", "wavlm", "w2v-bert"])
@pytest.mark.parametrize(("count", "rank", "changed"), [(1, 2, "2"), (None, 0, "012")])
def test_only_the_top_layers_change_and_their_adapters_are_added_in(
    name, count, rank, changed, tmp_path, device
):
    publish(name, tmp_path)
    encoder, waveforms = encoder_of(tmp_path, [3]).to(device), [speech(4000), speech(6000)]
    learner, layers = after_one_update(encoder, waveforms, count, rank)
    tuned = encoder.tuned(layers.changed_weights())
    before, after = encoder.weights, tuned.weights
    keys = [key for key in before if not torch.equal(before[key], after[key])]
    assert {key.partition("layers.")[2][0] for key in keys} == set(changed)
    assert any(before[key].dim() == 2 for key in keys)
    expected = torch.cat([learner.encode(waveform.to(device)) for waveform in waveforms])
    actual = torch.cat(tuned.encode_several([waveform.to(device) for waveform in waveforms]))
    torch.testing.assert_close(actual, expected, atol=2e-3, rtol=0)
