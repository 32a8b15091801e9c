import pytest
import torch

from combo import ComboError
from combo.cli import gpu
from combo.cli.config.gpu import GpuConfig
from combo.emissions import natural
from combo.gpu_check import comparison
from combo.gpu_check.stages import STAGES

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
TINY = GpuConfig(minutes=0.1, states=100)


@needs_cuda
def test_every_stage_agrees_and_only_real_cuda_shows_a_speed_up(capsys):
    gpu.run(TINY)
    lines = capsys.readouterr().out.splitlines()
    is_simulated = torch.cuda.get_device_name() == "simulated"
    for stage, line in zip(STAGES, lines[2:], strict=False):
        assert line.removeprefix(stage.name).split()[0] == "yes"
        assert (line.split()[-2:] == ["-", "-"]) == is_simulated
    assert len(lines) == 2 + len(STAGES) + is_simulated


@needs_cuda
def test_a_fault_on_cuda_is_named(monkeypatch):
    real = natural.segment_logsumexp
    monkeypatch.setattr(natural, "segment_logsumexp", lambda *given: real(*given) + 0.01)
    monkeypatch.setattr(comparison, "STAGES", STAGES[:3])
    with pytest.raises(ComboError, match=r"disagrees with the CPU in: Statistics\."):
        gpu.run(TINY)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_it_says_so_in_one_line(combo_command):
    (line,) = combo_command("gpu", fails=True).stderr.splitlines()
    assert "finds no GPU" in line
