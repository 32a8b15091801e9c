from functools import partial

import pytest
import torch

from combo.training.muon import Muon, orthogonalised


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_singular_values_follow_the_iteration_and_their_vectors_stay(device, shape):
    matrices = torch.randn(3, *shape) * torch.logspace(-1.5, 0, shape[1])
    left, values, right = torch.linalg.svd(matrices.double(), full_matrices=False)
    values = values / values.norm(dim=1, keepdim=True)
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    assert 0.6 < values.min() < values.max() < 1.25
    expected = (left * values[:, None] @ right).float()
    torch.testing.assert_close(
        orthogonalised(matrices.to(device)).cpu(), expected, atol=5e-3, rtol=0
    )
    assert not orthogonalised(torch.zeros(1, *shape, device=device)).any()


def test_muon_fits_a_convolution():
    wanted, layer = (torch.nn.Conv1d(4, 6, 3, bias=False) for _ in range(2))
    inputs, optimiser = torch.randn(8, 4, 30), Muon(layer.parameters())
    for step in range(100):
        optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 100)
        optimiser.zero_grad()
        (layer(inputs) - wanted(inputs).detach()).square().mean().backward()
        optimiser.step()
    torch.testing.assert_close(layer.weight, wanted.weight, atol=0.02, rtol=0)


@pytest.mark.parametrize("is_allowed", [False, True])
def test_the_iteration_never_runs_in_tf32_and_leaves_the_program_s_choice(
    monkeypatch, request, is_allowed
):
    matmul, seen, product = torch.backends.cuda.matmul, [], torch.baddbmm
    request.addfinalizer(partial(setattr, matmul, "allow_tf32", matmul.allow_tf32))
    matmul.allow_tf32 = is_allowed
    monkeypatch.setattr(
        torch, "baddbmm", lambda *a, **k: seen.append(matmul.allow_tf32) or product(*a, **k)
    )
    orthogonalised(torch.randn(2, 4, 6))
    assert seen == [False] * 5 and matmul.allow_tf32 == is_allowed


def test_groups_have_their_own_rates_and_a_closure_gives_the_gradients():
    slow, fast = (torch.nn.Parameter(torch.eye(3)) for _ in range(2))
    optimiser = Muon([{"params": [slow]}, {"params": [fast], "lr": 0.2}], lr=0.1)

    def closure():
        loss = slow.square().sum() + fast.square().sum()
        loss.backward()
        return loss

    assert optimiser.step(closure) == 6
    assert slow.trace() < 3
    torch.testing.assert_close(torch.eye(3) - fast, 2 * (torch.eye(3) - slow))
