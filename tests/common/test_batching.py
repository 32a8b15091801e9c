import pytest
import torch

from combo.common import device as memory
from combo.common.batching import bucket_of, run_in_buckets

LENGTHS = [1, 31, 32, 33, 90, 5, 64, 7, 8, 9, 10, 11, 12, 13, 14, 400]


class Sums:
    """Notes the shape of the call that each sequence was in, by the sequence's value."""

    def __init__(self, most_frames=10**9):
        self.shapes, self.most_frames = {}, most_frames

    def __call__(self, padded, lengths):
        if padded.shape[:2].numel() > self.most_frames:
            raise RuntimeError("CUDA out of memory")
        assert lengths[-1] == padded.shape[1]
        self.shapes |= dict.fromkeys(padded[:, 0, 0].tolist(), padded.shape)
        return torch.stack([padded.sum((1, 2)), lengths.float()], dim=1)


def run(network, lengths, device):
    sequences = [torch.full((length, 2), float(length), device=device) for length in lengths]
    outputs = torch.stack(run_in_buckets(network, sequences, 320, 1000))
    assert outputs.tolist() == [[2 * length**2, length] for length in lengths]


def test_a_sequence_is_in_a_call_of_one_shape_whatever_its_batch(device):
    run(together := Sums(), LENGTHS, device)
    for length in LENGTHS:
        run(alone := Sums(), [length], device)
        assert alone.shapes[length] == together.shapes[length]
    assert together.shapes[5][:2] == (10, 32) and together.shapes[400][:2] == (1, 400)


def test_calls_shrink_to_the_budget_and_again_if_memory_runs_out(monkeypatch):
    monkeypatch.setattr(memory, "_CPU_BUDGET", 200_000)
    run(network := Sums(), LENGTHS, "cpu")
    assert network.shapes[5][:2] == (5, 32)
    run(network := Sums(most_frames=100), LENGTHS[:-1], "cpu")
    assert network.shapes[5][:2] == (1, 5)
    with pytest.raises(RuntimeError, match="out of memory"):
        run(Sums(most_frames=100), [400], "cpu")


def test_a_bucket_pads_a_little_and_always():
    assert all(length < bucket_of(length) <= 1.5 * length + 32 for length in range(1, 5000))
