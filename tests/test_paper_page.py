"""The manual's map from the paper to the code stays true when the code is renamed."""

import pkgutil
import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parent.parent / "docs/explanation/paper.md").read_text(encoding="utf-8")
NAMES = sorted(set(re.findall(r"`(ratorch(?:\.\w+)+)`", PAGE)))


def test_the_page_names_the_code_of_both_algorithms():
    assert {"frank_wolfe", "coordinate_pass"} <= {name.split(".")[-1] for name in NAMES}


@pytest.mark.parametrize("name", NAMES)
def test_each_name_on_the_page_exists(name):
    assert pkgutil.resolve_name(name) is not None
