"""The manual's code runs, its commands parse, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer
import yaml

import ratorch
from ratorch.cli import app
from tests.helpers import DATA

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.usefixtures("one_proposal", "unrendered")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA / "deepmimo-canyon", "deepmimo-canyon")
    text, names = page.read_text(), {}
    for skipped, language, code in BLOCK.findall(text):
        if language == "python" and not skipped:
            exec(compile(code, str(page), "exec"), names)
        elif file := re.match(r"# ([\w-]+\.(yaml|csv))\n", code):
            Path(file[1]).write_text(code)
        elif language == "sh":
            for line in re.findall(r"^ratorch (.*)", code.replace("\\\n", ""), re.MULTILINE):
                name, *arguments = shlex.split(line, comments=True)
                typer.main.get_command(app).commands[name].make_context(name, arguments)
    for link in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs/architecture.md").read_text()
    for name in ratorch.__all__:
        assert getattr(ratorch, name)
        assert f"`{name}`" in manual


def test_the_site_has_every_page_and_a_docstring_for_every_public_name():
    names = re.findall(r"^::: ratorch\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(names) == sorted(set(ratorch.__all__) - {"__version__"})
    assert all(getattr(ratorch, name).__doc__ for name in names)
    listed = yaml.safe_load((ROOT / "mkdocs.yml").read_text())["nav"]
    assert {ROOT / page for entry in listed for page in entry.values()} >= set(PAGES)
