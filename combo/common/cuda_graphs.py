"""Records work once for each shape as a CUDA graph, and then replays it in one launch.

A small network's training step spends longer on launching kernels than on running them. Callers
use :class:`Replayer`, which decides what to record and leaves the CUDA calls to :class:`Recorder`.
"""

import logging
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from combo.common import operators
from combo.common.device import is_out_of_memory

log = logging.getLogger(__name__)

_WARM_UP_CALLS = 2  # of a shape before it is recorded, in which kernels compile and are checked
_MAX_RECORDINGS = 64


def can_replay(device: torch.device) -> bool:
    """Return whether CUDA graphs may be used. An older torch lacks what recording needs."""
    return device.type == "cuda" and torch.__version__ >= "2.4" and not operators.is_plain()


class Replayer:
    """A caller of functions, which replays those calls whose shapes keep coming.

    A function's arguments are tensors on the device, and plain values that choose a recording.
    Anything else that changes between calls must be in a tensor that is changed in place, since a
    replay runs no Python. If a recording fails, this and all later calls are made as usual.

    Args:
        is_on: Whether to record at all. If not, every call is made as usual.
    """

    def __init__(self, device: torch.device, is_on: bool) -> None:
        self._recorder: Recorder | None = None
        self._calls: Counter[Hashable] = Counter()
        self._recordings: dict[Hashable, _Recording] = {}
        self.replays = 0
        try:
            self._recorder = Recorder(device) if is_on else None
        except RuntimeError as error:
            self._give_up(error)

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return ``function(*arguments)``, which is a tensor or None."""
        if self._recorder is None:
            return function(*arguments)
        # A recording must not outlive a kernel that has been turned off.
        key = (function.__qualname__, len(operators.turned_off), *map(_signature, arguments))
        if key not in self._recordings:
            self._calls[key] += 1
            if self._calls[key] <= _WARM_UP_CALLS or len(self._recordings) >= _MAX_RECORDINGS:
                return self._recorder.warm_up(lambda: function(*arguments))
            try:
                self._recordings[key] = _record(self._recorder, function, arguments)
            except RuntimeError as error:
                self._give_up(error)
                return function(*arguments)
        recording = self._recordings[key]
        for recorded, argument in zip(recording.inputs, arguments, strict=True):
            if isinstance(recorded, Tensor):
                recorded.copy_(argument)
        recording.replay()
        self.replays += 1
        # Recordings share their memory, so the next replay may write over the result.
        return None if recording.result is None else recording.result.clone()

    def _give_up(self, error: RuntimeError) -> None:
        cause = "memory ran out" if is_out_of_memory(error) else str(error).partition("\n")[0]
        log.warning("Going on more slowly without CUDA graphs, which failed: %s", cause)
        self._recorder, self._recordings = None, {}


class Recorder:
    """The stream on which a GPU warms up and records, and the memory that its graphs share."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream, self._pool = torch.cuda.Stream(device), torch.cuda.graph_pool_handle()

    def warm_up(self, work: Callable[[], Any]) -> Any:
        """Do the work, on the stream that will record it, in order with all other work."""
        main = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(main)
        with torch.cuda.stream(self._stream):
            result = work()
        main.wait_stream(self._stream)
        return result

    def record(self, work: Callable[[], Any]) -> tuple[Callable[[], None], Any]:
        """Record ``work`` without doing it.

        Returns:
            A function that does the work, and the result that each call of that function fills.
        """
        graph = torch.cuda.CUDAGraph()
        generator = torch.cuda.default_generators[self._stream.device.index]
        state_before = generator.clone_state()
        try:
            with (
                torch.cuda.stream(self._stream),
                torch.cuda.graph(graph, self._pool, self._stream, "thread_local"),
            ):
                result = work()
        except RuntimeError:
            # The random generator would otherwise go on waiting for the recording to end.
            generator.graphsafe_set_state(state_before)
            raise
        return graph.replay, result


class _Recording(NamedTuple):
    inputs: list[Any]
    replay: Callable[[], None]
    result: Tensor | None


def _signature(argument: Any) -> Hashable:
    """Return what must be the same about an argument for a recording to serve it."""
    return (argument.shape, argument.dtype) if isinstance(argument, Tensor) else argument


def _record(
    recorder: Recorder, function: Callable[..., Any], arguments: Sequence[Any]
) -> _Recording:
    inputs = [value.clone() if isinstance(value, Tensor) else value for value in arguments]
    return _Recording(inputs, *recorder.record(lambda: function(*inputs)))
