"""The stage that trains a network, on a few utterances of the demo corpus."""

import logging
import sys
from dataclasses import replace

import pytest
import torch

from combo import ComboError
from combo.common import cuda_graphs, journal
from combo.common import device as memory
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig
from combo.config.training import TreeConfig
from combo.emissions.tdnn import FactorisedTdnn
from combo.features.extraction import temporary_dataset
from combo.features.mfcc import Filterbank
from combo.training import chain_trainer, network_trainer
from combo.training.chain_examples import ChunkFrames
from combo.training.chain_graph import chain_hmm, has_biphones, tie_biphones
from combo.training.chain_updater import ChainUpdater
from combo.training.trainer import align_training_data
from tests.recorded_graphs import Tape, TapeRecorder, waits

BRIEF = ChainTrainerConfig(epochs=1, learning_rate=0.02, batch_seconds=2, chunk_seconds=0.6)


@pytest.fixture
def trainer(experiment):
    return replace(experiment.trainer, data=experiment.trainer.data.shortest(20))


@pytest.fixture
def aligned(trainer, model):
    return align_training_data(trainer, model, best_path=True)


@pytest.fixture
def hybrid(trainer, model, aligned, device):
    tree = tie_biphones(trainer, model, aligned, 3, 120, TreeConfig(min_frames=5))
    network = FactorisedTdnn(model.dimension, tree.num_states, 32, 8, 1, dropout=0.1).to(device)
    return model.with_emissions(network).replace(hmm=chain_hmm(model.hmm), tree=tree)


@pytest.fixture
def train(trainer, hybrid, aligned, monkeypatch):
    monkeypatch.setattr(chain_trainer, "_UPDATES_PER_ROUND", 4)
    timed_updates = chain_trainer._TIMED_UPDATES
    monkeypatch.setitem(timed_updates, "cuda", timed_updates["cpu"])
    monkeypatch.setitem(network_trainer._SNAPSHOT_SECONDS, "cuda", 0.0)
    monkeypatch.setattr(chain_trainer, "_BATCH_NORM_BATCHES", 2)

    def run(report=len, model=hybrid, trainer=trainer, **settings):
        config = replace(BRIEF, **settings)
        return chain_trainer.train_network(
            trainer, model, aligned, LossConfig(), MaskConfig(), config, report
        )

    return run


def test_the_tree_asks_only_about_a_phone_and_the_one_before(hybrid, model):
    assert has_biphones(hybrid) and not has_biphones(hybrid.replace(tree=model.tree))
    assert -1 in hybrid.tree.nodes[:, 0]


def test_a_run_that_is_killed_within_an_epoch_ends_with_the_same_weights(train, tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        weights, history = train(averaged=0.9)
    assert history[-1]["training_mmi"] < history[0]["training_mmi"]
    assert "updates will take about" in caplog.text

    def kill(so_far):
        if len(so_far) == 2:
            raise KeyboardInterrupt

    with journal.using_journal(journal.Journal(tmp_path)), pytest.raises(KeyboardInterrupt):
        train(kill, averaged=0.9)
    reports = []
    with journal.using_journal(resumed := journal.Journal(tmp_path)):
        again, figures = train(lambda so_far: reports.append(len(so_far)), averaged=0.9)
    assert reports[0] == 3 and resumed.recovered_cost.cpu_seconds > 0
    if not weights["0.output.bias"].is_cuda:  # where sums land in any order
        assert figures == history
        torch.testing.assert_close(again, weights, atol=0, rtol=0)


def test_the_result_is_the_mean_of_the_last_weights(train, monkeypatch):
    seen, step = [], ChainUpdater.step

    def watched(updater):
        step(updater)
        seen.append(updater.network.first.weight.detach().clone())

    monkeypatch.setattr(ChainUpdater, "step", watched)
    weights, _ = train(epochs=0.4, averaged=0.5, optimiser="adam", precision="mixed")
    last = seen[round(len(seen) / 2) :]
    assert len(last) > 1
    torch.testing.assert_close(weights["0.first.weight"], torch.stack(last).mean(0))


class Gain(Filterbank):
    """An extractor with weights."""

    def __init__(self, framing, sample_rate, bins):
        super().__init__(framing, sample_rate, bins)
        self.gains = torch.nn.Parameter(torch.full([bins], 0.2))

    def transform(self, frames, warp):
        return super().transform(frames, warp) * self.gains


def test_a_module_of_single_frames_is_trained_and_so_is_an_extractor(
    train, trainer, hybrid, device
):
    front_end = trainer.front_end.reading(Gain(hybrid.front_end.config.mfcc, 16000, 10))
    cuts = [trainer.data.audio.cuts[utterance.id] for utterance in trainer.data.utterances]
    data = trainer.data.with_archives(temporary_dataset(cuts, front_end).archives)
    network = torch.nn.Linear(10, hybrid.tree.num_states).to(device)
    model = hybrid.replace(front_end=front_end, emissions=network)
    weights, _ = train(
        model=model, trainer=replace(trainer, data=data), epochs=0.2, extractor_rate=0.01
    )
    assert not torch.equal(weights["0.weight"], network.weight)
    assert 0 < (weights["1.gains"] - front_end.extractors[0].gains).abs().max() < 0.05


def test_training_that_diverges_says_so(train, hybrid):
    torch.nn.init.constant_(hybrid.emissions.output.bias, torch.nan)
    with pytest.raises(ComboError, match="diverged"):
        train(epochs=0.1)


on_cuda = pytest.mark.parametrize("device", [torch.device("cuda")], ids=str)


def chain_trainer_of(trainer, hybrid, aligned, **settings):
    return chain_trainer.ChainTrainer.of_copy(
        trainer, hybrid, aligned, LossConfig(), MaskConfig(), replace(BRIEF, **settings)
    )


@pytest.mark.simulated_cuda
@on_cuda
def test_updates_that_are_replayed_give_the_very_weights_of_those_that_are_not(
    train, monkeypatch, tmp_path
):
    monkeypatch.setattr(cuda_graphs, "Recorder", lambda _: None)
    expected = train()
    replays, original = [], Tape.replay
    monkeypatch.setattr(Tape, "replay", lambda tape: replays.append(original(tape)))
    monkeypatch.setattr(cuda_graphs, "Recorder", TapeRecorder)
    torch.testing.assert_close(train(), expected, atol=0, rtol=0)
    assert len(replays) > 10

    def kill(so_far):
        if len(so_far) == 2:
            raise KeyboardInterrupt

    with journal.using_journal(journal.Journal(tmp_path)), pytest.raises(KeyboardInterrupt):
        train(kill)
    with journal.using_journal(journal.Journal(tmp_path)):
        torch.testing.assert_close(train(), expected, atol=0, rtol=0)


@pytest.mark.simulated_cuda
@on_cuda
@pytest.mark.parametrize("is_resident", [True, False])
def test_an_update_of_twelve_layers_takes_900_launches_at_most_and_never_waits(
    trainer, hybrid, aligned, is_resident, monkeypatch
):
    monkeypatch.setattr(cuda_graphs, "Recorder", lambda _: None)
    if not is_resident:
        monkeypatch.setattr(memory, "free_bytes", lambda _: 1000)
    network = FactorisedTdnn(hybrid.dimension, hybrid.tree.num_states, 32, 6, 12, dropout=0.1)
    run = chain_trainer_of(trainer, hybrid.replace(emissions=network.cuda()), aligned, averaged=1.0)
    updates, counts = run.updates(5), sys.modules["simulated_cuda"].stats
    next(updates)  # which makes the optimisers' states
    counts.reset()
    assert len(list(updates)) == 4
    assert counts.n["kernels"] <= 4 * 900 and not waits()


@pytest.mark.cuda
@on_cuda
def test_frames_that_a_gpu_holds_are_those_that_the_host_would_send(
    trainer, hybrid, aligned, monkeypatch
):
    run = chain_trainer_of(trainer, hybrid, aligned)
    resident = list(ChunkFrames(hybrid, run.examples.data).in_order(run.batches))
    monkeypatch.setattr(memory, "free_bytes", lambda _: 1000)
    sent = list(ChunkFrames(hybrid, run.examples.data).in_order(run.batches))
    torch.testing.assert_close(sent, resident, atol=1e-3, rtol=0)
    assert len(sent) == len(run.batches) and hybrid.device.type == "cuda"


@pytest.mark.simulated_cuda
@on_cuda
@pytest.mark.usefixtures("older_gpu")
def test_a_gpu_with_no_kernels_and_no_bfloat16_replays_the_tensor_code(
    trainer, hybrid, aligned, monkeypatch, caplog
):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda *_: (7, 5))
    monkeypatch.setattr(cuda_graphs, "Recorder", TapeRecorder)
    run = chain_trainer_of(trainer, hybrid, aligned)
    settings = (LossConfig(), MaskConfig(), BRIEF)
    run = chain_trainer.ChainTrainer(run.examples, *settings, seed=0, batches=run.batches[:1] * 8)
    first, *_, last = run.updates(8)
    assert last[0] < first[0] and run.updater.replayer.replays == 6
    assert run.updater.precision.dtype == torch.float16 and "CUDA graphs" not in caplog.text
