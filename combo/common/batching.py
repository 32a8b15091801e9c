"""Sequences in padded calls of a network, whose shapes do not depend on what else is in a batch.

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

from combo.common.device import budget, is_out_of_memory, upload

_SHORTEST, _BUCKET_RATIO = 32, 2**0.5
_FEWEST_ROWS = 5  # of a padded call. With fewer, too much of it would be filler

Network = Callable[[Tensor, Tensor], Tensor]


def bucket_of(length: int) -> int:
    """Return the length to which a sequence is padded. It is always longer than the sequence."""
    steps = max(math.ceil(math.log((length + 1) / _SHORTEST, _BUCKET_RATIO)), 0)
    return 8 * math.ceil(_SHORTEST * _BUCKET_RATIO**steps / 8)


def in_buckets(
    network: Network, sequences: Sequence[Tensor], call_frames: int, frame_bytes: int
) -> list[Tensor]:
    """Return the row of the network's output for each sequence, with its padding.

    Args:
        network: From (rows, frames, values) with zeros for padding, and the length of each row, to
            an output with as many rows. The last row is a filler that has no padding.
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
        with budget(sequences[0].device) as room:
            rows = call_frames // length
            while rows and rows * length * frame_bytes > room:
                rows //= 2
            found = _in_calls(network, [sequences[index] for index in indices], length, rows)
        outputs.update(zip(indices, found, strict=True))
    return [outputs[index] for index in range(len(sequences))]


def _in_calls(
    network: Network, sequences: Sequence[Tensor], length: int, rows: int
) -> list[Tensor]:
    if rows < _FEWEST_ROWS:
        return [_call(network, [sequence], len(sequence), 1)[0] for sequence in sequences]
    outputs: list[Tensor] = []
    for first in range(0, len(sequences), rows - 1):
        own = sequences[first : first + rows - 1]
        try:
            outputs += _call(network, own, length, rows)
            continue
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
        outputs += _in_calls(network, own, length, rows // 2)
    return outputs


def _call(network: Network, sequences: Sequence[Tensor], length: int, rows: int) -> list[Tensor]:
    values, sizes = torch.cat(list(sequences)), [len(sequence) for sequence in sequences]
    lengths = np.array(sizes + [length] * (rows - len(sizes)))
    cells = np.flatnonzero(np.arange(length) < lengths[: len(sizes), None])
    padded = values.new_zeros(rows * length, values.shape[1])
    padded.index_copy_(0, upload(cells, values.device), values)
    outputs = network(padded.view(rows, length, -1), upload(lengths, values.device))
    return list(outputs[: len(sizes)].clone())  # which frees the fillers' rows
