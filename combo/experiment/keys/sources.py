"""What is known by its files: a module of combo's, and an installed library."""

import hashlib
import importlib.util
import re
import sys
import sysconfig
from functools import cache
from pathlib import Path

from combo._snapshots import source_of

# These are libraries even where they are installed from a checkout.
_LIBRARIES = frozenset({"k2", "lhotse", "numba", "numpy", "torch", "torchaudio", "transformers"})

# Parsing every module would take half a second of each run.
_STRING_OR_COMMENT = re.compile(
    r"""(?P<docstring> (?:\A|(?<=:\n)) [ ]* \"{3} (?:[^\\]|\\.)*? \"{3} $)
      | (?P<string> (?P<quote>\"{3}|'{3}|"|') (?:[^\\]|\\.)*? (?P=quote))
      | \#[^\n]*""",
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def package_of(module: str) -> str:
    return module.partition(".")[0]


def is_combo(module: str) -> bool:
    return package_of(module) == "combo"


def source_key(module: str) -> str:
    """A hash of one of combo's modules, and of all those that it imports."""
    return _hash("".join(sorted(imported_by(module).values())))


def imported_by(module: str) -> dict[str, str]:
    """A hash of the code of ``module``, and of each that it imports directly or not, by name."""
    digests, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        # The package itself only names the public interface, which is all of combo.
        if name != "combo" and name not in digests and (source := source_of(name)) is not None:
            digests[name], imports = _read(name, source)
            waiting += imports
    return digests


def without_comments(source: str) -> str:
    """Its code alone: no comments, docstrings or blank lines."""

    def kept(match: re.Match[str]) -> str:
        return repr(match["string"])[1:-1] if match["string"] else ""  # on one line

    lines = _STRING_OR_COMMENT.sub(kept, source.replace("\r\n", "\n")).split("\n")
    return "\n".join(line.rstrip() for line in lines if line.strip())


@cache
def _read(module: str, source: bytes) -> tuple[str, list[str]]:
    """A hash of its code, and the names that it imports from combo, where those are modules."""
    code, names = without_comments(source.decode()), []
    for origin, members, whole in _IMPORT.findall(code):
        origin = importlib.util.resolve_name(origin or whole, module.rpartition(".")[0])
        if is_combo(origin):
            names += [origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", members))]
    return _hash(module + code), [name for name in set(names) if source_of(name) is not None]


@cache
def library_key(package: str) -> str | None:
    """A hash of an installed top-level package, or ``None`` if it lies among a user's files."""
    folder = _folder_of(package)
    if folder is None:
        return package if package in sys.stdlib_module_names else None
    if package not in _LIBRARIES and folder.name not in ("site-packages", "dist-packages"):
        return package if folder.is_relative_to(sysconfig.get_path("stdlib")) else None
    # The installer has recorded a hash of each file, so a new build of one version shows too.
    own = re.compile(rf"^{re.escape(package)}[/.].*,sha256=.*", re.MULTILINE)
    files = [line for record in _records(folder, package) for line in own.findall(record)]
    return _hash("".join([package, *sorted(files)]))


def _folder_of(package: str) -> Path | None:
    """The entry of ``sys.path`` that holds it."""
    try:
        spec = None if package == "__main__" else importlib.util.find_spec(package)
    except ValueError:  # a module that a program has made
        return None
    if spec is None:
        return None
    place = next(iter(spec.submodule_search_locations or []), None)
    place = place or (spec.origin if spec.has_location else None)
    return Path(place).parent if place else None


def _records(folder: Path, package: str) -> list[str]:
    texts = (path.read_text("utf-8", "replace") for path in folder.glob("*.dist-info/RECORD"))
    return [text for text in texts if package in text]


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
