"""The manual builds as a site that stands alone, and whose references are complete."""

import ast
import html
import inspect
import re
import subprocess
import sys

import pytest

import combo
import combo.extending
from combo.cli.help import format_value, list_keys
from combo.config.schemas import METHOD_SCHEMAS, VERB_SCHEMAS
from tests.test_docs import DOCS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocstrings")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(command, cwd=DOCS.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())


def sections_of(page):
    """Return the HTML from each heading of level three to the next, by the heading's id."""
    _, *parts = re.split(r'<h3 [^>]*\bid="([^"]*)"[^>]*>', page.read_text(encoding="utf-8"))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def keys_under(anchor, sections):
    """Read a section's table as a user would, following its links, into defaults and meanings."""
    keys = {}
    for row in re.findall(r"<tr>(.*?)</tr>", sections[anchor], re.S)[1:]:
        name, default, meaning = re.findall(r"<td>(.*?)</td>", row, re.S)
        if not text_of(name).endswith(".*"):
            keys[text_of(name).split(".")[-1]] = [text_of(default), text_of(meaning)]
            continue
        group = keys_under(re.search(r'href="#(.*?)"', default)[1], sections)
        _, *changes = map(text_of, re.findall(r"<code>(.*?)</code>", default))
        for key, value in (change.split("=", 1) for change in changes):
            group[key][0] = value
        keys |= {f"{text_of(name).split('.')[-2]}.{key}": facts for key, facts in group.items()}
    return keys


def keys_of_help(verb, *words):
    return {
        key.name: [
            "Required" if key.is_required else format_value(key.default),
            f"{key.meaning} {key.bounds}".strip(),
        ]
        for key in list_keys(verb, words)
        if not key.is_group
    }


def test_every_key_of_every_verb_and_method_has_its_default_and_meaning(site):
    sections = sections_of(site / "keys.html")
    for verb in set(VERB_SCHEMAS) - {"train"}:
        assert keys_under(f"combo-{verb}", sections) == keys_of_help(verb), verb
    for method in METHOD_SCHEMAS:
        shown, anchor = keys_under("combo-train", sections), f"method-{method}"
        introduction = sections[anchor].partition("<table")[0]
        for key, value in re.findall(r"<code>([^<=]*)=(.*?)</code>", introduction):
            shown[text_of(key)][0] = text_of(value)
        shown |= {f"method.{key}": facts for key, facts in keys_under(anchor, sections).items()}
        assert shown == keys_of_help("train", f"method={method}"), method


def test_a_shared_group_of_keys_is_listed_once(site):
    page = (site / "keys.html").read_text(encoding="utf-8")
    assert text_of(page).count("At most this many states stay active") == 1


def public_docstrings():
    """Yield each public name with its docstring."""
    for module in (combo, combo.extending):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", inspect.getdoc(getattr(module, name))
    # combo.fsa cannot be imported without k2, so its source is read.
    package = DOCS.parent / "combo" / "fsa"
    nodes = [node for file in package.glob("*.py") for node in ast.parse(file.read_text()).body]
    functions = {node.name: node for node in nodes if isinstance(node, ast.FunctionDef)}
    for name in ast.literal_eval((package / "__init__.py").read_text().split("__all__ = ")[1]):
        yield f"combo.fsa.{name}", ast.get_docstring(functions[name])


def test_every_public_name_has_its_docstring(site):
    texts = [text_of(section) for section in sections_of(site / "api.html").values()]
    entries = {text.split()[0]: text for text in texts}
    for name, docstring in public_docstrings():
        assert re.sub(r":\w+:|`", "", docstring.splitlines()[0]) in entries[name], name
    leftover_markup = re.findall(r".{20}(?::class:|:func:|:meth:|``|::).{20}", " ".join(texts))
    assert not leftover_markup


def test_the_site_loads_nothing_from_other_hosts(site):
    remote = r"""["']?(?:https?:)?//"""
    loads = rf"(?:\bsrc=|<link [^>]*href=|url\(|@import )\s*{remote}"
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert len(files) > len(list(DOCS.glob("*.md")))
    assert not [file.name for file in files if re.search(loads, file.read_text(encoding="utf-8"))]
