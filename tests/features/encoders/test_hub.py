import json
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import safetensors.numpy
import torch

from combo import ComboError
from combo.features.config import MfccConfig
from combo.features.encoders import hub
from combo.features.encoders.encoder import Encoder
from tests.tiny_encoders import publish


def weights_in(model, layers=()):
    return Encoder.pretrained(MfccConfig(), 16000, "tiny", str(model), layers).weights


@pytest.fixture
def folder(tmp_path):
    publish("wav2vec2", tmp_path / "model")
    return tmp_path / "model"


@pytest.fixture
def client(monkeypatch, tmp_path):
    """Stands in for the Hub, with the files of ``tmp_path / "served"``."""
    library = pytest.importorskip("huggingface_hub")
    client = SimpleNamespace(asked=[], errors=library.errors, failure=None)

    def download(name, file, revision):
        client.asked.append((name, file, revision))
        if client.failure is not None:
            raise client.failure
        if not (tmp_path / "served" / file).exists():
            raise library.errors.RemoteEntryNotFoundError(file, response=Mock(headers={}))
        return tmp_path / "served" / file

    monkeypatch.setattr(library, "hf_hub_download", download)
    return client


def test_only_the_shards_of_the_wanted_layers_are_fetched(folder, client, tmp_path):
    publish("wav2vec2", tmp_path / "served", max_shard_size="4KB")
    torch.testing.assert_close(weights_in("someone/tiny@v2", [1]), weights_in(folder, [1]))
    assert {(name, revision) for name, _, revision in client.asked} == {("someone/tiny", "v2")}
    shards = {file for _, file, _ in client.asked if "-of-" in file}
    assert 1 < len(shards) < len(list((tmp_path / "served").glob("*.safetensors")))


def test_a_pickle_is_never_fetched(client, tmp_path):
    publish("wav2vec2", served := tmp_path / "served")
    (served / "model.safetensors").rename(served / "pytorch_model.bin")
    with pytest.raises(ComboError, match=r"never reads pytorch_model.bin.*save_pretrained"):
        weights_in("someone/tiny")
    assert all(file.endswith((".json", ".safetensors")) for _, file, _ in client.asked)


def test_without_the_model_or_the_network_the_error_says_what_to_do(client):
    pytest.importorskip("transformers")
    client.failure = client.errors.RepositoryNotFoundError("404", response=Mock(headers={}))
    with pytest.raises(ComboError, match=r"someone/tiny is no folder.*no such model"):
        weights_in("someone/tiny")
    client.failure = client.errors.LocalEntryNotFoundError("offline")
    with pytest.raises(ComboError, match=r"the network.*hf download someone/tiny"):
        weights_in("someone/tiny")


def test_weights_under_their_older_names_are_found(folder):
    expected, path = weights_in(folder), folder / "model.safetensors"
    renamed = {
        name.replace("parametrizations.weight.original0", "weight_g").replace(
            "parametrizations.weight.original1", "weight_v"
        ): array
        for name, array in safetensors.numpy.load_file(path).items()
    }
    assert "wav2vec2.encoder.pos_conv_embed.conv.weight_g" in renamed
    safetensors.numpy.save_file(renamed, path)
    torch.testing.assert_close(weights_in(folder), expected)


def test_a_model_s_own_code_is_never_imported(folder):
    (folder / "planted.py").write_text("raise SystemExit('imported')")
    config = json.loads((folder / "config.json").read_text())
    config["auto_map"] = {"AutoConfig": "planted.Config", "AutoModel": "planted.Model"}
    (folder / "config.json").write_text(json.dumps(config))
    assert weights_in(folder)
    assert "auto_map" not in hub.read_settings(str(folder))


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("config.json", None, "has no config.json"),
        ("config.json", "{", r"config.json cannot be read as JSON"),
        ("config.json", "[]", "must hold a JSON object"),
        ("config.json", '{"model_type": "gpt2"}', "of type gpt2"),
        ("config.json", '{"model_type": "wav2vec2"}', "lacks weights"),
        ("preprocessor_config.json", '{"sampling_rate": 8000}', "8000 Hz"),
        ("model.safetensors", "version https://git-lfs", r"model.safetensors is truncated"),
    ],
)
def test_a_faulty_folder_is_refused_with_the_cause(folder, file, content, message):
    (folder / file).unlink()
    if content is not None:
        (folder / file).write_text(content)
    with pytest.raises(ComboError, match=message):
        weights_in(folder)


def test_a_layer_that_the_model_lacks_is_refused(folder):
    with pytest.raises(ComboError, match=r"has layers 1 to 3, and \[4\]"):
        weights_in(folder, [4])
