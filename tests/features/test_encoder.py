import copy
import sys

import pytest
import safetensors.numpy
import soundfile
import torch

import combo
from combo import ComboError
from combo.common import storage
from combo.config.features import MfccConfig
from combo.experiment.cache import Cache
from combo.features.encoder import Encoder, overlapping_windows
from tests.checkpoints.test_formats import SAMPLES, chirps
from tests.stored import rewrite
from tests.tiny_encoders import MODELS, publish

every_model = pytest.mark.parametrize("name", MODELS)


def encoder_of(folder, layers=(), rate=16000, mixed=False):
    return Encoder.pretrained(MfccConfig(), rate, "tiny", str(folder), layers, mixed)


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
    encoder = encoder_of(tmp_path / "model", rate=8000, mixed=True)
    encoder = encoder.reduced([1, 2], torch.randn(5, 32))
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


@pytest.mark.parametrize("name", ["whisper", "wavlm", "w2v-bert"])
@pytest.mark.parametrize("has_bfloat16", [False, True])
@torch.no_grad()
def test_mixed_precision_is_close_to_float32_and_is_stored_in_16_bits(
    name, has_bfloat16, tmp_path, monkeypatch, device
):
    publish(name, tmp_path)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bfloat16)
    encoder, waveforms = encoder_of(tmp_path, mixed=True).to(device), [speech(9000)]
    expected, actual = encoder_of(tmp_path)(waveforms).values, encoder(waveforms).values
    assert 0 < (actual.cpu() - expected).norm() < 0.03 * expected.norm()

    storage.save(encoder, tmp_path / "encoder.json")
    (file,) = tmp_path.glob("encoder-*.safetensors")
    arrays = safetensors.numpy.load_file(file).values()
    assert {array.itemsize for array in arrays if array.ndim > 1} == {2}
    loaded = storage.load(tmp_path / "encoder.json").to(device)
    assert torch.equal(loaded(waveforms).values, actual)
    assert storage.fingerprint(loaded) == storage.fingerprint(encoder)


def first_part(parts):
    return [parts[0], 7]


def test_weights_are_once_in_a_checkpoint_and_never_in_a_stage_that_was_given_them(tmp_path):
    publish("w2v-bert", tmp_path, {"hidden_size": 256, "intermediate_size": 256})
    encoder = encoder_of(tmp_path, [2], mixed=True)
    size = 2 * sum(weight.numel() for weight in encoder.parameters())
    relatives = [encoder, copy.deepcopy(encoder), encoder.reduced([1], torch.eye(2, 256))]
    storage.save(relatives, tmp_path / "all" / "x.json")
    assert size < sum(file.stat().st_size for file in (tmp_path / "all").iterdir()) < 1.3 * size

    for given in relatives[:2]:  # The second call finds the stage in the cache.
        cache = Cache(tmp_path / "cache", lambda *_: None, "cpu")
        assert cache.run("stage", first_part, torch.nn.ModuleList([given])).value == [given, 7]
    (stage,) = (tmp_path / "cache").glob("stage-*")
    assert sum(file.stat().st_size for file in stage.iterdir()) < 1000


def test_the_hash_of_an_encoder_follows_a_change_to_its_weights(tmp_path):
    publish("whisper", tmp_path)
    encoder = encoder_of(tmp_path, mixed=True)
    hashes = [storage.fingerprint(encoder)]
    with torch.no_grad():
        encoder.network.model.conv1.weight.mul_(2)
    hashes.append(storage.fingerprint(copy.deepcopy(encoder)))
    encoder([speech(3000)]).values.sum().backward()
    hashes.append(storage.fingerprint(encoder))
    encoder.network.model.conv1.weight.data.add_(1e-6)
    hashes.append(storage.fingerprint(encoder))
    assert hashes[0] != hashes[1] == hashes[2] != hashes[3]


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


@pytest.mark.parametrize("sample", ["format-3/encoders", "format-5/encoder-apart"])
def test_stored_encoders_give_the_same_frames_under_this_version_of_transformers(tmp_path, sample):
    pytest.importorskip("transformers")
    system = combo.load(SAMPLES / sample)
    waveforms, encoders = [torch.from_numpy(chirps()).float()], system.model.front_end.extractors
    frames = {encoder.name: encoder(waveforms).values[20].tolist() for encoder in encoders}
    assert frames == {name: pytest.approx(frame, abs=5e-3) for name, frame in FRAME_20.items()}
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert system.transcribe(tmp_path / "chirps.wav").text == "a: ab bá"


def test_a_stored_encoder_of_16_bits_gives_the_frames_of_the_one_that_it_was_rounded_from():
    pytest.importorskip("transformers")
    encoder = storage.load(SAMPLES / "format-5" / "half-encoder" / "encoder.json")
    assert encoder.weights["conv1.weight"].dtype == torch.bfloat16
    frame = encoder([torch.from_numpy(chirps()).float()]).values[20]
    assert frame.tolist() == pytest.approx(FRAME_20["whisper"], abs=0.03)
