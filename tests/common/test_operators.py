"""The guard on kernels, with a stand-in for one, and the real kernels under Triton's compiler."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import pytest
import torch

from combo.common import operators
from combo.common.operators import Operator


@pytest.fixture
def doubling(monkeypatch):
    """Makes an operator whose kernel is the given function, and notes the blocks that it gets."""
    monkeypatch.setattr(operators, "turned_off", set())

    def make(kernel):
        name, blocks = f"double_{uuid4().hex}", []
        module = SimpleNamespace(**{name: lambda block, x: blocks.append(block) or (kernel(x),)})
        schema = f"{name}(Tensor values) -> Tensor[]"
        return Operator(schema, lambda x: (2 * x,), lambda: module, len, 1e-3), blocks

    return make


def test_a_kernel_that_agrees_is_checked_once_for_each_block_and_then_used(doubling, caplog):
    operator, blocks = doubling(lambda x: 2 * x + 5e-4)
    values = [operator.checked_kernel(torch.zeros(size))[0][0] for size in (3, 30, 40, 64, 9000)]
    assert [bool(value) for value in values] == [False, True, False, True, False]
    assert blocks == [32, 32, 64, 64] and not caplog.text


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (lambda x: 2 * x + (torch.arange(len(x)) == 1) / 100, "disagrees with the tensor code"),
        (lambda x: x * math.nan, "disagrees with the tensor code"),
        (lambda x: 1 / 0, "cannot run here (ZeroDivisionError"),
    ],
)
def test_a_faulty_kernel_is_turned_off_and_no_result_of_it_is_used(doubling, caplog, kernel, cause):
    operator, blocks = doubling(kernel)
    for size in (3, 3, 100):
        assert torch.equal(operator.checked_kernel(torch.ones(size))[0], torch.full([size], 2.0))
    assert blocks == [32] and caplog.text.count(cause) == 1


def test_a_kernel_that_runs_out_of_memory_is_checked_on_a_later_batch(doubling):
    def kernel(values):
        if len(values) > 8:
            raise RuntimeError("CUDA out of memory")
        return 2 * values

    operator, blocks = doubling(kernel)
    with pytest.raises(RuntimeError, match="out of memory"):
        operator.checked_kernel(torch.ones(9))
    operator.checked_kernel(torch.ones(4))
    assert len(blocks) == 2 and not operators.turned_off


def test_no_path_agrees_only_with_no_path(doubling):
    operator, _ = doubling(None)
    impossible, unlikely = (torch.tensor([0.0, score]) for score in (-math.inf, -1e30))
    assert operator.error([impossible], [impossible.clone()]) == 0
    assert operator.error([impossible], [unlikely]) > 1 < operator.error([unlikely], [impossible])
    assert operator.error([torch.tensor([100_000])], [torch.tensor([100_001])]) > 1


@pytest.mark.parametrize(("capability", "variable"), [((7, 5), "0"), ((9, 0), "1")])
def test_an_old_gpu_or_a_user_s_wish_gets_the_tensor_code(monkeypatch, capability, variable):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setenv("COMBO_PLAIN_CUDA", variable)
    why = operators.why_no_kernels.__wrapped__(torch.device("cuda"))
    assert ("COMBO_PLAIN_CUDA" if variable == "1" else "capability 8.0") in why


@pytest.mark.parametrize(("version", "serves"), [("3.5.1", False), ("3.10.0+git1", True)])
def test_only_a_recent_triton_is_used(monkeypatch, version, serves):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    monkeypatch.setattr(pytest.importorskip("triton"), "__version__", version)
    assert (operators.why_no_kernels.__wrapped__(torch.device("cuda")) is None) == serves


@pytest.mark.slow
@pytest.mark.usefixtures("kernel_device")
def test_every_kernel_compiles_for_ampere_and_hopper_and_fits_its_registers(tmp_path):
    """The interpreter accepts code that the compiler does not."""
    root = Path(__file__).parents[2]
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.compile_kernels", "4096"]
    done = subprocess.run(
        command, cwd=root, env=environment, capture_output=True, text=True, timeout=600
    )
    assert not done.returncode, done.stderr
    usages = [json.loads(line) for line in done.stdout.splitlines()]
    for capability in (80, 90):
        assert len({usage["kernel"] for usage in usages if usage["sm"] == capability}) == 9
    assert max(usage["spilled"] for usage in usages) <= 128  # bytes of a thread
    assert max(usage["shared"] for usage in usages) <= 48 * 1024
