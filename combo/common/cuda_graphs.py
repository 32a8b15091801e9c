"""Work that is recorded once for each shape as a CUDA graph, and then replayed in one launch."""

import logging
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from combo.common import operators
from combo.common.device import is_out_of_memory

log = logging.getLogger(__name__)

_REHEARSALS = 2  # calls of a shape before it is recorded, in which kernels compile and are checked
_MOST_RECORDINGS = 64


def can_replay(device: torch.device) -> bool:
    """Whether CUDA graphs may be used. An older torch lacks some of what recording needs."""
    return device.type == "cuda" and torch.__version__ >= "2.4" and not operators.is_plain()


class Recorder:
    """The stream on which a GPU rehearses and records, and the memory that its graphs share."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream, self._pool = torch.cuda.Stream(device), torch.cuda.graph_pool_handle()

    def rehearse(self, work: Callable[[], Any]) -> Any:
        """Do the work, on the stream that will record it, in order with all other work."""
        main = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(main)
        with torch.cuda.stream(self._stream):
            result = work()
        main.wait_stream(self._stream)
        return result

    def record(self, work: Callable[[], Any]) -> tuple[Callable[[], None], Any]:
        """Return a function that does the work, and the result that this fills. None is done."""
        graph = torch.cuda.CUDAGraph()
        generator = torch.cuda.default_generators[self._stream.device.index]
        untouched = generator.clone_state()
        try:
            with (
                torch.cuda.stream(self._stream),
                torch.cuda.graph(graph, self._pool, self._stream, "thread_local"),
            ):
                result = work()
        except RuntimeError:
            generator.graphsafe_set_state(untouched)  # or it would go on waiting for a recording
            raise
        return graph.replay, result


class _Recording(NamedTuple):
    inputs: list[Any]
    replay: Callable[[], None]
    result: Tensor | None


class Replayer:
    """Calls functions, and replays those calls whose shapes keep coming.

    A function's arguments are tensors on the device, and plain values that choose a recording.
    Anything else that changes between calls must be in a tensor that is changed in place, since a
    replay runs no Python. If a recording fails, this and all later calls are made as usual.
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
        key = (function.__qualname__, len(operators.turned_off), *map(_form, arguments))
        if key not in self._recordings:
            self._calls[key] += 1
            if self._calls[key] <= _REHEARSALS or len(self._recordings) >= _MOST_RECORDINGS:
                return self._recorder.rehearse(lambda: function(*arguments))
            try:
                self._recordings[key] = _record(self._recorder, function, arguments)
            except RuntimeError as error:
                self._give_up(error)
                return function(*arguments)
        recording = self._recordings[key]
        for kept, given in zip(recording.inputs, arguments, strict=True):
            if isinstance(kept, Tensor):
                kept.copy_(given)
        recording.replay()
        self.replays += 1
        # Recordings share their memory, so the next replay may write over the result.
        return None if recording.result is None else recording.result.clone()

    def _give_up(self, error: RuntimeError) -> None:
        cause = "memory ran out" if is_out_of_memory(error) else str(error).partition("\n")[0]
        log.warning("Going on more slowly without CUDA graphs, which failed: %s", cause)
        self._recorder, self._recordings = None, {}


def _form(argument: Any) -> Hashable:
    return (argument.shape, argument.dtype) if isinstance(argument, Tensor) else argument


def _record(
    recorder: Recorder, function: Callable[..., Any], arguments: Sequence[Any]
) -> _Recording:
    inputs = [value.clone() if isinstance(value, Tensor) else value for value in arguments]
    return _Recording(inputs, *recorder.record(lambda: function(*inputs)))
