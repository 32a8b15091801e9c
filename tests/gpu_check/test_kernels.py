"""The check that ``combo gpu`` makes of kernels, which the interpreter runs where no GPU can."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

from combo.gpu_check import kernels
from combo.gpu_check.comparison import kernel_record, kernel_table
from combo.gpu_check.synthetic import random_speech, random_system


@pytest.fixture(scope="module")
def samples(kernel_device):
    random = np.random.default_rng(0)
    system = random_system(100, random)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("combo.gpu_check.synthetic._sentence", lambda words, _: tuple(words[:2]))
        speech = replace(random_speech(system, 0.005, random), device=kernel_device)
    return list(kernels.samples(system.to(kernel_device), speech))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_kernel_passes(samples):
    records = [kernel_record(kernels.check(sample, repeats=2)) for sample in samples]
    assert [row[1] for row in kernel_table(records)[1:]] == ["yes"] * 6


def test_a_kernel_that_now_and_then_gives_other_bits_fails(samples, monkeypatch):
    sample, runs = samples[0], itertools.count()
    (right,) = sample.operator.tensor_code(*sample.arguments)
    slightly_wrong = torch.nextafter(right, right + 1)
    monkeypatch.setattr(
        sample.operator, "kernel", lambda *_: (slightly_wrong if next(runs) == 7 else right,)
    )
    check = kernels.check(sample, repeats=10)
    assert check.error == 0 and check.unsteady_runs == 1 and not check.agrees


def test_a_kernel_that_cannot_run_fails_with_its_cause(samples, monkeypatch):
    monkeypatch.setattr(samples[0].operator, "kernel", lambda *_: 1 / 0)
    record = kernel_record(kernels.check(samples[0], repeats=2))
    assert "ZeroDivisionError" in record["failure"] and kernel_table([record])[1][1] == "NO"
