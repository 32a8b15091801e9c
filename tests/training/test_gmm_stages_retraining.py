from dataclasses import replace

import pytest
import torch

import combo
from combo.config.decoding import DecodeConfig, FmllrConfig, MllrConfig
from combo.features.frames import Projection
from combo.papers.feature_bootstrap import (
    combine_streams,
    single_pass_retrain,
    stream_costs,
    train_stream_weights,
    update_mixture_weights,
)
from combo.system.fmllr import estimate_fmllr
from combo.system.mllr import Mllr
from combo.training.gmm_stages import with_mllr
from combo.training.trainer import align_training_data


@pytest.fixture
def fit(trainer, model):
    return trainer.align(model, trainer.data)


def test_retraining_the_primary_onto_itself_is_one_step_of_em(trainer, fit):
    config, statistics = trainer.config.gaussians, fit.statistics()
    expected = fit.model.gaussians.update(statistics, config)
    found = single_pass_retrain(fit, fit.model.front_end, fit.data, config).model.gaussians
    seen = statistics.occupancy >= config.min_occupancy
    assert seen.sum() > 100
    torch.testing.assert_close(found.means[seen], expected.means[seen])
    torch.testing.assert_close(found.log_variances[seen], expected.log_variances[seen])
    torch.testing.assert_close(found.log_weights(), expected.log_weights())


def fewer_dimensions(trainer, fit):
    front_end = fit.model.front_end.then(Projection(torch.eye(40)[3:20]))
    return single_pass_retrain(fit, front_end, fit.data, trainer.config.gaussians)


def test_another_feature_takes_the_primary_s_posteriors_and_then_its_own_weights(trainer, fit):
    config, stream = trainer.config.gaussians, fewer_dimensions(trainer, fit)
    same = single_pass_retrain(fit, fit.model.front_end, fit.data, config).model.gaussians
    torch.testing.assert_close(stream.model.gaussians.means, same.means[:, 3:20])

    old, new = stream.model.gaussians, update_mixture_weights(stream, config).model.gaussians
    states = torch.cat(
        [alignment.occupancy(old.means.device).columns for alignment in fit.alignments]
    )
    frames = torch.cat([stream.model.frames(fit.data[i]).values for i in range(len(fit.data))])
    state = next(s for s in states.bincount().argsort(descending=True) if old.sizes[s] > 1)
    own = old.component_states == state
    normal = torch.distributions.Normal(old.means[own], (old.log_variances[own] / 2).exp())
    joint = normal.log_prob(frames[states == state, None]).sum(2) + old.log_weights()[own]
    expected = joint.softmax(1).mean(0)
    torch.testing.assert_close(new.log_weights()[own].exp(), expected, atol=1e-3, rtol=0)
    assert torch.equal(new.means, old.means)


def test_each_stream_gets_the_speaker_transform_that_it_would_get_alone(trainer, fit):
    models = [fit.model, fewer_dimensions(trainer, fit).model]
    data = replace(fit.data, transforms={})
    first, second, both = (
        estimate_fmllr(model, data, fit.alignments, FmllrConfig()).transforms["fmllr"]
        for model in (*models, combine_streams(models))
    )
    for speaker, transform in both.items():
        parts = first[speaker], second[speaker]
        linear = torch.block_diag(*(part[:, :-1] for part in parts))
        expected = torch.column_stack([linear, torch.cat([part[:, -1] for part in parts])])
        torch.testing.assert_close(transform, expected, atol=1e-3, rtol=0)


def test_each_stream_gets_the_means_that_mllr_would_give_it_alone(trainer, fit):
    models = [with_mllr(fit.model, 2), with_mllr(fewer_dimensions(trainer, fit).model, 3)]
    config = DecodeConfig(mllr=MllrConfig(min_frames=100))

    def adapted(model):
        mllr = model.adaptation(Mllr)
        transforms = mllr.estimate(model, fit.data, lambda *_: fit.alignments, config)
        return mllr.adapt_emissions(model.emissions, transforms[min(transforms)])

    for model, stream in zip(models, adapted(combine_streams(models)).streams, strict=True):
        torch.testing.assert_close(stream.means, adapted(model).means)
        assert (stream.means - model.gaussians.means).abs().mean() > 0.01
    with pytest.raises(combo.ComboError, match="all have MLLR"):
        combine_streams([models[0], fit.model])


def test_estimated_weights_meet_the_constraint_and_follow_the_costs(trainer, fit):
    equal = combine_streams([fit.model, fewer_dimensions(trainer, fit).model])
    aligned, constraints = align_training_data(trainer, fit.model), [(2, 0.5), (3, 0.2)]
    weighted = train_stream_weights(trainer, equal, aligned, constraints, 2)
    for model, (power, total) in zip(weighted, constraints, strict=True):
        weights = model.emissions.weights.detach()
        torch.testing.assert_close((weights**power).sum(1), torch.full_like(weights[:, 0], total))
        costs = stream_costs(replace(fit, model=model))
        often = costs[:, 0] > 2000
        ratios = (costs[often, 0] / costs[often, 1]).float() ** (1 / (power - 1))
        assert (weights[often, 0] / weights[often, 1] / ratios - 1).abs().median() < 0.02


def test_streams_on_different_trees_are_refused(model, demo_run):
    with pytest.raises(combo.ComboError, match="one tree"):
        combine_streams([model, combo.load(demo_run / "systems" / "mono").model])
