"""Checkpoints by their ids, through the real client and from a Hub on the loopback address."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import combo
from combo import ComboError
from combo.checkpoints.runs import checkpoint_name, find_checkpoint
from combo.cli import graph
from combo.common.storage import fingerprint
from combo.config.verbs import GraphConfig
from tests import mock_hub
from tests.stored import rewrite

hub = mock_hub.hub

SAMPLES = Path(__file__).parent.parent / "data"
FIRST, SECOND = SAMPLES / "format-5" / "prior", SAMPLES / "format-3" / "wide-mfcc"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (tmp_path / "project" / "here").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "project" / "here")


def same(checkpoint, folder):
    return fingerprint(combo.load(checkpoint, "cpu")) == fingerprint(combo.load(folder, "cpu"))


def go_offline(hub):
    hub.shutdown()
    hub.server_close()


def test_an_id_loads_with_a_warning_and_only_its_own_files_are_fetched(hub, caplog):
    hub.serve("anna/kichwa", FIRST)
    others = ["system-0123456789abcdef.safetensors", "modeling.py", "test.hyp", "README.md"]
    hub.repositories["anna/kichwa"].files.update(dict.fromkeys(others, b"unread"))
    warned = []
    hub.on_request = lambda _: warned.append("Write hf://anna/kichwa" in caplog.text)
    assert same("anna/kichwa", FIRST)
    assert all(warned)
    assert {Path(path).name for path in hub.asked} == {path.name for path in FIRST.iterdir()}
    assert checkpoint_name(find_checkpoint("anna/kichwa")) == "kichwa"


def test_the_file_of_an_encoder_is_fetched_too(hub):
    pytest.importorskip("transformers")
    hub.serve("anna/kichwa", SAMPLES / "format-5" / "encoder-apart")
    assert same("anna/kichwa", SAMPLES / "format-5" / "encoder-apart")


def test_a_revision_is_pinned_and_a_bare_id_follows_the_branch(hub):
    first = hub.serve("anna/kichwa", FIRST)
    hub.serve("anna/kichwa", FIRST, "refs/pr/3")
    assert same("anna/kichwa", FIRST)
    hub.serve("anna/kichwa", SECOND)
    assert same("anna/kichwa", SECOND)
    assert same("anna/kichwa@refs/pr/3", FIRST)
    hub.asked.clear()
    assert same(f"hf://anna/kichwa@{first}", FIRST)
    assert not hub.asked


def test_both_files_are_of_one_commit_though_the_branch_moves(hub):
    hub.serve("anna/kichwa", FIRST)
    hub.on_request = lambda path: path.endswith(".safetensors") and hub.serve("anna/kichwa", SECOND)
    assert same("anna/kichwa", FIRST)


def test_a_local_folder_wins(hub):
    hub.serve("anna/kichwa", FIRST)
    shutil.copytree(SECOND, "anna/kichwa")
    assert same("anna/kichwa", SECOND)
    assert not hub.asked
    assert same("hf://anna/kichwa", FIRST)


@pytest.mark.parametrize(
    ("name", "existing", "sign"),
    [
        ("exp/demo", None, "usual name for a folder"),
        ("My_Runs2/demo", None, "usual name for a folder"),
        ("fieldwork/elders", "fieldwork/elder", "fieldwork exists here"),
        ("fieldwrok/elders", "fieldwork/elders", "fieldwork has nearly that name"),
        ("fieldwork/elders", "../fieldwork/elders/systems", "project/fieldwork/elders exists"),
        ("fieldwork/elders", "kichwa/fieldwork/elders/systems", "kichwa/fieldwork/elders exists"),
        (Path("anna/kichwa"), None, "given as a Path"),
    ],
)
def test_a_mistyped_path_is_sent_nowhere_and_the_prefix_overrules_that(hub, name, existing, sign):
    hub.serve(str(name), FIRST)
    if existing:
        Path(existing).mkdir(parents=True)
    with pytest.raises(ComboError, match=f"is not a checkpoint.*{sign}.*write hf://{name}"):
        combo.load(name)
    assert not hub.asked
    assert same(f"hf://{name}", FIRST)


@pytest.mark.parametrize(
    "name", ["kichwa", "./a/b", "../a", "/a/b", "~/a", "a/b/", "a/b/c", "a/b@2/systems/sat", "á/b"]
)
def test_other_missing_paths_are_never_ids(hub, name):
    with pytest.raises(ComboError, match=r"is not a checkpoint.*does not exist\.$"):
        combo.load(name)
    assert not hub.asked


@pytest.mark.parametrize("name", ["hf://kichwa", "hf://a/b/c", "hf://a/b@", "hf://a/b@../../c"])
def test_a_malformed_id_is_refused(hub, name):
    with pytest.raises(ComboError, match="Write hf://owner/name"):
        combo.load(name)
    assert not hub.asked


def test_without_a_network_a_cached_copy_serves_and_any_other_fails_at_once(hub, monkeypatch):
    hub.serve("anna/kichwa", FIRST)
    combo.load("anna/kichwa")
    go_offline(hub)
    assert same("anna/kichwa", FIRST)
    with pytest.raises(ComboError, match=r"network.*hf download anna/other --include system.json"):
        combo.load("anna/other")
    assert not hub.waits
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert same("anna/kichwa", FIRST)
    with pytest.raises(ComboError, match="HF_HUB_OFFLINE is set"):
        combo.load("anna/other")


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        (401, "", "HTTP 401.*hf auth login"),
        (403, "GatedRepo", "HTTP 403.*Accept the model's terms"),
        (404, "RepoNotFound", "no such model"),
        (404, "RevisionNotFound", "has no revision v2"),
        (429, "", "HTTP 429.*too many requests"),
    ],
)
def test_each_answer_of_the_hub_gets_its_own_advice(hub, status, code, message):
    hub.failure = status, code
    with pytest.raises(ComboError, match=message):
        combo.load("anna/kichwa@v2")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"config.json": b"{}"}, "no checkpoint of combo's: it has no system.json"),
        ({"system.json": b"[]"}, "no checkpoint of combo's.*another program's"),
        ({"system.json": b"\xff"}, "no checkpoint of combo's.*damaged"),
        ({"system.json": b'{"checksum": "../other"}'}, "no checkpoint of combo's"),
        ({"system.json": (FIRST / "system.json").read_bytes()}, "incomplete: it lacks system-"),
    ],
)
def test_a_repository_that_is_no_checkpoint_is_named(hub, files, message):
    hub.repositories.setdefault("anna/kichwa", mock_hub.Repository()).commit(files)
    with pytest.raises(ComboError, match=f"anna/kichwa is .*{message}"):
        combo.load("anna/kichwa")


def test_a_cache_that_cannot_be_written_is_named(hub, tmp_path):
    hub.serve("anna/kichwa", FIRST)
    (tmp_path / "cache").write_text("a file, under which even root can make no folder")
    with pytest.raises(ComboError, match=r"the cache .*cache cannot be written.*HF_HUB_CACHE"):
        combo.load("anna/kichwa")


def test_the_code_of_a_class_in_a_repository_is_not_fetched(hub, tmp_path):
    folder = shutil.copytree(FIRST, tmp_path / "served")
    rewrite(folder / "system.json", lambda stored, _: stored["value"].update({"class": "Own"}))
    (folder / "own.py").write_text("class Own: pass")
    hub.serve("anna/kichwa", folder)
    with pytest.raises(ComboError, match="holds a Own, which is no class of this combo"):
        combo.load("anna/kichwa")
    assert not [path for path in hub.asked if path.endswith(".py")]


def test_a_graph_is_rebuilt_from_an_id_and_again_after_a_new_commit(hub):
    Path("words.txt").write_text("abba\n")
    for folder in (FIRST, SECOND):
        hub.serve("anna/kichwa", folder)
        graph.run(GraphConfig(checkpoint="anna/kichwa", out="exp/kichwa", lexicon="words.txt"))
        expected = combo.rebuild_graph(combo.load(folder), lexicon="words.txt")
        assert fingerprint(combo.load("exp/kichwa")) == fingerprint(expected)
    assert fingerprint(combo.rebuild_graph("anna/kichwa", "words.txt")) == fingerprint(expected)
    assert "kichwa" not in Path("exp/kichwa/.combo/ledger.json").read_text()


def test_the_client_is_not_imported_to_tell_a_path_from_an_id():
    code = (
        "import sys, combo.common.hub; assert 'huggingface_hub' not in sys.modules;"
        "sys.modules['huggingface_hub'] = None;"
        "combo.common.hub.HubModel('anna/kichwa', 'system.json', []).download('system.json')"
    )
    root = Path(combo.__file__).parent.parent
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert done.stderr.endswith("Run: pip install huggingface_hub\n")
