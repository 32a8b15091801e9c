"""A hook of MkDocs that puts the docstring of each name that docs/api.md lists in its place.

An item of a list there has one of two forms. The second is for a name that cannot be imported from
a public module, such as the class of a result::

    - `combo.train`
    - [`Run`](../combo/api/training.py)
"""

import re
from typing import Any

from mkdocs.structure.pages import Page

_PUBLIC_NAME = re.compile(r"^- `(combo\.[\w.]+)`$", re.MULTILINE)
_NAME_IN_FILE = re.compile(r"^- \[`([\w.]+)`\]\(\.\./(combo/[\w/]+)\.py\)$", re.MULTILINE)

# These get ``forward`` from a private class, which the page does not show.
_WITH_INHERITED_METHODS = ("combo.MMILoss", "combo.MPELoss")


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Turn the items of api.md into instructions for mkdocstrings."""
    if page.file.src_uri != "api.md":
        return markdown
    markdown = _PUBLIC_NAME.sub(lambda item: _instruction(item[1], heading=item[1]), markdown)
    return _NAME_IN_FILE.sub(_instruction_for_file, markdown)


def _instruction_for_file(item: re.Match[str]) -> str:
    name, file = item.groups()
    return _instruction(f"{file.replace('/', '.')}.{name.rpartition('.')[2]}", heading=name)


def _instruction(path: str, heading: str) -> str:
    options = {
        "heading": heading,
        "toc_label": heading,
        "show_root_full_path": str("." in heading).lower(),  # A class ignores the heading here.
        "inherited_members": str(path in _WITH_INHERITED_METHODS).lower(),
    }
    lines = [f"      {option}: {value}" for option, value in options.items()]
    return "\n".join([f"::: {path}", "    options:", *lines, ""])
