"""A run survives being stopped, a full disk, damage, and another run beside it."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

from combo.common.errors import ComboError
from combo.common.files import Blob
from combo.common.journal import resumable
from combo.config.features import FeatureConfig
from combo.experiment.cache import Cache
from combo.experiment.results import read_results, record
from combo.features.dataset import Archive
from combo.features.frames import Frames
from tests.conftest import QUICK


def open_cache(folder):
    return Cache(folder, lambda *_: None, "cpu")


def test_a_stopped_stage_repeats_only_the_pass_that_it_was_in_or_that_is_damaged(tmp_path):
    begun, stop = [], tmp_path / "stop"

    def one_pass(number):
        begun.append(number)
        if number == 3 and stop.exists():
            raise KeyboardInterrupt
        return number**2

    def stage():
        return [resumable("square", lambda n=n: one_pass(n)) for n in range(5)]

    stop.touch()
    with pytest.raises(KeyboardInterrupt):
        open_cache(tmp_path).run("stage", stage)
    stop.unlink()
    next(tmp_path.glob(".*.journal/2-*.json")).write_text("{")
    assert open_cache(tmp_path).run("stage", stage).value == [0, 1, 4, 9, 16]
    assert begun == [0, 1, 2, 3, 1, 3, 4]
    assert not list(tmp_path.glob(".*.journal"))


def test_a_flipped_byte_in_any_file_of_a_stage_has_it_redone(tmp_path):
    def make():
        return open_cache(tmp_path).run("stage", lambda: [np.arange(99), "one"]).value

    make()
    for path in list(tmp_path.glob("stage-*/*")):
        data = bytearray(path.read_bytes())
        data[data.find(b"one") if b"one" in data else -3] ^= 1
        path.write_bytes(data)
        array, text = make()
        assert (array.tolist(), text) == (list(range(99)), "one")
        assert path.read_bytes() != data


def test_a_full_disk_names_the_file_and_spoils_nothing(tmp_path):
    resource = pytest.importorskip("resource")
    record(tmp_path, systems={"old": {"wer": 1}})
    cache, limits = open_cache(tmp_path / "cache"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(ComboError, match=r"results\.json cannot be written"):
            record(tmp_path, systems={"new": {"text": "x" * 2**21}})
        with pytest.raises(ComboError, match=r"stage-.*cannot be written"):
            cache.run("stage", lambda: np.ones(2**20))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(read_results(tmp_path)["systems"]) == ["old"]
    assert not list(tmp_path.rglob("*.partial"))
    assert cache.run("stage", lambda: np.ones(2**20)).value.sum() == 2**20


def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    frames, limits = (
        Frames(torch.ones(2**18, 4), np.array([2**18])),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    write = partial(Archive.write, pieces=[frames], speakers={"a": "a"}, config=FeatureConfig())
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        for work in (lambda: Archive.temporary(write), lambda: Blob.of(bytes(2**23))):
            with pytest.raises(ComboError, match=rf"{tmp_path.name}.* cannot be written.*TMPDIR"):
                work()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_runs_side_by_side_make_a_stage_once_and_lose_no_result(tmp_path):
    calls = []

    def make():
        calls.append(time.sleep(0.1))
        return threading.get_ident()

    def run(number):
        stage = open_cache(tmp_path).run("stage", make)
        record(tmp_path, systems={str(number): {"wer": stage.value}})

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(run, range(6)))
    systems = read_results(tmp_path)["systems"]
    assert (len(calls), len(systems), len({entry["wer"] for entry in systems.values()})) == (
        1,
        6,
        1,
    )


def heed_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell's background jobs inherit that it is off


def test_a_run_that_is_interrupted_and_killed_resumes_to_the_same_checkpoint(
    train_quickly, demo_root, demo_run, tmp_path
):
    settings = [f"corpus.root={demo_root}", f"out={tmp_path}", *QUICK, "method.systems=[sat]"]
    command = [sys.executable, "-m", "combo", "train", *settings, "hydra.verbose=combo"]
    options = {"stderr": subprocess.PIPE, "encoding": "utf-8"}
    for sign, stage, status in [(signal.SIGINT, "triphone", 130), (signal.SIGKILL, "sat", -9)]:
        with subprocess.Popen(command, preexec_fn=heed_ctrl_c, **options) as process:
            next(line for line in process.stderr if line.endswith(f"Making {stage}\n"))
            next(line for line in process.stderr if "Iteration 2" in line)
            os.kill(process.pid, sign)
            assert "Traceback" not in process.stderr.read()
        assert process.returncode == status
    log = train_quickly(tmp_path, "method.systems=[sat]").stderr
    assert "Training sat, from where it stopped." in log and log.count("Reusing") == 1
    for name in ("systems/sat/system.json", "hypotheses/sat/test.ctm"):
        resumed, whole = (out / name for out in (tmp_path, demo_run))
        assert resumed.read_text() == whole.read_text()
    assert not [*tmp_path.rglob("*.partial"), *tmp_path.rglob("*.journal")]


def test_a_run_records_what_it_takes_to_repeat_it(demo_run):
    results = json.loads((demo_run / "results.json").read_text())
    run = results["runs"][results["models"]["sat"]["run"]]
    assert (run["seed"], run["config"]["method"]["mono"]["iterations"]) == (0, 8)
    assert run["versions"]["numpy"] == np.__version__ and "commit" in run
    costs = [results["models"][name]["training"]["cpu_seconds"] for name in results["systems"]]
    assert costs == sorted(set(costs))  # each system comes from the one before
    stages = ["test-folders", "test-mfcc-features", "sat-test-fmllr", "sat-test-lattices"]
    from_audio = sum(results["stages"][name]["cpu_seconds"] for name in stages)
    assert results["systems"]["sat"]["test"]["cpu_seconds"] == pytest.approx(from_audio)
