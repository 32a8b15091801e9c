"""torchaudio, imported on first use and with a useful message where it cannot load."""

from types import ModuleType

from combo.common.errors import ComboError


def torchaudio() -> ModuleType:
    """The ``torchaudio`` module."""
    try:
        import torchaudio
    except Exception as error:  # an OSError, ImportError or RuntimeError, by what does not match
        raise ComboError(
            f"torchaudio cannot load ({error}). It may be built for another torch. Install both "
            "from one source, for example: pip install --force-reinstall torch torchaudio"
        ) from error
    return torchaudio
