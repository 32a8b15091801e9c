"""The files, commands and Python of docs/hydra.md work as they are printed, on a small corpus."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
import yaml

import combo
from combo.api import training
from tests.commands import run_combo
from tests.small_runs import BRIEFLY, arrays, read_events, small_demo

PAGE = (Path(__file__).parents[1] / "docs" / "hydra.md").read_text()
COMMANDS = [shlex.split(line) for line in re.findall(r"^combo (.*)", PAGE, re.M)]
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.S)


@pytest.fixture
def small(demo_root, tmp_path, tmp_path_factory, monkeypatch):
    """Save the page's files in a new working folder, and return the words that shorten a run."""
    monkeypatch.chdir(tmp_path)
    for name, text in re.findall(r"as `(conf/\S+)`:\n\n```yaml\n(.*?)```", PAGE, re.S):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    root = small_demo(demo_root, tmp_path_factory)
    shutil.copy(min(root.rglob("*.wav")), "call.wav")
    return [f"corpus.root={root}", *BRIEFLY]


def run_examples(examples, small, monkeypatch):
    def train(words):
        return training.train(words if "--config-name" in words else [*words, *small])

    monkeypatch.setattr(combo, "train", train)
    names = {"combo": combo}
    for code in examples:
        exec(code, names)
    return names


def succeeds(words):
    done = run_combo(words, Path.cwd(), {})
    assert done.returncode == 0, done.stderr
    return done


def test_an_experiment_file_is_run_and_repeated_by_the_command_and_from_python(small, monkeypatch):
    experiment, repeat, *_ = COMMANDS
    log = succeeds([*experiment, *small]).stderr
    (config,) = Path("exp/quinphones-1/configs").iterdir()
    assert config.name in log and yaml.safe_load(config.read_text())["tree"]["context"] == 2
    succeeds([config.stem if word == "NAME" else word for word in repeat])
    assert arrays(Path("exp/again/systems/mono")) == arrays(Path("exp/quinphones-1/systems/mono"))

    names = run_examples(EXAMPLES[:3], small, monkeypatch)
    assert names["run"].name == names["again"].name == config.stem


def test_optuna_minimises_the_dev_error_rate_of_trials_in_folders_of_their_own(small):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    *_, from_file, from_line = COMMANDS
    log = succeeds([*from_file, *small, "hydra.verbose=combo", "hydra.sweep.dir=sweep"]).stderr
    trials = sorted(Path("exp/search").glob("trial-*"))
    results = [json.loads((trial / "results.json").read_text()) for trial in trials]
    rates = {
        run["config"]["hmm"]["transition_scale"]: result["systems"]["mono"]["dev"]["wer"]
        for result in results
        for run in result["runs"].values()
    }
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    assert len(trials) == len(rates) == 3
    assert best["best_value"] == rates[best["best_params"]["hmm.transition_scale"]]
    assert best["best_value"] == min(rates.values())
    assert log.count("Making train-mfcc-features") == 1 and log.count("Making mono\n") == 3

    # A second sweep first draws a trial that fails, and goes on to the next.
    failing = ["hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1", "seed=choice(-1,0)"]
    failing.append("hydra.sweeper.sampler.seed=0")
    done = succeeds([*from_line, *small, *failing, "hydra.sweeper.max_failure_rate=1.0"])
    assert "seed=-1 is not allowed" in done.stderr and "Traceback" not in done.stderr
    assert len(list(Path("exp/search").glob("trial-*/results.json"))) == 4
    assert results == [json.loads((trial / "results.json").read_text()) for trial in trials]

    done = run_combo([*from_line, "seed=-1"], Path.cwd(), {})
    assert done.returncode and "seed=-1 is not allowed" in done.stderr
    assert "Traceback" not in done.stderr


def test_mlflow_gets_the_curves_and_the_settings(small, tmp_path, monkeypatch):
    pytest.importorskip("tensorboard")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "mlruns").as_uri())
    mlflow = pytest.importorskip("mlflow")
    try:
        run = run_examples([EXAMPLES[-1]], small, monkeypatch)["run"]
    finally:
        mlflow.pytorch.autolog(disable=True)
    tracked = mlflow.last_active_run().data
    points, _ = read_events(run.out / "tensorboard" / run.name)
    assert tracked.metrics == {tag: values[-1][1] for tag, values in points.items()}
    assert tracked.params["method.mono.iterations"] == "3"


def test_weights_and_biases_gets_the_error_rates_and_the_settings(small, tmp_path, monkeypatch):
    pytest.importorskip("tensorboard")
    for key, value in {"MODE": "offline", "ERROR_REPORTING": "false"}.items():
        monkeypatch.setenv(f"WANDB_{key}", value)
    for key in ("DIR", "CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{key}", str(tmp_path))
    wandb = pytest.importorskip("wandb")
    try:
        run_examples([EXAMPLES[-2]], small, monkeypatch)
    finally:
        wandb.teardown()
    (log,) = tmp_path.glob("wandb/offline-*/*.wandb")
    for key in ("mono/log-likelihood_a_frame", "mono/test_cer", "method.mono.iterations"):
        assert key.encode() in log.read_bytes()
