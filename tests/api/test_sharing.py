"""Uploads through the real client, to a Hub on the loopback address."""

import json
import re
import shutil
from pathlib import Path

import pytest
import torch

import combo
from combo import ComboError
from combo.checkpoints.runs import find_checkpoint
from combo.common.storage import fingerprint
from combo.config.corpus import CorpusConfig
from combo.config.training import ExperimentConfig
from combo.experiment.experiment import Experiment
from combo.extending import UtteranceEmissions, storable
from tests import mock_hub
from tests.conftest import QUICK
from tests.stored import rewrite

hub = mock_hub.hub

SAMPLES = Path(__file__).parent.parent / "data"
FIRST, SECOND = SAMPLES / "format-5" / "prior", SAMPLES / "format-3" / "wide-mfcc"
NAME = "anna/kichwa"


@storable
class NetworkWithNote(UtteranceEmissions):
    def __init__(self, inputs, outputs, note):
        super().__init__()
        self.inputs, self.outputs, self.note = inputs, outputs, note
        self.layer = torch.nn.Linear(inputs, outputs)

    def forward(self, frames, lengths):
        return self.layer(frames)


@pytest.fixture
def run(tmp_path):
    """Return a run of an early combo, which kept the words of dev and test beside a checkpoint."""
    folder = shutil.copytree(FIRST, tmp_path / "run" / "systems" / "sat")
    for name in ("dev.hyp", "test.ctm", "test.stm", "system-notes.txt"):
        (folder / name).write_text("rosa private words")
    dev = {"wer": 12.345, "cer": 4.0, "words": 1200, "interval": [10.0, 14.5]}
    overlap = {"utterances": 90, "audio": 0, "sentences": 7, "speakers": None}
    results = {
        "format": 1,
        "systems": {"sat": {"dev": dev, "test": dev | {"wer": 20.0}}},
        "models": {"sat": {"corpus": "folder", "run": "a"}},
        "runs": {"a": {"config": {"corpus": {"root": "/home/rosa/private"}}}},
        "corpora": {"a": {"shared": {"test": overlap}}},
    }
    (tmp_path / "run" / "results.json").write_text(json.dumps(results))
    return tmp_path / "run"


def files(hub):
    return hub.repositories[NAME].files


def parsed_card(hub):
    from huggingface_hub import ModelCard

    return ModelCard(files(hub)["README.md"].decode())


def rates(hub):
    results = parsed_card(hub).data.eval_results or []
    return {(result.dataset_split, result.metric_type): result.metric_value for result in results}


def edit_card(hub, change):
    card = change(files(hub)["README.md"].decode()).encode()
    hub.repositories[NAME].commit(files(hub) | {"README.md": card})
    return card


def dry_card(checkpoint):
    return combo.upload(checkpoint, NAME, dry_run=True).card


def sent_a_file(hub):
    return any(re.search("preupload|large|commit|validate", path) for path in hub.asked)


def test_a_run_goes_up_privately_in_one_commit_with_its_figures_and_nothing_else(hub, run, caplog):
    warned = []
    hub.on_request = lambda _: warned.append("sentences can be recovered" in caplog.text)
    uploaded = combo.upload(run, NAME, language="no", license="mit", corpus="Plays | <b>")
    assert all(warned)
    assert hub.repositories[NAME].private and len(hub.repositories[NAME].commits) == 2
    expected = {"README.md", *(path.name for path in FIRST.iterdir())}
    assert set(uploaded.files) == expected and files(hub).keys() == {".gitattributes", *expected}
    everything = b"".join([*hub.received, *files(hub).values()])
    for secret in ("rosa", "private words", str(run.parent), mock_hub.TOKEN):
        assert secret.encode() not in everything

    card = parsed_card(hub)
    assert (card.data.language, card.data.license) == ("no", "mit")
    assert rates(hub) == {
        ("dev", "wer"): 12.35,
        ("dev", "cer"): 4.0,
        ("test", "wer"): 20.0,
        ("test", "cer"): 4.0,
    }
    assert "| test | 1,200 | 20.00 | 10.00 to 14.50 | 4.00 |" in card.text
    assert r"on Plays \| \<b\>." in card.text and "training has the sentence of 7" in card.text
    assert uploaded.url == f"{hub.address}/{NAME}"
    assert fingerprint(combo.load(uploaded.checkpoint)) == fingerprint(combo.load(FIRST))


@pytest.mark.parametrize(
    ("sample", "contents"),
    [
        ("format-1/rover", ["text"]),
        ("format-1/word-graph", ["text", "frames"]),
        ("format-2/subwords", ["text"]),
        ("format-3/hybrid", ["text"]),
        ("format-3/lattice-spif", ["text", "frames"]),
        ("format-3/encoders", ["text", "encoder"]),
    ],
)
def test_every_kind_is_published_only_once_all_that_it_holds_is_named(hub, sample, contents):
    if "encoder" in contents:
        pytest.importorskip("transformers")
    with pytest.raises(ComboError, match=re.escape(f"add publish={contents}")):
        combo.upload(SAMPLES / sample, NAME, private=False, publish=contents[:-1])
    assert not hub.asked
    uploaded = combo.upload(SAMPLES / sample, NAME, private=False, publish=contents)
    assert not hub.repositories[NAME].private and list(uploaded.contents) == contents
    assert fingerprint(combo.load(NAME)) == fingerprint(combo.load(SAMPLES / sample))


def test_the_folder_of_an_encoder_in_an_old_checkpoint_stays_behind(hub, tmp_path):
    pytest.importorskip("transformers")
    folder = shutil.copytree(SAMPLES / "format-3" / "encoders", tmp_path / "old")

    def with_path(stored, _):
        stored["value"] = json.loads(json.dumps(stored["value"]).replace('"tiny/', '"/home/rosa/'))

    rewrite(folder / "system.json", with_path)
    assert "rosa" in (folder / "system.json").read_text()
    assert "whisper" in combo.upload(folder, NAME).contents["encoder"]
    assert b"rosa" not in b"".join(files(hub).values())


@pytest.mark.parametrize("exists_privately", [False, True])
def test_a_repository_of_the_other_visibility_gets_nothing(hub, exists_privately):
    hub.serve(NAME, SECOND)
    hub.repositories[NAME].private = exists_privately
    options = {"private": False, "publish": ["text"]} if exists_privately else {}
    visibility = "private" if exists_privately else "public"
    with pytest.raises(ComboError, match=f"Nothing was uploaded, since {NAME} is {visibility}"):
        combo.upload(FIRST, NAME, **options)
    assert not sent_a_file(hub) and hub.repositories[NAME].private == exists_privately


def test_a_server_that_makes_a_public_repository_unasked_gets_nothing(hub):
    def make_public(_):
        for repository in hub.repositories.values():
            repository.private = False

    hub.on_request = make_public
    with pytest.raises(ComboError, match="is public"):
        combo.upload(FIRST, NAME)
    assert not sent_a_file(hub)


def test_a_second_upload_renews_its_own_files_and_keeps_what_the_user_added(hub, run):
    first = combo.upload(run, NAME)
    hub.repositories[NAME].commit(files(hub) | {"system-mine.safetensors": b"mine"})
    edit_card(hub, lambda card: card.replace("---\n", "---\nlicense: mit\n", 1) + "Thanks, Rosa.")
    edit_card(hub, lambda card: card.replace("\n", "\r\n"))
    second = combo.upload(combo.load(SECOND), NAME)
    assert files(hub).keys() == {".gitattributes", "system-mine.safetensors", *second.files}
    card = parsed_card(hub)
    assert card.data.license == "mit" and card.text.endswith("Thanks, Rosa.")
    assert not rates(hub) and "20.00" not in card.text
    assert fingerprint(combo.load(NAME)) == fingerprint(combo.load(SECOND))
    assert fingerprint(combo.load(first.checkpoint)) == fingerprint(combo.load(FIRST))
    assert combo.upload(SECOND, NAME).checkpoint == second.checkpoint


@pytest.mark.parametrize(
    "change",
    [
        lambda card: card.replace("## Error rates", "## Errors"),
        lambda card: card.replace("value: 20.0", "value: 21.0"),
        lambda card: card.replace("tags:", "tags: [", 1),
        lambda card: "My own card.",
    ],
)
def test_an_edited_card_stays_and_the_new_one_goes_beside_it(hub, run, change, caplog):
    original = combo.upload(run, NAME).card
    edited = edit_card(hub, change)
    uploaded = combo.upload(SECOND, NAME)
    assert files(hub)["README.md"] == edited and "has been edited" in caplog.text
    assert files(hub)["combo-card.md"].decode() == uploaded.card
    edit_card(hub, lambda _: original)
    combo.upload(SECOND, NAME)
    assert "combo-card.md" not in files(hub)


def test_an_edit_during_the_upload_is_not_lost(hub):
    combo.upload(FIRST, NAME)
    hub.on_request = lambda path: "preupload" in path and edit_card(hub, lambda _: "Mine.")
    with pytest.raises(ComboError, match="changed the repository meanwhile"):
        combo.upload(SECOND, NAME)
    assert files(hub)["README.md"] == b"Mine."


def test_a_module_of_the_user_s_own_is_named_with_how_to_open_it(hub, tmp_path):
    system = combo.load(FIRST)
    sizes = system.dimension, system.num_states
    own = combo.upload(system.with_emissions(NetworkWithNote(*sizes, "/a/b")), NAME, dry_run=True)
    assert "NetworkWithNote" in own.contents["module"] and "imports=[MODULE]" in own.card
    assert not hub.asked and own.checkpoint is None

    system.with_emissions(torch.nn.Linear(*sizes)).save(tmp_path / "foreign")
    assert "emissions=Linear(...)" in combo.upload(tmp_path / "foreign", NAME).card
    assert combo.load(NAME, emissions=torch.nn.Linear(*sizes)).num_states == system.num_states


@pytest.mark.parametrize("note", [str(SAMPLES.resolve()), "~/weights.pt", mock_hub.TOKEN])
def test_a_path_or_a_token_in_a_user_s_class_stops_the_upload(hub, note):
    system = combo.load(FIRST)
    system = system.with_emissions(NetworkWithNote(system.dimension, system.num_states, note))
    with pytest.raises(ComboError, match=r"holds a (path|Hugging Face token)") as raised:
        combo.upload(system, NAME)
    assert not hub.asked and mock_hub.TOKEN not in str(raised.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"checkpoint": 3}, "not by a int"),
        ({"repository": "kichwa"}, "must be owner/name"),
        ({"repository": "anna/kichwa@v2"}, "must be owner/name"),
        ({"private": None}, "must be True or False"),
        ({"publish": ["text"]}, "needs private=False"),
        ({"private": False, "publish": True}, "must be a list of names"),
        ({"evaluation": 12.5}, "what combo.evaluate returns"),
        ({"language": "Kichwa"}, "ISO 639"),
        ({"corpus": "Plays"}, "give an evaluation"),
    ],
)
def test_a_wrong_argument_is_refused_before_any_request(hub, arguments, message):
    with pytest.raises(ComboError, match=message):
        combo.upload(**{"checkpoint": FIRST, "repository": NAME} | arguments)
    assert not hub.asked


@pytest.mark.parametrize(
    ("status", "paths", "message"),
    [
        (401, "", "hf auth login"),
        (403, "create", "may not write there"),
        (403, "large", "may not write there"),
        (429, "commit", "too many requests"),
        (500, "commit", "500"),
    ],
)
def test_each_refusal_of_the_hub_gets_its_own_advice(hub, status, paths, message):
    hub.failure, hub.failing_paths = (status, ""), paths
    with pytest.raises(ComboError, match=f"upload to {NAME} failed.*{message}"):
        combo.upload(FIRST, NAME)


def test_without_a_network_an_upload_fails_at_once(hub):
    hub.shutdown()
    hub.server_close()
    with pytest.raises(ComboError, match="lack of a network"):
        combo.upload(FIRST, NAME)
    assert not hub.waits


def test_the_page_shares_a_real_run(hub, demo_run, demo_root, tmp_path, monkeypatch):
    run = tmp_path / "exp" / "demo"
    shutil.copytree(demo_run, run, ignore=shutil.ignore_patterns("cache"))
    monkeypatch.chdir(tmp_path)
    cuts = list(combo.load_corpus(demo_root).test)[:3]
    page, names = (SAMPLES.parent.parent / "docs" / "sharing.md").read_text(), {"cuts": cuts}
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(code, names)
    assert rates(hub)["test", "cer"] == round(names["evaluation"].cer, 2)
    assert parsed_card(hub).data.language == "qu"

    best = find_checkpoint(run)
    figures = json.loads((run / "results.json").read_text())["systems"][best.name]["test"]
    public = hub.repositories["anna/kichwa-open"].files
    assert f"| test | {figures['words']} | {figures['wer']:.2f} |" in public["README.md"].decode()
    text = (public["README.md"] + public["system.json"]).decode()
    speakers = [path.name for path in (demo_root / "train").iterdir()]
    assert not re.search(rf"\b({'|'.join(speakers)})\b|{re.escape(str(tmp_path.parent))}", text)

    combo.load(FIRST).save(best)
    assert "No error rates" in dry_card(run)


def test_what_train_returned_has_its_figures_until_its_system_changes(hub, demo_copy, demo_root):
    run = combo.train([f"corpus.root={demo_root}", f"out={demo_copy}", *QUICK], progress=False)
    assert f"| {run.figures[run.best]['test']['wer']:.2f} |" in dry_card(run)
    with torch.no_grad():
        run.system.emissions.means += 1
    assert "No error rates" in dry_card(run)


def test_a_verb_takes_an_id_and_names_its_results_after_it(
    hub, demo_run, demo_root, combo_command, tmp_path
):
    combo.upload(demo_run / "systems" / "mono", NAME)
    settings = [f"checkpoint={NAME}", f"corpus.root={demo_root}", f"out={tmp_path / 'scored'}"]
    done = combo_command("eval", *settings, **hub.environment(tmp_path / "home"))
    assert f"hf://{NAME}@{hub.repositories[NAME].refs['main']}" in "".join(done.stderr.split())
    scored, trained = (
        json.loads((out / "results.json").read_text())["systems"]
        for out in (tmp_path / "scored", demo_run)
    )
    assert scored["kichwa"]["test"]["wer"] == trained["mono"]["test"]["wer"]


def test_a_run_starts_from_an_id_and_borrows_from_one(hub, demo_run, demo_root, tmp_path):
    local = demo_run / "systems" / "mono"
    combo.upload(local, NAME)
    corpus = CorpusConfig(root=str(demo_root))
    experiment = Experiment(ExperimentConfig(out=str(tmp_path / "out"), init=NAME, corpus=corpus))
    # The keys of the cache take a model by its content, as this does.
    expected = fingerprint(combo.load(local).model)
    assert fingerprint(experiment.initial) == fingerprint(experiment.borrow(NAME)) == expected
