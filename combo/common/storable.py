"""The mark of a class that checkpoints may hold.

``storage`` saves and loads such classes. The mark is apart from it, and imports no torch, so that
verbs such as ``combo score`` can use a storable class and still start quickly.
"""

from abc import ABC, abstractmethod
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
_classes: dict[str, type] = {}  # The storable classes, by name.


def storable(cls: Class) -> Class:
    """Let instances of ``cls`` be saved and loaded.

    A user's class keeps its name even if one of combo's with that name is imported later.
    """
    registered = _classes.get(cls.__name__, cls)
    if registered.__module__.startswith("combo.") or not cls.__module__.startswith("combo."):
        _classes[cls.__name__] = cls
    return cls


class Packable(ABC):
    """A value that never changes, and has a smaller form for files."""

    @abstractmethod
    def packed(self) -> Any:
        """Return a storable object whose ``unpacked()`` gives this one again."""


class Bulky(ABC):
    """A storable module that is too large to hash or to write often, as a pretrained encoder is.

    All of its weights must be among its arguments. A stage whose result holds one of its bulky
    inputs stores only a reference to it.
    """

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return its arguments, with a hash in place of each that is large."""


def is_storable(value: Any) -> bool:
    """Return whether the class of ``value`` is the one that is registered under its name."""
    return _classes.get(type(value).__name__) is type(value)


def storable_class(name: str) -> type | None:
    """Return the storable class of this name, or None if no module imported so far has one."""
    return _classes.get(name)
