"""Extensions that teach combo's habits to Griffe, which reads the source for mkdocstrings."""

import ast
import re
import textwrap
from typing import Any

import griffe

_ROLE = re.compile(r":(?:attr|class|data|func|meth|mod):`([\w.]+)`")
_CODE_BLOCK = re.compile(r"::\n\n((?: {4}.*(?:\n+|\Z))+)")
_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class MarkdownDocstrings(griffe.Extension):
    """Turns the reStructuredText of docstrings into Markdown: roles, code blocks and doctests."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _as_markdown(obj.docstring.value)


class DeclaredSettings(griffe.Extension):
    """Shows a field that ``setting(default, meaning)`` declares with that default and meaning."""

    def on_attribute_instance(self, *, node: Any, attr: griffe.Attribute, **_: Any) -> None:
        if str(attr.value).startswith("setting("):
            default, meaning = node.value.args
            attr.value = ast.unparse(default)
            if isinstance(meaning, ast.Constant):
                attr.docstring = griffe.Docstring(meaning.value, parent=attr)


class NamedTupleFields(griffe.Extension):
    """Shows the fields of a named tuple as its signature, as Griffe does for a dataclass."""

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        if "NamedTuple" not in map(str, cls.bases):
            return
        kind = griffe.ParameterKind.positional_or_keyword
        fields = [
            griffe.Parameter(name, annotation=field.annotation, kind=kind, default=field.value)
            for name, field in cls.attributes.items()
            if "property" not in field.labels
        ]
        parameters = griffe.Parameters(griffe.Parameter("self", kind=kind), *fields)
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def _as_markdown(text: str) -> str:
    # Such an autoref is a link if the site has an entry for the name, and otherwise plain code.
    text = _ROLE.sub(r'<autoref identifier="combo.\1" optional><code>\1</code></autoref>', text)
    text = _CODE_BLOCK.sub(lambda block: f":\n\n{_fenced(block[1], 'python')}\n\n", text)
    return _DOCTEST.sub(lambda session: _fenced(session[0], "pycon"), text)


def _fenced(code: str, language: str) -> str:
    return f"```{language}\n{textwrap.dedent(code).strip()}\n```"
