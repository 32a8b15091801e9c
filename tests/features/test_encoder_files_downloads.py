"""Downloads through the real client, from a Hub that these tests serve on the loopback address."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote

import pytest
import torch

from combo import ComboError
from combo.config.features import MfccConfig
from combo.features.encoder import Encoder
from tests.tiny_encoders import publish, to_pickle


def weights_in(model):
    return Encoder.pretrained(MfccConfig(), 16000, "tiny", str(model)).weights


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        hub = self.server.hub
        hub.asked.append(unquote(self.path))
        path, body = hub.folder / self.path.rpartition("/")[2], b""
        if hub.failure:
            status, code = hub.failure
        elif path.is_file():
            status, code, body = 200, "", path.read_bytes()
        else:
            status, code = 404, hub.absent
        self.send_response(status)
        self.send_header("X-Error-Code", code)
        self.send_header("Content-Length", str(len(body)))
        if not hub.failure:
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header("ETag", f'"{hashlib.sha1(body).hexdigest()}"')
        self.end_headers()
        return body

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """Serves a tiny model under any name, unless ``failure`` is a status and the Hub's code."""
    constants = pytest.importorskip("huggingface_hub.constants")
    publish("wav2vec2", tmp_path / "served")
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.hub = SimpleNamespace(folder=tmp_path / "served", asked=[], failure=None)
    server.hub.absent = "EntryNotFound"
    address = f"http://127.0.0.1:{server.server_port}"
    settings = {
        "ENDPOINT": address,
        "HUGGINGFACE_CO_URL_TEMPLATE": address + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_CACHE": str(tmp_path / "cache"),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
        "HF_HUB_DISABLE_TELEMETRY": True,
    }
    for name, value in settings.items():
        monkeypatch.setattr(constants, name, value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # between the client's retries
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server.hub
    server.shutdown()
    server.server_close()


def test_safetensors_come_before_a_pickle_and_from_the_given_revision(hub):
    (hub.folder / "pytorch_model.bin").write_text("unread")
    torch.testing.assert_close(weights_in("someone/tiny@refs/pr/3"), weights_in(hub.folder))
    assert all(path.startswith("/someone/tiny/resolve/refs/pr/3/") for path in hub.asked)
    assert not [path for path in hub.asked if path.endswith(".bin")]


def test_a_model_that_has_only_a_pickle_loads_and_then_needs_no_network(hub, monkeypatch):
    expected = weights_in(hub.folder)
    to_pickle(hub.folder / "model.safetensors", "pytorch_model.bin")
    torch.testing.assert_close(weights_in("someone/tiny"), expected)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    torch.testing.assert_close(weights_in("someone/tiny"), expected)


def test_a_mirror_need_not_say_why_it_lacks_a_file(hub):
    hub.absent = ""
    torch.testing.assert_close(weights_in("someone/tiny"), weights_in(hub.folder))


def test_a_cache_that_knows_nothing_of_a_processor_needs_no_network(hub, monkeypatch, tmp_path):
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
def test_each_answer_of_the_hub_gets_its_own_advice(hub, status, code, message):
    hub.failure = status, code
    with pytest.raises(ComboError, match=message) as raised:
        weights_in("someone/tiny@v2")
    assert "network" not in str(raised.value)


def test_the_advice_for_another_machine_keeps_the_revision(hub, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(ComboError, match=r"HF_HUB_OFFLINE.*someone/tiny --revision refs/pr/3 "):
        weights_in("someone/tiny@refs/pr/3")


def test_a_cache_that_cannot_be_written_is_named(hub, tmp_path):
    (tmp_path / "cache").write_text("a file, under which even root can make no folder")
    with pytest.raises(ComboError, match=r"the cache .*cache cannot be written.*HF_HUB_CACHE"):
        weights_in("someone/tiny")
