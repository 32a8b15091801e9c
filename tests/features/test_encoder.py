import sys

import pytest
import soundfile
import torch

import combo
from combo import ComboError
from combo.common import storage
from combo.config.features import MfccConfig
from combo.features.encoder import Encoder, overlapping_windows
from tests.checkpoints.test_formats import SAMPLES, chirps
from tests.stored import rewrite
from tests.tiny_encoders import MODELS, publish

every_model = pytest.mark.parametrize("name", MODELS)


def encoder_of(folder, layers=(), rate=16000):
    return Encoder.pretrained(MfccConfig(), rate, "tiny", str(folder), layers)


def speech(samples):
    return 0.1 * torch.randn(samples) * torch.arange(samples).div(900).sin() + 0.02


@every_model
@torch.no_grad()
def test_layers_are_those_that_transformers_computes(name, tmp_path, device):
    model, inputs = publish(name, tmp_path)
    waveform = speech(19440)  # to which Whisper adds silence, up to its two seconds
    features = inputs(waveform.numpy(), sampling_rate=16000, return_tensors="pt")
    network = model.model.encoder if name == "whisper" else model.base_model
    expected = network(**features, output_hidden_states=True).hidden_states
    encoder = encoder_of(tmp_path, [2, 1]).to(device).train()
    with torch.backends.cudnn.flags(enabled=False):  # whose convolutions round to TF32
        actual = encoder.encode(waveform.to(device)).cpu()
    expected = [states[:, :61] for states in expected]
    torch.testing.assert_close(
        actual, torch.cat([expected[2][0], expected[1][0]], 1), atol=2e-4, rtol=0
    )
    assert not [key for key in encoder.weights if "layers.2." in key and "conv_l" not in key]


@every_model
@torch.no_grad()
def test_padding_changes_nothing_in_a_family_that_says_so(name, tmp_path):
    publish(name, tmp_path)
    network = encoder_of(tmp_path).network
    if name == "hubert":  # whose batch norm is at first the identity, as no trained one is
        network.model.encoder.pos_conv_embed.batch_norm.bias.fill_(1)
    inputs = [network.inputs(speech(size))[0] for size in (3000, 15000)]
    padded = torch.nn.utils.rnn.pad_sequence(inputs, batch_first=True)
    is_frame = torch.arange(padded.shape[1]) < torch.tensor([[len(row)] for row in inputs])
    (alone,) = network.layers(inputs[0][None], None)[-1]
    together = network.layers(padded, is_frame)[-1][0, : len(alone)]
    assert torch.allclose(together, alone, atol=1e-4) == network.masks_padding


@pytest.mark.cuda
@every_model
@torch.no_grad()
def test_cuda_encodes_in_batches_and_gives_each_utterance_the_same_in_any(
    name, tmp_path, monkeypatch
):
    monkeypatch.setattr("combo.features.encoder._CALL_FRAMES", 1000)
    # The simulated device has no cuDNN, which torch would ask for HuBERT's batch norm.
    monkeypatch.setattr(torch.backends.cudnn, "enabled", "simulated_cuda" not in sys.modules)
    publish(name, tmp_path)
    encoder, calls = encoder_of(tmp_path).reduced([1, 2], torch.randn(5, 32)), []
    encoder.network.longest = 32000
    waveforms = [speech(size) for size in (*range(5000, 6000, 100), 0, 40000)]
    expected, layers = encoder(waveforms), encoder.cuda().network.layers
    monkeypatch.setattr(encoder.network, "layers", lambda *x: calls.append(1) or layers(*x))
    actual = encoder(waveforms)
    assert len(calls) <= 3 or not encoder.network.masks_padding
    assert (actual.values.cpu() - expected.values).norm() < 0.03 * expected.values.norm()
    for index in (3, 11):
        assert torch.equal(encoder([waveforms[index]]).values, actual.select([index]).values)


@every_model
def test_a_stored_encoder_needs_no_model_files_and_keeps_trained_weights(name, tmp_path):
    publish(name, tmp_path / "model")
    encoder = encoder_of(tmp_path / "model", rate=8000).reduced([1, 2], torch.randn(5, 32))
    waveforms = [speech(size) for size in (9000, 200, 0, 20000)]
    before = encoder(waveforms).values
    before.square().mean().backward()
    torch.optim.Adam(encoder.parameters(), 1e-2).step()
    storage.save(encoder, tmp_path / "encoder.json")
    (tmp_path / "model").rename(tmp_path / "gone")

    loaded = storage.load(tmp_path / "encoder.json")
    after = torch.cat([loaded([waveform]).values for waveform in waveforms])
    assert after.shape == (111 + 1 + 248, 5)
    assert torch.equal(after, encoder(waveforms).values)
    assert not torch.allclose(after, before, atol=1e-3)
    assert storage.fingerprint(loaded) == storage.fingerprint(encoder)


@pytest.mark.parametrize("samples", [1, 999, 1000, 1001, 1800, 1801, 12345])
def test_windows_give_every_frame_once_and_with_context(samples):
    frames, covered = range(-(-samples // 10)), []
    for span, used in overlapping_windows(samples, 1000, 10):
        seen = frames[span.start // 10 : span.stop // 10]
        assert len(seen) == min(100, len(frames))
        assert seen[used][0] == 0 or seen[used][0] - seen[0] >= 10
        assert seen[used][-1] == frames[-1] or seen[-1] - seen[used][-1] >= 10
        covered += seen[used]
    assert covered == list(frames)


@pytest.mark.parametrize("name", ["whisper", "xls-r", "w2v-bert"])
@pytest.mark.parametrize("samples", [32001, 32319, 75000])
@torch.no_grad()
def test_long_audio_keeps_its_times(name, samples, tmp_path):
    publish(name, tmp_path)
    encoder, waveform = encoder_of(tmp_path, [1]), speech(samples)
    encoder.network.longest = 32000
    values = encoder.encode(waveform)
    assert len(encoder([waveform]).values) == (samples - 400) // 160 + 1
    last_window = waveform[320 * (-(-samples // 320) - 100) :]
    assert torch.equal(values[:40], encoder.encode(waveform[:32000])[:40])
    assert torch.equal(values[-40:], encoder.encode(last_window)[-40:])


def stored_with(tmp_path, change):
    publish("wav2vec2", tmp_path / "model")
    encoder, path = encoder_of(tmp_path / "model"), tmp_path / "encoder.json"
    storage.save(encoder, path)
    rewrite(path, lambda stored, _: stored["value"]["arguments"]["settings"]["dict"].update(change))
    return encoder, path


def test_settings_that_name_code_are_never_passed_on(tmp_path):
    code = {"auto_map": {"dict": {"AutoModel": "planted.Model"}}, "trust_remote_code": True}
    code |= dict.fromkeys(["attn_implementation", "_attn_implementation"], "someone/kernel")
    encoder, path = stored_with(tmp_path, code)
    loaded, waveforms = storage.load(path), [speech(4000)]
    assert torch.equal(loaded(waveforms).values, encoder(waveforms).values)
    assert not hasattr(loaded.network.model.config, "auto_map")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model_type": "bert"}, "of type bert. An encoder must be one of whisper"),
        ({"num_hidden_layers": 10**9}, "num_hidden_layers from 1 to"),
        ({"intermediate_size": 10**5}, "lacks weights of the shape"),
        ({"hidden_act": "os.system"}, "cannot build"),
    ],
)
def test_damaged_settings_are_refused(tmp_path, change, message):
    with pytest.raises(ComboError, match=message):
        storage.load(stored_with(tmp_path, change)[1])


def test_without_transformers_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ComboError, match=r"pip install '.\[pretrained\]'"):
        encoder_of("openai/whisper-base")


def test_a_stored_encoder_holds_the_name_of_its_folder_and_no_path(tmp_path):
    _, path = stored_with(tmp_path, {})
    assert storage.load(path).source == "model" and tmp_path.name not in path.read_text()


# These are from a checkpoint with a tiny random encoder of each family, by transformers 5.27.
FRAME_20 = {
    "whisper": [-0.4829, 0.067],
    "wav2vec2": [0.7184, 1.3187],
    "mms": [-0.5938, 0.0133],
    "hubert": [-0.6974, -0.4505],
    "wavlm": [-0.5079, 1.1339],
    "w2v_bert": [-0.567, -0.6124],
}


def test_stored_encoders_give_the_same_frames_under_this_version_of_transformers(tmp_path):
    pytest.importorskip("transformers")
    system = combo.load(SAMPLES / "format-3" / "encoders")
    waveforms, encoders = [torch.from_numpy(chirps()).float()], system.model.front_end.extractors
    frames = {encoder.name: encoder(waveforms).values[20].tolist() for encoder in encoders}
    assert frames == {name: pytest.approx(frame, abs=5e-3) for name, frame in FRAME_20.items()}
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert system.transcribe(tmp_path / "chirps.wav").text == "a: ab bá"
