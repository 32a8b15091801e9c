import pytest
import torch

from combo.common.device import Precision


@pytest.mark.parametrize(
    ("capability", "half"),
    [((7, 0), torch.float16), ((7, 5), torch.float16), ((8, 6), torch.bfloat16)],
)
def test_a_gpu_that_only_emulates_bfloat16_gets_float16(monkeypatch, capability, half):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert Precision.of("auto", torch.device("cuda")).dtype == half
    assert Precision.of("float32", torch.device("cuda")).dtype == torch.float32
