"""The source of each of combo's modules as it was imported.

A stage's key must name the code that runs, and a file may be edited while a long run goes on.
"""

from importlib.abc import MetaPathFinder
from pathlib import Path

_ROOT = Path(__file__).parent
_imported: dict[str, bytes | None] = {}


def source_of(module: str) -> bytes | None:
    """That of its file today, if it has not been imported. ``None`` if there is no such module."""
    return _imported[module] if module in _imported else _read(module)


def _read(module: str) -> bytes | None:
    path = _ROOT.joinpath(*module.split(".")[1:])
    files = (path / "__init__.py", path.with_suffix(".py"))
    return next((file.read_bytes() for file in files if file.is_file()), None)


class Snapshots(MetaPathFinder):
    """Sees every import and reload, and leaves the work to the finders after it."""

    def find_spec(self, name: str, *_: object) -> None:  # type: ignore[override]
        if name.startswith("combo."):
            _imported[name] = _read(name)
