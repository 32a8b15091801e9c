import numpy as np
import torch

from combo.common.known_gradient import with_known_gradient

LENGTHS, SPLITS = [2, 0, 3], np.array([0, 2, 2, 5])


def sums_of_sines(inputs):
    plain = inputs.detach()
    sums = torch.stack([utterance.sin().sum() for utterance in plain.split(LENGTHS)])
    return with_known_gradient(sums, inputs, plain.cos(), SPLITS)


def test_a_scalar_passes_gradcheck():
    def sum_of_cubes(inputs):
        plain = inputs.detach()
        return with_known_gradient((plain**3).sum(), inputs, 3 * plain**2)

    assert torch.autograd.gradcheck(sum_of_cubes, torch.randn(2, 3, 4).double().requires_grad_())


def test_a_value_for_each_utterance_passes_gradcheck():
    assert torch.autograd.gradcheck(sums_of_sines, torch.randn(5, 3).double().requires_grad_())


def test_the_result_may_be_changed_in_place_and_backward_may_run_again(device):
    inputs = torch.randn(5, 3, device=device, requires_grad=True)
    total = sums_of_sines(inputs).mul_(2).sum()
    for _ in range(2):
        (gradient,) = torch.autograd.grad(total, inputs, retain_graph=True)
        torch.testing.assert_close(gradient, 2 * inputs.detach().cos())
