"""Outputs are checked before the work, and a folder has one writer."""

import errno
from pathlib import Path

import pytest
from filelock import FileLock

from ratorch import InputError, InputWarning
from ratorch.storage import check_outputs, lock_folder

pytestmark = pytest.mark.lowest


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    Path("trace").mkdir()
    for name in ("in.csv", "trace/power.npz", "trace/summary.csv"):
        Path(name).write_text(name)
    Path("hard.csv").hardlink_to("in.csv")


@pytest.mark.parametrize(
    ("outputs", "inputs", "message"),
    [
        (["new.csv", "in.csv"], ["in.csv"], "would overwrite the input in.csv"),
        (["trace/../in.csv"], ["~/in.csv"], "would overwrite"),
        (["new/../in.csv"], ["in.csv"], "would overwrite"),
        (["hard.csv"], ["in.csv"], "would overwrite"),
        (["trace/power.npz"], ["trace"], "would overwrite"),
        (["a.png", "trace/../a.png"], [], "written twice"),
        (["trace"], [], "it is a folder"),
        (["in.csv/deep/a.png"], [], "in.csv is not a folder"),
        # The name is too long for its temporary file. Each system has its own words for that.
        (["a.png", "x" * 250], [], "cannot write x{250}: "),
    ],
)
def test_a_bad_output_is_refused(outputs, inputs, message):
    with pytest.raises(InputError, match=message):
        check_outputs(outputs, inputs)


def test_symbolic_links_are_followed():
    try:
        Path("soft.csv").symlink_to("in.csv")
    except OSError:
        pytest.skip("Windows needs a privilege to make symbolic links")
    with pytest.raises(InputError, match="would overwrite"):
        check_outputs(["in.csv"], ["soft.csv"])
    Path("loop").symlink_to("loop")
    with pytest.raises(InputError, match="cannot write"):
        check_outputs(["loop/a.png"])


def test_a_folder_that_takes_no_file_is_refused(monkeypatch):
    def refuse(path):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(InputError, match=r"cannot write new[/\\]a\.png: Read-only"):
        check_outputs(["new/a.png"])


def test_good_outputs_pass_and_leave_no_trace():
    before = sorted(Path().rglob("*"))
    check_outputs(["new/deep/a.png", None, "trace/summary.csv"], ["paper", None, "trace", "in.csv"])
    assert sorted(Path().rglob("*")) == before


def test_a_folder_has_one_writer_at_a_time():
    with lock_folder("run"):
        for name in ("run", "trace/../run"):
            with pytest.raises(InputError, match="in use by another run"), lock_folder(name):
                pytest.fail("entered")
    assert not list(Path("run").iterdir())
    # A killed run leaves the file, but not its lock.
    Path("run/.ratorch.lock").touch()
    with lock_folder("run"):
        pass


def test_a_file_system_without_locks_gives_a_warning(monkeypatch):
    def refuse(lock):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(FileLock, "acquire", refuse)
    with pytest.warns(InputWarning, match="cannot be locked"), lock_folder("run"):
        pass
