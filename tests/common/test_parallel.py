import io
import threading

import numpy as np
import pytest
import torch
from rich.console import Console
from rich.progress import Progress

from combo.common import progress
from combo.common.parallel import all_threads, num_workers, one_thread, parallel_map, parallel_sum


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_results_keep_their_order():
    assert list(parallel_map(lambda n: n * n, range(50), "")) == [n * n for n in range(50)]


def test_every_item_is_summed_once():
    def add(total, item):
        total[item % 3] += item

    total = parallel_sum(add, lambda: np.zeros(3), range(300), "")
    assert total.tolist() == [sum(range(start, 300, 3)) for start in range(3)]


@pytest.mark.parametrize("zero", [np.zeros, torch.zeros])
def test_a_sum_rounds_alike_on_any_number_of_threads(zero, random, set_threads):
    def add(total, item):
        total += item

    items = [zero(50) + scale for scale in (random.normal(size=200) ** 9).tolist()]
    totals = []
    for threads in (1, 2, 3, 7):
        set_threads(threads)
        totals.append(parallel_sum(add, lambda: zero(50), items, "").tolist())
    assert totals == [totals[0]] * 4
    assert totals[0] == pytest.approx(sum(items).tolist(), rel=1e-4)


def test_batches_and_networks_have_every_thread_where_operators_have_one(set_threads):
    set_threads(3)
    together = threading.Barrier(3, timeout=30)
    with one_thread():
        assert (torch.get_num_threads(), num_workers()) == (1, 3)
        assert sorted(parallel_map(lambda _: together.wait(), range(3), "")) == [0, 1, 2]
        with all_threads():
            assert torch.get_num_threads() == 3
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == 3


def test_an_error_reaches_the_caller_and_torch_keeps_its_threads():
    threads = torch.get_num_threads()
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda n: 1 / (n - 7), range(50), ""))
    assert torch.get_num_threads() == threads


def test_a_terminal_shows_nested_bars_with_text_as_it_is(monkeypatch):
    terminal = Console(file=io.StringIO(), force_terminal=True, width=80)
    bars = Progress(console=terminal, auto_refresh=False)
    monkeypatch.setattr(progress, "console", terminal)
    monkeypatch.setattr(progress, "_bars", bars)
    for _ in progress.track(range(2), "[bold]outer", 2):
        assert list(progress.track(range(3), "inner", 3)) == [0, 1, 2]
    assert "[bold]outer" in terminal.file.getvalue()
    assert "inner" in terminal.file.getvalue()
    assert not bars.live.is_started
