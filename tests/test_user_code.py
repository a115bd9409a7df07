"""Loading ``module:name`` runs the files that lie beside it, as they are now."""

import importlib
import pickle
import sys

import pytest

from ratorch import InputError, Task, user_code

MAIN = "import {0}\nfrom {0} import value\ndef both(): return {0}.VALUE, value()\n"
HELPER = "VALUE = {}\ndef value(): return VALUE\n"


@pytest.fixture(autouse=True)
def forget_helpers(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield
    for name in ("helper", "tools", "tools.helper"):
        sys.modules.pop(name, None)


def write(folder, value, helper="helper"):
    file = folder / f"{helper.replace('.', '/')}.py"
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(HELPER.format(value))
    (folder / "main.py").write_text(MAIN.format(helper))
    return f"{folder / 'main.py'}:both"


@pytest.mark.parametrize("helper", ["helper", "tools.helper"])
def test_each_folder_and_each_edit_gets_its_own_helper(helper, tmp_path):
    places = [("a", 1), ("b", 2), ("b", 3), ("a", 1)]
    loaded = [user_code.load(write(tmp_path / name, value, helper)) for name, value in places]
    assert [both() for both in loaded] == [(value, value) for _, value in places]


def test_a_helper_that_the_program_imported_is_kept_until_it_is_edited(tmp_path, monkeypatch):
    own, other = write(tmp_path / "own", 1), write(tmp_path / "other", 2)
    monkeypatch.syspath_prepend(tmp_path / "own")
    helper = importlib.import_module("helper")
    helper.VALUE = 5
    assert user_code.load(other)() == (2, 2)
    assert sys.modules["helper"] is helper
    assert user_code.load(own)() == (5, 5)
    assert user_code.load(write(tmp_path / "own", 3))() == (3, 3)


def test_a_worker_needs_no_copy_of_the_helper(tmp_path):
    dumps = pytest.importorskip("distributed.protocol.pickle").dumps
    pickled = user_code.pickle_with_helpers(dumps, user_code.load(write(tmp_path, 4)))
    del sys.modules["helper"]
    assert pickle.loads(pickled)() == (4, 4)


def test_an_object_must_have_the_wanted_class(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("import ratorch\ntask = ratorch.Task(users=3)\nother = 1\n")
    assert user_code.load("mine:task", Task) == Task(users=3)
    with pytest.raises(InputError, match="mine:other: the module has no Task 'other'"):
        user_code.load("mine:other", Task)
