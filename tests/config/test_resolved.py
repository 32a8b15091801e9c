from dataclasses import asdict
from pathlib import Path

import pytest

from combo.config.composing import single_job
from combo.config.resolved import ResolvedConfig
from combo.config.schemas import METHOD_SCHEMAS

PAPERS = sorted(path.stem for path in (Path(__file__).parents[2] / "configs/paper").iterdir())


def settings(*words):
    return single_job("train", words)[0]


def saved_and_read(config, folder):
    resolved = ResolvedConfig.of(config)
    (folder / f"{resolved.name}.yaml").write_text(resolved.to_yaml(), encoding="utf-8")
    return settings("--config-dir", str(folder), "--config-name", resolved.name)


@pytest.mark.parametrize(
    "choice",
    [*(f"method={name}" for name in METHOD_SCHEMAS), *(f"+paper={name}" for name in PAPERS)],
)
def test_the_file_gives_back_the_settings_of_every_method_and_paper(choice, tmp_path):
    config = settings(choice, f"out={tmp_path}")
    repeated = saved_and_read(config, tmp_path)
    assert repeated == config
    assert ResolvedConfig.of(repeated) == ResolvedConfig.of(config)


def test_users_text_stays_text_and_their_targets_stay_unbuilt(tmp_path):
    texts = ["${seed}", "\\${x", "\\\\${x}\\", "???", "1e3", "2019_03", "no", "null", "ភាសា #: '"]
    config = settings(f"out={tmp_path}", "+method.arguments.part={_target_:a.b,_partial_:true}")
    config.corpus.noise = texts
    config.corpus.columns = {"text": "${seed}"}
    assert saved_and_read(config, tmp_path) == config


def test_paths_become_absolute_and_ids_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models/mine").mkdir(parents=True)
    Path("two.txt").write_text("0 1 0 0\n1 2 1 0\n2 3 -1 0\n3")
    paths = ["out", "cache", "rescore_lm", "corpus.root", "corpus.lexicon", "corpus.lm"]
    paths += ["corpus.text", "corpus.letter_to_sound", "corpus.untranscribed"]
    words = ["method=hybrid", "method.inputs=[encoder,models/mine,openai/whisper-tiny]"]
    words += ["method.encoder.model=models/mine:quz", "hmm.speech_fsa=two.txt", "overwrite=true"]
    config = settings(*words, *(f"{key}=a" for key in paths))
    repeated = saved_and_read(config, tmp_path)
    values = ResolvedConfig("", asdict(repeated), []).by_key()
    assert {values[key] for key in paths} == set(repeated.corpus.files()) == {str(tmp_path / "a")}
    assert repeated.method.encoder.model == f"{tmp_path}/models/mine:quz"
    encoders = list(repeated.method.encoders.values())
    assert encoders == [f"{tmp_path}/models/mine", "openai/whisper-tiny"]
    assert repeated.hmm == config.hmm and not repeated.overwrite

    words = ["method=word_graph", "+method.others.b=models", "method.unions=[continuous_mmi+b]"]
    config = settings("out=a", "init=models/mine", *words, "method.single_rescorers=[]")
    values = ResolvedConfig.of(config).by_key()
    assert Path(values["init"]).parent == Path(values["method.others.b"]) == tmp_path / "models"


def test_the_name_follows_the_settings_and_not_the_folders():
    same, moved, other = (
        ResolvedConfig.of(settings(*words)).name
        for words in (["out=a"], ["out=b", "cache=c", "keep_gb=1"], ["out=a", "seed=1"])
    )
    assert same == moved != other and same.startswith("baseline-")
