import asyncio
import json
import logging
import os
import random
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import hydra
import numpy as np
import pytest
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

import combo
from combo.common.journal import add_curve_point
from combo.common.parallel import num_workers, parallel_map
from combo.experiment import tensorboard
from combo.experiment.housekeeping import delete_entries
from combo.methods.baseline import mono
from tests.small_runs import BRIEFLY, arrays, read_events, small_demo

LIKELIHOOD = "mono/log-likelihood_a_frame"


@pytest.fixture(scope="module")
def words(demo_root, tmp_path_factory):
    """The words of a small run, but for ``out``. All such runs share a cache."""
    root, cache = small_demo(demo_root, tmp_path_factory), tmp_path_factory.mktemp("cache")
    return [f"corpus.root={root}", f"cache={cache}", *BRIEFLY]


@pytest.fixture(scope="module")
def run(words, tmp_path_factory):
    return combo.train([*words, f"out={tmp_path_factory.mktemp('run') / 'été, [1] ${x}'}"])


def calling(function):
    """Return the word that runs ``function`` as the method, as if a notebook had defined it."""
    setattr(sys.modules["__main__"], function.__name__, function)
    return f"method._target_=__main__.{function.__name__}"


def test_a_run_has_its_results_and_its_best_system(run):
    assert run.results == json.loads((run.out / "results.json").read_text())
    assert run.dev_error_rate == run.results["systems"]["mono"]["dev"]["wer"]
    assert [entry["name"] for entry in run.results["runs"].values()] == [run.name]
    assert (run.out / "report.html").exists() and run.out.name == "été, [1] ${x}"
    audio = min(Path(run.settings["corpus.root"]).rglob("*.wav"))
    assert run.system.transcribe(audio).words == combo.load(run.out).transcribe(audio).words != []
    assert f"{run.dev_error_rate:.2f}% WER on dev" in repr(run) and len(repr(run)) < 600


def test_the_figure_is_that_of_the_method_s_result_in_the_tuned_rate(run, words, tmp_path):
    def worse_than_its_baseline(experiment, config):
        model = mono(experiment, config)
        experiment.evaluate("start", model, "quick")
        experiment.evaluate("deaf", model.rescaled(0.02), "quick")
        experiment.headline("mine", "start", ["deaf"])

    out = shutil.copytree(run.out, tmp_path / "out")
    mine = combo.train([*words, f"out={out}", "tuning.rate=cer", calling(worse_than_its_baseline)])
    assert (mine.best, mine.result, list(mine.figures)) == ("start", "deaf", ["start", "deaf"])
    assert mine.dev_error_rate == mine.results["systems"]["deaf"]["dev"]["cer"]
    assert {path.stem for path in (out / "configs").iterdir()} == {run.name, mine.name}
    assert (out / "configs" / run.config_file.name).read_text() == run.config_file.read_text()


def process_state():
    logger, root = logging.getLogger("combo"), logging.getLogger()
    return [
        Path.cwd(),
        list(sys.argv),
        [(list(one.handlers), one.level, one.propagate) for one in (logger, root)],
        (torch.get_num_threads(), num_workers()),
        (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        dict(ConfigStore.instance().repo),
        (GlobalHydra.instance().hydra, HydraConfig.instance().cfg, hydra.version.getbase()),
        OmegaConf.create({"time": "${now:%Y}"}).time,
    ]


def test_a_user_s_hydra_app_is_left_as_it_was_and_gets_the_log(run, words, tmp_path, monkeypatch):
    @dataclass
    class Theirs:
        size: int = 1

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["app", "size=2", f"hydra.run.dir={tmp_path}"])
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    monkeypatch.setattr(logging.getLogger("combo"), "propagate", True)  # which a verb turns off
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    store, level = ConfigStore.instance(), logging.getLogger().level
    monkeypatch.setattr(store, "repo", dict(store.repo))
    store.store("train_schema", Theirs)  # combo has a schema of this name too

    @hydra.main(config_path=str(tmp_path), config_name="train_schema", version_base="1.2")
    def app(settings):
        OmegaConf.register_new_resolver("now", lambda _: "their own", replace=True)
        before = process_state()
        inner = combo.train([*words, "out=${hydra:run.dir}/inner"])
        assert process_state() == before and hydra.compose("train_schema").size == 1
        assert inner.out == tmp_path / "inner" and settings.size == 2

    try:
        app()
    finally:
        logging.getLogger().setLevel(level)
        hydra.core.utils.setup_globals()
    (log,) = tmp_path.glob("*.log")
    assert "mono on dev" in log.read_text()


def test_a_thread_with_an_event_loop_trains_and_shows_progress_if_asked(
    run, words, tmp_path, capsys
):
    async def cell(progress):
        return combo.train([*words, f"out={tmp_path}"], progress=progress)

    for progress in (True, False):
        with ThreadPoolExecutor(1) as pool:
            again = pool.submit(asyncio.run, cell(progress)).result()
        printed = capsys.readouterr()
        assert not printed.out and ("mono on dev" in printed.err) == progress
        assert again.name == run.name and again.dev_error_rate == run.dev_error_rate


def test_tensorboard_has_the_curves_the_error_rates_and_the_settings(run):
    points, (settings,) = read_events(run.out / "tensorboard" / run.name)
    likelihoods = run.results["curves"]["mono"]["log-likelihood a frame"]
    np.testing.assert_allclose(points.pop(LIKELIHOOD), list(enumerate(likelihoods, 1)), rtol=1e-6)
    assert points == {
        f"{prefix}{split}_{rate}": [(1, pytest.approx(figures[rate]))]
        for prefix in ("mono/", "")
        for split, figures in run.results["systems"]["mono"].items()
        for rate in ("wer", "cer")
    }
    assert settings == run.settings and settings["method.mono.iterations"] == 3


def test_an_interrupt_frees_everything_and_the_resumed_run_logs_each_point_once(
    run, words, tmp_path, monkeypatch
):
    monkeypatch.setattr(tensorboard, "_FLUSH_SECONDS", 0.01)
    stop, logs = tmp_path / "stop", tmp_path / "tensorboard"

    def stage():
        add_curve_point("loss", 3)
        if stop.exists():
            deadline = time.time() + 60
            while "slow/loss" not in read_events(*logs.iterdir())[0]:  # while the stage runs
                assert time.time() < deadline
                time.sleep(0.01)
        add_curve_point("loss", 2)
        batches = parallel_map(abs, range(9), "Batches")
        for _ in batches:
            if stop.exists():
                raise KeyboardInterrupt
        return 0

    def interrupted(experiment, config):
        model = mono(experiment, config)
        experiment.compute("slow", stage)
        experiment.evaluate("mono", model, "quick")

    command = [*words, f"out={tmp_path}", calling(interrupted)]
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    stop.touch()
    try:
        with pytest.raises(KeyboardInterrupt) as kept:  # as a notebook keeps it
            combo.train(command)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    assert kept.traceback and num_workers() == threads
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("combo")]
    delete_entries(Path(run.settings["cache"]), [])  # which raises if a run holds the cache

    stop.unlink()
    for _ in ("resumed", "repeated"):
        combo.train(command)
        points, settings = read_events(*logs.iterdir())
        assert points["slow/loss"] == [(1, 3), (2, 2)] and len(settings) == 1
        assert (len(points[LIKELIHOOD]), len(points["mono/test_cer"])) == (3, 1)


def test_a_corpus_that_fails_to_load_frees_the_cache_and_leaves_no_config(tmp_path):
    with pytest.raises(combo.ComboError, match="absent") as kept:
        combo.train(["corpus=folder", f"corpus.root={tmp_path / 'absent'}", f"out={tmp_path}"])
    delete_entries(tmp_path / "cache", [])
    assert kept.traceback and not (tmp_path / "configs").exists()


def test_the_config_repeats_a_user_s_method_from_another_folder(words, tmp_path, monkeypatch):
    def jittered(experiment, config, size):
        model = mono(experiment, config)
        model.gaussians.means.data += size * torch.randn_like(model.gaussians.means)
        experiment.evaluate("jittered", model, "quick")

    monkeypatch.chdir(tmp_path)
    root = os.path.relpath(words[0].partition("=")[2])
    mine = [calling(jittered), "+method.arguments.size=0.1", f"corpus.root={root}"]
    first = combo.train([*words, *mine, "out=first"])
    monkeypatch.chdir(first.out / "configs")
    torch.manual_seed(1)
    again = combo.train(["-cd", ".", "-cn", first.name, "out=../../again", "cache=null"])
    assert arrays(tmp_path / "again/systems/jittered") == arrays(first.out / "systems/jittered")
    assert again.name == first.name and (tmp_path / "again" / "cache").is_dir()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("out=x seed=1", "a list of words"),
        ({"out": "x"}, "a list of words"),
        (["out=x", 1], "a list of words"),
        (["out=x", "seed"], "key=value"),
        ([], "out=... must be given"),
        (["out=x", "seed=many"], "'many'"),
        (["out=x", "seed=(("], "seed=(("),
        (["out=x", "seed=1,2"], "--multirun"),
        (["out=x", "--multirun"], "only in the command"),
        (["out=x", "hydra.job.chdir=true"], "only in the command"),
        (["out=x", "--config-dir"], "expected one argument"),
        (["out=x", "--config-dir", "absent"], "needs a folder"),
        (["out=x", "--config-name", "absent"], "absent"),
        (["out=x", "method._target_=os.path"], "must name a function"),
    ],
)
def test_a_mistake_raises_an_error_that_says_what_is_wanted(overrides, message):
    with pytest.raises(combo.ComboError) as raised:
        combo.train(overrides)
    assert message in str(raised.value)


@pytest.mark.cuda
def test_the_system_is_on_the_run_s_gpu(words, tmp_path):
    on_gpu = combo.train([*words, "device=cuda", f"out={tmp_path}"])
    assert all(parameter.is_cuda for parameter in on_gpu.system.parameters())
