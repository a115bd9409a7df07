"""The manual's code runs, its commands parse, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest
import typer
import yaml

import ratorch
from docs.figures.notebook import NOTEBOOK, convert_tutorial
from ratorch.cli import app
from tests.helpers import DATA

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "checkpoints/README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
]
CODE_BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# A block whose first line is a comment with a file's name is the content of that file.
FILE_NAME = re.compile(r"# ([\w-]+\.(yaml|csv))\n")
LOCAL_LINK = re.compile(r"\]\((?!https:)([^)#]+)")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def read_page(name):
    """Return the text of the one page with this file name, in whichever folder it is."""
    (page,) = [page for page in PAGES if page.name == name]
    return page.read_text(encoding="utf-8")


def list_nav_pages(nav):
    """List the pages of an entry of the site's navigation, however deeply it is nested."""
    if isinstance(nav, str):
        return [ROOT / nav]
    entries = nav.values() if isinstance(nav, dict) else nav
    return [page for entry in entries for page in list_nav_pages(entry)]


def parse_commands(script):
    """Parse the arguments of each ``ratorch`` command in a shell script, without running it."""
    for line in re.findall(r"^ratorch (.*)", script.replace("\\\n", ""), re.MULTILINE):
        name, *arguments = shlex.split(line, comments=True)
        typer.main.get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.usefixtures("one_proposal", "unrendered")
@each_page
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA / "deepmimo-canyon", "deepmimo-canyon")
    namespace = {"__name__": "__main__"}
    for not_run, language, code in CODE_BLOCK.findall(page.read_text(encoding="utf-8")):
        file_name = FILE_NAME.match(code)
        if language == "python" and not not_run:
            exec(compile(code, str(page), "exec"), namespace)
        elif file_name:
            Path(file_name[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            parse_commands(code)


@each_page
def test_the_links_of_a_page_lead_to_files(page):
    for link in LOCAL_LINK.findall(page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists(), link


def test_every_public_name_loads_and_is_in_the_manual():
    architecture = read_page("architecture.md")
    for name in ratorch.__all__:
        assert getattr(ratorch, name)
        assert f"`{name}`" in architecture


def test_the_reference_has_a_docstring_for_every_public_name():
    manual = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = re.findall(r"^::: ratorch\.(\w+)$", manual, re.MULTILINE)
    assert sorted(names) == sorted(set(ratorch.__all__) - {"__version__"})
    assert all(getattr(ratorch, name).__doc__ for name in names)


def test_the_site_lists_every_page():
    nav = yaml.safe_load((ROOT / "mkdocs.yml").read_text())["nav"]
    assert set(list_nav_pages(nav)) >= set(PAGES)


def test_the_notebook_is_the_first_tutorial():
    assert nbformat.read(NOTEBOOK, 4) == convert_tutorial(), "run python docs/figures/notebook.py"


@pytest.mark.slow
def test_the_notebook_runs_and_shows_short_summaries_and_a_figure(tmp_path):
    notebook = nbformat.read(NOTEBOOK, 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.data for output in outputs if "data" in output]
    assert ["image/png" in data for data in shown] == [False, False, True]
    assert max(len(data["text/plain"]) for data in shown) < 300
