"""MkDocs hooks that lay the site out as the repository is, so that one link serves in both."""

import html
import json
import os
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert as to_mathml
from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).resolve().parent.parent
_LINK = re.compile(r'(?:\]\(|src=")(?!https?:)([^)"#]+)')
_ROLE = re.compile(r":(?:func|class|meth|attr|data):(?=<code>)")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
_CSS = """
.wy-nav-content { max-width: 900px; }
.rst-content table.docutils :is(td, th) { white-space: normal; padding: 6px 10px; }
.rst-content img { height: auto; }
math[display="block"] { margin-bottom: 24px; }
mi[mathvariant="bold"] { font-weight: bold; text-transform: none; }
"""


class Doctests(griffe.Extension):
    """Shows a docstring's ``Example:`` as code, which takes the heading ``Examples:``."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_files(files: Files, config: Any) -> Files:
    """Collect the pages, the files that they link to, and the files of the theme."""
    pages = [ROOT / page for page in _pages_in(config.nav)]
    present = [page for page in pages if page.exists()]
    links = {page.parent / link for page in present for link in _LINK.findall(page.read_text())}
    site = Files(file for file in files if file.src_dir != config.docs_dir)
    for path in sorted({Path(os.path.normpath(path)) for path in (*present, *links)}):
        name = path.relative_to(ROOT).as_posix()
        if path.is_dir():
            site.append(File.generated(config, f"{name}/index.html", content=_listing(path)))
        elif path.exists():
            site.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    style = HtmlFormatter().get_style_defs(".highlight") + _CSS
    site.append(File.generated(config, "site.css", content=style))
    return site


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Make each link to a folder lead to the list of its files."""
    folder = (ROOT / page.file.src_uri).parent

    def redirect(link: re.Match[str]) -> str:
        return f"{link[0]}/index.html" if (folder / link[1]).is_dir() else link[0]

    return _LINK.sub(redirect, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Drop the role names from the docstrings' cross-references, and typeset the formulas."""
    return _FORMULA.sub(_typeset, _ROLE.sub("", content))


def on_post_build(config: Any, **_: Any) -> None:
    """Replace the script of the search by one that also works when the site is opened from disk."""
    folder = Path(config.site_dir) / "search"
    entries = json.loads((folder / "search_index.json").read_text("utf-8"))["docs"]
    # The entry of a whole page only repeats those of its sections.
    sections = [entry for entry in entries if "#" in entry["location"]]
    parts = (
        (folder / "lunr.js").read_text("utf-8"),
        f"const SECTIONS = {json.dumps(sections)};",
        (ROOT / "docs/search.js").read_text("utf-8"),
    )
    (folder / "main.js").write_text("\n".join(parts), "utf-8")


def _typeset(formula: re.Match[str]) -> str:
    """Convert LaTeX to MathML, which a browser shows without loading any script."""
    display = "block" if formula[1] == "div" else "inline"
    return to_mathml(html.unescape(formula[2]), display=display)


def _pages_in(nav: Any) -> list[str]:
    """List the pages of a navigation entry, however deeply its sections are nested."""
    if isinstance(nav, str):
        return [nav]
    entries = nav.values() if isinstance(nav, dict) else nav
    return [page for entry in entries for page in _pages_in(entry)]


def _listing(folder: Path) -> str:
    names = [path.relative_to(ROOT).as_posix() for path in sorted(folder.iterdir())]
    return "<pre>In the repository:\n\n" + "\n".join(names) + "</pre>"
