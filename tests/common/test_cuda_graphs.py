import pytest
import torch

from combo.common import cuda_graphs, operators
from combo.common.cuda_graphs import Replayer
from tests.recorded_graphs import IS_SIMULATED, TapeRecorder

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(
        not (torch.cuda.is_available() and cuda_graphs.can_replay(torch.device("cuda"))),
        reason="there is no CUDA device that can replay",
    ),
]


@pytest.fixture
def replayer(monkeypatch):
    if IS_SIMULATED:
        monkeypatch.setattr(cuda_graphs, "Recorder", TapeRecorder)
    return Replayer(torch.device("cuda"), is_on=True)


def test_cuda_replays_each_shape_and_does_every_call_once(replayer):
    total, ran = torch.zeros((), device="cuda"), []

    def add(values, factor):
        ran.append(len(values))
        total.add_(factor * values.sum())
        return values + total

    results, expected, so_far = [], [], 0
    for number in range(24):
        values, factor = torch.full((2 + number % 2,), float(number)), 1 + number // 12
        results.append(replayer(add, values.to("cuda"), factor))
        so_far += factor * values.sum()
        expected.append(values + so_far)
    torch.testing.assert_close([result.cpu() for result in results], expected)
    assert len(ran) == 4 * 3 and replayer.replays == 4 * 4


def test_cuda_records_anew_once_a_kernel_is_turned_off(replayer, monkeypatch):
    values, ran = torch.ones(2, device="cuda"), []

    def double(values):
        ran.append(len(operators.turned_off))
        return 2 * values

    for turned_off in (set(), {"viterbi"}):
        monkeypatch.setattr(operators, "turned_off", turned_off)
        for _ in range(5):
            replayer(double, values)
    assert ran == [0] * 3 + [1] * 3


@pytest.mark.skipif(not IS_SIMULATED, reason="a failed recording may upset the later tests")
def test_cuda_goes_on_without_graphs_if_a_recording_fails(replayer, caplog):
    values = torch.ones(2, device="cuda")
    results = [replayer(lambda tensor: tensor * tensor.sum().item(), n * values) for n in range(5)]
    assert [float(result[0]) for result in results] == [2 * n * n for n in range(5)]
    assert caplog.text.count("without CUDA graphs") == 1 and not replayer.replays
