"""``combo VERB --help``: list every key of a verb, with its default, meaning and bounds.

:func:`list_keys` gives those facts, for this page and for the manual. Hydra puts the command
together first, so the keys are those of the method that it chooses, by name or by ``+paper``.
"""

import inspect
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from functools import reduce
from importlib import resources
from operator import getitem
from typing import Any

from omegaconf import OmegaConf

from combo.config.composing import Command, compose
from combo.config.schemas import METHOD_SCHEMAS, method_schema, schema
from combo.config.settings import Key, describe

_WIDEST = 100  # columns, beyond which lines are hard to read
_INDENT = " " * 6


def list_keys(verb: str, arguments: Sequence[str] = ()) -> list[Key]:
    """Return every key and group of a verb, each group before its own keys.

    Args:
        arguments: Words of the command line, such as ``method=hybrid``. A key's ``default`` is
            the value that it has after them.

    >>> keys = {key.name: key for key in list_keys("train", ["method=hybrid"])}
    >>> keys["method.masks.band"].default, keys["method.masks.band"].bounds
    (0.3, 'It must be from 0 to 1.')
    """
    settings = compose(verb, Command.parse(arguments)).settings
    keys = list(describe(schema(verb)))
    if verb == "train":
        (method,) = (key for key in keys if key.name == "method")
        keys.remove(method)
        chosen: Any = OmegaConf.get_type(settings.method)
        keys = [method._replace(is_group=True), *describe(chosen, "method."), *keys]
    values = OmegaConf.to_container(settings)
    return [key if key.is_group else key._replace(default=_value(values, key)) for key in keys]


def format_help(verb: str, summary: str, arguments: Sequence[str]) -> str:
    """Return the page of a verb, for the words that follow it on the command line."""
    keys = list_keys(verb, arguments)
    width = min(shutil.get_terminal_size().columns, _WIDEST)
    introduction = (
        f"{summary}. Each key is shown with its default, or with what this command makes it. "
        "--cfg job prints the values alone, and --multirun runs a job for each of key=a,b. "
        "--config-dir adds a folder of your own configs, and --config-name starts from one of them."
    )
    sections = [f"Usage: combo {verb} [key=value ...] [--cfg job] [--multirun]"]
    sections.append(textwrap.fill(introduction, width))
    if choices := list(_choices(verb, keys, width)):
        sections.append("\n".join(["Choices:", *choices]))

    leaves = [key for key in keys if not key.is_group]
    main_keys = [key for key in leaves if key.is_required]
    main_keys += [key for key in leaves if key.is_main and not key.is_required]
    sections.append("\n".join(["Main keys:", *(_entry(key, width) for key in main_keys)]))
    others = [key for key in leaves if not key.is_main and not key.is_required]
    headings = {"": "Other keys:"}
    headings |= {key.name: f"{key.name}.*: {key.meaning}" for key in keys if key.is_group}
    for group, heading in headings.items():
        entries = [_entry(key, width) for key in others if key.name.rpartition(".")[0] == group]
        if entries:
            sections.append("\n".join([_fill(heading, width, indent=""), *entries]))
    return "\n\n".join(sections)


def format_value(value: Any) -> str:
    """Return a value as it is typed on the command line.

    >>> format_value([[0, 1], None, True, "sat"])
    '[[0,1],null,true,sat]'
    """
    if isinstance(value, list):
        return "[" + ",".join(map(format_value, value)) + "]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{format_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, bool):
        return str(value).lower()
    if value is None:
        return "null"
    return str(value) or "''"


def _value(values: Any, key: Key) -> Any:
    """Return a key's value among nested dictionaries, or its default if ``~key`` deleted it."""
    try:
        return reduce(getitem, key.name.split("."), values)
    except (KeyError, TypeError):
        return key.default


def _choices(verb: str, keys: Sequence[Key], width: int) -> Iterator[str]:
    """Yield the lines on Hydra's groups, in which one word sets several keys."""
    if verb == "train":
        yield "  method=NAME"
        yield _fill("'combo train method=NAME --help' shows that method's keys.", width)
        for method in METHOD_SCHEMAS:
            summary = inspect.cleandoc(method_schema(method).__doc__ or "").splitlines()[0]
            yield _fill(f"{method}: {summary}", width, hanging="  ")
        yield "  +paper=NAME"
        yield _fill(f"This chooses a method with its paper's model: {_options('paper')}.", width)
        yield "  topology=NAME"
        yield _fill(f"This chooses the HMM of each phone: {_options('topology')}.", width)
    if any(key.name == "corpus" for key in keys):
        yield "  corpus=NAME"
        yield _fill(f"This chooses the corpus: {_options('corpus')}. Your own is a folder.", width)


def _options(group: str) -> str:
    files = resources.files("combo.configs").joinpath(group).iterdir()
    return ", ".join(sorted(file.name.removesuffix(".yaml") for file in files))


def _entry(key: Key, width: int) -> str:
    if key.is_required:
        heading = f"  {key.name} (required)"
    else:
        heading = f"  {key.name}={format_value(key.default)}"
    return heading + "\n" + _fill(f"{key.meaning} {key.bounds}", width)


def _fill(text: str, width: int, indent: str = _INDENT, hanging: str = "") -> str:
    return textwrap.fill(
        text,
        width,
        initial_indent=indent,
        subsequent_indent=indent + hanging,
        break_long_words=False,
        break_on_hyphens=False,
    )
