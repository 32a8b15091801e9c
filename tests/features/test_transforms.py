import numpy as np
import pytest
import torch

from combo.features.fmpe import FeatureOffsets
from combo.features.transforms import TransformStatistics, weighted_scatter
from tests.tiny import frames_of


def random_statistics(rows, columns):
    frames = torch.randn(200, columns).double() @ torch.randn(columns, columns).double()
    quadratic = weighted_scatter(frames, torch.rand(200, rows).double())
    return TransformStatistics(
        torch.tensor(200.0), 30 * torch.randn(rows, columns).double(), quadratic
    )


def test_weighted_scatter_is_the_sum_of_outer_products(device):
    frames, weights = torch.randn(1300, 4, device=device), torch.rand(1300, 3, device=device)
    expected = torch.einsum("td,ti,tj->dij", weights, frames, frames)
    torch.testing.assert_close(
        weighted_scatter(frames, weights).float(), expected, atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("columns", [4, 5])
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_update_reaches_a_point_of_zero_gradient(columns, diagonal):
    statistics, start = random_statistics(4, columns), torch.eye(4, columns).double()
    optimum = statistics.maximise(start, 2000, diagonal).requires_grad_()
    statistics.objective(optimum).backward()
    free = torch.ones(4, columns).bool()
    if diagonal:
        free[:, :4] = torch.eye(4).bool()
    assert optimum.grad[free].abs().max() < 0.01
    assert not optimum[~free].any()
    assert statistics.objective(optimum) > statistics.objective(start)


def test_statistics_of_nothing_leave_the_transform_alone():
    zeros = torch.zeros(2, 3, 3).double()
    statistics = TransformStatistics(torch.tensor(0.0), zeros[:, 0], zeros)
    assert torch.equal(statistics.maximise(torch.eye(2, 3), 10), torch.eye(2, 3))


def untrained(device):
    gaussians = torch.randn(4, 3), 0.3 * torch.randn(4, 3), torch.randn(4).log_softmax(0)
    return FeatureOffsets.untrained(*gaussians).to(device)


def test_untrained_offsets_change_nothing(device):
    frames = frames_of(torch.randn(5, 3, device=device))
    assert torch.equal(untrained(device)(frames).values, frames.values)


def test_offsets_follow_their_definition_within_each_utterance(device):
    start = untrained(device)
    module = start.with_layers(torch.randn_like(start.inner), torch.randn_like(start.outer))
    deviations = (module.log_variances / 2).exp()
    unit = (module.log_weights.exp() @ deviations.log()).exp()

    def candidates(frame):
        normal = torch.distributions.Normal(module.means, deviations)
        scores, chosen = (normal.log_prob(frame).sum(1) + module.log_weights).topk(2)
        features = torch.zeros(4, 4, device=device)
        features[:, 0], features[:, 1:] = 5, (frame - module.means) / deviations
        return torch.einsum(
            "g,gi,gio->o", scores.softmax(0), features[chosen], module.inner[chosen]
        )

    utterances, expected = [torch.randn(size, 3, device=device) for size in (12, 0, 3)], []
    for values in utterances:
        for time, frame in enumerate(values):
            near = np.arange(max(0, time - 8), min(len(values), time + 9)).tolist()
            sent = [module.outer[t - time + 8] @ candidates(values[t]).view(9, 3) for t in near]
            expected.append(frame + unit * sum(sent))
    actual = module(frames_of(*utterances)).values
    torch.testing.assert_close(actual, torch.stack(expected), atol=1e-3, rtol=0)
