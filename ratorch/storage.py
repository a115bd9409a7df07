"""What stored files share: each is written whole, by one run, over no input, with its format."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ratorch.errors import InputError, warn

PathLike = str | os.PathLike[str]

# What a dataset or a ray tracer's folder keeps its content in.
_DATA_SUFFIXES = (".npz", ".npy", ".mat", ".json")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` once the block has ended without an error."""
    target = Path(path)
    scratch = _scratch(target)
    with _writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()
) -> None:
    """Refuse, before any work, files that cannot be written or that would replace an input.

    Nothing is left on the disk. ``None`` is passed over in both lists.

    Args:
        outputs: Every file that the work will write.
        inputs: The files and folders that it reads, as for :func:`data_files`. A name that is no
            path, such as a built-in scenario's, is passed over.
    """
    sources = {_inode(file): file for name in inputs if name for file in data_files(name)}
    places: set[Path] = set()
    tried: set[tuple[Path, int]] = set()
    for target in map(Path, filter(None, outputs)):
        with _writing(target):
            place = Path(os.path.realpath(target))
            if place.is_dir():
                raise InputError(f"cannot write {target}: it is a folder")
            if place.exists() and (source := sources.get(_inode(place))):
                raise InputError(
                    f"the output {target} would overwrite the input {source}: "
                    "choose another name or folder to write to"
                )
            if place in places:
                raise InputError(f"{target} would be written twice: give each output its own name")
            places.add(place)
            # One trial stands for all the shards or points of a folder.
            if (alike := (target.parent, len(target.name))) not in tried:
                _try_writing(target)
                tried.add(alike)


def data_files(name: PathLike) -> list[Path]:
    """The file ``name``, or the arrays and JSON directly in that folder; none if it is absent."""
    with reading(name):
        path = Path(name).expanduser()
        if not path.is_dir():
            return [path] if path.exists() else []
        files = (file for file in path.iterdir() if file.suffix.lower() in _DATA_SUFFIXES)
        return sorted(filter(Path.is_file, files))


@contextmanager
def lock_folder(folder: PathLike) -> Iterator[None]:
    """Keep other runs out of ``folder``. The lock ends with its process, even a killed one."""
    # Imported here since it brings asyncio along, which the command's help need not wait for.
    from filelock import FileLock, Timeout

    path = Path(folder) / ".ratorch.lock"
    lock = FileLock(path, timeout=0)
    with _writing(path.parent):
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
    """Refuse a file of another kind than ``wanted``, or of a version past ``newest``."""
    if name != wanted:
        raise InputError(f"it is not a {wanted} file")
    if str(version).removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise InputError(
            f"it has {wanted} format version {version}, and this release reads up to {newest}: "
            "upgrade ratorch"
        )


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Put the file's name before each complaint about it, the operating system's included."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error


def _scratch(target: Path) -> Path:
    return target.parent / f".{target.name}.{secrets.token_hex(4)}.part"


def _try_writing(target: Path) -> None:
    """Make and remove a file in the nearest folder that exists. Permission bits can mislead."""
    nearest = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
    if not nearest.is_dir():
        raise InputError(f"cannot write {target}: {nearest} is not a folder")
    trial = _scratch(nearest / target.name)
    trial.touch()
    trial.unlink()


def _inode(path: Path) -> tuple[int, int]:
    """The same for every name of a file, through links and differences of case."""
    status = path.stat()
    return status.st_dev, status.st_ino
