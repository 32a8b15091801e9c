"""A hook of MkDocs that adds every key of every verb and method to docs/keys.md.

The facts are those of ``combo VERB --help``. Many groups of keys serve in several places, as those
of a beam search do. Such a group gets one table, under the first name that it has. Each place has a
row that links to that table, and gives the defaults that differ there.
"""

import html
import inspect
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mkdocs.structure.pages import Page

from combo.cli.help import format_value, list_keys
from combo.cli.main import VERBS
from combo.config.schemas import METHOD_SCHEMAS, method_schema
from combo.config.settings import Key


@dataclass
class Group:
    """A group of keys, as it is in one place."""

    name: str  # with dots, such as decode.pruning
    meaning: str
    keys: list[Key]  # at any depth, named from within the group
    place: str  # the verb or the method
    table: str = ""  # which only the first group of each form gets

    @property
    def anchor(self) -> str:
        return re.sub(r"\W", "-", f"{self.place}-{self.name}")

    @property
    def form(self) -> tuple[tuple[str, str, str], ...]:
        """Return what groups must agree in to share a table, which is all but their defaults."""
        return tuple((key.name, key.meaning, key.bounds) for key in self.keys)


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Add the tables to keys.md."""
    if page.file.src_uri != "keys.md":
        return markdown
    return "\n\n".join([markdown, *_sections()])


def _sections() -> Iterator[str]:
    """Yield the headings, paragraphs and tables of the verbs, the methods and the groups."""
    groups: list[Group] = []  # those that have a table
    common = [key for key in list_keys("train") if not _is_of_method(key)]

    yield "## Verbs"
    for verb, summary in VERBS.items():
        yield f"### combo {verb}"
        yield f"{summary}."
        if verb == "train":
            yield "The keys that start with `method.` depend on [the method](#methods)."
        yield _table(common if verb == "train" else list_keys(verb), "", verb, groups)

    yield "## Methods"
    yield "Each method has these keys beside [those of `combo train`](#combo-train)."
    for method in METHOD_SCHEMAS:
        keys = list_keys("train", [f"method={method}"])
        yield f"### method={method} {{#method-{method}}}"
        yield _as_text(inspect.cleandoc(method_schema(method).__doc__ or "").splitlines()[0])
        if changes := _changes([key for key in keys if not _is_of_method(key)], common):
            yield f"It changes these defaults of `combo train`: {changes}."
        yield _table(_within("method", keys), "method.", method, groups)

    yield "## Groups"
    yield "A group that serves in several places is listed once, under the first name that it has."
    for group in sorted(groups, key=lambda group: group.name):
        yield f"### {_title(group, groups)} {{#{group.anchor}}}"
        yield _as_text(group.meaning)
        yield group.table


def _table(keys: Sequence[Key], prefix: str, place: str, groups: list[Group]) -> str:
    """Return the table of the outermost ``keys``, and add any new group to ``groups``."""
    rows = ["| Key | Default | Meaning |", "| --- | --- | --- |"]
    outermost = [key for key in keys if "." not in key.name]
    outermost.sort(key=lambda key: (key.is_group, not key.is_required, not key.is_main))
    for key in outermost:
        name, meaning = prefix + key.name, _as_text(f"{key.meaning} {key.bounds}")
        if not key.is_group:
            default = "Required" if key.is_required else _as_code(format_value(key.default))
            rows.append(f"| {_as_code(name)} | {default} | {meaning} |")
            continue
        group = Group(name, key.meaning, _within(key.name, keys), place)
        first = next((other for other in groups if other.form == group.form), group)
        if first is group:
            groups.append(group)
            group.table = _table(group.keys, f"{name}.", place, groups)
        default = f"See [{_as_code(first.name)}](#{first.anchor})"
        if changes := _changes(group.keys, first.keys):
            default += f", but with {changes}"
        rows.append(f"| {_as_code(f'{name}.*')} | {default} | {meaning} |")
    return "\n".join(rows)


def _is_of_method(key: Key) -> bool:
    return key.name.partition(".")[0] == "method"


def _within(group: str, keys: Sequence[Key]) -> list[Key]:
    """Return the keys of a group, without its name before theirs."""
    prefix = f"{group}."
    inside = [key for key in keys if key.name.startswith(prefix)]
    return [key._replace(name=key.name.removeprefix(prefix)) for key in inside]


def _changes(keys: Sequence[Key], usual_keys: Sequence[Key]) -> str:
    """Return ``key=value`` for the keys whose defaults are not the usual ones, or an empty text."""
    return ", ".join(
        _as_code(f"{key.name}={format_value(key.default)}")
        for key, usual in zip(keys, usual_keys, strict=True)
        if not key.is_group and key.default != usual.default
    )


def _title(group: Group, groups: Sequence[Group]) -> str:
    """Return a group's name, with its place if another group has that name too."""
    is_shared = sum(other.name == group.name for other in groups) > 1
    return f"{group.name} ({group.place})" if is_shared else group.name


def _as_text(text: str) -> str:
    """Keep Markdown from reading marks into a text, such as the stars of ``*wasi*``."""
    return re.sub(r"[\\`*_\[\]{}|]", lambda mark: f"&#{ord(mark[0])};", html.escape(text.strip()))


def _as_code(text: str) -> str:
    """Return a name or a value as code that may be wrapped after its commas."""
    return f"<code>{_as_text(text).replace(',', ',<wbr>')}</code>"
