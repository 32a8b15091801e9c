"""Calls a network on padded batches, whose shapes do not depend on what else is in the batch.

A GPU chooses its kernels by shape, and in 16 bits two kernels round so differently that a word may
change. So a sequence is padded to a bucket that its own length decides, and every call of a bucket
has the same number of rows, of which those that are left over are fillers.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from combo.common.device import is_out_of_memory, memory_budget, upload

_SHORTEST_BUCKET, _BUCKET_RATIO = 32, 2**0.5  # The buckets' lengths grow in a geometric series.
_MIN_ROWS = 5  # With fewer rows, too much of a padded call would be filler.

Network = Callable[[Tensor, Tensor], Tensor]


def bucket_of(length: int) -> int:
    """Return the length to which a sequence is padded. It is always longer than the sequence.

    >>> bucket_of(31), bucket_of(32), bucket_of(80)
    (32, 48, 96)
    """
    steps = max(math.ceil(math.log((length + 1) / _SHORTEST_BUCKET, _BUCKET_RATIO)), 0)
    return 8 * math.ceil(_SHORTEST_BUCKET * _BUCKET_RATIO**steps / 8)


def run_in_buckets(
    network: Network, sequences: Sequence[Tensor], call_frames: int, frame_bytes: int
) -> list[Tensor]:
    """Return the row of the network's output for each sequence, with its padding.

    Args:
        network: Takes (rows, frames, values) with zeros for padding, and the length of each row,
            and returns as many rows. The last of several rows is a filler that has no padding.
        sequences: Each is (frames, values), with at least one frame.
        call_frames: The frames of one call, with padding. A sequence too long to share a call has
            one to itself, with no padding.
        frame_bytes: The memory that a frame of a call takes. Only a GPU that is short of memory
            gets smaller calls.
    """
    buckets = defaultdict(list)
    for index, sequence in enumerate(sequences):
        buckets[bucket_of(len(sequence))].append(index)
    outputs: dict[int, Tensor] = {}
    for length, indices in buckets.items():
        with memory_budget(sequences[0].device) as free_bytes:
            rows = call_frames // length
            while rows and rows * length * frame_bytes > free_bytes:
                rows //= 2
            bucket_outputs = _in_calls(
                network, [sequences[index] for index in indices], length, rows
            )
        outputs.update(zip(indices, bucket_outputs, strict=True))
    return [outputs[index] for index in range(len(sequences))]


def _in_calls(
    network: Network, sequences: Sequence[Tensor], length: int, rows: int
) -> list[Tensor]:
    """Run sequences of one bucket in calls of ``rows``, or of fewer if memory runs out."""
    if rows < _MIN_ROWS:
        return [_padded_call(network, [sequence], len(sequence), 1)[0] for sequence in sequences]
    outputs: list[Tensor] = []
    for first in range(0, len(sequences), rows - 1):
        batch = sequences[first : first + rows - 1]
        try:
            outputs += _padded_call(network, batch, length, rows)
            continue
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
        # The retry is out here, where the tensors of the failed call have been freed.
        outputs += _in_calls(network, batch, length, rows // 2)
    return outputs


def _padded_call(
    network: Network, sequences: Sequence[Tensor], length: int, rows: int
) -> list[Tensor]:
    values, sizes = torch.cat(list(sequences)), [len(sequence) for sequence in sequences]
    lengths = np.array(sizes + [length] * (rows - len(sizes)))
    real_frames = np.flatnonzero(np.arange(length) < lengths[: len(sizes), None])
    padded = values.new_zeros(rows * length, values.shape[1])
    padded.index_copy_(0, upload(real_frames, values.device), values)
    outputs = network(padded.view(rows, length, -1), upload(lengths, values.device))
    return list(outputs[: len(sizes)].clone())  # The copy lets the fillers' rows be freed.
