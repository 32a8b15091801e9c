"""Runs under ``torchrun``, and under Hydra's submitit launcher."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import combo
from combo.common import distributed, storage
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig
from combo.config.corpus import CorpusConfig
from combo.config.papers import FrameNetworkConfig
from combo.config.training import ExperimentConfig, Schedule
from combo.experiment.experiment import Experiment
from combo.experiment.networks import train_frame_classifier
from combo.features.frames import Projection
from combo.graphs.tree import Tree
from combo.papers.tandem_training import frame_targets
from combo.training import chain_trainer
from combo.training.chain_graph import chain_hmm
from combo.training.trainer import align_training_data
from tests.conftest import QUICK

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parents[2]


def train_by_em(trainer, start, aligned):
    schedule = Schedule(iterations=2, realign_every=1)
    return trainer.run_em(aligned.fit(start, trainer.data), schedule, 0).model


def train_by_lattice_free_mmi(trainer, start):
    """Train without batch normalisation or masks, which are each process's own."""
    trainer = replace(trainer, data=trainer.data.shortest(8))
    aligned, hmm = align_training_data(trainer, start, best_path=True), chain_hmm(start.hmm)
    tree, trainer = (
        Tree.monophone(hmm),
        replace(trainer, data=trainer.data.adapted(aligned.transforms)),
    )
    layer = torch.nn.Linear(start.dimension, tree.num_states, bias=False)
    torch.nn.init.zeros_(layer.weight)
    model = start.with_emissions(layer).replace(hmm=hmm, tree=tree)
    descent = ChainTrainerConfig(
        1, chunk_seconds=0.5, batch_seconds=2, learning_rate=0.1, precision="float32"
    )
    weights, _ = chain_trainer.train_network(
        trainer, model, aligned, LossConfig(), MaskConfig(0, 0), descent, len
    )
    return Projection(weights["0.weight"])


def three_kinds_of_training(experiment, _):
    start = experiment.initial
    aligned = experiment.train("alignment", align_training_data, start)
    by_em = experiment.train("em", train_by_em, start, aligned)
    targets = experiment.train("targets", frame_targets, start, aligned, "phones", 0.1)
    small = FrameNetworkConfig(depth=1, width=32, activation="tanh", epochs=1, precision="float32")
    network = train_frame_classifier(experiment, "network", start.front_end, targets, small)
    hybrid = experiment.train("hybrid", train_by_lattice_free_mmi, start)
    experiment.evaluate("em", by_em)
    if distributed.is_leader():
        storage.save([by_em.emissions, network, hybrid], experiment.out / "models.json")


def test_two_processes_train_the_models_of_one(demo_root, demo_run, tmp_path):
    start, one, two = demo_run / "systems" / "sat", tmp_path / "one", tmp_path / "two"
    config = ExperimentConfig(str(one), str(start), "cpu")
    corpus = CorpusConfig(root=str(demo_root))
    three_kinds_of_training(Experiment(replace(config, corpus=corpus)), None)
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2"]
    settings = [f"corpus.root={demo_root}", f"init={start}", f"out={two}", "device=cpu"]
    settings += ["method._target_=tests.experiment.test_processes.three_kinds_of_training"]
    done = subprocess.run(
        [*launcher, f"--master_port={free_port()}", "-m", "combo", "train", *settings],
        cwd=CHECKOUT,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("95% interval") == done.stderr.count("Training em.\n") == 1
    for alone, shared in zip(
        *(storage.load(out / "models.json") for out in (one, two)), strict=True
    ):
        torch.testing.assert_close(shared.state_dict(), alone.state_dict(), atol=1e-3, rtol=1e-3)
    hypotheses = [(out / "hypotheses" / "em" / "test.hyp").read_text() for out in (one, two)]
    assert hypotheses[0] == hypotheses[1]
    (run,) = json.loads((two / "results.json").read_text())["runs"].values()
    assert run["processes"] == 2


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.skipif(sys.platform != "linux", reason="the job's process is found through /proc")
def test_a_job_of_the_submitit_launcher_is_requeued_and_resumes(demo_root, demo_run, tmp_path):
    settings = [f"corpus.root={demo_root}", "out=out", *QUICK, "method.systems=[mono]"]
    settings += ["hydra/launcher=submitit_local", "hydra.verbose=combo", "--multirun"]

    def job_log():
        return "".join(path.read_text() for path in tmp_path.rglob("*_log.err"))

    with subprocess.Popen([sys.executable, "-m", "combo", "train", *settings], cwd=tmp_path) as run:
        while "Iteration 2" not in job_log():
            assert run.poll() is None, job_log()
            time.sleep(0.05)
        started = "".join(path.read_text() for path in tmp_path.rglob("*_log.out"))
        job = re.search(r"job_id=(\d+)", started)[1]
        task = Path(f"/proc/{job}/task/{job}/children").read_text()
        os.kill(int(task), signal.SIGUSR2)  # as Slurm does before it preempts
        assert run.wait(600) == 0, job_log()
    assert "Resuming mono" in job_log()
    resumed, whole = (combo.load(out / "systems/mono") for out in (tmp_path / "out", demo_run))
    assert storage.fingerprint(resumed.model) == storage.fingerprint(whole.model)
