"""The source digest describes the code that a process loaded, and not the files as they are now."""

import runpy
import shutil

import pytest

from ratorch import InputError, version
from ratorch.cluster import run_tasks


def test_an_edit_after_the_import_gives_a_digest_that_no_other_process_has(tmp_path):
    shutil.copy(version.__file__, tmp_path)
    module = tmp_path / "module.py"
    module.write_text("x = 1\n")

    def import_package():
        return runpy.run_path(str(tmp_path / "version.py"))["source_digest"]

    notebook, worker = import_package(), import_package()
    (tmp_path / ".#module.py").write_text("an editor's backup")
    original = notebook()
    assert worker() == original

    module.write_text("x = 2\n")
    restarted = import_package()
    assert len({original, notebook(), worker(), restarted()}) == 4
    assert restarted() == import_package()()


def test_a_program_whose_source_changed_sends_no_task(monkeypatch):
    monkeypatch.setattr(version, "_DIGEST_AT_IMPORT", "that of the code before an edit")
    monkeypatch.setattr("ratorch.cluster._connect", lambda address: pytest.fail("connected"))
    with pytest.raises(InputError, match="restart the program and the workers"):
        dict(run_tasks({"zero": int}, "tcp://127.0.0.1:1"))
