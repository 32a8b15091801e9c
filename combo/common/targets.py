"""Loads code from outside the package, which a config names by Hydra's ``_target_``.

A failure becomes an error that names the setting.
"""

from typing import Any

from hydra.errors import HydraException
from hydra.utils import get_object, instantiate

from combo.common.errors import ComboError


def locate_target(key: str, path: str) -> Any:
    """Import and return the object at a dotted ``path``, which the setting ``key`` gives."""
    try:
        return get_object(path)
    except (ImportError, ValueError) as error:
        raise ComboError(f"{key}={path} cannot load: {error.__cause__ or error}") from error


def build_target(key: str, settings: Any, **more: Any) -> Any:
    """Return the ``settings`` of ``key``, with every ``_target_`` in them called.

    The outermost target gets the keyword arguments ``more`` too.
    """
    try:
        if more:  # They are passed in a second call, or Hydra would turn them into configs.
            return instantiate(settings, _convert_="all", _partial_=True)(**more)
        return instantiate(settings, _convert_="all")
    except (HydraException, TypeError) as error:
        raise ComboError(f"{key} cannot be built: {error.__cause__ or error}") from error
