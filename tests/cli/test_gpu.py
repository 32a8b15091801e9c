import json
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch

from combo import ComboError
from combo.cli import gpu
from combo.common.operators import Operator
from combo.config.verbs import GpuConfig
from combo.emissions import mixtures
from combo.gpu_check import comparison
from combo.gpu_check.stages import STAGES
from tests.recorded_graphs import IS_SIMULATED


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    monkeypatch.setattr("combo.features.encoder._CALL_FRAMES", 1000)
    return GpuConfig(minutes=0.1, states=100, repeats=5, out=str(tmp_path / "gpu.json"))


@pytest.mark.cuda
def test_every_stage_agrees_and_only_real_cuda_shows_a_speed(tiny, capsys):
    gpu.run(tiny)
    lines, figures = capsys.readouterr().out.splitlines(), json.loads(Path(tiny.out).read_text())
    is_simulated = torch.cuda.get_device_name() == "simulated"
    for stage, record, line in zip(STAGES, figures["stages"], lines[2:], strict=False):
        assert line.removeprefix(stage.name).split()[0] == "yes"
        assert (line.split()[-2:] == ["-", "-"]) == is_simulated == (record["gpu_speed"] is None)
        assert record["name"] == stage.name and f"{record['cpu_speed']:,.0f}" in line
    assert figures["simulated"] == is_simulated and len(figures["stages"]) == len(STAGES)
    assert bool(figures["kernels"]) != any("No Triton kernel was run" in line for line in lines)


@pytest.mark.cuda
def test_a_fault_on_cuda_is_named_and_written(tiny, monkeypatch):
    real = mixtures.segment_logsumexp
    monkeypatch.setattr(mixtures, "segment_logsumexp", lambda *arguments: real(*arguments) + 0.01)
    monkeypatch.setattr(comparison, "STAGES", STAGES[:3])
    for _ in range(2):  # the second check replaces the file of the first
        with pytest.raises(ComboError, match=r"disagrees with the CPU in: Statistics\."):
            gpu.run(tiny)
    stages = json.loads(Path(tiny.out).read_text())["stages"]
    assert [stage["agrees"] for stage in stages] == [True, True, False]


@pytest.mark.skipif(not IS_SIMULATED, reason="a real GPU has taken this path in the first test")
@pytest.mark.cuda
def test_a_race_in_a_kernel_on_cuda_is_named(tiny, monkeypatch, capsys):
    def kernel(operator, *arguments):
        results = operator(*arguments)
        is_racy = operator.name == "denominator"
        return tuple(
            result + 1e-5 * torch.rand_like(result) if is_racy else result for result in results
        )

    monkeypatch.setattr(Operator, "kernel", kernel)
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    monkeypatch.setattr(comparison, "STAGES", STAGES[:2])
    for module in (gpu, comparison):
        monkeypatch.setattr(module, "is_simulated", lambda _: False)
    with pytest.raises(ComboError, match=r"fail on this GPU: Denominator\. Set COMBO_PLAIN_CUDA"):
        gpu.run(tiny)
    figures = json.loads(Path(tiny.out).read_text())
    assert [kernel["unsteady_runs"] for kernel in figures["kernels"]] == [0] * 5 + [4]
    assert f"{figures['stages'][0]['gpu_speed']:,.0f}" in capsys.readouterr().out


@pytest.mark.cuda
def test_the_check_of_cuda_replaces_no_other_file(tiny):
    Path(tiny.out).write_text("{}")
    with pytest.raises(ComboError, match="combo has no record of writing it"):
        gpu.run(tiny)
    assert Path(tiny.out).read_text() == "{}"


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_it_says_so_in_one_line(combo_command):
    (line,) = combo_command("gpu", fails=True).stderr.splitlines()
    assert "finds no GPU" in line
