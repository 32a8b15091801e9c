import threading

import pytest
import torch

from combo.common.device import Precision, memory_budget, run_in_parts


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("CUDA out of memory. Tried")])
def test_work_is_halved_until_it_fits(error):
    def work(part, room=2):
        if part.stop - part.start > room:
            raise error
        return list(range(7))[part]

    assert run_in_parts(work, 7) == [[0], [1, 2], [3, 4], [5, 6]]
    with pytest.raises(type(error)):
        run_in_parts(lambda part: work(part, 0), 7)


def test_any_other_error_is_not_retried():
    parts = []

    def work(part):
        parts.append(part)
        raise RuntimeError("shapes differ")

    with pytest.raises(RuntimeError):
        run_in_parts(work, 8)
    assert len(parts) == 1


def test_a_gpu_lends_half_of_its_free_and_cached_memory_to_one_thread_at_a_time(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (600, 4000))
    sizes = {"reserved_bytes": 700, "allocated_bytes": 300}
    counts = {name: {"all": {"current": size}} for name, size in sizes.items()}
    monkeypatch.setattr(torch.cuda, "memory_stats_as_nested_dict", lambda _: counts)
    entered = threading.Event()

    def enter():
        with memory_budget(torch.device("cuda")):
            entered.set()

    with memory_budget(torch.device("cuda")) as room:
        threading.Thread(target=enter).start()
        assert room == 500 and not entered.wait(0.05)
    assert entered.wait(60)


@pytest.mark.parametrize(
    ("capability", "half"),
    [((7, 0), torch.float16), ((7, 5), torch.float16), ((8, 6), torch.bfloat16)],
)
def test_a_gpu_that_only_emulates_bfloat16_gets_float16(monkeypatch, capability, half):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert Precision.of("auto", torch.device("cuda")).dtype == half
    assert Precision.of("float32", torch.device("cuda")).dtype == torch.float32
