"""A user's function as it is in memory: its instructions, and the things that they name.

No file is read, so this holds in a notebook too, and while the file is being edited.
"""

import dis
import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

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
