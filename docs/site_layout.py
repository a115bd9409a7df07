"""MkDocs hooks that lay the site out as the repository is, so that one link serves in both."""

import os
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).resolve().parent.parent
_LINK = re.compile(r'(?:\]\(|src=")(?!https?:)([^)"#]+)')
_ROLE = re.compile(r":(?:func|class|meth|attr|data):(?=<code>)")
_CSS = ".rst-content table.docutils td { white-space: normal; } .rst-content img { height: auto; }"


class Doctests(griffe.Extension):
    """Shows a docstring's ``Example:`` as code, which takes the heading ``Examples:``."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_files(files: Files, config: Any) -> Files:
    """The pages, the files that they link to, and those of the theme."""
    pages = [ROOT / page for entry in config.nav for page in entry.values()]
    present = [page for page in pages if page.exists()]
    links = {page.parent / link for page in present for link in _LINK.findall(page.read_text())}
    site = Files(file for file in files if file.src_dir != config.docs_dir)
    for path in sorted({Path(os.path.normpath(own)) for own in (*present, *links)}):
        name = path.relative_to(ROOT).as_posix()
        if path.is_dir():
            site.append(File.generated(config, f"{name}/index.html", content=_listing(path)))
        elif path.exists():
            site.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    style = HtmlFormatter().get_style_defs(".highlight") + _CSS
    site.append(File.generated(config, "site.css", content=style))
    return site


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """A link to a folder leads to the list of its files."""
    folder = (ROOT / page.file.src_uri).parent
    return _LINK.sub(lambda link: link[0] + "/index.html" * (folder / link[1]).is_dir(), markdown)


def on_page_content(html: str, **_: Any) -> str:
    """The docstrings' cross-references, without the names of their roles."""
    return _ROLE.sub("", html)


def _listing(folder: Path) -> str:
    names = (own.relative_to(ROOT).as_posix() for own in sorted(folder.iterdir()))
    return "<pre>In the repository:\n\n" + "\n".join(names) + "</pre>"
