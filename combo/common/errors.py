"""The errors that a user can mend. The command line prints them without a traceback."""


class ComboError(Exception):
    """A fault in the input, the settings or the installation. The message says what to do."""


def require(condition: object, message: str) -> None:
    """Raise :class:`ComboError` unless ``condition`` holds."""
    if not condition:
        raise ComboError(message)
