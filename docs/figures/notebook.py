"""Write the first tutorial as a Jupyter notebook. The tests check that the two stay the same."""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

TUTORIAL = Path(__file__).parent.parent / "tutorials/first-link.md"
NOTEBOOK = TUTORIAL.with_suffix(".ipynb")


def convert_tutorial():
    """Make a cell of each block of code, and of the text between. The code draws the picture."""
    text = re.sub(r"!\[.*\n\n| The tutorial is also a\n.*", "", TUTORIAL.read_text("utf-8"))
    cells = []
    for index, part in enumerate(re.split(r"```(?:python)?\n", text)):
        make_cell = new_code_cell if index % 2 else new_markdown_cell
        cells.append(make_cell(part.strip(), id=f"cell-{index}"))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return new_notebook(cells=cells, metadata={"kernelspec": kernel})


if __name__ == "__main__":
    nbformat.write(convert_tutorial(), NOTEBOOK)
