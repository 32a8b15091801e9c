"""torchaudio, imported on first use and with a useful message where it cannot load."""

from types import ModuleType

from combo.common.errors import ComboError


def torchaudio() -> ModuleType:
    """The ``torchaudio`` module."""
    try:
        import torchaudio
    except OSError as error:
        raise ComboError(
            f"torchaudio does not match the installed torch ({error}). Install both from one "
            "source, for example: pip install --force-reinstall torch torchaudio"
        ) from error
    return torchaudio
