"""Downloads through the real client, from a Hub that these tests serve on the loopback address."""

import pytest
import torch

from combo import ComboError
from combo.config.features import MfccConfig
from combo.features.encoder import Encoder
from tests import mock_hub
from tests.tiny_encoders import publish, to_pickle

hub = mock_hub.hub


def weights_in(model, layers=()):
    return Encoder.pretrained(MfccConfig(), 16000, "tiny", str(model), layers).weights


@pytest.fixture
def folder(hub, tmp_path):
    """Return the folder of a tiny model, which the Hub serves as someone/tiny."""
    publish("wav2vec2", tmp_path / "model")
    hub.serve("someone/tiny", tmp_path / "model")
    return tmp_path / "model"


def test_only_the_shards_of_the_wanted_layers_are_fetched(hub, folder, tmp_path):
    publish("wav2vec2", tmp_path / "shards", max_shard_size="4KB")
    hub.serve("someone/tiny", tmp_path / "shards", "v2")
    torch.testing.assert_close(weights_in("someone/tiny@v2", [1]), weights_in(folder, [1]))
    assert all(path.startswith("/someone/tiny/resolve/v2/") for path in hub.asked)
    shards = {path for path in hub.asked if "-of-" in path}
    assert 1 < len(shards) < len(list((tmp_path / "shards").glob("*.safetensors")))


def test_without_the_network_the_error_says_at_once_what_to_do(hub, folder):
    hub.shutdown()
    hub.server_close()
    with pytest.raises(ComboError, match=r"network.*hf download someone/tiny --revision v2"):
        weights_in("someone/tiny@v2")
    assert not hub.waits


def test_safetensors_come_before_a_pickle_and_from_the_given_revision(hub, folder):
    (folder / "pytorch_model.bin").write_text("unread")
    hub.serve("someone/tiny", folder, "refs/pr/3")
    torch.testing.assert_close(weights_in("someone/tiny@refs/pr/3"), weights_in(folder))
    assert all(path.startswith("/someone/tiny/resolve/refs/pr/3/") for path in hub.asked)
    assert not [path for path in hub.asked if path.endswith(".bin")]


def test_a_model_that_has_only_a_pickle_loads_and_then_needs_no_network(hub, folder, monkeypatch):
    expected = weights_in(folder)
    to_pickle(folder / "model.safetensors", "pytorch_model.bin")
    hub.serve("someone/tiny", folder)
    torch.testing.assert_close(weights_in("someone/tiny"), expected)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    torch.testing.assert_close(weights_in("someone/tiny"), expected)


def test_a_mirror_need_not_say_why_it_lacks_a_file(hub, folder):
    hub.absent = ""
    torch.testing.assert_close(weights_in("someone/tiny"), weights_in(folder))


def test_a_cache_that_knows_nothing_of_a_processor_needs_no_network(
    hub, folder, monkeypatch, tmp_path
):
    weights_in("someone/tiny")
    next((tmp_path / "cache").rglob("processor_config.json")).unlink()
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert weights_in("someone/tiny")


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        (401, "", "HTTP 401.*Check the name.*hf auth login"),
        (401, "GatedRepo", "HTTP 401.*hf auth login"),
        (403, "", "HTTP 403.*denies you access"),
        (403, "GatedRepo", "HTTP 403.*Accept the model's terms"),
        (404, "RepoNotFound", "no such model"),
        (404, "RevisionNotFound", "has no revision v2"),
        (429, "", "HTTP 429.*too many requests"),
        (503, "", "HTTP 503.*hf download someone/tiny --revision v2 "),
    ],
)
def test_each_answer_of_the_hub_gets_its_own_advice(hub, folder, status, code, message):
    hub.failure = status, code
    with pytest.raises(ComboError, match=message) as raised:
        weights_in("someone/tiny@v2")
    assert "network" not in str(raised.value)


def test_the_advice_for_another_machine_keeps_the_revision(hub, folder, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(ComboError, match=r"HF_HUB_OFFLINE.*someone/tiny --revision refs/pr/3 "):
        weights_in("someone/tiny@refs/pr/3")


def test_a_cache_that_cannot_be_written_is_named(hub, folder, tmp_path):
    (tmp_path / "cache").write_text("a file, under which even root can make no folder")
    with pytest.raises(ComboError, match=r"the cache .*cache cannot be written.*HF_HUB_CACHE"):
        weights_in("someone/tiny")
