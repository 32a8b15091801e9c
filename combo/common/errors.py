"""The errors that a user can mend. The command line prints them without a traceback."""

from collections.abc import Sequence

SHOWN = 8  # items of a list that a message spells out


class ComboError(Exception):
    """A fault in the input, the settings or the installation. The message says what to do."""


def require(condition: object, message: str) -> None:
    """Raise :class:`ComboError` unless ``condition`` holds."""
    if not condition:
        raise ComboError(message)


def abridge(items: Sequence[object], separator: str = ", ") -> str:
    """Return the first few items, and how many more there are."""
    shown = [str(item) for item in items[:SHOWN]]
    if len(items) > SHOWN:
        shown.append(f"and {len(items) - SHOWN} more")
    return separator.join(shown)
