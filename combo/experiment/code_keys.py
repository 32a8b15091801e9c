"""How the stage cache knows a piece of code, so that it makes a stage again after an edit.

There are three kinds of code:

- A module of combo's is known by its source without comments, and by the sources of all the
  modules that it imports (:func:`source_key`).
- An installed library is known by the hashes that its installer recorded (:func:`library_key`).
- A user's function is known by its instructions in memory and by the things that they name
  (:func:`function_contents`). No file is read, so this holds in a notebook too, and while the file
  is being edited.
"""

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

_ROOT = Path(combo.__file__).parent

# A new version of one of these may change the numbers that a stage computes with it.
_NUMERICAL_LIBRARIES = frozenset(
    {"av", "k2", "lhotse", "numba", "numpy", "sentencepiece", "soundfile"}
    | {"torch", "torchaudio", "transformers", "triton"}
)

# These are libraries even where they are installed from a checkout.
_LIBRARIES = frozenset({"k2", "lhotse", "numba", "numpy", "torch", "torchaudio", "transformers"})

# Patterns stand in for Python's parser, which would take half a second of each run.
_STRING_OR_COMMENT = re.compile(
    r"""(?P<docstring> (?:\A|(?<=:\n)) [ ]* \"{3} (?:[^\\]|\\.)*? \"{3} $)
      | (?P<string> (?P<quote>\"{3}|'{3}|"|') (?:[^\\]|\\.)*? (?P=quote))
      | \#[^\n]*""",
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)

# These instructions read a variable from outside a function, and then an attribute of it.
_VARIABLE_LOADS = (
    "LOAD_GLOBAL",
    "LOAD_NAME",
    "LOAD_DEREF",
    "LOAD_CLASSDEREF",
    "LOAD_FROM_DICT_OR_DEREF",
)
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_APPENDING_METHODS = ("append", "extend")  # A list that is only added to cannot change a result.

# The text of each of combo's modules, by name. One that was edited while this process ran has
# several, since nothing tells which of them the process has imported.
_sources: dict[str, tuple[bytes, ...]] = {}


def package_of(module: str) -> str:
    """Return the name of a module's top-level package."""
    return module.partition(".")[0]


def is_combo(module: str) -> bool:
    """Return whether the module of this name is one of combo's."""
    return package_of(module) == "combo"


def module_of(definition: FunctionType | type | ModuleType) -> str:
    """Return the name of the module in which something was defined."""
    if isinstance(definition, FunctionType):  # A decorator copies the __module__ of another.
        return definition.__globals__.get("__name__", "__main__")
    return definition.__name__ if isinstance(definition, ModuleType) else definition.__module__


def read_sources() -> None:
    """Read all of combo's modules, so that a later edit does not change the keys of a long run."""
    for file in _ROOT.rglob("*.py"):
        parts = file.relative_to(_ROOT).with_suffix("").parts
        module = ".".join(["combo", *parts]).removesuffix(".__init__")
        source, earlier = file.read_bytes(), _sources.get(module, ())
        if not earlier or earlier[-1] != source:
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
    keys: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        # The package itself only names the public interface, which is all of combo.
        if name == "combo" or name in keys:
            continue
        if name in _NUMERICAL_LIBRARIES:
            keys[name] = _installed_version(name)
        elif name in _sources:
            keys[name], imports = _hash_and_imports(name, _sources[name])
            waiting += imports
    return keys


def without_comments(source: str) -> str:
    """Return the code of a module alone, with no comments, docstrings or blank lines."""

    def replacement(match: re.Match[str]) -> str:
        # A string is put on one line, so that its blank lines stay and none looks like an import.
        return repr(match["string"])[1:-1] if match["string"] else ""

    lines = _STRING_OR_COMMENT.sub(replacement, source.replace("\r\n", "\n")).split("\n")
    return "\n".join(line.rstrip() for line in lines if line.strip())


@cache
def library_key(package: str) -> str | None:
    """Return a hash of an installed top-level package, or None if it lies among a user's files."""
    folder = _import_folder(package)
    if folder is None:
        return package if package in sys.stdlib_module_names else None
    if package not in _LIBRARIES and folder.name not in ("site-packages", "dist-packages"):
        return package if folder.is_relative_to(sysconfig.get_path("stdlib")) else None
    # The installer has recorded a hash of each file, so a new build of one version shows too.
    file_entry = re.compile(rf"^{re.escape(package)}[/.].*,sha256=.*", re.MULTILINE)
    entries = []
    for path in folder.glob("*.dist-info/RECORD"):
        record = path.read_text("utf-8", "replace")
        if package in record:
            entries += file_entry.findall(record)
    return _hash("".join([package, *sorted(entries)]))


def function_contents(function: FunctionType, is_followed: Callable[[str], bool]) -> list[Any]:
    """Return all that decides what a function does: its defaults, instructions and what they name.

    Args:
        is_followed: Says whether to look into the module of a name, or to take it as a whole.
    """
    contents: list[Any] = [function.__defaults__, function.__kwdefaults__]
    variables = {**function.__globals__, **closure_of(function)}
    variables.pop("__file__", None)  # A project may move.
    for code in _nested_code(function.__code__):
        instructions = [
            instruction
            for instruction in dis.get_instructions(code)
            if instruction.opname != "EXTENDED_ARG"
        ]
        contents += [
            (code.co_varnames, code.co_argcount, code.co_kwonlyargcount),
            getattr(code, "co_exceptiontable", b""),
            [(instruction.opname, _operand(code, instruction)) for instruction in instructions],
        ]
        for index, instruction in enumerate(instructions):
            if instruction.opname in _VARIABLE_LOADS:
                variable = variables.get(instruction.argval)
                contents.append(_part_read(variable, instructions[index + 1 :], is_followed))
            elif instruction.opname == "IMPORT_NAME":
                statement = instructions[index - 2 : index + 1]
                contents.append(_imported(function, statement, is_followed))
    return contents


def closure_of(function: FunctionType) -> dict[str, Any]:
    """Return the variables that a function holds from enclosing functions, by name."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            values[name] = cell.cell_contents
    return values


@cache
def _installed_version(library: str) -> str:
    try:
        return f"{library} {importlib.metadata.version(library)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{library} is not installed"


@cache
def _hash_and_imports(module: str, sources: tuple[bytes, ...]) -> tuple[str, set[str]]:
    """Return a hash of a module's code, and the names in its imports that may be modules."""
    code = "\n".join(dict.fromkeys(without_comments(source.decode()) for source in sources))
    names = set()
    for origin, members, whole_module in _IMPORT.findall(code):
        origin = importlib.util.resolve_name(origin or whole_module, module.rpartition(".")[0])
        if is_combo(origin):
            names |= {origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", members))}
        else:
            names.add(package_of(origin))
    return _hash(module + code), names


def _import_folder(package: str) -> Path | None:
    """Return the entry of ``sys.path`` that holds a package, or None if it has no file."""
    try:
        spec = None if package == "__main__" else importlib.util.find_spec(package)
    except ValueError:  # A program has made the module.
        return None
    if spec is None:
        return None
    location = next(iter(spec.submodule_search_locations or []), None)
    if not location and spec.has_location:
        location = spec.origin
    return Path(location).parent if location else None


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield ``code``, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _operand(code: CodeType, instruction: dis.Instruction) -> Any:
    """Return an operand. A constant counts by value, since a docstring would move its index."""
    if instruction.opcode in dis.hasconst:
        operand = code.co_consts[instruction.arg or 0]
    else:
        operand = instruction.argval
    return None if isinstance(operand, CodeType) else operand


def _part_read(
    value: Any, following: list[dis.Instruction], is_followed: Callable[[str], bool]
) -> Any:
    """Return what the following instructions read of a variable: of ``config.lda``, only that."""
    for instruction in following:
        if instruction.opname not in _ATTRIBUTE_LOADS:
            break
        attribute = instruction.argval
        if isinstance(value, list) and attribute in _APPENDING_METHODS:
            return None
        if isinstance(value, ModuleType):
            is_part = is_followed(value.__name__)
        else:
            is_part = not isinstance(value, type) and attribute in getattr(value, "__dict__", ())
        if not is_part:
            break
        value = getattr(value, attribute, None)
    return value


def _imported(
    function: FunctionType, statement: list[dis.Instruction], is_followed: Callable[[str], bool]
) -> Any:
    """Return what the three instructions of an import will give, without importing a library."""
    level, members, name = (instruction.argval for instruction in statement)
    package = function.__globals__.get("__package__")
    try:
        name = importlib.util.resolve_name("." * level + name, package)
        if not is_followed(name):
            return ModuleType(name)
        __import__(name, fromlist=members or ())
    except ImportError:  # The function will meet this error itself, if it gets that far.
        return None
    module = sys.modules[name]
    return [getattr(module, member, None) for member in members] if members else module
