"""The stage that trains a network, on a few utterances of the demo corpus."""

import logging
from dataclasses import replace

import pytest
import torch

from combo import ComboError
from combo.common import journal
from combo.emissions.tdnn import FactorisedTdnn
from combo.features.extraction import temporary_dataset
from combo.features.extractors.filterbank import Filterbank
from combo.training.config import TreeConfig
from combo.training.hybrid import descent, rounds
from combo.training.hybrid.biphones import has_biphones, step_hmm, tie_biphones
from combo.training.hybrid.config import DescentConfig, LossConfig, MaskConfig
from combo.training.trainer import align_training_data

BRIEF = DescentConfig(epochs=1, learning_rate=0.02, batch_seconds=2, chunk_seconds=0.6)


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
    return model.succeeded_by(network).replace(hmm=step_hmm(model.hmm), tree=tree)


@pytest.fixture
def train(trainer, hybrid, aligned, monkeypatch):
    monkeypatch.setattr(rounds, "_ROUND", 4)
    monkeypatch.setattr(descent, "_SETTLING_BATCHES", 2)

    def run(report=len, model=hybrid, trainer=trainer, **settings):
        config = replace(BRIEF, **settings)
        return rounds.train_network(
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

    with journal.keeping(journal.Journal(tmp_path)), pytest.raises(KeyboardInterrupt):
        train(kill, averaged=0.9)
    reports = []
    with journal.keeping(resumed := journal.Journal(tmp_path)):
        again, figures = train(lambda so_far: reports.append(len(so_far)), averaged=0.9)
    assert reports[0] == 3 and resumed.spared.cpu_seconds > 0
    if not weights["0.output.bias"].is_cuda:  # where sums land in any order
        assert figures == history
        torch.testing.assert_close(again, weights, atol=0, rtol=0)


def test_the_result_is_the_mean_of_the_last_weights(train, monkeypatch):
    seen, update = [], descent.Descent.update

    def watched(run, number):
        sums = update(run, number)
        seen.append(run.learner.network.first.weight.detach().clone())
        return sums

    monkeypatch.setattr(descent.Descent, "update", watched)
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
    cuts = [trainer.data.audio.cuts[each.id] for each in trainer.data.utterances]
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
