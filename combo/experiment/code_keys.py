"""What is known by its files: a module of combo's, and an installed library."""

import dis
import hashlib
import importlib.metadata
import importlib.util
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import combo

# --- What is known by its files: a module of combo's, and an installed library.

_ROOT = Path(combo.__file__).parent

# The text of each of combo's modules, by name. One that was edited while this process ran has
# several, since nothing tells which of them the process has imported.
_sources: dict[str, tuple[bytes, ...]] = {}

# A new version of one of these may change the numbers that a stage computes with it.
_NUMERICAL_LIBRARIES = frozenset(
    {"av", "k2", "lhotse", "numba", "numpy", "sentencepiece", "soundfile"}
    | {"torch", "torchaudio", "transformers", "triton"}
)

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


def read_sources() -> None:
    """Read all of combo's modules, so that a later edit does not change the keys of a long run."""
    for file in _ROOT.rglob("*.py"):
        parts = file.relative_to(_ROOT).with_suffix("").parts
        module = ".".join(["combo", *parts]).removesuffix(".__init__")
        source, earlier = file.read_bytes(), _sources.get(module, ())
        if earlier[-1:] != (source,):
            _sources[module] = (*earlier, source)


def source_key(module: str) -> str:
    """Return a hash of one of combo's modules, and of all that it imports."""
    return _hash("".join(sorted(imported_by(module).values())))


def imported_by(module: str) -> dict[str, str]:
    """Return ``module`` and all that it imports, directly or not, by name.

    Each of combo's modules has a hash of its code, and each numerical library has its version.
    """
    if not _sources:
        read_sources()
    found: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        # The package itself only names the public interface, which is all of combo.
        if name == "combo" or name in found:
            continue
        if name in _NUMERICAL_LIBRARIES:
            found[name] = _installed_version(name)
        elif name in _sources:
            found[name], imports = _hash_and_imports(name, _sources[name])
            waiting += imports
    return found


@cache
def _installed_version(library: str) -> str:
    try:
        return f"{library} {importlib.metadata.version(library)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{library} is not installed"


def without_comments(source: str) -> str:
    """Its code alone: no comments, docstrings or blank lines."""

    def kept(match: re.Match[str]) -> str:
        return repr(match["string"])[1:-1] if match["string"] else ""  # on one line

    lines = _STRING_OR_COMMENT.sub(kept, source.replace("\r\n", "\n")).split("\n")
    return "\n".join(line.rstrip() for line in lines if line.strip())


@cache
def _hash_and_imports(module: str, sources: tuple[bytes, ...]) -> tuple[str, set[str]]:
    """Return a hash of a module's code, and the names in its imports that may be modules."""
    code = "\n".join(dict.fromkeys(without_comments(source.decode()) for source in sources))
    names = set()
    for origin, members, whole in _IMPORT.findall(code):
        origin = importlib.util.resolve_name(origin or whole, module.rpartition(".")[0])
        if is_combo(origin):
            names |= {origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", members))}
        else:
            names.add(package_of(origin))
    return _hash(module + code), names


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


# --- A user's function as it is in memory: its instructions, and the things that they name.
#
# No file is read, so this holds in a notebook too, and while the file is being edited.

_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
_LOGGING = ("append", "extend")  # a list that is only added to cannot change a result


def contents(function: FunctionType, is_followed: Callable[[str], bool]) -> list[Any]:
    """All that decides what it does. ``is_followed`` says which modules to look into."""
    found: list[Any] = [function.__defaults__, function.__kwdefaults__]
    variables = {**function.__globals__, **closure_of(function)}
    variables.pop("__file__", None)  # so that a project may move
    for code in _nested(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        arguments = code.co_varnames, code.co_argcount, code.co_kwonlyargcount
        handlers = getattr(code, "co_exceptiontable", b"")
        found += [arguments, handlers, [(step.opname, _operand(code, step)) for step in steps]]
        for place, step in enumerate(steps):
            if step.opname in _LOADS:
                found.append(_read(variables.get(step.argval), steps[place + 1 :], is_followed))
            elif step.opname == "IMPORT_NAME":
                found.append(_imported(function, steps[place - 2 : place + 1], is_followed))
    return found


def module_of(definition: FunctionType | type | ModuleType) -> str:
    if isinstance(definition, FunctionType):  # a decorator copies the __module__ of another
        return definition.__globals__.get("__name__", "__main__")
    return definition.__name__ if isinstance(definition, ModuleType) else definition.__module__


def closure_of(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            values[name] = cell.cell_contents
    return values


def _nested(code: CodeType) -> Iterator[CodeType]:
    """It, and the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _operand(code: CodeType, step: dis.Instruction) -> Any:
    """A constant by its value and not its place, which a docstring would move."""
    operand = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
    return None if isinstance(operand, CodeType) else operand


def _read(value: Any, following: list[dis.Instruction], is_followed: Callable[[str], bool]) -> Any:
    """What is read of a variable: of ``config.lda``, that part and not the whole."""
    for step in following:
        if step.opname not in _ATTRIBUTE:
            break
        if isinstance(value, list) and step.argval in _LOGGING:
            return None
        if isinstance(value, ModuleType):
            is_part = is_followed(value.__name__)
        else:
            is_part = not isinstance(value, type) and step.argval in getattr(value, "__dict__", ())
        if not is_part:
            break
        value = getattr(value, step.argval, None)
    return value


def _imported(
    function: FunctionType, steps: list[dis.Instruction], is_followed: Callable[[str], bool]
) -> Any:
    """What the three ``steps`` of an import will give. A library is not imported for that."""
    level, members, name = (step.argval for step in steps)
    try:
        name = importlib.util.resolve_name(
            "." * level + name, function.__globals__.get("__package__")
        )
        if not is_followed(name):
            return ModuleType(name)
        __import__(name, fromlist=members or ())
    except ImportError:  # which the function will meet itself, if it gets that far
        return None
    module = sys.modules[name]
    return [getattr(module, member, None) for member in members] if members else module
