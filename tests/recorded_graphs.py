"""A stand-in for CUDA graphs on the simulated device, which has none.

As in a real graph, a replay runs the recorded operators on the recorded tensors, with no Python in
between. So a number that was read in Python, or a tensor that was replaced, goes stale here too.
"""

import sys

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten

IS_SIMULATED = "simulated_cuda" in sys.modules


def tensors_in(*values):
    return [leaf for leaf in tree_flatten(values)[0] if isinstance(leaf, torch.Tensor)]


def waits():
    """Return how often the host has had to wait for the simulated device."""
    counts = sys.modules["simulated_cuda"].stats.n
    return counts["sync"] + counts["d2h"] + counts["h2d"]


class Tape(TorchDispatchMode):
    """A record of the operators that run under it, and of their tensors' values before that."""

    def __init__(self):
        super().__init__()
        self.calls, self.before = [], {}

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        options = options or {}
        for tensor in tensors_in(arguments, options):
            storage = getattr(tensor, "data_on_host", tensor).untyped_storage()
            if storage._cdata not in self.before:
                self.before[storage._cdata] = storage, storage.clone()
        result = operator(*arguments, **options)
        if not (operator.is_view or torch.Tag.inplace_view in operator.tags):
            self.calls.append((operator, arguments, options, tensors_in(result)))
        return result

    @torch.no_grad()
    def replay(self):
        for operator, arguments, options, results in self.calls:
            again = tensors_in(operator(*arguments, **options))
            for recorded, new in zip(results, again, strict=True):
                if new is not recorded:
                    recorded.copy_(new.view_as(recorded))


class TapeRecorder:
    """A stand-in for ``cuda_graphs.Recorder``, which records on a :class:`Tape`."""

    def __init__(self, device):
        pass

    def warm_up(self, work):
        return work()

    def record(self, work):
        """Record ``work``. As on a GPU, that changes nothing, and may not wait for the device."""
        random_state, waits_before = torch.get_rng_state(), waits()
        with Tape() as tape:
            result = work()
        for storage, saved in tape.before.values():
            storage.copy_(saved)
        torch.set_rng_state(random_state)
        if waits() > waits_before:
            raise RuntimeError("operation not permitted when stream is capturing")
        return tape.replay, result
