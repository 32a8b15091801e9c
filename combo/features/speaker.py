"""What a recogniser has learnt of one voice, kept from one call to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Sums = TypeVar("Sums")


class Speaker:
    """One person at one microphone. Each file that is transcribed with it helps with the next.

    It keeps sums over the frames, of a fixed size, and no audio. They serve one loaded system.

    >>> anna = combo.Speaker()
    >>> texts = [system.transcribe(path, speaker=anna).text for path in paths]
    """

    def __init__(self) -> None:
        self._earlier: dict[object, Any] = {}  # by the part of the recogniser that made them
        self._with_this_call: dict[object, Any] = {}

    def add(self, part: object, sums: Sums) -> Sums:
        """Return ``sums`` plus those of earlier calls. Of one call, a part's last sums are kept."""
        total = self._earlier[part] + sums if part in self._earlier else sums
        self._with_this_call[part] = total
        return total

    @contextmanager
    def speaking(self) -> Iterator[None]:
        """Make this the :func:`current_speaker` for one call. One that fails adds nothing."""
        token, self._with_this_call = _current.set(self), {}
        try:
            yield
            self._earlier |= self._with_this_call
        finally:
            _current.reset(token)


_current: ContextVar[Speaker | None] = ContextVar("speaker", default=None)


def current_speaker() -> Speaker | None:
    """Return the one who says all that is being transcribed, if the caller has given one."""
    return _current.get()
