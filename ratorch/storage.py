"""Safe handling of files: atomic writes, checks of outputs, folder locks and format versions."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ratorch.errors import InputError, warn

PathLike = str | os.PathLike[str]

# The files that hold the data in a dataset's or a ray tracer's folder.
_DATA_SUFFIXES = (".npz", ".npy", ".mat", ".json")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` if the block raises no error.

    A reader therefore sees the old file or the new one, and never a part of either.
    """
    target = Path(path)
    temporary = _temporary_path(target)
    with _reporting_write_errors(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()
) -> None:
    """Refuse outputs that cannot be written or that would replace an input, before work starts.

    Nothing is left on the disk. ``None`` is ignored in both lists.

    Args:
        outputs: Every file that the work will write.
        inputs: The files and folders that it reads, as for :func:`data_files`. A name that is not
            a path, such as that of a built-in scenario, is ignored.
    """
    input_files = {_inode(file): file for name in inputs if name for file in data_files(name)}
    real_paths: set[Path] = set()
    checked: set[tuple[Path, int]] = set()
    for target in (Path(output) for output in outputs if output):
        with _reporting_write_errors(target):
            real_path = Path(os.path.realpath(target))
            if real_path.is_dir():
                raise InputError(f"cannot write {target}: it is a folder")
            if real_path.exists() and _inode(real_path) in input_files:
                source = input_files[_inode(real_path)]
                raise InputError(
                    f"the output {target} would overwrite the input {source}: "
                    "choose another name or folder to write to"
                )
            if real_path in real_paths:
                raise InputError(f"{target} would be written twice: give each output its own name")
            real_paths.add(real_path)
            # A folder may get thousands of shards. One trial covers all names of the same length.
            folder_and_length = (target.parent, len(target.name))
            if folder_and_length not in checked:
                _check_writable(target)
                checked.add(folder_and_length)


def data_files(name: PathLike) -> list[Path]:
    """List the file ``name``, or the data files directly in the folder ``name``, if it exists."""
    with reading(name):
        path = Path(name).expanduser()
        if not path.is_dir():
            return [path] if path.exists() else []
        files = (file for file in path.iterdir() if file.suffix.lower() in _DATA_SUFFIXES)
        return sorted(filter(Path.is_file, files))


@contextmanager
def lock_folder(folder: PathLike) -> Iterator[None]:
    """Lock ``folder`` against other runs. The lock is released even if the process is killed."""
    # filelock imports asyncio, which would slow down the command's help.
    from filelock import FileLock, Timeout

    path = Path(folder) / ".ratorch.lock"
    lock = FileLock(path, timeout=0)
    with _reporting_write_errors(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{folder} is in use by another run: wait for it to end, or choose another folder"
            ) from None
        except (NotImplementedError, OSError) as error:
            warn(f"{folder} cannot be locked ({error}): see that no other run writes to it")
    try:
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):
                path.unlink()
        lock.release()


def check_format(name: object, version: object, wanted: str, newest: int) -> None:
    """Refuse a file whose format ``name`` is not ``wanted``, or is newer than ``newest``."""
    if name != wanted:
        raise InputError(f"it is not a {wanted} file")
    if str(version).removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise InputError(
            f"it has {wanted} format version {version}, and this release reads up to {newest}: "
            "upgrade ratorch"
        )


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Report any error in reading ``path`` as an :class:`InputError` that starts with its name."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def _reporting_write_errors(target: Path) -> Iterator[None]:
    """Turn the operating system's errors into an :class:`InputError` that names ``target``."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error


def _temporary_path(target: Path) -> Path:
    return target.parent / f".{target.name}.{secrets.token_hex(4)}.part"


def _check_writable(target: Path) -> None:
    """Create and remove a file in the nearest existing folder, as permission bits can mislead."""
    nearest = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
    if not nearest.is_dir():
        raise InputError(f"cannot write {target}: {nearest} is not a folder")
    trial = _temporary_path(nearest / target.name)
    trial.touch()
    trial.unlink()


def _inode(path: Path) -> tuple[int, int]:
    """Identify a file, whichever link or spelling of its name leads to it."""
    status = path.stat()
    return status.st_dev, status.st_ino
