import pytest
import torch

from combo.features.transforms import TransformStatistics, weighted_scatter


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
