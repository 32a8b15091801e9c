"""On a CPU, the Gaussian stages give the same bits on any number of threads or processes."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest
import torch

import combo
from combo.common import distributed
from combo.config.best import BestConfig
from combo.config.corpus import CorpusConfig
from combo.config.papers import DiscreteConfig, SubsetConfig
from combo.config.training import ExperimentConfig, TuningConfig
from combo.experiment.experiment import Experiment
from combo.methods import baseline
from combo.methods.discriminative import criterion_and_data
from combo.papers.bagging import train_bagged
from combo.papers.feature_bootstrap import combine_streams, train_stream, train_stream_weights
from combo.papers.word_graph_discrete import discretise, train_discrete, train_discrete_mmi
from combo.training.ebw_fmpe import train_ebw, train_fmpe
from combo.training.gmm_stages import with_mllr
from combo.training.trainer import align_training_data
from tests.experiment.test_processes import CHECKOUT, free_port

pytestmark = pytest.mark.slow

HOURS = 0.04


def in_small_batches(trainer_for):
    def small(*readers):
        trainer = trainer_for(*readers)
        trainer = replace(trainer, data=replace(trainer.data, batch_frames=700))
        assert len(trainer.data) > 20  # so that a shard holds more than one
        return trainer

    return small


def gaussian_stages(experiment, _):
    experiment.trainer_for, config = in_small_batches(experiment.trainer_for), BestConfig()
    config.mono.iterations = 6
    config.triphone.iterations = config.lda.iterations = config.sat.iterations = 3
    config.lda.stc_updates = config.sat.fmllr_updates = 1
    config.mmi.iterations = config.offsets.iterations = config.retraining.iterations = 1
    train, sat = experiment.train, baseline.sat(experiment, config)
    aligned = train("alignment", align_training_data, sat)

    criterion, data = criterion_and_data(experiment, config, sat, "bmmi")
    (fmmi,) = train("fmmi", train_fmpe, sat, data, criterion, config.offsets)
    train("bmmi", train_ebw, fmmi, data, criterion, config.mmi)
    bagged = train("bagged", train_bagged, sat, aligned, SubsetConfig(3, count=3), growth=1.5)

    plp = baseline.front_end(experiment, config, "plp")
    stream = train("stream", train_stream, sat, aligned, plp, config.lda, config.retraining)
    train("weights", train_stream_weights, combine_streams([sat, stream]), aligned, [(2, 0.5)], 2)

    settings = DiscreteConfig(entries=8, iterations=1, mmi_iterations=1)
    prior = train("prior", discretise, sat, aligned, settings)
    discrete = train("discrete", train_discrete, prior, aligned, settings, by_map=True)
    train("discrete_mmi", train_discrete_mmi, discrete, data, criterion, settings)

    system = experiment.evaluate("adapted", with_mllr(bagged, 4))
    small = combo.restructure(system, 2 * system.num_states)
    if distributed.is_leader():
        small.save(experiment.out / "systems" / "small")


def results(out):
    """Return the bytes of each stage and checkpoint, without what says how long they took."""
    files = [*out.glob("cache/*/*"), *out.glob("systems/*/*")]
    contents = [path for path in files if path.name not in ("cost.json", "checksum")]
    return {str(path.relative_to(out)): path.read_bytes() for path in contents}


def test_threads_and_processes_change_no_bit(demo_root, tmp_path):
    corpus, before = CorpusConfig(root=str(demo_root), hours=HOURS), torch.get_num_threads()
    for threads in (1, 3):
        config = ExperimentConfig(str(tmp_path / str(threads)), device="cpu", corpus=corpus)
        torch.set_num_threads(threads)
        try:
            experiment = Experiment(replace(config, tuning=TuningConfig(acoustic_scale=False)))
            gaussian_stages(experiment, None)
            experiment.finish()
        finally:
            torch.set_num_threads(before)
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2"]
    settings = [f"corpus.root={demo_root}", f"corpus.hours={HOURS}", f"out={tmp_path / 'shared'}"]
    settings += ["device=cpu", "tuning.acoustic_scale=false"]
    settings += ["method._target_=tests.experiment.test_determinism.gaussian_stages"]
    done = subprocess.run(
        [*launcher, f"--master_port={free_port()}", "-m", "combo", "train", *settings],
        cwd=CHECKOUT,
        env=os.environ | {"OMP_NUM_THREADS": "2"},
        capture_output=True,
        encoding="utf-8",
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    one = results(tmp_path / "1")
    assert {"systems/adapted/system.json", "systems/small/system.json"} < set(one)
    for other in (results(tmp_path / "3"), results(tmp_path / "shared")):
        assert [name for name in one | other if one.get(name) != other.get(name)] == []
