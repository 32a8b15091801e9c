"""Subsets and their average, on the demo corpus and the models trained on it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import combo
from combo.config.corpus import CorpusConfig
from combo.config.papers import SubsetConfig
from combo.config.training import ExperimentConfig, LdaConfig, TreeConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.experiment import Experiment
from combo.papers import bagging
from combo.papers.bagging import Subsets, average, train_average, train_pooled
from combo.system.fmllr import speaker_independent_emissions
from combo.training.gmm_initialisation import state_statistics
from combo.training.gmm_stages import with_speaker_independent
from combo.training.trainer import align_training_data
from tests.tiny import mixtures


@pytest.fixture(scope="module")
def trainer(demo_root, tmp_path_factory):
    corpus, out = CorpusConfig(root=str(demo_root)), str(tmp_path_factory.mktemp("out"))
    trainer = Experiment(ExperimentConfig(out=out, corpus=corpus)).trainer
    return replace(trainer, data=replace(trainer.data.shortest(40), batch_frames=1000))


def model_of(demo_run, name):
    return combo.load(demo_run / "systems" / name).model


def test_subsets_are_seeded_draws_of_the_same_share(trainer):
    drawn = Subsets(5, 0.7).draw(trainer)
    assert [len(ids) for ids in drawn] == [28] * 5
    assert len(set(map(frozenset, drawn))) == 5
    assert drawn == Subsets(5, 0.7).draw(trainer) != Subsets(5, 0.7).draw(replace(trainer, seed=1))


@torch.no_grad()
def test_the_average_s_density_is_the_mean_of_the_densities(device):
    models = [mixtures(sizes, 3).to(device) for sizes in ([1, 4, 2], [3, 1, 2], [2, 2, 5])]
    frames = torch.randn(20, 3, device=device)
    expected = torch.stack([model(frames) for model in models]).exp().mean(0)
    torch.testing.assert_close(average(models)(frames), expected.log())


def test_pooling_counts_a_frame_once_for_each_subset_that_holds_it(trainer, demo_run):
    model, subsets = model_of(demo_run, "lda"), Subsets(3, 0.5)
    apart = [trainer.align(model, trainer.data.subset(ids)) for ids in subsets.draw(trainer)]
    expected = sum(fit.statistics().moments for fit in apart)
    pooled = subsets.pool(trainer).align(model, trainer.data).statistics().moments
    torch.testing.assert_close(pooled * 3 * 0.5, expected, rtol=1e-3, atol=1e-2)


def test_the_pooled_subsets_support_a_deeper_tree(trainer, demo_run):
    previous, config = (
        model_of(demo_run, "mono"),
        LdaConfig(states=900, gaussians=900, iterations=1),
    )
    alone, pooled = (
        train_pooled(trainer, previous, subsets, config, TreeConfig()).tree.num_states
        for subsets in (Subsets(1, 1.0), Subsets(6, 0.7))
    )
    assert pooled > 1.3 * alone


def test_subsets_that_train_together_give_the_average_of_each_trained_alone(
    trainer, demo_run, monkeypatch
):
    monkeypatch.setattr(bagging, "_RUN_BATCHES", 2)
    pooled, floors = model_of(demo_run, "sat"), trainer.config.gaussians
    config = SubsetConfig(gaussians=1, count=2, iterations=2, realign_every=1)
    aligned = align_training_data(trainer, pooled)
    together = train_average(trainer, pooled, aligned, config)

    whole = aligned.fit(pooled, trainer.data)
    sums = state_statistics(pooled.front_end, whole.data, whole.alignments, pooled.tree.num_states)
    start, alone = pooled.replace(emissions=GaussianMixtures.single(sums, floors)), []
    for ids in Subsets(2, config.share).draw(trainer):
        fit, model = trainer.align(pooled, whole.data.subset(ids)), start
        for iteration in range(2):
            fit = trainer.align(model, fit.data) if iteration else replace(fit, model=model)
            emissions = model.gaussians.update(fit.statistics(), floors)
            model = model.replace(emissions=emissions)
        alone.append(with_speaker_independent(replace(fit, model=model), floors))
    for part in (lambda model: model.emissions, speaker_independent_emissions):
        expected = average([part(model) for model in alone]).state_dict()
        torch.testing.assert_close(part(together).state_dict(), expected, rtol=0, atol=1e-3)


def test_each_subset_s_model_grows_to_its_size(trainer, demo_run):
    pooled = model_of(demo_run, "mono")
    size = pooled.tree.num_states + 20
    config = SubsetConfig(gaussians=size, count=3, iterations=3)
    model = train_average(trainer, pooled, align_training_data(trainer, pooled), config)
    assert len(np.unique(model.gaussians.log_variances.detach().cpu(), axis=0)) > 2 * size
    assert len(model.gaussians.means) == 3 * size
