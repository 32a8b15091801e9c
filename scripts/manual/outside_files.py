"""A hook of MkDocs that adds two files from outside docs/: the changelog and the style sheet."""

from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

HERE = Path(__file__).parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the changelog, whose links then start in docs/, and the style sheet."""
    changelog = (HERE.parent.parent / "CHANGELOG.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "changelog.md", content=changelog.replace("](docs/", "](")))
    colours = HtmlFormatter().get_token_style_defs(".highlight")
    styles = "\n".join([(HERE / "manual.css").read_text(encoding="utf-8"), *colours])
    files.append(File.generated(config, "manual.css", content=styles))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point a page's links to the changelog at the site's copy."""
    return markdown.replace("](../CHANGELOG.md", "](changelog.md")
